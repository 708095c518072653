//! The generator's accounts. Every request passes through here, so the warm-up is left out in one place.

use std::time::Duration;

use maar_engine::{Conn, Instant};

use super::requests::Ticket;
use super::shares::Shares;
use super::span::{NEVER, Outline, Span, Work};
use super::stopwatch::Stopwatch;
use crate::plan::Load;
use crate::protocol::Kind;
use crate::stats::{Breakdown, Cause, RecentStats, Second, Share, Tally};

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

/// All that decides how an answer is counted, but for its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Likeness {
    due: Instant,
    now: Instant,
    first_byte: Instant,
    status: u16,
    kind: Kind,
}

#[derive(Debug, Default)]
pub struct Ledger {
    pub tally: Tally,
    pub span: Span,
    shares: Shares,
    stopwatch: Option<Box<Stopwatch>>,
    /// Every answer has to be looked at by itself, for one of those two.
    is_detailed: bool,
    breakdown: Breakdown,
    recent: RecentStats,
    /// The second that was last written to, and the part of it, in nanoseconds, in which an answer
    /// needs no more than that.
    current: Second,
    current_start: u64,
    current_length: u64,
    /// The last answer, if another like it needs no more than `current` either.
    latest: Option<Likeness>,
    /// The status that a second does not count by itself.
    usual_status: u16,
    /// When a request last made progress, when one last failed, and when one was last answered.
    pub progressed: Instant,
    pub failed_at: Option<Instant>,
    pub answered: Instant,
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
        let (shares, stopwatch) =
            (Shares::new(&load.origin.targets), Stopwatch::new(load).map(Box::new));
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
        (self.span, self.origin, self.progressed) = (Span::new(outline), at, at);
    }

    #[inline(always)]
    pub fn counts(&self, ticket: Ticket) -> bool {
        ticket.due >= self.span.began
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

    pub fn end_starts(&mut self, at: Instant, is_cut_short: bool) {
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
        self.latest = None;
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
    pub fn start(&mut self, ticket: Ticket) {
        if self.counts(ticket) {
            self.tally.started += 1;
        } else {
            self.tally.warmup += 1;
            self.warming += 1;
        }
    }

    /// Counts bytes of an answer's body, which began to come at `first_byte`.
    #[inline(always)]
    pub fn receive(&mut self, ticket: Ticket, bytes: u64, first_byte: Instant, now: Instant) {
        self.progressed = now;
        if self.counts(ticket) {
            self.tally.body_rx += bytes;
            let date = self.span.date(ticket.due, nanos(ticket.due, first_byte), now);
            self.second_of(date).body_rx += bytes;
        }
    }

    /// Counts bytes of a request's body that have just been acknowledged.
    pub fn deliver(&mut self, ticket: Ticket, bytes: u64, now: Instant) {
        self.progressed = now;
        if self.counts(ticket) {
            self.tally.body_tx += bytes;
            self.second_of(now).body_tx += bytes;
        }
    }

    #[inline(always)]
    pub fn complete(&mut self, ticket: Ticket, completion: Completion, conn: &Conn<'_>) {
        let now = conn.now();
        let Completion { status, first_byte, received, sent } = completion;
        // The answers of a burst mostly differ in nothing that decides where they count.
        let likeness = Likeness {
            due: ticket.due,
            now,
            first_byte: first_byte.unwrap_or(NEVER),
            status,
            kind: ticket.kind,
        };
        if self.latest == Some(likeness) {
            self.current.latency.repeat();
            self.recent.first_byte.repeat();
        } else if !self.complete_other(&{ likeness }, conn) {
            return;
        }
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
    fn complete_other(&mut self, likeness: &Likeness, conn: &Conn<'_>) -> bool {
        let &Likeness { due, now, first_byte, status, kind } = likeness;
        let (ticket, latency) = (Ticket { due, kind, serial: 0 }, nanos(due, now));
        self.progressed = now;
        if !self.counts(ticket) {
            self.complete_early(latency, now);
            return false;
        }
        let date = self.span.date(due, latency, now);
        let is_usual =
            self.is_current(date) && status == self.usual_status && kind == 0 && !self.is_detailed;
        if !is_usual {
            self.complete_unusual(likeness, date, conn);
        }
        self.current.latency.record(latency);
        if first_byte != NEVER {
            self.recent.first_byte.record(nanos(due, first_byte));
        }
        self.latest = (is_usual && first_byte != NEVER).then_some(*likeness);
        true
    }

    /// Also makes `date`'s second the current one.
    #[cold]
    #[inline(never)]
    fn complete_unusual(&mut self, likeness: &Likeness, date: Instant, conn: &Conn<'_>) {
        let &Likeness { due, now, first_byte, status, kind } = likeness;
        let ticket = Ticket { due, kind, serial: 0 };
        if let Some(stopwatch) = &mut self.stopwatch {
            stopwatch.answer(conn.id(), ticket, status, [first_byte.min(now), now]);
        }
        self.second_of(date);
        self.shares.count(conn, |share| &mut share.completed);
        self.span.note_answer(date, now);
        (self.answered, self.slowest) = (now, self.slowest.max(now - ticket.due));
        if status != self.usual_status {
            self.current.count_status(status, 1);
        }
        if !matches!(status / 100, 0 | 2) {
            self.breakdown.classes.entry(status / 100).or_default().record(nanos(ticket.due, now));
        }
        if ticket.kind != 0 {
            self.breakdown.kinds.entry(ticket.kind).or_default().record(nanos(ticket.due, now));
            self.tally.kinds[usize::from(ticket.kind)][0] += 1;
        }
    }

    #[cold]
    fn complete_early(&mut self, latency: u64, now: Instant) {
        let latency = Duration::from_nanos(latency);
        self.warming -= 1;
        (self.answered, self.slowest) = (now, self.slowest.max(latency));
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

    pub fn count_grpc_status(&mut self, ticket: Ticket, code: u8) {
        self.tally.grpc_status[usize::from(code)] += u64::from(self.counts(ticket));
    }

    /// `status` is zero unless the head of a response had come.
    pub fn fail(&mut self, ticket: Ticket, cause: Cause, status: u16, conn: &Conn<'_>) {
        let now = conn.now();
        self.failed_at = Some(now);
        self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.fail(ticket, Some(cause)));
        if self.counts(ticket) {
            self.shares.count(conn, |share| &mut share.failed);
            self.tally.fail(cause);
            self.tally.kinds[usize::from(ticket.kind)][1] += 1;
            let date = self.span.date_failure(nanos(ticket.due, now), now);
            self.second_of(date).errors[cause as usize] += 1;
            self.count_failed_status(status, date);
        } else {
            self.warming -= 1;
        }
    }

    /// The run is over, and the request is not.
    pub fn leave_unfinished(&mut self, ticket: Ticket, status: u16, conn: &Conn<'_>) {
        self.abandoned_at.get_or_insert(conn.now());
        self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.fail(ticket, None));
        if self.counts(ticket) {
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
    pub fn leave_unopened(&mut self, conn: &Conn<'_>) {
        self.tally.unopened += 1;
        self.shares.count(conn, |share| &mut share.not_opened);
    }

    pub fn fail_handshake(&mut self, conn: &Conn<'_>) {
        self.tally.failed_connections += 1;
        self.shares.count(conn, |share| &mut share.not_opened);
    }

    pub fn retry(&mut self, ticket: Ticket) {
        // As a transaction through a device, this attempt has failed.
        self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.fail(ticket, Some(Cause::Closed)));
        self.tally.retries[crate::stats::RetryCause::IdleClose as usize] +=
            u64::from(self.counts(ticket));
    }

    pub fn connect(&mut self, nanos: u64, conn: &Conn<'_>) {
        self.tally.open_connection();
        if self.is_detailed {
            self.shares.count(conn, |share| &mut share.opened);
            let syn = Instant::from_nanos(conn.now().as_nanos().saturating_sub(nanos));
            self.stopwatch.iter_mut().for_each(|stopwatch| stopwatch.connect(conn.id(), syn));
        }
        if conn.now() >= self.span.began {
            self.recent.connect.record(nanos);
        } else {
            self.tally.opened_early += 1;
        }
    }

    /// Its last part takes time too, so it is timed by the next step's clock.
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
