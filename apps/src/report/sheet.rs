//! The facts and figures of a run that another's are set beside.

use super::compare::{Figure, Sheet};
use super::{Counts, Percentiles, Report, words};
use crate::support::units::{bit_rate, time};

fn latency(name: &str, of: &Percentiles) -> Vec<Figure> {
    let ranks = [("p50", of.p50), ("p99", of.p99), ("p99.9", of.p999), ("max", of.max)];
    let figure = |(rank, value)| Figure::new(format!("{name} {rank}"), value, time(value));
    ranks.into_iter().filter(|_| of.count > 0).map(figure).collect()
}

/// Those that are above zero.
fn counters(all: &Counts, name: impl Fn(&str) -> String) -> impl Iterator<Item = Figure> {
    let counter = move |(key, &count): (&String, &u64)| Figure {
        is_counter: true,
        ..Figure::count(name(key), count)
    };
    all.iter().filter(|entry| *entry.1 > 0).map(counter)
}

fn in_words(glossary: &words::Glossary, key: &str) -> String {
    glossary.iter().find(|entry| entry.0 == key).map_or(key, |entry| entry.1).into()
}

fn figures(report: &Report) -> Vec<Figure> {
    let Report { requests, connections, bytes, latency_us, elapsed_s, .. } = report;
    let payload = |name: &str, bytes: u64| {
        Figure::new(name, bytes as f64 / elapsed_s.max(1e-9), bit_rate(bytes, *elapsed_s))
    };
    let highest = report.search.as_ref().and_then(|search| search.max_rate);
    let mut all: Vec<_> =
        highest.map(|highest| Figure::rate("highest rate", highest)).into_iter().collect();
    all.extend([
        Figure::rate("seconds", *elapsed_s),
        Figure::rate("requests/s", requests.per_s),
        Figure::count("completed", requests.completed),
        Figure::count("failed", requests.failed),
        Figure::count("unfinished", requests.unfinished),
        Figure::rate("connections/s", connections.per_s),
        Figure::count("concurrent connections", connections.peak),
        Figure::count("failed connections", connections.failed),
        payload("payload in", bytes.body_rx),
        payload("payload out", bytes.body_tx),
    ]);
    all.extend(latency("request", &latency_us.request));
    all.extend(latency("first byte", &latency_us.first_byte));
    all.extend(latency("connect", &latency_us.connect));
    all.extend(latency_us.handshake.iter().flat_map(|of| latency("handshake", of)));
    all.extend(counters(&report.status, |code| format!("status {code}")));
    all.extend(counters(&report.grpc_status, |code| format!("gRPC status {code}")));
    all.extend(counters(&report.errors, |cause| format!("failed: {cause}")));
    all.extend(counters(&report.retries, |cause| format!("retried: {cause}")));
    all.extend(counters(&report.tcp, |key| in_words(words::TCP, key)));
    all.extend(counters(&report.drops, |reason| format!("dropped: {reason}")));
    if let Some(between) = &report.between {
        let resets =
            between.to_client.foreign_resets.saturating_add(between.to_server.foreign_resets);
        all.push(Figure::count("connections that arrived", between.connections.arrived));
        all.extend(
            between.requests.iter().map(|all| Figure::count("requests that arrived", all.arrived)),
        );
        all.push(Figure::count("the server's retransmits", between.to_client.retransmits));
        all.push(Figure::count("resets that neither end sent", resets));
    }
    all
}

fn facts(report: &Report) -> [(&'static str, String); 6] {
    let workload = report.workload.as_ref();
    let drivers: Vec<_> = report.devices.iter().map(|device| device.driver.as_str()).collect();
    let idle = if report.idle_sleep { " that sleep when idle" } else { "" };
    [
        ("Target", workload.map_or("none: a server".into(), |own| own.url.clone())),
        ("Workload", workload.map_or("none: a server".into(), |own| own.description.clone())),
        ("Devices", format!("{}, {} cores{idle}", drivers.join(", "), report.cores.len())),
        ("Version", report.version.clone()),
        ("Limited by", report.limit.as_ref().map_or("unknown", |limit| limit.cause.name()).into()),
        (
            "Cut short",
            if report.interrupted || report.failure.is_some() { "yes" } else { "no" }.into(),
        ),
    ]
}

impl Report {
    pub fn sheet(&self) -> Sheet {
        let facts = facts(self).map(|(name, text)| (name.into(), text)).into();
        Sheet { kind: "a run", facts, figures: figures(self) }
    }
}
