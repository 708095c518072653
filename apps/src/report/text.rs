//! A report in words. The terminal and the page show the same rows.

use super::units::{bit_rate, grouped, quantity, size, time};
use super::{Bottleneck, Counts, Percentiles, Report, Search, SearchStep};

pub const LATENCY_COLUMNS: [&str; 5] = ["p50", "p90", "p99", "p99.9", "max"];

/// A heading, which is empty if the row continues the one before, and its text.
pub type Row = (&'static str, String);

impl Bottleneck {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cpu => "the generator's CPU",
            Self::Nic => "the NIC",
            Self::Connections => "the connection limit",
            Self::Target => "the target",
            Self::None => "nothing",
        }
    }
}

/// Rising numbers as `1, 4-7`.
pub fn ranges(numbers: &[u64]) -> String {
    let range = |run: &[u64]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(range).collect::<Vec<_>>().join(", ")
}

fn listed(counts: &Counts) -> String {
    let items = counts.iter().filter(|&(_, &count)| count > 0);
    items.map(|(name, &count)| format!("{name}: {}", grouped(count))).collect::<Vec<_>>().join(", ")
}

/// Gives the first of `texts` the heading.
fn group(
    heading: &'static str,
    texts: impl IntoIterator<Item = String>,
) -> impl Iterator<Item = Row> {
    std::iter::once(heading)
        .chain(std::iter::repeat(""))
        .zip(texts)
        .filter(|(_, text)| !text.is_empty())
}

/// Each count that is above zero, with its words.
fn nonzero<const N: usize>(counts: [(u64, &str); N]) -> impl Iterator<Item = String> {
    counts
        .into_iter()
        .filter(|count| count.0 > 0)
        .map(|(count, words)| format!("{} {words}", grouped(count)))
}

/// What was done.
pub fn totals(report: &Report) -> Vec<Row> {
    let Report { requests, connections, bytes, elapsed_s, .. } = report;
    let shards = report.shards.as_ref().map(|shards| {
        let included: Vec<_> = shards.included.iter().copied().collect();
        let missing = if shards.missing.is_empty() {
            String::new()
        } else {
            format!("; MISSING: {}", ranges(&shards.missing))
        };
        format!("{} of {}{missing}", ranges(&included), shards.count)
    });
    let [completed, failed, unfinished] =
        [requests.completed, requests.failed, requests.unfinished].map(grouped);
    let rate = quantity(requests.per_s);
    let done = format!(
        "{completed} completed in {elapsed_s:.2} s, {rate}/s; {failed} failed, {unfinished} unfinished"
    );
    let bad_status = report.status.iter().filter(|(code, _)| code.starts_with(['4', '5']));
    let remarks = nonzero([
        (
            bad_status.fold(0, |sum, (_, &count)| count.saturating_add(sum)),
            "of the completed had a status of 400 or more",
        ),
        (requests.missed, "more were due and never started"),
        (requests.retried, "were sent again because the server had closed the connection"),
    ]);
    let cut_short = report.interrupted.then(|| "a signal cut the run short".into());
    let [opened, peak, failed] =
        [connections.opened, connections.peak, connections.failed].map(grouped);
    let opened = format!(
        "{opened} opened, {}/s; {peak} at once, {failed} failed",
        quantity(connections.per_s)
    );
    let reset = nonzero([(
        connections.out_of_step,
        "were reset because they brought bytes that no request had asked for",
    )]);
    let flow = |bytes| format!("{} ({})", size(bytes), bit_rate(bytes, *elapsed_s));
    group("Shards", shards)
        .chain(group("Requests", [done].into_iter().chain(remarks).chain(cut_short)))
        .chain(group("Connections", [opened].into_iter().chain(reset)))
        .chain([(
            "Bodies",
            format!("{} received, {} sent", flow(bytes.body_rx), flow(bytes.body_tx)),
        )])
        .collect()
}

/// Those of the three latencies that have samples, under [`LATENCY_COLUMNS`].
pub fn latencies(report: &Report) -> Vec<(&'static str, [String; 5])> {
    let all = &report.latency_us;
    let rows =
        [("request", &all.request), ("first byte", &all.first_byte), ("connect", &all.connect)];
    let cells = |row: &Percentiles| [row.p50, row.p90, row.p99, row.p999, row.max].map(time);
    rows.iter().filter(|(_, row)| row.count > 0).map(|(name, row)| (*name, cells(row))).collect()
}

/// What the percentiles leave out.
pub fn omissions(report: &Report) -> Vec<Row> {
    let Some(workload) = report.workload.as_ref().filter(|_| report.latency_us.request.count > 0)
    else {
        return Vec::new();
    };
    let requests = &report.requests;
    let absent = nonzero([
        (requests.failed, "failed"),
        (requests.unfinished, "unfinished"),
        (requests.missed, "never started"),
        (requests.warmup, "of the warm-up"),
    ]);
    let absent: Vec<_> = absent.collect();
    let absent = if absent.is_empty() {
        "no request".into()
    } else {
        format!("requests: {}", absent.join(", "))
    };
    let waiting =
        "without --rate, nothing is sent while the target stalls, so a stall weighs little".into();
    group("Left out", [absent].into_iter().chain((!workload.scheduled).then_some(waiting)))
        .collect()
}

/// The counters.
pub fn details(report: &Report) -> Vec<Row> {
    let mix = report.workload.as_ref().map_or(&[][..], |workload| &workload.mix);
    let kinds = mix.iter().filter(|_| mix.len() > 1).map(|kind| {
        format!(
            "{}: {} completed, {} failed",
            kind.name,
            grouped(kind.completed),
            grouped(kind.failed)
        )
    });
    let counts = [
        ("Status", &report.status),
        ("Errors", &report.errors),
        ("TCP", &report.tcp),
        ("Drops", &report.drops),
    ];
    let cores =
        report.cores.iter().map(|core| format!("{}: {:.0}% busy", core.name(), core.busy * 100.0));
    let congestion = report.congestion().map(|(events, segments)| {
        let ratio = 100.0 * events as f64 / segments as f64;
        format!(
            "{} events in {} segments sent, a loss event ratio of {ratio:.4}%",
            grouped(events),
            grouped(segments)
        )
    });
    group("Mix", kinds)
        .chain(group("Congestion", congestion))
        .chain(counts.into_iter().flat_map(|(name, counts)| group(name, [listed(counts)])))
        .chain(group("Cores", [cores.collect::<Vec<_>>().join(", ")]))
        .collect()
}

pub fn step_line(step: &SearchStep) -> String {
    let verdict =
        if step.passed { "passed".into() } else { format!("missed: {}", step.missed.join(", ")) };
    let limit = step.limit.filter(|&limit| !step.passed && limit != Bottleneck::None);
    let limit = limit.map_or(String::new(), |limit| format!("; limited by {}", limit.name()));
    let (rate, achieved, p99) = (quantity(step.rate), quantity(step.achieved), time(step.p99_us));
    format!("at {rate:>6}/s: {achieved:>6}/s, p99 {p99:>7}, {verdict}{limit}")
}

fn search_result(search: &Search) -> String {
    let remark = if search.complete { "" } else { ", when the search was stopped" };
    match search.max_rate {
        Some(rate) => format!("{}/s{remark}; the figures above are that step's", quantity(rate)),
        None => format!("none that was tried kept the thresholds{remark}"),
    }
}

/// What it all comes to.
pub fn findings(report: &Report) -> Vec<Row> {
    let limit =
        report.limit.iter().map(|limit| format!("{}: {}", limit.cause.name(), limit.reason));
    let thresholds = report.thresholds.iter().map(|judgement| {
        format!(
            "{} {} ({})",
            if judgement.passed { "kept  " } else { "MISSED" },
            judgement.rule,
            judgement.shown
        )
    });
    group(
        "CUT SHORT",
        report
            .failure
            .iter()
            .map(|failure| format!("{failure}; the figures are from the second before")),
    )
    .chain(group("Limited by", limit))
    .chain(group("Thresholds", thresholds))
    .chain(group("Search", report.search.iter().flat_map(|search| &search.steps).map(step_line)))
    .chain(group("Highest rate", report.search.iter().map(search_result)))
    .collect()
}

pub fn summary(report: &Report) -> String {
    let columns = |cells: [String; 5]| cells.map(|cell| format!("{cell:<10}")).concat();
    let own = |(name, text): Row| (name.to_owned(), text);
    let mut rows: Vec<_> = totals(report).into_iter().map(own).collect();
    let latencies = latencies(report);
    if !latencies.is_empty() {
        rows.push(("Latency".into(), columns(LATENCY_COLUMNS.map(String::from))));
    }
    rows.extend(latencies.into_iter().map(|(name, cells)| (format!("  {name}"), columns(cells))));
    rows.extend(
        [omissions(report), details(report), findings(report)].into_iter().flatten().map(own),
    );
    // A stored report's text must not command the terminal.
    let line = |(name, text): &(String, String)| {
        format!("{name:<14}{}\n", text.trim_end().replace(char::is_control, "\u{fffd}"))
    };
    rows.iter().map(line).collect()
}
