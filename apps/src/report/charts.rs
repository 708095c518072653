//! The charts of a report's page.

use std::collections::BTreeSet;

use maar_engine::TcpEvent;

use super::{Distribution, Point, Report, of_class};
use crate::support::plot::{Chart, Mark, Series};

/// More would not show.
const MAX_POINTS: u64 = 600;
/// There are no more colours. Beyond this many cores, only the extremes and the mean are drawn.
const MAX_LINES: usize = 7;
const RECOVERY: [&str; 7] = [
    TcpEvent::Retransmit.name(),
    TcpEvent::Timeout.name(),
    TcpEvent::FastRetransmit.name(),
    TcpEvent::SpuriousTimeout.name(),
    TcpEvent::SpuriousFastRetransmit.name(),
    TcpEvent::TailProbe.name(),
    TcpEvent::CongestionEvent.name(),
];

struct OverTime(Vec<Point>);

impl OverTime {
    /// `value` is `None` where there is nothing to draw.
    fn line(&self, name: impl Into<String>, value: impl Fn(&Point) -> Option<f64>) -> Series {
        let points = self
            .0
            .iter()
            .filter_map(|point| Some((point.second as f64 + point.span_s / 2.0, value(point)?)));
        Series::new(name, if self.0.len() > 1 { Mark::Line } else { Mark::Dots }, points)
    }

    fn rate(&self, name: &str, count: impl Fn(&Point) -> u64) -> Series {
        self.line(name.replace('_', " "), |point| Some(point.per_s(count(point))))
    }

    fn errors(&self) -> Vec<Series> {
        let causes: BTreeSet<_> = self.0.iter().flat_map(|point| point.errors.keys()).collect();
        let mut lines: Vec<_> = causes
            .into_iter()
            .take(MAX_LINES)
            .map(|cause| self.rate(cause, |point| point.errors.get(cause).copied().unwrap_or(0)))
            .collect();
        if lines.is_empty() {
            lines.push(self.rate("failed", |point| point.failed));
        }
        for class in ['4', '5'] {
            let count = |point: &Point| of_class(&point.status, class);
            if self.0.iter().any(|point| count(point) > 0) {
                lines.push(self.rate(&format!("status {class}xx"), count));
            }
        }
        lines
    }

    fn recovery(&self) -> Vec<Series> {
        let happened = |name: &&str| {
            *name == RECOVERY[0] || self.0.iter().any(|point| point.tcp.contains_key(*name))
        };
        let line = |name: &str| self.rate(name, |point| point.tcp.get(name).copied().unwrap_or(0));
        RECOVERY.into_iter().filter(happened).map(line).collect()
    }

    fn cores(&self, report: &Report) -> Vec<Series> {
        if report.cores.len() <= MAX_LINES {
            let line = |(at, core): (usize, &super::Core)| {
                self.line(format!("core {}", core.name()), |point| {
                    Some(100.0 * point.busy.get(at)?)
                })
            };
            return report.cores.iter().enumerate().map(line).collect();
        }
        let folded = |point: &Point, fold: fn(f64, f64) -> f64| {
            Some(100.0 * point.busy.iter().copied().reduce(fold)?)
        };
        vec![
            self.line("busiest", |point| folded(point, f64::max)),
            self.line("mean", |point| Some(folded(point, |a, b| a + b)? / point.busy.len() as f64)),
            self.line("idlest", |point| folded(point, f64::min)),
        ]
    }
}

/// Each unit along the axis is one more nine.
fn percentile_curve(name: &str, distribution: &Distribution, unit: f64) -> Series {
    let nanos = distribution.histogram();
    let steps =
        if nanos.is_empty() { 0 } else { ((nanos.len() as f64).log10() * 20.0).ceil() as u32 + 1 };
    let point = |nines: f64| {
        (nines, nanos.value_at_quantile(1.0 - 0.1f64.powf(nines)) as f64 / 1000.0 / unit)
    };
    Series::new(name, Mark::Line, (0..steps).map(|step| point(f64::from(step) / 20.0)))
}

fn percentile_label(nines: &f64) -> String {
    if nines.fract().abs() > 1e-6 {
        return String::new();
    }
    format!("{:.*}%", (nines - 2.0).max(0.0) as usize, 100.0 - 100.0 * 0.1f64.powf(*nines))
}

pub fn all(report: &Report) -> Vec<Chart> {
    let time = OverTime(report.series.at_most(MAX_POINTS).points);
    let chart = |title: &str, unit, lines| Chart {
        spans: &[0.0],
        ..Chart::new(title, ("seconds", unit), lines)
    };
    let rates = vec![
        time.rate("requests", |point| point.completed),
        time.rate("new connections", |point| point.opened),
    ];
    let mut charts = vec![chart("Rate", "per second", rates)];
    if let Some(server) = &report.server {
        let far = OverTime(server.series.at_most(MAX_POINTS).points);
        let rates = vec![
            far.rate("requests", |point| point.completed),
            far.rate("new connections", |point| point.opened),
            far.rate("failed", |point| point.failed),
        ];
        let lines = rates.into_iter().chain(far.recovery()).take(MAX_LINES).collect();
        charts.push(chart("At the server, with any warm-up", "per second", lines));
    }
    if !report.histograms.request.is_empty() {
        let (unit, micros) =
            if report.latency_us.request.max < 5000.0 { ("µs", 1.0) } else { ("ms", 1000.0) };
        let line = |name, value: fn(&Point) -> f64| {
            time.line(name, |point| (!point.histogram.is_empty()).then(|| value(point) / micros))
        };
        let lines = vec![
            line("p50", |point| point.p50_us),
            line("p90", |point| point.p90_us),
            line("p99", |point| point.p99_us),
        ];
        charts.push(chart("Latency", unit, lines));
        let all = &report.histograms;
        let curves =
            [("request", &all.request), ("first byte", &all.first_byte), ("connect", &all.connect)];
        let curves =
            curves.iter().map(|(name, distribution)| percentile_curve(name, distribution, micros));
        let curve = chart("Latency by percentile", unit, curves.collect());
        charts.push(Chart { axes: ("percentile", unit), x_label: percentile_label, ..curve });
    }
    let megabits = |name, bytes: fn(&Point) -> u64| {
        time.line(name, |point| Some(point.per_s(bytes(point)) * 8e-6))
    };
    charts.extend([
        chart("Errors", "per second", time.errors()),
        chart("TCP recovery events", "per second", time.recovery()),
        Chart { spans: &[0.0, 100.0], ..chart("Load on each core", "% busy", time.cores(report)) },
        chart(
            "Throughput (payload)",
            "Mbit/s",
            vec![
                megabits("received", |point| point.body_rx),
                megabits("sent", |point| point.body_tx),
            ],
        ),
        chart(
            "Concurrent connections",
            "open",
            vec![time.line("open", |point| Some(point.open as f64))],
        ),
    ]);
    if let Some(search) = &report.search {
        let steps = |name, mark, passed| {
            let steps = search.steps.iter().filter(move |step| step.passed == passed);
            Series::new(name, mark, steps.map(|step| (step.rate, step.p99_us / 1000.0)))
        };
        let lines = vec![steps("passed", Mark::Dots, true), steps("missed", Mark::Crosses, false)];
        charts.push(Chart {
            axes: ("offered requests/s", "p99, ms"),
            ..chart("Search for the highest rate", "", lines)
        });
    }
    charts
}
