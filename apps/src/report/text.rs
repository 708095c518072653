//! Results in words: the line each second, and the summary.

use super::{Counts, Percentiles, Report};
use crate::monitor::Sample;
use crate::stats::Latencies;

/// A whole number with its thousands marked.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Three significant digits, in the largest of `units` that leaves a whole part.
fn in_units(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = [99.95, 9.995].iter().filter(|&&limit| value < limit && value != 0.0).count();
    format!("{value:.decimals$}{}", units[unit])
}

pub fn quantity(value: f64) -> String {
    in_units(value, &["", " k", " M", " G"])
}

pub fn time(micros: f64) -> String {
    in_units(micros, &[" µs", " ms", " s"])
}

fn bit_rate(bytes: u64, seconds: f64) -> String {
    in_units(bytes as f64 * 8.0 / seconds.max(1e-9), &[" bit/s", " kbit/s", " Mbit/s", " Gbit/s"])
}

fn size(bytes: u64) -> String {
    in_units(bytes as f64, &[" B", " kB", " MB", " GB", " TB"])
}

/// What happened between two samples.
pub(crate) fn live_line(before: &Sample, now: &Sample, latencies: &mut Latencies) -> String {
    let seconds = (now.uptime - before.uptime).as_secs_f64();
    let (old, new) = (&before.total, &now.total);
    let per_s = |count: u64| quantity(count as f64 / seconds);
    let mut line = format!(
        "{:>4.0} s {:>7} req/s {:>7} conn/s {:>7} open {:>12}",
        now.uptime.as_secs_f64().floor(),
        per_s(new.completed - old.completed),
        per_s(new.opened - old.opened),
        grouped(new.open()),
        bit_rate(new.body_rx + new.body_tx - old.body_rx - old.body_tx, seconds),
    );
    let latency = Percentiles::of(latencies.request.histogram());
    if latency.count > 0 {
        line += &format!("   p50 {:>7}  p99 {:>7}", time(latency.p50), time(latency.p99));
    }
    if new.failed() > old.failed() {
        line += &format!("   {} failed", grouped(new.failed() - old.failed()));
    }
    line
}

fn listed(counts: &Counts) -> String {
    let items: Vec<_> = counts
        .iter()
        .filter(|&(_, &count)| count > 0)
        .map(|(name, &count)| format!("{name}: {}", grouped(count)))
        .collect();
    items.join(", ")
}

pub fn summary(report: &Report) -> String {
    let Report { requests, connections, bytes, latency_us, .. } = report;
    let mut rows = vec![(
        "Requests",
        format!(
            "{} completed in {:.2} s, {}/s; {} failed, {} unfinished",
            grouped(requests.completed),
            report.elapsed_s,
            quantity(requests.per_s),
            grouped(requests.failed),
            grouped(requests.unfinished),
        ),
    )];
    if requests.missed > 0 {
        rows.push(("", format!("{} more were due and never started", grouped(requests.missed))));
    }
    if requests.retried > 0 {
        rows.push((
            "",
            format!(
                "{} were sent again because the server had closed the connection",
                grouped(requests.retried)
            ),
        ));
    }
    let (opened, peak, failed) =
        (grouped(connections.opened), grouped(connections.peak), grouped(connections.failed));
    rows.push((
        "Connections",
        format!(
            "{opened} opened, {}/s; {peak} at once, {failed} failed",
            quantity(connections.per_s)
        ),
    ));
    let flow = |bytes| format!("{} ({})", size(bytes), bit_rate(bytes, report.elapsed_s));
    rows.push((
        "Bodies",
        format!("{} received, {} sent", flow(bytes.body_rx), flow(bytes.body_tx)),
    ));
    if latency_us.request.count > 0 {
        let columns = |cells: [String; 5]| cells.map(|cell| format!("{cell:<10}")).concat();
        rows.push(("Latency", columns(["p50", "p90", "p99", "p99.9", "max"].map(String::from))));
        for (name, row) in [
            ("  request", &latency_us.request),
            ("  first byte", &latency_us.first_byte),
            ("  connect", &latency_us.connect),
        ] {
            rows.push((name, columns([row.p50, row.p90, row.p99, row.p999, row.max].map(time))));
        }
    }
    rows.extend(
        [
            ("Status", &report.status),
            ("Errors", &report.errors),
            ("TCP", &report.tcp),
            ("Drops", &report.drops),
        ]
        .map(|(name, counts)| (name, listed(counts))),
    );
    let cores: Vec<_> = report
        .cores
        .iter()
        .map(|core| format!("{}: {:.0}% busy", core.id, core.busy * 100.0))
        .collect();
    rows.push(("Cores", cores.join(", ")));
    rows.iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(name, text)| format!("{name:<14}{}\n", text.trim_end()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_across_unit_boundaries() {
        assert_eq!(
            [0.0, 7.126, 99.96, 999.6, 2_345_678.0].map(quantity),
            ["0", "7.13", "100", "1.00 k", "2.35 M"]
        );
        assert_eq!([0, 999, 1000, 12_345_678].map(grouped), ["0", "999", "1,000", "12,345,678"]);
    }
}
