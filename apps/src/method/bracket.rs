//! Closing in on the highest load that passes: grow until one fails, then halve the gap.

use std::ops::RangeInclusive;

#[derive(Clone, Debug)]
pub struct Bracket {
    /// The highest load that has passed.
    pub good: Option<f64>,
    /// The load of each step that has failed, unless the same load has passed since.
    failures: Vec<f64>,
    /// It is closed when the lowest of those is within this share of `good`.
    precision: f64,
    growth: f64,
    bounds: RangeInclusive<f64>,
}

impl Bracket {
    pub fn new(precision: f64, growth: f64, bounds: RangeInclusive<f64>) -> Self {
        Self { good: None, failures: Vec::new(), precision, growth, bounds }
    }

    pub fn record(&mut self, load: f64, has_passed: bool) {
        if has_passed {
            self.good = Some(self.good.map_or(load, |good| good.max(load)));
            self.failures.retain(|&bad| bad != load);
        } else {
            self.failures.push(load);
        }
    }

    fn bad(&self) -> Option<f64> {
        self.failures.iter().copied().reduce(f64::min)
    }

    /// The lowest load that has failed, if it has done so only once.
    pub fn unconfirmed(&self) -> Option<f64> {
        self.bad().filter(|bad| self.failures.iter().filter(|load| *load == bad).count() == 1)
    }

    /// The load to try next, to three digits, unless the search is over.
    pub fn next(&self) -> Option<f64> {
        let load = match (self.good, self.bad()) {
            (Some(good), Some(bad)) if bad <= good * (1.0 + self.precision) => return None,
            (Some(good), Some(bad)) => good.midpoint(bad),
            (Some(good), None) => self.growth * good,
            (None, bad) => bad? / 4.0,
        };
        let load = three_digits(load).min(*self.bounds.end());
        let is_new =
            self.good.is_none_or(|good| load > good) && self.bad().is_none_or(|bad| load < bad);
        (is_new && self.bounds.contains(&load)).then_some(load)
    }
}

pub fn three_digits(load: f64) -> f64 {
    format!("{load:.2e}").parse().unwrap_or(load)
}
