//! When one shard's next request is due.

use std::time::Duration;

use maar_engine::Instant;

use super::plan::{Plan, share};

const NEVER: Instant = Instant::from_nanos(u64::MAX);

#[derive(Debug)]
pub struct Pacer {
    /// Nanoseconds between the requests of all shards together. Without it, a request is due
    /// whenever a connection is free.
    interval: Option<f64>,
    /// The shards take turns in the schedule: this one has request `number`, then every `stride`th.
    number: u64,
    stride: u64,
    left: u64,
    duration: Option<Duration>,
    origin: Instant,
    next: Instant,
    /// No request is due from here on.
    pub end: Instant,
}

impl Pacer {
    pub fn new(plan: &Plan, shard: usize, shards: usize) -> Self {
        Self {
            interval: plan.rate.map(|rate| 1e9 / rate),
            number: shard as u64,
            stride: shards as u64,
            left: share(plan.requests.unwrap_or(u64::MAX), shard, shards),
            duration: plan.duration,
            origin: Instant::ZERO,
            next: NEVER,
            end: NEVER,
        }
    }

    pub fn start(&mut self, now: Instant) {
        self.origin = now;
        self.end = self.duration.map_or(NEVER, |duration| now + duration);
        self.next = self.scheduled();
    }

    #[inline]
    fn scheduled(&self) -> Instant {
        match self.interval {
            _ if self.left == 0 => NEVER,
            Some(interval) => {
                {
                    // Signed conversions are single instructions, and `round` would be a call.
                    let offset = (self.number as i64 as f64 * interval + 0.5) as i64;
                    Instant::from_nanos(self.origin.as_nanos() + offset as u64)
                }
            }
            None => self.origin,
        }
    }

    pub fn is_scheduled(&self) -> bool {
        self.interval.is_some()
    }

    pub fn has_end(&self) -> bool {
        self.end != NEVER
    }

    /// How many more requests there may be.
    pub fn left(&self) -> u64 {
        self.left
    }

    /// When the next request is due, if there is one.
    pub fn next(&self) -> Option<Instant> {
        (self.next < self.end).then_some(self.next)
    }

    #[inline]
    pub fn is_due(&self, now: Instant) -> bool {
        self.next <= now && self.next < self.end
    }

    /// Takes the request that is due, and returns the time from which its latency counts.
    #[inline]
    pub fn take(&mut self, now: Instant) -> Instant {
        let due = if self.is_scheduled() { self.next } else { now };
        self.left -= 1;
        self.number += self.stride;
        self.next = self.scheduled();
        due
    }

    /// How many requests were due before `end` and have not been taken.
    pub fn missed(&self, end: Instant) -> u64 {
        let Some(interval) = self.interval.filter(|_| self.next < end) else { return 0 };
        let total = (((end - self.origin).as_nanos() as f64 - 0.5) / interval).ceil() as u64;
        total.saturating_sub(self.number).div_ceil(self.stride).min(self.left)
    }
}
