//! The figures of each second.

use std::collections::{BTreeMap, BTreeSet};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::counts::{add, add_counts};
use super::{Counts, Distribution};

/// A day of seconds. Beyond that, neighbouring points are joined.
const MAX_POINTS: usize = 86_400;
/// The most figures of a core's load in a merged series. Beyond that, neighbouring points are joined.
const MAX_LOADS: u64 = 1 << 25;
/// Enough for a chart, and a tenth of the size of three.
const DIGITS: u8 = 2;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Point {
    /// Its start, from the start of the measured time.
    pub second: u64,
    pub span_s: f64,
    pub completed: u64,
    pub failed: u64,
    pub opened: u64,
    /// At its end.
    pub open: u64,
    pub body_rx: u64,
    pub body_tx: u64,
    pub p50_us: f64,
    pub p90_us: f64,
    pub p99_us: f64,
    pub max_us: f64,
    /// Only what is above zero.
    pub status: Counts,
    pub errors: Counts,
    pub tcp: Counts,
    /// In the order of the report's cores.
    pub busy: Vec<f64>,
    pub histogram: Distribution,
}

impl Point {
    pub fn set_latency(&mut self, nanos: &Histogram<u64>) {
        let at = |quantile| {
            if nanos.is_empty() { 0.0 } else { nanos.value_at_quantile(quantile) as f64 / 1000.0 }
        };
        [self.p50_us, self.p90_us, self.p99_us, self.max_us] = [0.5, 0.9, 0.99, 1.0].map(at);
        self.histogram = Distribution::of(nanos, DIGITS);
    }

    pub fn per_s(&self, count: u64) -> f64 {
        count as f64 / self.span_s
    }

    fn add(&mut self, other: &Self) {
        add(
            [
                &mut self.completed,
                &mut self.failed,
                &mut self.opened,
                &mut self.body_rx,
                &mut self.body_tx,
            ],
            [other.completed, other.failed, other.opened, other.body_rx, other.body_tx],
        );
        add_counts(&mut self.status, &other.status);
        add_counts(&mut self.errors, &other.errors);
        add_counts(&mut self.tcp, &other.tcp);
        if !other.histogram.is_empty() {
            self.histogram.add(&other.histogram);
            self.set_latency(&self.histogram.histogram());
        }
    }

    /// Takes in the point that follows it.
    fn extend(&mut self, later: &Self) {
        self.add(later);
        self.span_s += later.span_s;
        let weight = later.span_s / self.span_s.max(1e-9);
        self.busy
            .iter_mut()
            .zip(&later.busy)
            .for_each(|(busy, then)| *busy += (then - *busy) * weight);
        // The connections that close after the end were open during it.
        self.open = if later.span_s < 0.5 { self.open } else { later.open };
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Series {
    pub points: Vec<Point>,
    /// The seconds that a new point has to cover, less one.
    #[serde(skip)]
    slack: u64,
}

impl Series {
    /// A point that is too short to give a rate, such as the run's last moments, joins the one before.
    pub fn push(&mut self, point: Point) {
        let step = self.slack + 1;
        match self.points.last_mut() {
            Some(last) if point.span_s < 0.5 || point.second / step <= last.second / step => {
                last.extend(&point)
            }
            _ => self.points.push(point),
        }
        if self.points.len() > MAX_POINTS {
            *self = self.in_steps_of(2 * step);
        }
    }

    /// Adds the counts of `part` to the point that its second is in.
    pub fn add(&mut self, part: &Point) {
        let after = self.points.partition_point(|point| point.second <= part.second);
        let Some(point) = self.points.get_mut(after.saturating_sub(1)) else { return };
        let is_first = point.histogram.is_empty();
        point.add(part);
        if is_first {
            // These are exact to three digits, and its histogram only to two.
            [point.p50_us, point.p90_us, point.p99_us, point.max_us] =
                [part.p50_us, part.p90_us, part.p99_us, part.max_us];
        }
    }

    /// The measured time was `elapsed_s` long. What came after it, or in its last half second, counts
    /// for the point before.
    pub fn end_at(&mut self, elapsed_s: f64) {
        let kept =
            self.points.partition_point(|point| point.second as f64 + 0.5 <= elapsed_s).max(1);
        let rest = self.points.split_off(kept.min(self.points.len()));
        let ends: Vec<f64> = self
            .points
            .iter()
            .skip(1)
            .map(|point| point.second as f64)
            .chain([elapsed_s])
            .collect();
        self.points
            .iter_mut()
            .zip(ends)
            .for_each(|(point, end)| point.span_s = end - point.second as f64);
        if let Some(last) = self.points.last_mut() {
            rest.iter().for_each(|point| last.add(point));
        }
    }

    fn in_steps_of(&self, step: u64) -> Self {
        let mut coarse = Self { points: Vec::new(), slack: step - 1 };
        for point in &self.points {
            match coarse.points.last_mut() {
                Some(last) if point.second / step == last.second / step => last.extend(point),
                _ => coarse
                    .points
                    .push(Point { second: point.second / step * step, ..point.clone() }),
            }
        }
        coarse
    }

    /// The same in about `count` points or fewer.
    pub fn at_most(&self, count: u64) -> Self {
        self.in_steps_of(self.points.last().map_or(0, |last| last.second) / count + 1)
    }

    /// Lays several machines' series over one another. Each comes with the second at which it
    /// starts and its number of cores.
    pub fn overlay(parts: Vec<(Self, u64, usize)>) -> Self {
        // The usual distance between points, which is 1 unless a series has been thinned.
        let step_of = |series: &Self| {
            series
                .points
                .windows(2)
                .map(|pair| pair[1].second.saturating_sub(pair[0].second))
                .min()
                .unwrap_or(1)
        };
        let mut step = parts.iter().map(|part| step_of(&part.0)).max().unwrap_or(1).max(1);
        let all_cores = parts.iter().map(|part| part.2).sum();
        let all_seconds: BTreeSet<u64> = parts
            .iter()
            .flat_map(|(series, offset, _)| {
                series.points.iter().map(|point| point.second.saturating_add(*offset))
            })
            .collect();
        let most_points = (MAX_LOADS / (all_cores as u64).max(1)).max(2);
        if all_seconds.len() as u64 > most_points {
            step = step.max(all_seconds.last().map_or(0, |last| last / most_points) + 1);
        }
        let (mut seconds, mut first_core) = (BTreeMap::new(), 0);
        for (mut series, offset, cores) in parts {
            series.points.iter_mut().for_each(|point| add([&mut point.second], [offset]));
            for point in series.in_steps_of(step).points {
                let empty = || Point {
                    second: point.second,
                    busy: vec![0.0; all_cores],
                    ..Point::default()
                };
                let total: &mut Point = seconds.entry(point.second).or_insert_with(empty);
                total.add(&point);
                add([&mut total.open], [point.open]);
                total.span_s = total.span_s.max(point.span_s);
                let own = &mut total.busy[first_core..first_core + cores];
                own.iter_mut().zip(point.busy).for_each(|(total, busy)| *total = busy);
            }
            first_core += cores;
        }
        Self { points: seconds.into_values().collect(), slack: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_days_keeps_a_bounded_series_and_every_count() {
        let mut series = Series::default();
        for second in 0..200_000 {
            series.push(Point { second, span_s: 1.0, completed: 3, ..Point::default() });
        }
        assert_eq!(series.points.len(), 50_000);
        assert!(series.points.iter().all(|point| point.completed == 12 && point.span_s == 4.0));
    }

    #[test]
    fn a_long_series_merged_with_very_many_cores_is_thinned_and_keeps_every_count() {
        let point = |second| Point { second, span_s: 1.0, completed: 3, ..Point::default() };
        let long = Series { points: (0..80_000).map(point).collect(), slack: 0 };
        let merged = Series::overlay(vec![(long, 0, 1), (Series::default(), 0, 1_000_000)]).points;
        assert!(merged.len() <= 34);
        assert_eq!(merged.iter().map(|point| point.completed).sum::<u64>(), 240_000);
    }
}
