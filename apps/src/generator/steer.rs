//! One shard's run: its start, its stages, what holds it back, and its end.

use std::time::Duration;

use maar_engine::{Context, Instant, State};

use super::phase::{Phase, Step};
use super::session::Session;
use super::timeline::{GRACE, Stage};
use super::{Carrier, Generator, Protocol};
use crate::stats::{Breakdown, Measured, RecentStats, Tally};

/// How often the run is looked at. An odd figure, so as not to fall in step with a schedule.
const REVIEW: Duration = Duration::from_micros(251);
/// A request is late, and a core has been kept from polling, after this long.
const LATE: Duration = Duration::from_millis(2);
/// How long after the end requests that were due before it are still started.
const CATCH_UP: Duration = Duration::from_millis(100);

/// Why no more requests start.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    /// The duration is over, or all requests have ended.
    Planned,
    /// The control thread has said so, as it does after a signal.
    Stopped,
    /// The target is down, or the link takes no frames.
    GivenUp,
}

impl<P: Protocol, T: Carrier> Generator<P, T> {
    #[inline(always)]
    pub(super) fn steer(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        let now = cx.now();
        if !self.timeline.is_running() {
            return self.wind_down(cx);
        }
        if now >= self.timeline.reviewed + REVIEW && !self.review(cx) {
            return self.end_starts(now, Ending::GivenUp);
        }
        let is_over = now >= self.schedule.end || self.has_run_out();
        if is_over && (self.schedule.lag(now).is_zero() || now >= self.schedule.end + CATCH_UP) {
            self.end_starts(now, Ending::Planned);
        }
    }

    #[inline(always)]
    fn has_run_out(&self) -> bool {
        self.schedule.left() == 0 && self.ledger.in_flight() == 0
    }

    /// Returns whether the run can go on.
    #[cold]
    fn review(&mut self, cx: &mut Context<'_, Session<P, T>>) -> bool {
        let now = cx.now();
        self.timeline.excuse(now, self.timeout);
        let span = now - std::mem::replace(&mut self.timeline.reviewed, now);
        if now > self.ledger.span.began {
            let is_late = self.schedule.lag(now) > LATE;
            if is_late {
                self.schedule.skip_warmup();
                self.ledger.span.note_lag(self.schedule.lag(now), now);
            }
            let is_full = self.pool.is_exhausted();
            let in_flight = self.ledger.in_flight();
            let pressure = &mut self.ledger.tally.pressure;
            let span_if = |holds: bool| if holds { span } else { Duration::ZERO };
            pressure.watched += span;
            pressure.paused += span_if(span > LATE);
            pressure.late += span_if(is_late);
            pressure.starved += span_if(is_late && is_full);
            pressure.portless +=
                span_if(now < self.pool.connect_after && self.ledger.failed_at.is_none());
            pressure.waiting += span.as_secs_f64() * in_flight as f64;
        }
        self.pool.review(self.schedule.origin, now, self.schedule.left());
        self.shed(cx);
        // With only a count to reach, a target that is down would keep the run going for hours, and
        // a link that takes no frames for ever.
        if cx.headroom() > 0 {
            self.timeline.unblocked = now;
        }
        let is_down = self.ledger.tally.opened == 0
            && self.ledger.failed_at.is_some()
            && now >= self.schedule.origin + self.timeout;
        let is_stuck = now >= self.timeline.unblocked.max(self.ledger.last_event()) + self.timeout;
        !(is_down || is_stuck) || self.schedule.has_end()
    }

    /// Closes idle connections that a stage no longer wants.
    fn shed(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        for _ in 0..cx.headroom() {
            let Some(id) = self.pool.has_surplus().then(|| self.pool.next_idle()).flatten() else {
                return;
            };
            if let Some((mut conn, session)) =
                cx.conn(id).filter(|(_, session)| session.phase() == Phase::Listed)
            {
                session.step(Step::Unlist);
                self.retire(&mut conn, session);
            }
        }
    }

    fn end_starts(&mut self, now: Instant, ending: Ending) {
        let remaining = self.schedule.remaining();
        self.schedule.end = self.schedule.end.min(now);
        let overdue = self.schedule.missed();
        let (missed, cancelled) = match ending {
            Ending::Planned => (overdue, 0),
            Ending::Stopped => (overdue, remaining.saturating_sub(overdue)),
            Ending::GivenUp => (remaining.max(overdue), 0),
        };
        // A visit that never begins takes its later requests with it.
        let followers = u64::from(self.pool.terms.followers());
        let tally = &mut self.ledger.tally;
        tally.missed = missed;
        tally.abandoned = tally.abandoned.saturating_add(missed.saturating_mul(followers));
        tally.cancelled = tally.cancelled.saturating_add(cancelled.saturating_mul(1 + followers));
        self.ledger.end_starts(self.schedule.end, ending != Ending::Planned);
        self.pool.end_starts();
        self.timeline.stage = Stage::Draining {
            since: now,
            until: now + self.timeline.drain.unwrap_or(self.timeout.max(GRACE)),
        };
    }

    /// When the wait for the last answers is over. Unless the user has chosen its length, that is as
    /// soon as no byte has moved for well over the time that the slowest took.
    fn end_of_drain(&self, since: Instant, until: Instant) -> Instant {
        let patience = GRACE.max(self.ledger.slowest() * 3 / 2);
        if self.timeline.drain.is_some() {
            until
        } else {
            until.min(since.max(self.ledger.progressed) + patience)
        }
    }

    /// Moves towards the end of the run, if it is time.
    #[cold]
    fn wind_down(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        let now = cx.now();
        match self.timeline.stage {
            Stage::Draining { since, until }
                if self.ledger.in_flight() == 0 || now >= self.end_of_drain(since, until) =>
            {
                self.pool.retries.clear();
                self.timeline.stage = Stage::Closing(now + GRACE);
                self.timeline.to_close = cx.next_conn(None);
            }
            Stage::Closing(until) if now >= until => {
                cx.for_each(|conn, session| {
                    self.end_visit(conn.now(), session);
                    conn.abort();
                });
                self.ledger.tally.broken += self.ledger.tally.open();
                self.ledger.tally.closed = self.ledger.tally.opened;
                self.finish();
            }
            Stage::Closing(_) => self.close_some(cx),
            Stage::Draining { .. } | Stage::Waiting | Stage::Running | Stage::Done => {}
        }
        if matches!(self.timeline.stage, Stage::Closing(_)) && self.pool.is_empty() {
            self.finish();
        }
    }

    fn finish(&mut self) {
        self.ledger.leave_unattempted(self.pool.wanted());
        self.timeline.stage = Stage::Done;
    }

    /// Millions of FINs at once would be an overload of our own making.
    fn close_some(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        for _ in 0..cx.headroom() {
            let Some(id) = self.timeline.to_close else { return };
            if let Some((mut conn, session)) = cx.conn(id) {
                self.count_upload(&conn, session);
                // What is still in flight is unfinished, not failed.
                let first = session.take_first();
                let in_flight = first.into_iter().chain(session.behind().map(|behind| behind.0));
                for (place, ticket) in in_flight.enumerate() {
                    self.ledger.leave_unfinished(ticket, session.status_at(place), &conn);
                }
                if conn.state() == State::SynSent {
                    self.ledger.leave_unopened(&conn);
                } else if first.is_none() && session.phase().is_opening() {
                    self.ledger.tally.unusable += 1;
                }
                if first.is_some() || session.phase().is_opening() {
                    self.put_back(session);
                    conn.abort();
                } else {
                    self.close(&mut conn, session);
                }
            }
            self.timeline.to_close = cx.next_conn(Some(id));
            self.timeline.stage = Stage::Closing(cx.now() + GRACE);
        }
    }

    /// When [`poll`](maar_engine::App::poll) next has work.
    pub(super) fn next_event(&self) -> Option<Instant> {
        let at_once = Some(self.ledger.last_event());
        match self.timeline.stage {
            Stage::Running if self.has_run_out() => at_once,
            Stage::Running => {
                let can_start = !self.pool.is_exhausted();
                let start = self
                    .schedule
                    .next()
                    .filter(|_| can_start)
                    .map(|due| due.max(self.pool.connect_after));
                let is_behind = !self.schedule.lag(self.schedule.end).is_zero();
                let end = self.schedule.end + if is_behind { CATCH_UP } else { Duration::ZERO };
                let review =
                    Some(self.timeline.reviewed + REVIEW).filter(|&at| at < self.schedule.end);
                start.into_iter().chain(review).chain([end]).min()
            }
            Stage::Draining { .. } if self.ledger.in_flight() == 0 => at_once,
            Stage::Closing(_) if self.pool.is_empty() || self.timeline.to_close.is_some() => {
                at_once
            }
            Stage::Draining { since, until } => Some(self.end_of_drain(since, until)),
            Stage::Closing(until) => Some(until),
            Stage::Waiting | Stage::Done => None,
        }
    }
}

impl<P: Protocol, T: Carrier> Measured for Generator<P, T> {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        let elapsed = if self.timeline.is_running() {
            now - self.ledger.span.began
        } else {
            self.ledger.elapsed()
        };
        let mut tally = self.ledger.snapshot();
        self.protocol.count(&mut tally);
        self.transport.count(&mut tally);
        (tally, elapsed)
    }

    fn swap_recent_stats(&mut self, empty: &mut RecentStats) {
        self.ledger.swap_recent_stats(empty);
    }

    fn take_breakdown(&mut self) -> Breakdown {
        self.ledger.take_breakdown()
    }

    fn start(&mut self, at: Instant) {
        self.schedule.start(at);
        self.ledger.begin(self.schedule.outline(), at);
        self.timeline.start(at);
        self.pool.connect_after = at;
    }

    fn stop(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        self.timeline.is_stopped = true;
        if self.timeline.is_running() {
            self.end_starts(cx.now(), Ending::Stopped);
        }
        if let Stage::Draining { until, .. } = &mut self.timeline.stage {
            *until = (cx.now() + GRACE).min(*until);
        }
    }

    fn is_done(&self) -> bool {
        self.timeline.stage == Stage::Done
    }
}
