//! Time that runs forward although the stamps may not. The capture has such a clock, and so has each
//! connection, which a step between two connections then leaves alone.

use maar_engine::Instant;

/// A step back by more is the clock's own, or the joint of two files.
const RESET: u64 = 2_000_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub now: Instant,
    /// The stamp that `now` stands for, in nanoseconds since 1970.
    stamp: u64,
}

impl Clock {
    pub fn new(now: Instant, stamp: u64) -> Self {
        Self { now, stamp }
    }

    /// Returns by how many nanoseconds the stamp is behind.
    pub fn advance(&mut self, stamp: u64) -> u64 {
        let (ahead, behind) = (stamp.saturating_sub(self.stamp), self.stamp.saturating_sub(stamp));
        self.now = Instant::from_nanos(self.now.as_nanos().saturating_add(ahead));
        if ahead > 0 || behind > RESET {
            self.stamp = stamp;
        }
        behind
    }
}
