//! A report's figures in words. The terminal and the page show the same rows.

use super::{Counts, Percentiles, Report, Role, Target, error_statuses, total, words};
use crate::protocol::grpc;
use crate::support::units::{bit_rate, grouped, percent, quantity, size, time};

/// The most targets or addresses that get a line each.
const MAX_LISTED: usize = 8;

pub const LATENCY_COLUMNS: [&str; 5] = ["p50", "p90", "p99", "p99.9", "max"];

/// A heading, which is empty if the row continues the one before, and its text.
pub type Row = (&'static str, String);

/// Rising numbers as `1, 4-7`.
pub fn ranges(numbers: &[u64]) -> String {
    let range = |run: &[u64]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(range).collect::<Vec<_>>().join(", ")
}

/// Gives the first of `texts` the heading.
pub fn group(
    heading: &'static str,
    texts: impl IntoIterator<Item = String>,
) -> impl Iterator<Item = Row> {
    std::iter::once(heading)
        .chain(std::iter::repeat(""))
        .zip(texts)
        .filter(|(_, text)| !text.is_empty())
}

/// Each count that is above zero, with its words.
pub fn nonzero<const N: usize>(counts: [(u64, &str); N]) -> impl Iterator<Item = String> {
    counts
        .into_iter()
        .filter(|count| count.0 > 0)
        .map(|(count, words)| format!("{} {words}", grouped(count)))
}

/// Each count above zero in words. One that a later version has added goes by its name.
pub fn in_words(counts: &Counts, glossary: &words::Glossary) -> Vec<String> {
    let entry = |(name, &count): (&String, &u64)| {
        let place = glossary.iter().position(|entry| entry.0 == name);
        let words = place.map_or(name.as_str(), |place| glossary[place].1);
        (count > 0).then(|| (place.unwrap_or(usize::MAX), format!("{} {words}", grouped(count))))
    };
    let mut entries: Vec<_> = counts.iter().filter_map(entry).collect();
    entries.sort();
    entries.into_iter().map(|entry| entry.1).collect()
}

/// A line for each status code, the commonest first.
/// A line for each code in `counts`, the commonest first, with how many of them have `failed`.
fn by_code(
    counts: &Counts,
    failed: &Counts,
    name: fn(&str) -> Option<&'static str>,
) -> Vec<String> {
    let mut codes: Vec<_> = counts.iter().filter(|entry| *entry.1 > 0).collect();
    codes.sort_by_key(|entry| std::cmp::Reverse(entry.1));
    let all = total(counts);
    let line = |(code, &count): (&String, &u64)| {
        let name = name(code).map_or(code.clone(), |name| format!("{code} {name}"));
        let failed = failed.get(code).copied().unwrap_or(0);
        let failed: String = nonzero([(failed, "did not complete")])
            .map(|part| format!(", of which {part}"))
            .collect();
        format!("{name}: {} ({}){failed}", grouped(count), percent(count, all))
    };
    first_few(codes.into_iter().map(line).collect())
}

fn statuses(report: &Report) -> Vec<String> {
    let reason = |code: &str| code.parse::<http::StatusCode>().ok()?.canonical_reason();
    by_code(&report.status, &report.failed_status, reason)
}

fn grpc_statuses(report: &Report) -> Vec<String> {
    let name = |code: &str| grpc::NAMES.get(code.parse::<usize>().ok()?).copied();
    by_code(&report.grpc_status, &Counts::new(), name)
}

/// The error statuses among these answers, to follow other counts: `, 12 answered 5xx`.
pub fn bad_answers(status: &Counts) -> String {
    error_statuses(status)
        .map(|(class, count)| format!(", {} answered {class}", grouped(count)))
        .collect()
}

/// Those that answered nothing, although others did.
pub fn dead_targets(report: &Report) -> impl Iterator<Item = &Target> {
    report.targets.iter().filter(|target| target.is_dead() && report.requests.completed > 0)
}

/// The first few of `lines`, and how many are left out.
fn first_few(mut lines: Vec<String>) -> Vec<String> {
    if lines.len() > MAX_LISTED {
        let rest = lines.split_off(MAX_LISTED - 1).len();
        lines.push(format!("and {} more, which are in the JSON report", grouped(rest as u64)));
    }
    lines
}

/// A line for each of several targets, with the worst first.
fn targets(report: &Report) -> Vec<String> {
    let mut targets: Vec<_> = report.targets.iter().filter(|_| report.targets.len() > 1).collect();
    targets.sort_by_key(|target| {
        std::cmp::Reverse((target.is_dead(), target.started.saturating_sub(target.completed)))
    });
    let line = |target: &Target| {
        let unfinished =
            target.started.saturating_sub(target.completed).saturating_sub(target.failed);
        let more =
            nonzero([(unfinished, "unfinished"), (target.not_opened, "connections did not open")]);
        let (completed, failed) = (grouped(target.completed), grouped(target.failed));
        let verdict = if target.is_dead() { " ANSWERED NOTHING" } else { "" };
        let counts: Vec<_> =
            [format!("{completed} completed, {failed} failed")].into_iter().chain(more).collect();
        format!("{}{verdict}: {}", target.address, counts.join(", "))
    };
    first_few(targets.into_iter().map(line).collect())
}

/// A line for each of a server's several addresses and ports.
pub fn addresses(report: &Report) -> Vec<String> {
    let line = |address, port: &super::Port| {
        let (connections, requests) = (grouped(port.connections), grouped(port.requests));
        format!(
            "{}: {connections} connections, {requests} requests",
            std::net::SocketAddr::new(address, port.port)
        )
    };
    let lines = report
        .addresses
        .iter()
        .flat_map(|own| own.ports.iter().map(|port| line(own.address, port)));
    Some(first_few(lines.collect())).filter(|lines| lines.len() > 1).unwrap_or_default()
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
        "{completed} completed in {elapsed_s:.2} s ({rate}/s), {failed} failed, {unfinished} unfinished"
    );
    let done = format!("{done}{}", bad_answers(&report.status));
    let remarks = nonzero([
        (requests.missed, "more were due, but could not be sent in time"),
        (
            requests.abandoned,
            "more were not sent, since their visit never began, lost its connection or ran out of time",
        ),
        (requests.cancelled, "more were not yet due when the run ended"),
        (requests.late_surplus, "completed, but more bytes followed their response"),
        // A report from an earlier version has no causes.
        (requests.retried.saturating_sub(total(&report.retries)), "were sent again"),
    ])
    .chain(in_words(&report.retries, words::RETRIES));
    let [opened, peak, failed] =
        [connections.opened, connections.peak, connections.failed].map(grouped);
    let opened = format!(
        "{opened} opened ({}/s), {failed} failed, up to {peak} concurrent",
        quantity(connections.per_s)
    );
    let reset = nonzero([
        (connections.unanswered(), "never opened: their SYN was still unanswered at the end"),
        (connections.unattempted, "never opened: the run ended before their SYN was sent"),
        (connections.unusable, "did not get through their handshakes, before any request"),
        (connections.cut_short, "ended before the last request of their visit"),
        (
            connections.out_of_step,
            "were reset because they brought bytes that no request had asked for",
        ),
    ]);
    let flow = |bytes| (bit_rate(bytes, *elapsed_s), size(bytes));
    let [(rate_in, size_in), (rate_out, size_out)] = [bytes.body_rx, bytes.body_tx].map(flow);
    let core_seconds = elapsed_s * report.cores.len() as f64;
    let tls = report.tls.iter().flat_map(|tls| tls.lines(report.role == Role::Load, core_seconds));
    group("Shards", shards)
        .chain(group("Requests", [done].into_iter().chain(remarks)))
        .chain(group("Connections", [opened].into_iter().chain(reset)))
        .chain(group(
            "Rejected",
            report
                .rejections
                .iter()
                .map(|by| format!("{} by {}", grouped(by.connections), by.shown)),
        ))
        .chain(group("TLS", tls))
        .chain(group("Targets", targets(report)))
        .chain(group("Addresses", addresses(report)))
        .chain([("Payload", format!("{rate_in} in ({size_in}), {rate_out} out ({size_out})"))])
        .chain(group("Responses", statuses(report)))
        .chain(group("gRPC", grpc_statuses(report)))
        .chain(group("Failures", in_words(&report.errors, words::ERRORS)))
        .collect()
}

/// The latencies that have samples, under [`LATENCY_COLUMNS`]. Quick errors would flatter the whole,
/// so where there are several classes of status each has a row.
pub fn latencies(report: &Report) -> Vec<(String, [String; 5])> {
    let all = &report.latency_us;
    let classes = all.by_status.iter().filter(|_| all.by_status.len() > 1);
    let rows = [("request".to_owned(), &all.request)]
        .into_iter()
        .chain(classes.map(|(class, row)| (format!("  {class} only"), row)))
        .chain([("first byte".into(), &all.first_byte), ("connect".into(), &all.connect)])
        .chain(all.handshake.iter().map(|row| ("handshake".into(), row)))
        .chain(all.resumed_handshake.iter().map(|row| ("  resumed".into(), row)));
    let cells = |row: &Percentiles| [row.p50, row.p90, row.p99, row.p999, row.max].map(time);
    rows.filter(|(_, row)| row.count > 0).map(|(name, row)| (name, cells(row))).collect()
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
        (requests.missed.saturating_add(requests.abandoned), "never started"),
        (requests.warmup, "in the warm-up"),
    ]);
    let absent: Vec<_> = absent.collect();
    let absent =
        (!absent.is_empty()).then(|| format!("not in these latencies: {}", absent.join(", ")));
    let waiting =
        "without --rate, a stalled target delays few requests (coordinated omission)".into();
    let waking = "with --idle sleep, these latencies include the time that a core takes to wake";
    let notes = [
        absent,
        (!workload.scheduled).then_some(waiting),
        report.idle_sleep.then(|| waking.into()),
    ];
    group("  note", notes.into_iter().flatten()).collect()
}

/// How busy each core was.
pub fn cpu(report: &Report) -> String {
    let cores = report.cores.iter();
    let lines =
        cores.map(|core| format!("core {} was {:.0}% busy", core.name(), core.busy * 100.0));
    lines.collect::<Vec<_>>().join(", ")
}

/// The counters.
pub fn details(report: &Report) -> Vec<Row> {
    let mix = report.workload.as_ref().map_or(&[][..], |workload| &workload.mix);
    let kinds = mix.iter().filter(|_| mix.len() > 1).map(|kind| {
        let latency = kind.latency_us.as_ref().filter(|latency| latency.count > 0);
        let latency = latency
            .map_or(String::new(), |own| format!("; p50 {}, p99 {}", time(own.p50), time(own.p99)));
        format!(
            "{}: {} completed, {} failed{latency}",
            kind.name,
            grouped(kind.completed),
            grouped(kind.failed)
        )
    });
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
        .chain(group("TCP", in_words(&report.tcp, words::TCP)))
        .chain(group("Packet drops", in_words(&report.drops, words::DROPS)))
        .chain(group("CPU", [cpu(report)]))
        .collect()
}
