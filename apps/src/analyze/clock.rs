//! A capture's time, which has to run forward although its stamps may not.

use maar_engine::Instant;

/// Several queues or interfaces put their packets out of order, usually by less than this.
const JITTER: u64 = 100_000_000;
/// A step back by more is the clock's own, or the joint of two files.
const RESET: u64 = 2_000_000_000;

#[derive(Debug, Default)]
pub struct Clock {
    /// The first packet's stamp, in nanoseconds since 1970.
    pub first: Option<u64>,
    /// Since the first packet.
    pub now: Instant,
    /// The stamp that `now` stands for.
    stamp: u64,
    steps_back: u64,
}

impl Clock {
    pub fn advance(&mut self, stamp: u64) -> Instant {
        if self.first.is_none() {
            (self.first, self.stamp) = (Some(stamp), stamp);
        }
        let (ahead, behind) = (stamp.saturating_sub(self.stamp), self.stamp.saturating_sub(stamp));
        self.now = Instant::from_nanos(self.now.as_nanos().saturating_add(ahead));
        self.steps_back += u64::from(behind > JITTER);
        if ahead > 0 || behind > RESET {
            self.stamp = stamp;
        }
        self.now
    }

    pub fn warning(&self) -> Option<String> {
        let count = crate::support::units::grouped(self.steps_back);
        (self.steps_back > 0).then(|| {
            format!("time goes back at {count} packets, so RTTs there are wrong; if they are only out of order, sort them with reordercap")
        })
    }
}
