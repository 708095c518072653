//! Time as the engine sees it: always an argument, never read from a clock.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

/// A point in time, in nanoseconds from an origin that the caller of the shard chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The origin.
    pub const ZERO: Self = Self(0);

    /// The instant `nanos` after the origin.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        // No 128-bit arithmetic: this is on the path of every request. The limit is 292 years.
        let nanos = span.as_secs().min(u64::MAX / 2_000_000_000) * 1_000_000_000
            + u64::from(span.subsec_nanos());
        Self(self.0.saturating_add(nanos))
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// The time since `earlier`, or zero if that is in fact later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A span in microseconds, the unit of all protocol arithmetic.
pub(crate) type Micros = u32;

pub(crate) fn micros(span: Duration) -> Micros {
    span.as_micros().try_into().unwrap_or(Micros::MAX)
}

/// When something happened, in wrapping microseconds. Good for spans of up to 35 minutes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp(pub u32);

impl Stamp {
    #[inline]
    pub fn since(self, earlier: Self) -> Micros {
        self.0.wrapping_sub(earlier.0)
    }
}

/// The length of one tick of the timing wheel.
pub(crate) const TICK: Micros = 8;
pub(crate) const TICK_NANOS: u64 = TICK as u64 * 1000;

/// A deadline, in wrapping wheel ticks. Good for 4.7 hours on either side of now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Deadline(pub u32);

impl Deadline {
    #[inline]
    pub fn before(self, other: Self) -> bool {
        (self.0.wrapping_sub(other.0) as i32) < 0
    }
}

/// One reading of the clock, in each of the units that a poll step needs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clock {
    pub now: Instant,
    /// Rounded up, so that a deadline counted from here is never early.
    micros: u64,
    /// Rounded down, for the same reason.
    pub tick: u64,
    /// What `now` is past `tick` in nanoseconds, and what it takes to round that up.
    past_tick: u32,
    /// The RFC 7323 timestamp clock, at 1.024 ms a tick.
    pub timestamp: u32,
    /// The clock of initial sequence numbers, at 4 µs a tick (RFC 6528 §3).
    pub sequence: u32,
    /// A wrapping count of 19.5-hour periods, for ageing `TS.Recent`.
    pub period: u8,
}

impl Clock {
    #[inline]
    pub fn at(now: Instant) -> Self {
        let micros = now.0.div_ceil(1000);
        Self {
            now,
            micros,
            tick: now.0 / TICK_NANOS,
            past_tick: (now.0 % TICK_NANOS + TICK_NANOS - 1) as u32,
            timestamp: (micros >> 10) as u32,
            sequence: (now.0 / 4000) as u32,
            period: (now.0 >> 46) as u8,
        }
    }

    #[inline]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.micros as u32)
    }

    #[inline]
    pub fn after(&self, span: Micros) -> Deadline {
        Deadline(((self.micros + u64::from(span + (TICK - 1))) / u64::from(TICK)) as u32)
    }

    /// The deadline after `wait`, unless that is more than two hours.
    #[inline(always)]
    pub fn within_hours(&self, wait: Duration) -> Option<Deadline> {
        let seconds = Some(wait.as_secs()).filter(|&seconds| seconds < 7200)? as u32;
        let rest = (self.past_tick + wait.subsec_nanos()) / TICK_NANOS as u32;
        Some(Deadline((self.tick as u32).wrapping_add(seconds * (1_000_000 / TICK) + rest)))
    }

    #[inline]
    pub fn is_due(&self, deadline: Deadline) -> bool {
        !Deadline(self.tick as u32).before(deadline)
    }

    /// The full tick count that a wrapping deadline stands for.
    pub fn widen(&self, deadline: Deadline) -> u64 {
        let ahead = deadline.0.wrapping_sub(self.tick as u32) as i32;
        self.tick.saturating_add_signed(ahead.into())
    }

    /// What the timestamp clock showed at `then`.
    pub fn timestamp_at(&self, then: Stamp) -> u32 {
        (self.micros.saturating_sub(self.stamp().since(then).into()) >> 10) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_within_hours_is_the_first_tick_that_is_not_early() {
        let nanos = [0, 1, 7999, 8000, 8001, 999_999_999, 7_199_999_999_999];
        for (now, wait) in
            nanos.into_iter().flat_map(|now| nanos.map(|wait| (now + (1 << 50), wait)))
        {
            let deadline = Clock::at(Instant(now)).within_hours(Duration::from_nanos(wait));
            assert_eq!(deadline, Some(Deadline((now + wait).div_ceil(TICK_NANOS) as u32)));
        }
        assert_eq!(Clock::default().within_hours(Duration::from_secs(7200)), None);
    }
}
