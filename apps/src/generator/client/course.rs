//! The course of a run on one shard: its start, its stages, what holds it back, and its end.

use std::cmp::Reverse;
use std::time::Duration;

use maar_engine::{Context, Instant, State};

use super::{Client, GRACE};
use crate::generator::session::{Phase, Session};
use crate::stats::{Breakdown, Harvest, Measured, Tally};

/// How often the run is looked at. An odd figure, so as not to fall in step with a schedule.
const REVIEW: Duration = Duration::from_micros(251);
/// A request is late, and a core has been kept from polling, after this long.
const LATE: Duration = Duration::from_millis(2);
/// A core that has not polled for this long was stopped, not busy.
const AWAY: Duration = Duration::from_millis(250);
/// How long after the end requests that were due before it are still started.
const CATCH_UP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Waiting,
    Running,
    /// No request has started `since`, and those under way have at most `until`.
    Draining {
        since: Instant,
        until: Instant,
    },
    Closing(Instant),
    Done,
}

impl Client {
    #[inline(always)]
    pub(super) fn steer(&mut self, cx: &mut Context<'_, Session>) {
        let now = cx.now();
        if self.stage != Stage::Running {
            return self.wind_down(cx);
        }
        if now >= self.reviewed + REVIEW {
            self.review(cx);
        }
        let is_over = now >= self.pacer.end || self.has_run_out();
        if is_over && (self.pacer.lag(now).is_zero() || now >= self.pacer.end + CATCH_UP) {
            self.end_starts(now, false);
        }
    }

    #[inline(always)]
    fn has_run_out(&self) -> bool {
        self.pacer.left() == 0 && self.ledger.under_way() == 0
    }

    /// Until when a timeout has to wait, if the core has just been away: answers that came
    /// meanwhile have yet to be read, and those that found the ring full to be sent again.
    pub(super) fn excuse(&mut self, now: Instant) -> Option<Instant> {
        let away = now - self.reviewed;
        if self.stage == Stage::Running && away > AWAY {
            self.excused_until = now + away.min(self.timeout);
        }
        (now < self.excused_until).then_some(self.excused_until)
    }

    #[cold]
    fn review(&mut self, cx: &mut Context<'_, Session>) {
        let now = cx.now();
        self.excuse(now);
        let span = now - std::mem::replace(&mut self.reviewed, now);
        if now > self.ledger.span.began {
            let is_late = self.pacer.lag(now) > LATE;
            if is_late {
                self.pacer.skip_warmup();
            }
            let is_full = self.idle.is_empty() && self.connections >= self.connection_limit;
            let under_way = self.ledger.under_way();
            let pressure = &mut self.ledger.tally.pressure;
            let span_if = |holds: bool| if holds { span } else { Duration::ZERO };
            pressure.watched += span;
            pressure.paused += span_if(span > LATE);
            pressure.late += span_if(is_late);
            pressure.starved += span_if(is_late && is_full);
            pressure.portless +=
                span_if(now < self.connect_after && self.ledger.failed_at.is_none());
            pressure.waiting += span.as_secs_f64() * under_way as f64;
        }
        while self.thinkers.peek().is_some_and(|&Reverse(until)| until <= now) {
            self.thinkers.pop();
            self.connections -= 1;
        }
        if let Some((profile, slices)) = &self.staged_connections {
            self.set_limit(profile.level_at(now - self.pacer.origin), *slices);
            self.shed(cx);
        }
        // With only a count to reach, a target that is down would keep the run going for hours, and
        // a link that takes no frames for ever.
        if cx.headroom() > 0 {
            self.unblocked = now;
        }
        let is_down = self.ledger.tally.opened == 0
            && self.ledger.failed_at.is_some()
            && now >= self.pacer.origin + self.timeout;
        let is_stuck = now >= self.unblocked.max(self.ledger.last_event()) + self.timeout;
        if (is_down || is_stuck) && !self.pacer.has_end() {
            self.end_starts(now, true);
        }
    }

    /// Closes idle connections that a stage no longer wants.
    fn shed(&mut self, cx: &mut Context<'_, Session>) {
        for _ in 0..cx.headroom() {
            let Some(id) = self.has_surplus().then(|| self.idle.pop_front()).flatten() else {
                return;
            };
            if let Some((mut conn, session)) =
                cx.conn(id).filter(|(_, session)| session.phase == Phase::Listed)
            {
                session.phase = Phase::Open;
                self.retire(&mut conn, session);
            }
        }
    }

    fn end_starts(&mut self, now: Instant, is_cut_short: bool) {
        self.pacer.end = self.pacer.end.min(now);
        self.ledger.tally.missed = self.pacer.missed();
        self.ledger.end_starts(self.pacer.end, is_cut_short);
        self.connections -= self.thinkers.drain().count() as u64;
        self.to_preopen = 0;
        self.stage = Stage::Draining {
            since: now,
            until: now + self.drain.unwrap_or(self.timeout.max(GRACE)),
        };
    }

    /// When the wait for the last answers is over. Unless the user has chosen its length, that is as
    /// soon as none has come for well over the time that the slowest took.
    fn end_of_drain(&self, since: Instant, until: Instant) -> Instant {
        let patience = GRACE.max(self.ledger.slowest() * 3 / 2);
        if self.drain.is_some() {
            until
        } else {
            until.min(since.max(self.ledger.answered) + patience)
        }
    }

    /// Moves towards the end of the run, if it is time.
    #[cold]
    fn wind_down(&mut self, cx: &mut Context<'_, Session>) {
        let now = cx.now();
        match self.stage {
            Stage::Draining { since, until }
                if self.ledger.under_way() == 0 || now >= self.end_of_drain(since, until) =>
            {
                self.retries.clear();
                self.stage = Stage::Closing(now + GRACE);
                self.to_close = cx.next_conn(None);
            }
            Stage::Closing(until) if now >= until => {
                cx.for_each(|conn, _| conn.abort());
                self.ledger.tally.closed = self.ledger.tally.opened;
                self.stage = Stage::Done;
            }
            Stage::Closing(_) => self.close_some(cx),
            Stage::Draining { .. } | Stage::Waiting | Stage::Running | Stage::Done => {}
        }
        if matches!(self.stage, Stage::Closing(_)) && self.connections == 0 {
            self.stage = Stage::Done;
        }
    }

    /// Millions of FINs at once would be an overload of our own making.
    fn close_some(&mut self, cx: &mut Context<'_, Session>) {
        for _ in 0..cx.headroom() {
            let Some(id) = self.to_close else { return };
            if let Some((mut conn, session)) = cx.conn(id) {
                self.count_upload(&conn, session);
                // What is still under way is unfinished, not failed.
                let first = session.take_first();
                let behind = session.transfer.iter().flat_map(|transfer| &transfer.behind);
                for ticket in first.into_iter().chain(behind.map(|entry| entry.0)) {
                    self.ledger.leave_unfinished(ticket, &conn);
                }
                if conn.state() == State::SynSent {
                    self.ledger.leave_unopened(&conn);
                }
                if first.is_some() || session.phase == Phase::Connecting {
                    self.put_back(session);
                    conn.abort();
                } else {
                    self.close(&mut conn, session);
                }
            }
            self.to_close = cx.next_conn(Some(id));
            self.stage = Stage::Closing(cx.now() + GRACE);
        }
    }

    /// When [`poll`](maar_engine::App::poll) next has work.
    pub(super) fn next_event(&self) -> Option<Instant> {
        let at_once = Some(self.ledger.last_event());
        match self.stage {
            Stage::Running if self.has_run_out() => at_once,
            Stage::Running => {
                let can_start = self.connections < self.connection_limit || !self.idle.is_empty();
                let start =
                    self.pacer.next().filter(|_| can_start).map(|due| due.max(self.connect_after));
                let is_behind = !self.pacer.lag(self.pacer.end).is_zero();
                let end = self.pacer.end + if is_behind { CATCH_UP } else { Duration::ZERO };
                let review = Some(self.reviewed + REVIEW).filter(|&at| at < self.pacer.end);
                start.into_iter().chain(review).chain([end]).min()
            }
            Stage::Draining { .. } if self.ledger.under_way() == 0 => at_once,
            Stage::Closing(_) if self.connections == 0 || self.to_close.is_some() => at_once,
            Stage::Draining { since, until } => Some(self.end_of_drain(since, until)),
            Stage::Closing(until) => Some(until),
            Stage::Waiting | Stage::Done => None,
        }
    }
}

impl Measured for Client {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        let elapsed = if self.stage == Stage::Running {
            now - self.ledger.span.began
        } else {
            self.ledger.elapsed()
        };
        (self.ledger.snapshot(), elapsed)
    }

    fn swap_harvest(&mut self, empty: &mut Harvest) {
        self.ledger.swap_harvest(empty);
    }

    fn take_breakdown(&mut self) -> Breakdown {
        self.ledger.take_breakdown()
    }

    fn start(&mut self, at: Instant) {
        self.pacer.start(at);
        self.ledger.begin(self.pacer.outline(), at);
        (self.stage, self.reviewed, self.unblocked, self.connect_after) =
            (Stage::Running, at, at, at);
    }

    fn stop(&mut self, cx: &mut Context<'_, Session>) {
        if self.stage == Stage::Running {
            self.end_starts(cx.now(), true);
        }
        if let Stage::Draining { until, .. } = &mut self.stage {
            *until = (cx.now() + GRACE).min(*until);
        }
    }

    fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }
}
