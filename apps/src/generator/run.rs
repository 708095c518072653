//! One core's run: its start, its stages, what holds it back, and its end.

use std::time::Duration;

use maar_engine::{Context, Instant};

use super::connection::Connection;
use super::driver::Driver;
use super::io::Carrier;
use super::ledger::Observation;
use super::timeline::{GRACE, Stage, Timeline};
use crate::protocol::Codec;

/// How often the run is looked at. An odd figure, so as not to fall in step with a schedule.
const REVIEW: Duration = Duration::from_micros(251);
/// A request is late, and a core has been kept from polling, after this long.
const LATE: Duration = Duration::from_millis(2);
/// How long after the end requests that were due before it are still started.
const CATCH_UP: Duration = Duration::from_millis(100);

/// Why no more users arrive.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    /// The duration is over, or all requests have ended.
    Planned,
    /// The control thread has said so, as it does after a signal.
    Stopped,
    /// The target is down, or the link takes no frames.
    GivenUp,
}

type Cx<'a, C> = Context<'a, Connection<<C as Codec>::State>>;

pub struct Run<C: Codec, T> {
    pub driver: Driver<C, T>,
    pub timeline: Timeline,
}

impl<C: Codec, T: Carrier> Run<C, T> {
    pub fn start(&mut self, at: Instant) {
        let Driver { work, pool, .. } = &mut self.driver;
        work.arrivals.start(at);
        work.ledger.begin(work.arrivals.outline(), at);
        pool.pause_until(at);
        self.timeline.start(at);
    }

    pub fn stop(&mut self, now: Instant) {
        self.timeline.is_stopped = true;
        if self.timeline.is_running() {
            self.end_arrivals(now, Ending::Stopped);
        }
        if let Stage::Draining { until, .. } = &mut self.timeline.stage {
            *until = (now + GRACE).min(*until);
        }
    }

    #[inline(always)]
    pub fn poll(&mut self, cx: &mut Cx<'_, C>) {
        let now = cx.now();
        if matches!(self.timeline.stage, Stage::Running | Stage::Draining { .. }) {
            let timeout = self.driver.work.timeout();
            self.driver.dispatch(cx, || self.timeline.excuse(now, timeout).is_some());
        }
        if self.driver.io.transport.has_handshakes() {
            self.driver.advance_handshake(cx);
        }
        if !self.timeline.is_running() {
            return self.wind_down(cx);
        }
        if now >= self.timeline.reviewed + REVIEW && !self.review(cx) {
            return self.end_arrivals(now, Ending::GivenUp);
        }
        let arrivals = &self.driver.work.arrivals;
        let is_over = now >= arrivals.end() || self.has_run_out();
        if is_over && (arrivals.lag(now).is_zero() || now >= arrivals.end() + CATCH_UP) {
            self.end_arrivals(now, Ending::Planned);
        }
    }

    #[inline(always)]
    fn has_run_out(&self) -> bool {
        let work = &self.driver.work;
        work.arrivals.left() == 0 && work.ledger.in_flight() == 0 && work.users.len() == 0
    }

    /// Returns whether the run can go on.
    #[cold]
    fn review(&mut self, cx: &mut Cx<'_, C>) -> bool {
        let now = cx.now();
        let timeout = self.driver.work.timeout();
        self.timeline.excuse(now, timeout);
        let span = now - std::mem::replace(&mut self.timeline.reviewed, now);
        let is_starved = self.driver.is_full();
        let Driver { work, pool, .. } = &mut self.driver;
        if now > work.ledger.began() {
            let is_late = work.arrivals.lag(now) > LATE;
            if is_late {
                work.arrivals.skip_warmup();
            }
            let seen = Observation {
                span,
                was_paused: span > LATE,
                lag: is_late.then(|| work.arrivals.lag(now)),
                is_starved,
                is_opening_paused: now < pool.paused_until(),
            };
            work.ledger.observe(seen, now);
        }
        pool.review(work.arrivals.origin(), now, work.arrivals.left());
        self.driver.shed(cx);
        // With only a count to reach, a target that is down would keep the run going for hours, and
        // a link that takes no frames for ever.
        if cx.headroom() > 0 {
            self.timeline.unblocked = now;
        }
        let work = &self.driver.work;
        let is_down = work.ledger.is_target_down() && now >= work.arrivals.origin() + timeout;
        let is_stuck = now >= self.timeline.unblocked.max(work.ledger.last_event()) + timeout;
        !(is_down || is_stuck) || work.arrivals.has_end()
    }

    #[cold]
    fn end_arrivals(&mut self, now: Instant, ending: Ending) {
        let Driver { work, pool, .. } = &mut self.driver;
        let unstarted = work.arrivals.stop(now);
        let (missed, cancelled) = match ending {
            Ending::Planned => (unstarted.overdue, 0),
            Ending::Stopped => {
                (unstarted.overdue, unstarted.remaining.saturating_sub(unstarted.overdue))
            }
            Ending::GivenUp => (unstarted.remaining.max(unstarted.overdue), 0),
        };
        work.ledger.count_unstarted(missed, cancelled, work.users.mean_followers());
        work.ledger.end_arrivals(work.arrivals.end(), ending != Ending::Planned);
        work.users.end_arrivals();
        pool.end_arrivals();
        let until = now + self.timeline.drain.unwrap_or(work.timeout().max(GRACE));
        self.timeline.stage = Stage::Draining { since: now, until };
    }

    /// When the wait for the last answers is over. Unless the user has chosen its length, that is as
    /// soon as no byte has moved for well over the time that the slowest took.
    fn end_of_drain(&self, since: Instant, until: Instant) -> Instant {
        let ledger = &self.driver.work.ledger;
        let patience = GRACE.max(ledger.slowest() * 3 / 2);
        if self.timeline.drain.is_some() {
            until
        } else {
            until.min(since.max(ledger.progressed()) + patience)
        }
    }

    /// Moves towards the end of the run, if it is time.
    #[cold]
    fn wind_down(&mut self, cx: &mut Cx<'_, C>) {
        let now = cx.now();
        match self.timeline.stage {
            Stage::Draining { since, until }
                if self.driver.work.is_settled(now) || now >= self.end_of_drain(since, until) =>
            {
                self.driver.work.leave_unfinished(self.timeline.is_stopped, now);
                self.timeline.stage = Stage::Closing(now + GRACE);
                self.timeline.to_close = cx.next_conn(None);
            }
            Stage::Closing(until) if now >= until => {
                cx.for_each(|conn, _| conn.abort());
                self.driver.work.ledger.close_the_rest();
                self.finish(now);
            }
            Stage::Closing(_) => self.close_some(cx),
            Stage::Draining { .. } | Stage::Waiting | Stage::Running | Stage::Done => {}
        }
        if matches!(self.timeline.stage, Stage::Closing(_)) && self.driver.pool.is_empty() {
            self.finish(now);
        }
    }

    fn finish(&mut self, now: Instant) {
        let Driver { work, pool, .. } = &mut self.driver;
        work.leave_unfinished(self.timeline.is_stopped, now);
        work.ledger.leave_unattempted(pool.wanted());
        self.timeline.stage = Stage::Done;
    }

    /// Millions of FINs at once would be an overload of our own making.
    fn close_some(&mut self, cx: &mut Cx<'_, C>) {
        for _ in 0..cx.headroom() {
            let Some(id) = self.timeline.to_close else { return };
            if let Some((mut conn, connection)) = cx.conn(id) {
                self.driver.end_with_run(&mut conn, connection);
            }
            self.timeline.to_close = cx.next_conn(Some(id));
            self.timeline.stage = Stage::Closing(cx.now() + GRACE);
        }
    }

    /// When [`poll`](Self::poll) next has work.
    pub fn next_poll(&self) -> Option<Instant> {
        let Driver { work, pool, io, .. } = &self.driver;
        let at_once = work.ledger.last_event();
        let own = match self.timeline.stage {
            _ if io.transport.has_handshakes() => return Some(Instant::ZERO),
            Stage::Running if self.has_run_out() => at_once,
            Stage::Running => {
                let arrivals = &work.arrivals;
                let arrival = if self.driver.is_full() { None } else { arrivals.next() };
                let start = arrival.map(|due| due.max(pool.paused_until()));
                let is_behind = !arrivals.lag(arrivals.end()).is_zero();
                let end = arrivals.end() + if is_behind { CATCH_UP } else { Duration::ZERO };
                let review =
                    Some(self.timeline.reviewed + REVIEW).filter(|&at| at < arrivals.end());
                start.into_iter().chain(review).fold(end, Instant::min)
            }
            Stage::Draining { .. } if work.ledger.in_flight() == 0 => at_once,
            Stage::Draining { since, until } => self.end_of_drain(since, until),
            Stage::Closing(_) if pool.is_empty() || self.timeline.to_close.is_some() => {
                return Some(at_once);
            }
            Stage::Closing(until) => return Some(until),
            Stage::Waiting | Stage::Done => return None,
        };
        Some(self.driver.next_resumption().map_or(own, |other| other.min(own)))
    }
}
