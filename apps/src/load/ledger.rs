//! The generator's accounts. Every request passes through here, so the warm-up is left out in one place.

use std::time::Duration;

use maar_engine::Instant;

use super::session::Ticket;
use crate::stats::{Cause, Latencies, Tally};

#[derive(Debug, Default)]
pub struct Ledger {
    pub tally: Tally,
    pub latencies: Latencies,
    /// The end of the warm-up.
    pub began: Instant,
    /// When a request last made progress.
    pub ended: Instant,
    /// The measured time and the work done when requests stopped starting.
    at_end: (Duration, [u64; 2]),
    /// Requests of the warm-up that are under way.
    warming: u64,
    pub has_failure: bool,
}

#[inline(always)]
fn nanos(from: Instant, to: Instant) -> u64 {
    to.as_nanos() - from.as_nanos()
}

impl Ledger {
    pub fn new(kinds: usize) -> Self {
        Self { tally: Tally { kinds: vec![[0; 2]; kinds], ..Tally::default() }, ..Self::default() }
    }

    #[inline(always)]
    pub fn counts(&self, ticket: Ticket) -> bool {
        ticket.due >= self.began
    }

    /// The first kind's completions are not counted as they happen, since it is usually the only one.
    pub fn snapshot(&self) -> Tally {
        let mut tally = self.tally.clone();
        tally.kinds[0][0] =
            tally.completed - tally.kinds.iter().map(|counts| counts[0]).sum::<u64>();
        tally
    }

    fn work(&self) -> [u64; 2] {
        [self.tally.completed + self.tally.failed(), self.tally.body_rx + self.tally.body_tx]
    }

    pub fn end_starts(&mut self, at: Instant) {
        self.ended = self.ended.max(at);
        self.at_end = (self.ended - self.began, self.work());
    }

    /// The time that the rates are over, once requests have stopped starting. What finishes after
    /// that adds only as much time as it would have taken at the run's pace. So it does not raise
    /// a rate, and one straggler does not lower it.
    pub fn elapsed(&self) -> Duration {
        let ((span, before), whole) = (self.at_end, self.ended - self.began);
        let growth =
            self.work().into_iter().zip(before).map(|(now, before)| now as f64 / before as f64);
        Duration::try_from_secs_f64(span.as_secs_f64() * growth.fold(1.0, f64::max))
            .map_or(whole, |paced| paced.min(whole))
    }

    pub fn under_way(&self) -> u64 {
        self.tally.unfinished() + self.warming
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

    /// Counts bytes of bodies.
    #[inline(always)]
    pub fn transfer(&mut self, ticket: Ticket, received: u64, sent: u64, now: Instant) {
        self.ended = now;
        if self.counts(ticket) {
            self.tally.body_rx += received;
            self.tally.body_tx += sent;
        }
    }

    #[inline(always)]
    pub fn complete(
        &mut self,
        ticket: Ticket,
        status: u16,
        first_byte: Option<Instant>,
        now: Instant,
    ) {
        self.ended = now;
        if !self.counts(ticket) {
            return self.complete_early(now - ticket.due);
        }
        self.tally.complete(status);
        if ticket.kind != 0 {
            self.tally.kinds[usize::from(ticket.kind)][0] += 1;
        }
        self.latencies.request.record(nanos(ticket.due, now));
        if let Some(first_byte) = first_byte {
            self.latencies.first_byte.record(nanos(ticket.due, first_byte));
        }
    }

    #[cold]
    fn complete_early(&mut self, latency: Duration) {
        self.warming -= 1;
        self.tally.pressure.note_answer(latency);
    }

    pub fn fail(&mut self, ticket: Ticket, cause: Cause, now: Instant) {
        (self.ended, self.has_failure) = (now, true);
        if self.counts(ticket) {
            self.tally.fail(cause);
            self.tally.kinds[usize::from(ticket.kind)][1] += 1;
        } else {
            self.warming -= 1;
        }
    }

    pub fn retry(&mut self, ticket: Ticket) {
        self.tally.retried += u64::from(self.counts(ticket));
    }

    pub fn connect(&mut self, nanos: u64, now: Instant) {
        self.tally.open_connection();
        if now >= self.began {
            self.latencies.connect.record(nanos);
        } else {
            self.tally.opened_early += 1;
        }
    }
}
