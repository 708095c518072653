//! Progress on standard error: a view that redraws itself on a terminal, and a line a second elsewhere.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::RunInfo;
use super::sample::Sample;
use crate::report::{Point, bad_answers, bit_rate, grouped, quantity, time};
use crate::support::console::note;
use crate::support::units::clock;

const STEPS: u64 = 1000;

pub struct Live {
    is_quiet: bool,
    /// Only on a terminal. It clears itself when dropped.
    view: Option<ProgressBar>,
    /// The run's length in time and in requests, as far as known.
    length: Option<Duration>,
    warmup: Duration,
    requests: Option<u64>,
}

/// In percent.
fn busiest(point: &Point) -> f64 {
    100.0 * point.busy.iter().copied().fold(0.0, f64::max)
}

fn retransmits(point: &Point) -> u64 {
    point.tcp.get(maar_engine::TcpEvent::Retransmit.name()).copied().unwrap_or(0)
}

impl Live {
    pub fn new(is_quiet: bool, info: &RunInfo) -> Self {
        let has_end = info.duration.is_some() || info.requests.is_some();
        let first_line =
            if has_end { "{wide_bar:.cyan/blue} {percent:>3}%  {prefix}" } else { "{prefix}" };
        let style =
            ProgressStyle::with_template(&format!("{first_line}\n{{msg}}")).expect("it is valid");
        let view = ProgressBar::new(STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
        Self {
            is_quiet,
            view: Some(view).filter(|view| !is_quiet && !view.is_hidden()),
            length: info.duration.map(|duration| info.warmup + duration),
            warmup: info.warmup,
            requests: info.requests,
        }
    }

    /// Prints something that is to stay.
    pub fn above(&self, print: impl FnOnce()) {
        match &self.view {
            Some(view) => view.suspend(print),
            None => print(),
        }
    }

    /// Moves the bar. `started` requests had been started at the last whole second.
    pub fn advance(&self, elapsed: Duration, started: u64) {
        let Some(view) = &self.view else { return };
        let counted = elapsed.saturating_sub(self.warmup).as_secs() as f64;
        let by_count =
            self.requests.filter(|_| started > 0 && counted > 0.0).and_then(|requests| {
                Duration::try_from_secs_f64(counted * requests as f64 / started as f64)
                    .ok()?
                    .checked_add(self.warmup)
            });
        let mut times = format!("{} elapsed", clock(elapsed));
        if let Some(length) = self.length.into_iter().chain(by_count).min() {
            view.set_position((elapsed.div_duration_f64(length).min(1.0) * STEPS as f64) as u64);
            let left = length.saturating_sub(elapsed).saturating_add(Duration::from_millis(999));
            times += &format!(", {} left", clock(left));
        }
        view.set_prefix(times);
    }

    fn show(&self, elapsed: Duration, line: &str, panel: String) {
        match &self.view {
            Some(view) => view.set_message(panel),
            None if self.is_quiet => {}
            None => note(format_args!("{:>4} s {line}", elapsed.as_secs())),
        }
    }

    pub fn warming(&self, elapsed: Duration, before: &Sample, now: &Sample) {
        let seconds = now.uptime.saturating_sub(before.uptime).as_secs_f64().max(1e-3);
        let rate = quantity((now.total.warmup - before.total.warmup) as f64 / seconds);
        self.show(
            elapsed,
            &format!("{rate:>7} req/s, warming up"),
            format!("Warming up    {rate} requests/s"),
        );
    }

    pub fn second(&self, elapsed: Duration, point: &Point, now: &Sample, served: Option<&Point>) {
        let per_s = |count: u64| quantity(count as f64 / point.span_s.max(1e-3));
        let (requests, opened, open) =
            (per_s(point.completed), per_s(point.opened), grouped(point.open));
        let bodies = bit_rate(point.body_rx + point.body_tx, point.span_s.max(1e-3));
        let mut line =
            format!("{requests:>7} req/s {opened:>7} conn/s {open:>7} open {bodies:>12}");
        let (completed, failed) = (grouped(now.total.completed), grouped(now.total.failed()));
        let bad = bad_answers(&now.status());
        let mut panel =
            format!("Requests      {requests}/s; {completed} completed, {failed} failed{bad}\n");
        if !point.histogram.is_empty() {
            let [p50, p90, p99, max] =
                [point.p50_us, point.p90_us, point.p99_us, point.max_us].map(time);
            line += &format!("   p50 {p50:>7}  p99 {p99:>7}");
            panel += &format!("Latency       p50 {p50}, p90 {p90}, p99 {p99}, max {max}\n");
        }
        let bad = bad_answers(&point.status);
        if point.failed > 0 || !bad.is_empty() {
            line += &format!("   {} failed{bad}", grouped(point.failed));
        }
        let resent = per_s(retransmits(point));
        panel += &format!(
            "Connections   {open} open, {opened}/s\nThroughput    {bodies}, {resent} retransmits/s\n"
        );
        panel += &format!("Busiest core  {:.0}%", busiest(point));
        if let Some(far) = served {
            let [requests, opened, resent] = [far.completed, far.opened, retransmits(far)]
                .map(|count| quantity(far.per_s(count)));
            line += &format!("   server {requests} req/s {opened} conn/s");
            panel += &format!(
                "\nServer        {requests} requests/s, {} open, {opened}/s, {resent} retransmits/s, {:.0}% busy",
                grouped(far.open),
                busiest(far)
            );
        }
        self.show(elapsed, &line, panel);
    }
}
