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

/// A span for [`Conn::set_timer_in`](crate::Conn::set_timer_in), whose ticks are counted once. Not part of the stable API.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    span: Duration,
    /// `u32::MAX` unless it is a whole number of them.
    ticks: u32,
}

impl Wait {
    /// Two hours. A longer wait would be too near the range of a [`Deadline`].
    const MOST_TICKS: u32 = 7200 * (1_000_000 / TICK);

    /// How long it is.
    #[inline(always)]
    pub fn span(self) -> Duration {
        self.span
    }
}

impl From<Duration> for Wait {
    #[inline(always)]
    fn from(span: Duration) -> Self {
        let nanos = (Instant::ZERO + span).0;
        let ticks =
            u32::try_from(nanos / TICK_NANOS).ok().filter(|_| nanos.is_multiple_of(TICK_NANOS));
        Self { span, ticks: ticks.unwrap_or(u32::MAX) }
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
    /// The first tick that is not before `now`.
    next_tick: u32,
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
            next_tick: now.0.div_ceil(TICK_NANOS) as u32,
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

    /// The deadline after `wait`, if that is a whole number of ticks and under two hours.
    #[inline(always)]
    pub fn within_hours(&self, wait: Wait) -> Option<Deadline> {
        (wait.ticks < Wait::MOST_TICKS).then_some(Deadline(self.next_tick.wrapping_add(wait.ticks)))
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
        let nanos = [0, 1, 7999, 8000, 8001, 999_999_999, 7_199_999_992_000];
        for (now, wait) in
            nanos.into_iter().flat_map(|now| nanos.map(|wait| (now + (1 << 50), wait)))
        {
            let deadline = Clock::at(Instant(now)).within_hours(Duration::from_nanos(wait).into());
            let first = Deadline((now + wait).div_ceil(TICK_NANOS) as u32);
            assert_eq!(deadline, wait.is_multiple_of(TICK_NANOS).then_some(first));
        }
        for wait in [Duration::from_secs(7200), Duration::from_secs(1 << 32), Duration::MAX] {
            assert_eq!(Clock::default().within_hours(wait.into()), None);
        }
    }
}
