//! What an application counts on its shard, and how the control thread adds it up.

use std::time::Duration;

use hdrhistogram::Histogram;
use maar_engine::CloseReason;

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Refused,
    Reset,
    Timeout,
    /// The peer closed before the end of the message.
    Truncated,
    Malformed,
    Unreachable,
}

impl Cause {
    pub const NAMES: [&str; 6] =
        ["refused", "reset", "timeout", "truncated", "malformed", "unreachable"];
}

impl From<CloseReason> for Cause {
    fn from(reason: CloseReason) -> Self {
        match reason {
            CloseReason::Refused => Self::Refused,
            CloseReason::TimedOut => Self::Timeout,
            CloseReason::Unreachable => Self::Unreachable,
            CloseReason::Finished => Self::Truncated,
            _ => Self::Reset,
        }
    }
}

impl From<crate::http::Error> for Cause {
    fn from(_: crate::http::Error) -> Self {
        Self::Malformed
    }
}

/// Counts since the start of the run.
#[derive(Clone, Debug)]
pub struct Tally {
    pub started: u64,
    pub completed: u64,
    /// Requests sent again because the server had closed their connection as idle.
    pub retried: u64,
    /// Requests that the schedule called for and that were never started.
    pub missed: u64,
    pub errors: [u64; Cause::NAMES.len()],
    pub opened: u64,
    pub closed: u64,
    pub failed_connections: u64,
    /// Those of them whose neighbour was silent.
    pub unreachable: u64,
    pub peak: u64,
    pub body_rx: u64,
    pub body_tx: u64,
    /// Indexed by status code.
    pub status: [u64; 1000],
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            started: 0,
            completed: 0,
            retried: 0,
            missed: 0,
            errors: [0; _],
            opened: 0,
            closed: 0,
            failed_connections: 0,
            unreachable: 0,
            peak: 0,
            body_rx: 0,
            body_tx: 0,
            status: [0; _],
        }
    }
}

impl Tally {
    #[inline]
    pub fn complete(&mut self, status: u16) {
        self.completed += 1;
        self.status[usize::from(status)] += 1;
    }

    pub fn fail(&mut self, cause: Cause) {
        self.errors[cause as usize] += 1;
    }

    pub fn open_connection(&mut self) {
        self.opened += 1;
        self.peak = self.peak.max(self.open());
    }

    pub fn open(&self) -> u64 {
        self.opened - self.closed
    }

    pub fn failed(&self) -> u64 {
        self.errors.iter().sum()
    }

    pub fn unfinished(&self) -> u64 {
        self.started - self.completed - self.failed()
    }

    pub fn add(&mut self, other: &Self) {
        self.started += other.started;
        self.completed += other.completed;
        self.retried += other.retried;
        self.missed += other.missed;
        self.opened += other.opened;
        self.closed += other.closed;
        self.failed_connections += other.failed_connections;
        self.unreachable += other.unreachable;
        self.peak += other.peak;
        self.body_rx += other.body_rx;
        self.body_tx += other.body_tx;
        let lists = self
            .errors
            .iter_mut()
            .zip(&other.errors)
            .chain(self.status.iter_mut().zip(&other.status));
        lists.for_each(|(total, part)| *total += part);
    }
}

/// A histogram of nanoseconds, exact to three digits.
///
/// The requests of one burst start and end on the same two readings of the clock, so equal samples
/// come in runs. A run is counted first and recorded once.
#[derive(Clone, Debug)]
pub struct Latency {
    histogram: Histogram<u64>,
    run_value: u64,
    run_length: u64,
}

impl Default for Latency {
    fn default() -> Self {
        const DAY: u64 = 86_400 * 1_000_000_000;
        let histogram = Histogram::new_with_bounds(16, DAY, 3).expect("the bounds are valid");
        Self { histogram, run_value: 0, run_length: 0 }
    }
}

impl Latency {
    #[inline(always)]
    pub fn record(&mut self, nanos: u64) {
        // The bits below these are beyond the histogram's precision anyway.
        let unresolved = (nanos | 16 << 10).ilog2() - 10;
        let nanos = nanos >> unresolved << unresolved;
        if nanos != self.run_value {
            self.end_run();
            self.run_value = nanos;
        }
        self.run_length += 1;
    }

    #[inline]
    fn end_run(&mut self) {
        if self.run_length > 0 {
            self.histogram
                .saturating_record_n(self.run_value, std::mem::take(&mut self.run_length));
        }
    }

    pub fn histogram(&mut self) -> &mut Histogram<u64> {
        self.end_run();
        &mut self.histogram
    }
}

#[derive(Clone, Debug, Default)]
pub struct Latencies {
    pub request: Latency,
    pub connect: Latency,
    pub first_byte: Latency,
}

impl Latencies {
    /// Moves the samples of `other` here.
    pub fn absorb(&mut self, other: &mut Self) {
        let pairs = [
            (&mut self.request, &mut other.request),
            (&mut self.connect, &mut other.connect),
            (&mut self.first_byte, &mut other.first_byte),
        ];
        for (total, part) in pairs {
            total.histogram().add(&*part.histogram()).expect("the bounds are the same");
            part.histogram().reset();
        }
    }
}

/// What the control thread needs from the application on each shard.
pub trait Measured: maar_engine::App + 'static {
    /// The counts so far, and the time that they cover.
    fn tally(&self, now: maar_engine::Instant) -> (Tally, Duration);

    /// Swaps the samples since the last call for `empty`.
    fn swap_latencies(&mut self, _empty: &mut Latencies) {}

    /// Begins the run.
    fn start(&mut self, now: maar_engine::Instant);

    /// Begins to end it.
    fn stop(&mut self, cx: &mut maar_engine::Context<'_, Self::State>);

    /// Whether it has ended, by [`stop`](Self::stop) or by itself.
    fn is_done(&self) -> bool;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_runs_gives_the_histogram_that_recording_each_sample_would() {
        let (mut latency, mut plain) = (Latency::default(), Latency::default().histogram);
        for nanos in (0..40).flat_map(|bits| (0..3000).map(move |step| (1u64 << bits) + step * 7)) {
            latency.record(nanos);
            plain.record(nanos).unwrap();
        }
        assert_eq!(*latency.histogram(), plain);
    }
}
