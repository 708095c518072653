//! The detector's own estimates of the round-trip time.

use std::time::Duration;

/// The round-trip times that a [`Detector`](super::Detector) has measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rtt {
    /// The shortest.
    pub min: Duration,
    /// Their exponential mean, with TCP's gain of an eighth.
    pub smoothed: Duration,
    /// The latest.
    pub last: Duration,
    /// The longest.
    pub max: Duration,
    /// How many there have been.
    pub samples: u64,
}

impl Rtt {
    /// The estimates after one more sample.
    pub(super) fn after(earlier: Option<Self>, sample: Duration) -> Self {
        let first = Self { min: sample, smoothed: sample, last: sample, max: sample, samples: 1 };
        earlier.map_or(first, |rtt| Self {
            min: rtt.min.min(sample),
            smoothed: rtt.smoothed - rtt.smoothed / 8 + sample / 8,
            last: sample,
            max: rtt.max.max(sample),
            samples: rtt.samples + 1,
        })
    }
}
