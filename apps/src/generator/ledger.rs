//! The generator's accounts. Every request passes through here, so the warm-up is left out in one place.

use std::time::Duration;

use maar_engine::{CloseReason, Instant, Rejection};

use super::likeness::{Latest, Likeness};
use super::location::Location;
use super::shares::Shares;
use super::span::{NEVER, Outline, Span, Work};
use super::stopwatch::Stopwatch;
use super::ticket::Started;
use crate::plan::Load;
use crate::stats::{Breakdown, Cause, RecentStats, RetryCause, Second, Share, Tally};

use crate::support::cold_path;

const SECOND: u64 = 1_000_000_000;

/// A whole answer.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    /// Zero without HTTP.
    pub status: u16,
    pub first_byte: Option<Instant>,
    /// The bytes of bodies that have not been counted yet.
    pub received: u64,
    pub sent: u64,
}

/// What held a core back during `span`.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub span: Duration,
    /// The core was running something else.
    pub was_paused: bool,
    /// How far the schedule is behind, if that is enough to count.
    pub lag: Option<Duration>,
    /// No connection is free, and none may be opened.
    pub is_starved: bool,
    /// The opening of connections is paused.
    pub is_opening_paused: bool,
}

#[derive(Debug, Default)]
pub struct Ledger {
    tally: Tally,
    span: Span,
    shares: Shares,
    stopwatch: Option<Box<Stopwatch>>,
    /// Every connection has to be looked at by itself, for one of those two.
    is_detailed: bool,
    breakdown: Breakdown,
    recent: RecentStats,
    /// The second that was last written to, and the part of it, in nanoseconds, in which an answer
    /// needs no more than that.
    current: Second,
    current_start: u64,
    current_length: u64,
    /// The last answer, if another like it needs no more than `current` either. Otherwise the default.
    latest: Latest,
    /// The status that a second does not count by itself.
    usual_status: u16,
    /// When a request last made progress, and when one last failed.
    progressed: Instant,
    failed_at: Option<Instant>,
    /// When the run began, warm-up and all, and when it gave up what was still in flight.
    origin: Instant,
    abandoned_at: Option<Instant>,
    /// The longest that an answer has taken, but for those in `current`.
    slowest: Duration,
    /// Requests of the warm-up that are in flight.
    warming: u64,
    /// When the TLS handshake that ended in this step began, and whether it was resumed.
    secured: Option<(Instant, bool)>,
}

#[inline(always)]
fn nanos(from: Instant, to: Instant) -> u64 {
    to.as_nanos() - from.as_nanos()
}

impl Ledger {
    pub fn new(load: &Load) -> Self {
        let targets: Vec<_> = load.origins().flat_map(|origin| &origin.targets).copied().collect();
        let shares = Shares::new(&targets);
        let stopwatch = Stopwatch::new(load).map(Box::new);
        Self {
            tally: Tally { kinds: vec![[0; 2]; load.mix.len()], ..Tally::default() },
            usual_status: load.usual_status(),
            is_detailed: shares.are_several() || stopwatch.is_some(),
            shares,
            stopwatch,
            ..Self::default()
        }
    }

    pub fn begin(&mut self, outline: Outline, at: Instant) {
        self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.origin = at);
        self.span = Span::new(outline);
        self.origin = at;
        self.progressed = at;
    }

    /// The end of the warm-up.
    pub fn began(&self) -> Instant {
        self.span.began
    }

    pub fn completed(&self) -> u64 {
        self.tally.completed
    }

    /// Whether any request has been answered, in the warm-up or after it.
    pub fn has_answers(&self) -> bool {
        self.tally.completed + self.tally.warmup_answered > 0
    }

    /// Whether requests have failed, and no connection has ever opened.
    pub fn is_target_down(&self) -> bool {
        self.tally.opened == 0 && self.failed_at.is_some()
    }

    pub fn open_connections(&self) -> u64 {
        self.tally.open()
    }

    /// When a request last made progress.
    pub fn progressed(&self) -> Instant {
        self.progressed
    }

    pub fn observe(&mut self, seen: Observation, now: Instant) {
        seen.lag.into_iter().for_each(|lag| self.span.note_lag(lag, now));
        let in_flight = self.in_flight();
        let pressure = &mut self.tally.pressure;
        let span_if = |holds: bool| if holds { seen.span } else { Duration::ZERO };
        pressure.watched += seen.span;
        pressure.paused += span_if(seen.was_paused);
        pressure.late += span_if(seen.lag.is_some());
        pressure.starved += span_if(seen.lag.is_some() && seen.is_starved);
        // After a failure, the pause may be for a target that is down.
        pressure.portless += span_if(seen.is_opening_paused && self.failed_at.is_none());
        pressure.waiting += seen.span.as_secs_f64() * in_flight as f64;
    }

    #[inline(always)]
    fn counts(&self, request: Started) -> bool {
        request.due >= self.span.began
    }

    /// The first kind's completions are not counted as they happen, since it is usually the only one.
    pub fn snapshot(&self) -> Tally {
        let mut tally = self.tally.clone();
        tally.kinds[0][0] =
            tally.completed - tally.kinds.iter().map(|counts| counts[0]).sum::<u64>();
        let since_began = |at: Instant| at - self.span.began;
        let pressure = &mut tally.pressure;
        pressure.slowest = self.slowest;
        pressure.last_progress =
            (self.progressed > self.origin).then(|| since_began(self.progressed));
        pressure.last_wait = self.failed_at.max(self.abandoned_at).map(since_began);
        tally
    }

    pub fn take_breakdown(&mut self) -> Breakdown {
        let Tally { completed, opened, failed_connections, unopened, unattempted, .. } = self.tally;
        let (failed, unfinished) = (self.tally.failed(), self.tally.unfinished());
        let whole = Share {
            completed,
            failed,
            unfinished,
            opened,
            not_opened: failed_connections + unopened - unattempted,
        };
        Breakdown {
            addresses: self.shares.divide(whole),
            sustained: self.stopwatch.take().map(|stopwatch| stopwatch.figures).unwrap_or_default(),
            ..std::mem::take(&mut self.breakdown)
        }
    }

    pub fn swap_recent_stats(&mut self, empty: &mut RecentStats) {
        self.turn_to(None);
        std::mem::swap(&mut self.recent, empty);
    }

    fn work(&self) -> Work {
        [self.tally.completed, self.tally.body_rx + self.tally.body_tx]
    }

    /// Counts users that never arrived: those `missed` were due, and those `cancelled` were not. Each
    /// takes `followers` later requests with it.
    pub fn count_unstarted(&mut self, missed: u64, cancelled: u64, followers: f64) {
        let later = |users: u64| (users as f64 * followers).round() as u64;
        let tally = &mut self.tally;
        tally.missed = missed;
        tally.abandoned = tally.abandoned.saturating_add(later(missed));
        tally.cancelled =
            tally.cancelled.saturating_add(cancelled).saturating_add(later(cancelled));
    }

    /// Counts the `requests` that a user will never send. They are cancelled if they were not due yet.
    pub fn cut_short(&mut self, requests: u64, are_cancelled: bool, now: Instant) {
        if requests > 0 && now >= self.span.began {
            let tally = &mut self.tally;
            tally.cut_short += 1;
            *if are_cancelled { &mut tally.cancelled } else { &mut tally.abandoned } += requests;
        }
    }

    pub fn end_arrivals(&mut self, at: Instant, is_cut_short: bool) {
        self.span.stop(at.max(self.progressed), self.work(), is_cut_short);
        self.turn_to(None);
    }

    /// The time that the rates are over, once requests have stopped starting.
    pub fn elapsed(&self) -> Duration {
        self.span.elapsed(self.work(), self.tally.missed, self.progressed)
    }

    /// The longest that an answer has taken, once requests have stopped starting.
    pub fn slowest(&self) -> Duration {
        self.slowest
    }

    pub fn in_flight(&self) -> u64 {
        self.tally.unfinished() + self.warming
    }

    fn turn_to(&mut self, second: Option<u64>) {
        self.slowest =
            self.slowest.max(Duration::from_nanos(self.current.latency.histogram().max()));
        self.recent.exchange(&mut self.current, second);
        self.latest = Latest::default();
        self.current_start = self.span.began.as_nanos() + second.unwrap_or(0) * SECOND;
        let is_plain = second.is_some() && !self.span.has_stopped();
        self.current_length = if is_plain {
            SECOND.min(self.span.end.as_nanos().saturating_sub(self.current_start))
        } else {
            0
        };
    }

    #[inline(always)]
    fn is_current(&self, date: Instant) -> bool {
        date.as_nanos().wrapping_sub(self.current_start) < self.current_length
    }

    #[inline]
    fn second_of(&mut self, date: Instant) -> &mut Second {
        if !self.is_current(date) {
            self.turn_to(Some((date - self.span.began).as_secs()));
        }
        &mut self.current
    }

    #[inline(always)]
    pub fn start(&mut self, request: Started) {
        if self.counts(request) {
            self.tally.started += 1;
        } else {
            cold_path();
            self.tally.warmup += 1;
            self.warming += 1;
        }
    }

    /// Counts bytes of an answer's body, which began to come at `first_byte`.
    #[inline(always)]
    pub fn receive(&mut self, request: Started, bytes: u64, first_byte: Instant, now: Instant) {
        self.progressed = now;
        if self.counts(request) {
            self.tally.body_rx += bytes;
            let date = self.span.date(request.due, nanos(request.due, first_byte), now);
            self.second_of(date).body_rx += bytes;
        }
    }

    /// Counts bytes of a request's body that have just been acknowledged.
    pub fn deliver(&mut self, request: Started, bytes: u64, now: Instant) {
        self.progressed = now;
        if self.counts(request) {
            self.tally.body_tx += bytes;
            self.second_of(now).body_tx += bytes;
        }
    }

    #[inline(always)]
    pub fn complete(&mut self, request: Started, completion: Completion, conn: &impl Location) {
        let now = conn.now();
        let Completion { status, first_byte, received, sent } = completion;
        let likeness = Likeness {
            due: request.due,
            now,
            first_byte: first_byte.unwrap_or(NEVER),
            status,
            kind: request.kind,
        };
        if self.latest.covers(likeness) {
            self.current.latency.repeat();
            self.recent.first_byte.repeat();
        } else {
            cold_path();
            if !self.complete_other(&{ likeness }, conn.slot()) {
                return;
            }
        }
        self.shares.count_completed(conn);
        self.tally.complete(status);
        self.tally.body_rx += received;
        self.current.body_rx += received;
        if sent > 0 {
            self.tally.body_tx += sent;
            self.current.body_tx += sent;
        }
    }

    /// Records the latencies, and makes the answer's second the current one. False in the warm-up.
    #[inline(never)]
    fn complete_other(&mut self, likeness: &Likeness, slot: usize) -> bool {
        let &Likeness { due, now, first_byte, status, kind } = likeness;
        let (request, latency) = (Started { due, kind }, nanos(due, now));
        self.progressed = now;
        if !self.counts(request) {
            self.complete_early(latency, now);
            return false;
        }
        let date = self.span.date(due, latency, now);
        let is_usual = self.is_current(date)
            && status == self.usual_status
            && kind == 0
            && self.stopwatch.is_none();
        if !is_usual {
            self.complete_unusual(likeness, date, slot);
        }
        self.current.latency.record(latency);
        if first_byte != NEVER {
            self.recent.first_byte.record(nanos(due, first_byte));
        }
        let slack = self.current.latency.slack().min(self.recent.first_byte.slack());
        let latest_date = Instant::from_nanos(date.as_nanos() + slack);
        let is_settled = self.is_current(latest_date) && !self.span.samples(due);
        let likeness = Likeness { due, now, first_byte, status, kind };
        self.latest = Latest { likeness, slack: if is_settled { slack } else { 0 } };
        if !is_usual || first_byte == NEVER {
            cold_path();
            self.latest = Latest::default();
        }
        true
    }

    /// Also makes `date`'s second the current one.
    #[cold]
    #[inline(never)]
    fn complete_unusual(&mut self, likeness: &Likeness, date: Instant, slot: usize) {
        let &Likeness { due, now, first_byte, status, kind } = likeness;
        let request = Started { due, kind };
        if let Some(stopwatch) = &mut self.stopwatch {
            stopwatch.answer(slot, request, status, [first_byte.min(now), now]);
        }
        self.second_of(date);
        self.span.note_answer(date, now);
        self.slowest = self.slowest.max(now - due);
        if status != self.usual_status {
            self.current.count_status(status, 1);
        }
        if !matches!(status / 100, 0 | 2) {
            self.breakdown.classes.entry(status / 100).or_default().record(nanos(request.due, now));
        }
        if request.kind != 0 {
            self.breakdown.kinds.entry(request.kind).or_default().record(nanos(request.due, now));
            self.tally.kinds[usize::from(request.kind)][0] += 1;
        }
    }

    #[cold]
    fn complete_early(&mut self, latency: u64, now: Instant) {
        let latency = Duration::from_nanos(latency);
        self.warming -= 1;
        self.slowest = self.slowest.max(latency);
        self.tally.warmup_answered += 1;
        self.span.note_early_answer(now);
        self.tally.pressure.note_answer(latency);
    }

    /// Counts the status of a request that does not complete, if one has come.
    fn count_failed_status(&mut self, status: u16, date: Instant) {
        if status > 0 {
            *self.tally.failed_status.entry(status).or_default() += 1;
            *self.second_of(date).failed_status.entry(status).or_default() += 1;
        }
    }

    pub fn count_grpc_status(&mut self, request: Started, code: u8) {
        self.tally.grpc_status[usize::from(code)] += u64::from(self.counts(request));
    }

    /// `status` is zero unless the head of a response had come.
    pub fn fail(&mut self, request: Started, cause: Cause, status: u16, conn: &impl Location) {
        let now = conn.now();
        self.failed_at = Some(now);
        self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.fail(request, Some(cause)));
        if self.counts(request) {
            self.shares.count(conn, |share| &mut share.failed);
            self.tally.fail(cause);
            self.tally.kinds[usize::from(request.kind)][1] += 1;
            let date = self.span.date_failure(nanos(request.due, now), now);
            self.second_of(date).errors[cause as usize] += 1;
            self.count_failed_status(status, date);
        } else {
            self.warming -= 1;
        }
    }

    /// The run is over, and the request is not.
    pub fn leave_unfinished(&mut self, request: Started, status: u16, conn: &impl Location) {
        self.abandoned_at.get_or_insert(conn.now());
        self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.fail(request, None));
        if self.counts(request) {
            self.shares.count(conn, |share| &mut share.unfinished);
            self.count_failed_status(status, conn.now());
        }
    }

    /// The run is over, and fewer than the `wanted` connections may have been begun.
    pub fn leave_unattempted(&mut self, wanted: u64) {
        let tally = &mut self.tally;
        let begun = tally.opened + tally.failed_connections + tally.unopened;
        tally.unattempted = wanted.saturating_sub(begun);
        tally.unopened += tally.unattempted;
    }

    /// The run is over, and the handshake is not.
    pub fn leave_unopened(&mut self, conn: &impl Location) {
        self.tally.unopened += 1;
        self.shares.count(conn, |share| &mut share.not_opened);
    }

    pub fn fail_handshake(&mut self, reason: CloseReason, conn: &impl Location) {
        self.tally.unreachable += u64::from(reason == CloseReason::Unreachable);
        self.tally.failed_connections += 1;
        self.shares.count(conn, |share| &mut share.not_opened);
    }

    pub fn retry(&mut self, request: Started, cause: RetryCause) {
        // As a transaction through a device, this attempt has failed.
        self.stopwatch
            .iter_mut()
            .for_each(|stopwatch| stopwatch.fail(request, Some(Cause::Closed)));
        self.tally.retries[cause as usize] += u64::from(self.counts(request));
    }

    /// A connection whose SYN was sent at `syn` is established.
    #[inline(always)]
    pub fn connect(&mut self, syn: Instant, conn: &impl Location) {
        self.tally.open_connection();
        if self.is_detailed {
            cold_path();
            self.shares.count_opened(conn.slot(), conn.target());
            self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.connect(conn.slot(), syn));
        }
        if conn.now() >= self.span.began {
            self.recent.connect.record(nanos(syn, conn.now()));
        } else {
            self.tally.opened_early += 1;
        }
    }

    /// A connection that was established has ended.
    #[inline(always)]
    pub fn close(&mut self, reason: CloseReason) {
        self.tally.closed += 1;
        self.tally.broken += u64::from(reason != CloseReason::Finished);
    }

    /// The run is over, and resets the connections that have not closed.
    pub fn close_the_rest(&mut self) {
        self.tally.broken += self.tally.open();
        self.tally.closed = self.tally.opened;
    }

    pub fn count_rejection(&mut self, rejection: Rejection) {
        self.tally.reject(rejection, 1);
    }

    /// A connection without any request has not got through its handshakes.
    pub fn count_unusable(&mut self) {
        self.tally.unusable += 1;
    }

    pub fn count_other_protocol(&mut self) {
        self.tally.other_protocol += 1;
    }

    /// A connection has brought bytes that no request asked for. They `follow_completed` if the
    /// request before them has been counted as completed.
    pub fn count_surplus(&mut self, follow_completed: bool, now: Instant) {
        self.tally.surplus += 1;
        self.tally.late_surplus += u64::from(follow_completed && now >= self.span.began);
    }

    /// A TLS handshake has ended. Its last part takes time too, so it is timed by the next step's clock.
    pub fn secure(&mut self, began: Instant, is_resumed: bool) {
        self.secured = Some((began, is_resumed));
    }

    pub fn time_handshake(&mut self, now: Instant) {
        if let Some((began, is_resumed)) = self.secured.take().filter(|_| now >= self.span.began) {
            self.recent.handshake.record(nanos(began, now));
            if is_resumed {
                self.recent.resumed_handshake.record(nanos(began, now));
            }
        }
    }

    /// When a request last ended or made progress.
    pub fn last_event(&self) -> Instant {
        self.progressed.max(self.failed_at.unwrap_or_default())
    }
}

#[cfg(test)]
#[path = "ledger_tests.rs"]
mod tests;
