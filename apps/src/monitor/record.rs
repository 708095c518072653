//! From the samples of one run to its report. It reads no clock, so it also works in virtual time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::sample::{Sample, nonzero};
use super::{RunInfo, limit};
use crate::report::{Point, Report, Role, Series};
use crate::stats::{Breakdown, Cause, Latencies, RecentStats, Second};

/// The seconds that are kept at full precision, since late answers may still count for them.
const OPEN_SECONDS: usize = 12;

/// What has been gathered of one run.
pub struct Record {
    role: Role,
    /// The counters of devices and stacks before it.
    first: Sample,
    pub(super) last: Sample,
    /// The sample that the series goes on from.
    base: Sample,
    latencies: Latencies,
    /// Those since the last sample.
    interval: Latencies,
    seconds: BTreeMap<u64, Second>,
    series: Series,
    at_line_rate: Duration,
    lost_link: Option<String>,
}

impl Record {
    /// One for a run that starts at `first`.
    pub fn new(role: Role, first: Sample) -> Self {
        let (latencies, interval, seconds, series) = Default::default();
        let (last, base) = (first.clone(), first.clone());
        Self {
            role,
            first,
            last,
            base,
            latencies,
            interval,
            seconds,
            series,
            at_line_rate: Duration::ZERO,
            lost_link: None,
        }
    }

    /// Takes what a core has handed over for the next sample, and leaves it empty.
    pub fn gather(&mut self, recent: &mut RecentStats) {
        self.interval.gather(recent, &mut self.seconds);
    }

    /// Takes a sample from the warm-up, or from its very end.
    pub fn warm(&mut self, sample: Sample) {
        (self.base, self.last) = (sample.clone().without_requests(), sample);
    }

    /// Takes any other sample, and returns what has happened since the last.
    pub fn add(&mut self, sample: Sample, info: &RunInfo) -> Point {
        let since = self.base.uptime.saturating_sub(self.first.uptime + info.warmup);
        let point = Point {
            second: since.as_secs_f64().round() as u64,
            ..sample.point(&self.base, &mut self.interval)
        };
        if limit::is_at_line_rate(&self.base, &sample) {
            self.at_line_rate += sample.uptime.saturating_sub(self.base.uptime);
        }
        if let Some(name) = sample.link_lost_since(&self.base) {
            self.lost_link = Some(name.into());
        }
        self.series.push(match (self.role, point.clone()) {
            (Role::Serve, point) => point,
            // A generator's cores say themselves which second each request counts for.
            (Role::Load, Point { second, span_s, opened, open, tcp, busy, .. }) => {
                Point { second, span_s, opened, open, tcp, busy, ..Point::default() }
            }
        });
        self.close_seconds(OPEN_SECONDS, info);
        self.latencies.absorb(&mut self.interval);
        (self.base, self.last) = (sample.clone(), sample);
        point
    }

    /// Moves all but the latest `kept` seconds to the series.
    fn close_seconds(&mut self, kept: usize, info: &RunInfo) {
        while self.seconds.len() > kept
            && let Some((second, mut part)) = self.seconds.pop_first()
        {
            let completed = part.latency.histogram().len();
            part.count_status(
                info.usual_status,
                completed - part.other_status.iter().map(|entry| entry.1).sum::<u64>(),
            );
            for (status, count) in std::mem::take(&mut part.failed_status) {
                part.count_status(status, count);
            }
            let mut point = Point {
                second,
                completed,
                failed: part.errors.iter().sum(),
                body_rx: part.body_rx,
                body_tx: part.body_tx,
                status: nonzero(part.other_status.into_iter().filter(|entry| entry.0 > 0)),
                errors: nonzero(Cause::NAMES.into_iter().zip(part.errors)),
                ..Point::default()
            };
            point.set_latency(part.latency.histogram());
            self.series.add(&point);
        }
    }

    /// The figures so far, with no series.
    pub fn interim(&mut self, info: &RunInfo) -> Report {
        Report { role: self.role, ..self.last.report(&self.first, info, &mut self.latencies) }
    }

    /// The whole report. `parts` has each core's breakdown, unless one of them has failed.
    pub fn finish(&mut self, info: &RunInfo, parts: Option<Vec<Breakdown>>) -> Report {
        let mut report = self.interim(info);
        if let Some(parts) = parts {
            let addresses =
                info.addresses.iter().map(|&address| (address, Default::default())).collect();
            let mut breakdown = Breakdown { addresses, ..Breakdown::default() };
            parts.into_iter().for_each(|part| breakdown.absorb(part));
            report.break_down(breakdown, &mut self.latencies.request);
        }
        self.series.end_at(report.elapsed_s);
        let last = self.series.points.last().map_or(0, |point| point.second);
        for (_, mut later) in self.seconds.split_off(&(last + 1)) {
            self.seconds.entry(last).or_default().absorb(&mut later);
        }
        self.close_seconds(0, info);
        report.series = std::mem::take(&mut self.series);
        if self.role == Role::Load && report.requests.started > 0 {
            report.lost_link.clone_from(&self.lost_link);
            report.limit =
                Some(limit::find([&self.first, &self.last], self.at_line_rate, info, &report));
        }
        report
    }
}
