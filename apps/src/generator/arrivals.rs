//! When one core's next user arrives. In an open or a closed loop, a user is one request.

use std::time::Duration;

use maar_engine::Instant;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::span::{NEVER, Outline};
use crate::plan::{Leg, Load, Profile, Slice};
use crate::support::cold_path;

/// One core's part of the schedule of all cores on all machines.
#[derive(Debug)]
struct Process {
    rate: Profile,
    leg: Leg,
    /// The cores take turns: this one has the request at `position`, then every `stride`th.
    position: f64,
    stride: f64,
    /// With this, `stride` is only the mean. Independent Poisson processes add up to one.
    random: Option<Pcg64Mcg>,
    steady: Steady,
}

/// The next few requests of a high, even rate, whose times are then worked out by addition.
#[derive(Debug, Default)]
struct Steady {
    left: u32,
    /// The latest one's offset is `base` and the high half of `beyond`.
    base: u64,
    beyond: u64,
    /// In nanoseconds, with 32 binary places.
    step: u64,
}

impl Steady {
    /// So few that rounding adds up to less than a millionth of a nanosecond.
    const REQUESTS: u32 = 1024;
    const ONE: f64 = (1u64 << 32) as f64;
    const LONGEST_STEP: f64 = 1e6;
}

impl Process {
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
        let time = self.leg.time_of(self.position) + 0.5;
        let base = time as i64;
        self.steady.left = 0;
        if self.random.is_none()
            && let Some(step) = self.leg.even_interval().map(|interval| interval * self.stride)
            && step < Steady::LONGEST_STEP
            && self.position + f64::from(Steady::REQUESTS) * self.stride < self.leg.until
        {
            let [beyond, step] =
                [time - base as f64, step].map(|nanos| (nanos * Steady::ONE) as u64);
            self.steady = Steady { left: Steady::REQUESTS, base: base as u64, beyond, step };
        }
        base as u64
    }

    /// [`advance`](Self::advance) and [`offset`](Self::offset), while the rate is steady.
    #[inline(always)]
    fn next_steady(&mut self) -> Option<u64> {
        let steady = &mut self.steady;
        steady.left = steady.left.checked_sub(1)?;
        steady.beyond += steady.step;
        self.position += self.stride;
        Some(steady.base + (steady.beyond >> 32))
    }
}

/// The users that were asked for and never arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unstarted {
    /// Those that were due.
    pub overdue: u64,
    /// All of them.
    pub remaining: u64,
}

#[derive(Debug)]
pub struct Arrivals {
    /// Without one, a user is due whenever a connection is free.
    process: Option<Box<Process>>,
    /// How many more requests there may be, those of the warm-up aside.
    left: u64,
    /// How many there are on all cores together.
    total: Option<u64>,
    warmup: Duration,
    duration: Option<Duration>,
    origin: Instant,
    /// The end of the warm-up.
    measured_from: Instant,
    next: Instant,
    /// No request is due from here on.
    end: Instant,
    /// `next` if that is before `end` and the run goes on, and otherwise never.
    due: Instant,
}

impl Arrivals {
    pub fn new(load: &Load, slice: Slice, left: u64) -> Self {
        let process = load.rate.clone().map(|rate| {
            let seed = |seed: u64| Pcg64Mcg::seed_from_u64(seed ^ slice.index.rotate_right(24));
            let mut process = Box::new(Process {
                leg: rate.leg_of(0.0),
                rate,
                position: slice.index as f64,
                stride: slice.count as f64,
                random: load.poisson_seed.map(seed),
                steady: Steady::default(),
            });
            if process.random.is_some() {
                process.position = 0.0;
                process.advance();
            }
            process
        });
        Self {
            process,
            left,
            total: load.requests,
            warmup: load.warmup,
            duration: load.duration,
            origin: Instant::ZERO,
            measured_from: Instant::ZERO,
            next: NEVER,
            end: NEVER,
            due: NEVER,
        }
    }

    pub fn start(&mut self, at: Instant) {
        self.origin = at;
        self.measured_from = at + self.warmup;
        self.end = self.duration.map_or(NEVER, |duration| self.measured_from + duration);
        self.find_next();
    }

    /// What lies ahead, just after the start.
    pub fn outline(&self) -> Outline {
        let (mut end, mut scheduled) = (self.end, None);
        if let Some(Process { rate, stride, .. }) = self.process.as_deref() {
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

    #[inline(never)]
    fn find_next(&mut self) {
        let next = match &mut self.process {
            _ if self.left == 0 => NEVER,
            Some(process) => Instant::from_nanos(self.origin.as_nanos() + process.offset()),
            None => self.origin,
        };
        self.set_next(next);
    }

    #[inline(always)]
    fn set_next(&mut self, next: Instant) {
        self.next = next;
        self.due = if next < self.end { next } else { NEVER };
    }

    #[inline]
    fn is_scheduled(&self) -> bool {
        self.process.is_some()
    }

    pub fn origin(&self) -> Instant {
        self.origin
    }

    #[inline(always)]
    pub fn end(&self) -> Instant {
        self.end
    }

    /// No user arrives from now on.
    pub fn stop(&mut self, now: Instant) -> Unstarted {
        let remaining = self.remaining();
        self.end = self.end.min(now);
        self.due = NEVER;
        Unstarted { overdue: self.missed(), remaining }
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
        self.due <= now
    }

    /// For how long the schedule's next request has been waiting.
    pub fn lag(&self, now: Instant) -> Duration {
        self.next().filter(|_| self.is_scheduled()).map_or(Duration::ZERO, |next| now - next)
    }

    /// Takes the request that is due, and returns the time from which its latency counts.
    #[inline(always)]
    pub fn take(&mut self, now: Instant) -> Instant {
        let Some(process) = &mut self.process else {
            self.left -= u64::from(now >= self.measured_from);
            if self.left == 0 {
                cold_path();
                self.find_next();
            }
            return now;
        };
        let due = self.next;
        self.left -= u64::from(due >= self.measured_from);
        if self.left > 0
            && let Some(offset) = process.next_steady()
        {
            self.set_next(Instant::from_nanos(self.origin.as_nanos() + offset));
        } else {
            process.advance();
            self.find_next();
        }
        due
    }

    /// Gives up what is left of the warm-up's requests, which would otherwise use up measured time.
    pub fn skip_warmup(&mut self) {
        if let Some(process) = self.process.as_mut().filter(|_| self.next < self.measured_from) {
            let behind = process.rate.position_at(self.warmup) - process.position;
            process.position += (behind / process.stride).ceil().max(0.0) * process.stride;
            self.find_next();
        }
    }

    /// How many requests were due between the warm-up and the end, and have not been taken. For a
    /// Poisson schedule, this is the number to be expected.
    fn missed(&self) -> u64 {
        let Some(process) = self.process.as_ref().filter(|_| self.next < self.end) else {
            return 0;
        };
        let due_before = |time: Instant| {
            let ahead = process.rate.position_at(time - self.origin) - process.position;
            (ahead / process.stride).ceil() as u64
        };
        due_before(self.end).saturating_sub(due_before(self.measured_from)).min(self.left)
    }

    /// How many requests were asked for and have not been taken. A closed loop with only a duration
    /// asks for no number.
    fn remaining(&self) -> u64 {
        match self.total {
            _ if self.is_scheduled() && self.has_end() => self.missed(),
            Some(_) => self.left,
            None => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generator::tests::{at, load};
    use crate::plan::{LoadOptions, Step};

    fn started(options: LoadOptions, slice: Slice) -> Arrivals {
        let left = options.requests.unwrap_or(u64::MAX);
        let mut arrivals = Arrivals::new(&load(options), slice, left);
        assert!(!arrivals.is_due(at(0)));
        arrivals.start(at(0));
        arrivals
    }

    fn take_due(arrivals: &mut Arrivals, now: Instant) -> Vec<Instant> {
        std::iter::from_fn(|| arrivals.is_due(now).then(|| arrivals.take(now))).collect()
    }

    #[test]
    fn a_core_that_is_late_gets_its_own_turns_with_the_times_that_they_were_due() {
        let rate = Some(Profile::constant(100.0));
        let options =
            LoadOptions { rate, duration: Some(Duration::from_secs(1)), ..Default::default() };
        let mut arrivals = started(options, Slice { index: 1, count: 2 });
        assert_eq!(arrivals.lag(at(55)), Duration::from_millis(45));
        assert_eq!(take_due(&mut arrivals, at(55)), [10, 30, 50].map(at));
        assert_eq!(arrivals.next(), Some(at(70)));
        assert_eq!(arrivals.stop(at(100)), Unstarted { overdue: 2, remaining: 47 });
        assert!(!arrivals.is_due(at(100)));
    }

    #[test]
    fn times_that_are_added_up_are_those_of_the_schedule() {
        let stage = |level, ramp| Step {
            level,
            ramp: Duration::from_millis(ramp),
            duration: Duration::from_millis(10),
        };
        let rate = Profile::new([stage(3e6, 0), stage(7e6, 4), stage(1100.0, 0)]);
        let options = LoadOptions { rate: Some(rate.clone()), ..Default::default() };
        let times = take_due(&mut started(options, Slice { index: 2, count: 3 }), at(10_000));
        assert!(times.len() > 30_000);
        for (position, time) in (2..).step_by(3).map(f64::from).zip(times) {
            let exact = rate.leg_of(position).time_of(position);
            assert!((time.as_nanos() as f64 - exact).abs() < 0.5001, "{position}");
        }
    }

    #[test]
    fn without_a_rate_each_is_due_at_once_and_the_warm_up_comes_on_top() {
        let warmup = Duration::from_secs(1);
        let options = LoadOptions { requests: Some(2), warmup, ..Default::default() };
        let mut arrivals = started(options, Slice::default());
        assert_eq!((arrivals.take(at(999)), arrivals.left()), (at(999), 2));
        assert_eq!(take_due(&mut arrivals, at(1000)), [at(1000); 2]);
        assert_eq!(arrivals.stop(at(1001)), Unstarted { overdue: 0, remaining: 0 });
    }
}
