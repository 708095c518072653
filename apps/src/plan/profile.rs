//! A level that changes with time in straight lines: the rate, or the number of connections.

use std::time::Duration;

/// A stretch in which the level moves evenly. Times are nanoseconds from the run's start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leg {
    start: f64,
    level: f64,
    /// The level's change in a nanosecond.
    slope: f64,
    /// Taking the level as a rate a second: the requests before this leg, and up to its end.
    before: f64,
    pub until: f64,
    /// And the nanoseconds between them at `level`.
    interval: f64,
}

impl Leg {
    /// When `position` requests have been due, if that is within this leg.
    #[inline]
    pub fn time_of(&self, position: f64) -> f64 {
        let count = position - self.before;
        match self.even_interval() {
            Some(interval) => self.start + count * interval,
            None => self.start + self.time_on_slope(count),
        }
    }

    /// The nanoseconds between two requests, if that stays the same.
    #[inline]
    pub fn even_interval(&self) -> Option<f64> {
        (self.slope == 0.0 && self.level > 0.0).then_some(self.interval)
    }

    fn time_on_slope(&self, count: f64) -> f64 {
        if self.slope == 0.0 {
            return f64::INFINITY;
        }
        // The root of level × t + slope × t² / 2 = count, in the form that loses no precision.
        let count = count * 1e9;
        let root = (self.level * self.level + 2.0 * self.slope * count).max(0.0).sqrt();
        if count > 0.0 { 2.0 * count / (self.level + root) } else { 0.0 }
    }

    fn position_at(&self, nanos: f64) -> f64 {
        let span = nanos - self.start;
        self.before + (self.level + self.slope * span / 2.0) * span / 1e9
    }
}

/// The last leg is level, and has no end.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    legs: Vec<Leg>,
    peak: f64,
}

/// Moves to `level` over `ramp`, and holds it until `duration` is over.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub level: f64,
    pub ramp: Duration,
    pub duration: Duration,
}

impl Profile {
    /// Starts from nothing, and stays at the last step's level.
    pub fn new(steps: impl IntoIterator<Item = Step>) -> Self {
        let (mut legs, mut start, mut level, mut before) = (Vec::new(), 0.0, 0.0, 0.0);
        let mut add = |from: f64, to: f64, span: f64| {
            let slope = (to - from) / span;
            let mut leg = Leg {
                start,
                level: from,
                slope,
                before,
                until: f64::INFINITY,
                interval: 1e9 / from,
            };
            if span.is_finite() {
                start += span;
                // A whole number of requests must not gain one by rounding.
                before = (leg.position_at(start) * 1e6).round() / 1e6;
                leg.until = before;
            }
            legs.push(leg);
        };
        let mut peak = 0.0;
        for step in steps {
            let hold = step.duration.saturating_sub(step.ramp);
            for (from, span) in [(level, step.ramp), (step.level, hold)] {
                if !span.is_zero() {
                    add(from, step.level, span.as_nanos() as f64);
                }
            }
            (level, peak) = (step.level, step.level.max(peak));
        }
        add(level, level, f64::INFINITY);
        Self { legs, peak }
    }

    pub fn constant(level: f64) -> Self {
        Self::new([Step { level, ramp: Duration::ZERO, duration: Duration::ZERO }])
    }

    fn leg_at(&self, nanos: f64) -> &Leg {
        &self.legs[self.legs.partition_point(|leg| leg.start <= nanos).saturating_sub(1)]
    }

    pub fn level_at(&self, time: Duration) -> f64 {
        let nanos = time.as_nanos() as f64;
        let leg = self.leg_at(nanos);
        leg.level + leg.slope * (nanos - leg.start)
    }

    /// How many requests are due before `time`, once their times are rounded to nanoseconds.
    pub fn position_at(&self, time: Duration) -> f64 {
        let nanos = (time.as_nanos() as f64 - 0.5).max(0.0);
        self.leg_at(nanos).position_at(nanos)
    }

    /// The leg in which the request at `position` is due.
    pub fn leg_of(&self, position: f64) -> Leg {
        self.legs[self.legs.partition_point(|leg| leg.until <= position).min(self.legs.len() - 1)]
    }

    pub fn peak(&self) -> f64 {
        self.peak
    }

    pub fn is_constant(&self) -> bool {
        self.legs.iter().all(|leg| leg.level == self.peak)
    }
}
