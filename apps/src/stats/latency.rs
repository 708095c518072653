//! Histograms of latency.

use hdrhistogram::Histogram;

/// For nanoseconds up to a day, exact to this many digits.
pub fn empty_histogram(digits: u8) -> Histogram<u64> {
    Histogram::new_with_bounds(16, 86_400 * 1_000_000_000, digits).expect("the bounds are valid")
}

/// A histogram of nanoseconds, exact to three digits.
///
/// The requests of one burst start and end on the same two readings of the clock, so equal samples
/// come in runs. A run is counted first and recorded once.
#[derive(Clone, Debug)]
pub struct Latency {
    histogram: Histogram<u64>,
    /// The last sample, and the same as the histogram will have it.
    latest: u64,
    run_value: u64,
    run_length: u64,
}

impl Default for Latency {
    fn default() -> Self {
        Self { histogram: empty_histogram(3), latest: 0, run_value: 0, run_length: 0 }
    }
}

impl Latency {
    #[inline(always)]
    pub fn record(&mut self, nanos: u64) {
        if nanos != self.latest {
            self.turn_to(nanos);
        }
        self.run_length += 1;
    }

    /// Records the last sample again.
    #[inline(always)]
    pub fn repeat(&mut self) {
        self.run_length += 1;
    }

    /// How much less than the last sample another may be, and still count the same.
    #[inline(always)]
    pub fn slack(&self) -> u64 {
        self.latest - self.run_value
    }

    #[inline(never)]
    fn turn_to(&mut self, nanos: u64) {
        self.latest = nanos;
        // The bits below these are beyond the histogram's precision anyway.
        let unresolved = (nanos | 16 << 10).ilog2() - 10;
        let nanos = nanos >> unresolved << unresolved;
        if nanos != self.run_value {
            self.end_run();
            self.run_value = nanos;
        }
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

    /// Moves the samples of `other` here.
    pub fn absorb(&mut self, other: &mut Self) {
        self.add(other);
        other.histogram.reset();
    }

    /// Its samples, without those that are in one of `parts`.
    pub fn without<'a>(&mut self, parts: impl Iterator<Item = &'a mut Self>) -> Histogram<u64> {
        let mut rest = self.histogram().clone();
        parts.for_each(|part| rest.subtract(&*part.histogram()).expect("it is a part"));
        rest
    }

    pub fn add(&mut self, other: &mut Self) {
        self.histogram().add(&*other.histogram()).expect("the bounds are the same");
    }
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
