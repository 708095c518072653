//! When one shard's next request is due.

use std::time::Duration;

use maar_engine::Instant;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::span::{NEVER, Outline};
use crate::plan::Load;
use crate::plan::Slice;
use crate::plan::{Leg, Profile};

/// One shard's part of the requests of all shards on all machines.
#[derive(Debug)]
struct Arrivals {
    rate: Profile,
    leg: Leg,
    /// The shards take turns: this one has the request at `position`, then every `stride`th.
    position: f64,
    stride: f64,
    /// With this, `stride` is only the mean. Independent Poisson processes add up to one.
    random: Option<Pcg64Mcg>,
}

impl Arrivals {
    #[inline]
    fn advance(&mut self) {
        self.position += match &mut self.random {
            None => self.stride,
            Some(random) => -(1.0 - random.random::<f64>()).ln() * self.stride,
        };
    }

    #[inline]
    fn offset(&mut self) -> u64 {
        if self.position >= self.leg.until {
            self.leg = self.rate.leg_of(self.position);
        }
        // A signed conversion is a single instruction, and `round` would be a call.
        (self.leg.time_of(self.position) + 0.5) as i64 as u64
    }
}

#[derive(Debug)]
pub struct Schedule {
    /// Without them, a request is due whenever a connection is free.
    arrivals: Option<Box<Arrivals>>,
    /// How many more requests there may be, those of the warm-up aside.
    left: u64,
    /// How many there are on all shards together.
    total: Option<u64>,
    warmup: Duration,
    duration: Option<Duration>,
    pub origin: Instant,
    /// The end of the warm-up.
    pub measured_from: Instant,
    next: Instant,
    /// No request is due from here on.
    pub end: Instant,
}

impl Schedule {
    pub fn new(load: &Load, slice: Slice, left: u64) -> Self {
        let arrivals = load.rate.clone().map(|rate| {
            let seed = |seed: u64| Pcg64Mcg::seed_from_u64(seed ^ slice.index.rotate_right(24));
            let mut arrivals = Box::new(Arrivals {
                leg: rate.leg_of(0.0),
                rate,
                position: slice.index as f64,
                stride: slice.count as f64,
                random: load.poisson_seed.map(seed),
            });
            if arrivals.random.is_some() {
                arrivals.position = 0.0;
                arrivals.advance();
            }
            arrivals
        });
        Self {
            arrivals,
            left,
            total: load.requests,
            warmup: load.warmup,
            duration: load.duration,
            origin: Instant::ZERO,
            measured_from: Instant::ZERO,
            next: NEVER,
            end: NEVER,
        }
    }

    pub fn start(&mut self, at: Instant) {
        (self.origin, self.measured_from) = (at, at + self.warmup);
        self.end = self.duration.map_or(NEVER, |duration| self.measured_from + duration);
        self.next = self.scheduled();
    }

    /// What lies ahead, just after the start.
    pub fn outline(&self) -> Outline {
        let (mut end, mut scheduled) = (self.end, None);
        if let Some(Arrivals { rate, stride, .. }) = self.arrivals.as_deref() {
            let first = rate.position_at(self.warmup).ceil();
            if let Some(next) = self.total.map(|total| first + total as f64) {
                let offset = rate.leg_of(next).time_of(next).round() as u64;
                end = end.min(Instant::from_nanos(self.origin.as_nanos().saturating_add(offset)));
            }
            scheduled = Some((rate.position_at(end - self.origin) - first) / stride);
        }
        let (began, has_warmup) = (self.measured_from, !self.warmup.is_zero());
        Outline { began, end: Some(end).filter(|&end| end != NEVER), scheduled, has_warmup }
    }

    #[inline]
    fn scheduled(&mut self) -> Instant {
        match &mut self.arrivals {
            _ if self.left == 0 => NEVER,
            Some(arrivals) => Instant::from_nanos(self.origin.as_nanos() + arrivals.offset()),
            None => self.origin,
        }
    }

    #[inline]
    pub fn is_scheduled(&self) -> bool {
        self.arrivals.is_some()
    }

    pub fn has_end(&self) -> bool {
        self.end != NEVER
    }

    #[inline]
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

    /// For how long the schedule's next request has been waiting.
    pub fn lag(&self, now: Instant) -> Duration {
        self.next().filter(|_| self.is_scheduled()).map_or(Duration::ZERO, |next| now - next)
    }

    /// Takes the request that is due, and returns the time from which its latency counts.
    #[inline(always)]
    pub fn take(&mut self, now: Instant) -> Instant {
        let due = if self.is_scheduled() { self.next } else { now };
        self.left -= u64::from(due >= self.measured_from);
        if let Some(arrivals) = &mut self.arrivals {
            arrivals.advance();
        }
        self.next = self.scheduled();
        due
    }

    /// Gives up what is left of the warm-up's requests, which would otherwise use up measured time.
    pub fn skip_warmup(&mut self) {
        if let Some(arrivals) = self.arrivals.as_mut().filter(|_| self.next < self.measured_from) {
            let behind = arrivals.rate.position_at(self.warmup) - arrivals.position;
            arrivals.position += (behind / arrivals.stride).ceil().max(0.0) * arrivals.stride;
            self.next = self.scheduled();
        }
    }

    /// How many requests were due between the warm-up and the end, and have not been taken. For a
    /// Poisson schedule, this is the number to be expected.
    pub fn missed(&self) -> u64 {
        let Some(arrivals) = self.arrivals.as_ref().filter(|_| self.next < self.end) else {
            return 0;
        };
        let due_before = |time: Instant| {
            let ahead = arrivals.rate.position_at(time - self.origin) - arrivals.position;
            (ahead / arrivals.stride).ceil() as u64
        };
        due_before(self.end).saturating_sub(due_before(self.measured_from)).min(self.left)
    }

    /// How many requests were asked for and have not been taken. A closed loop with only a duration
    /// asks for no number.
    pub fn remaining(&self) -> u64 {
        match self.total {
            _ if self.is_scheduled() && self.has_end() => self.missed(),
            Some(_) => self.left,
            None => 0,
        }
    }
}
