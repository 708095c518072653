//! Limits on answers that a peer can call forth at will.

use crate::Instant;

/// The seconds of these limits are 2³⁰ nanoseconds, which saves a division.
fn second(now: Instant) -> u64 {
    now.as_nanos() >> 30
}

/// RFC 5961 §7: a connection's challenge ACKs. A limit that all connections shared would let one
/// peer count the challenges sent to another.
///
/// It has four bits of the second, and four of the count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Challenges(u8);

impl Challenges {
    pub const NONE: Self = Self(0);
    const EACH_SECOND: u8 = 10;

    pub fn take(&mut self, now: Instant) -> bool {
        let stamp = (second(now) as u8) << 4;
        let used = if self.0 & 0xf0 == stamp { self.0 & 0xf } else { 0 };
        self.0 = stamp | (used + 1).min(Self::EACH_SECOND);
        used < Self::EACH_SECOND
    }
}

/// A shard's resets for segments that belong to no connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Resets {
    each_second: u32,
    second: u64,
    used: u32,
}

impl Resets {
    pub fn new(each_second: u32) -> Self {
        Self { each_second, second: 0, used: 0 }
    }

    pub fn take(&mut self, now: Instant) -> bool {
        if std::mem::replace(&mut self.second, second(now)) != self.second {
            self.used = 0;
        }
        self.used = self.used.saturating_add(1);
        self.used <= self.each_second
    }
}
