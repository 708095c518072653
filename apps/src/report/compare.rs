//! Two reports side by side, with their differences.

use std::collections::BTreeSet;

use maud::html;

use super::{Counts, Percentiles, Report, html, words};
use crate::support::table::table;
use crate::support::units::{bit_rate, grouped, quantity, time};

/// A figure of one report.
struct Figure {
    name: String,
    value: f64,
    shown: String,
}

/// A figure's name, its value in each report, and the change.
type Line = [String; 4];

pub struct Comparison {
    names: [String; 2],
    /// What the runs were, where they differ.
    unlike: Vec<(&'static str, [String; 2])>,
    lines: Vec<Line>,
}

fn count(name: &str, count: u64) -> Figure {
    Figure { name: name.into(), value: count as f64, shown: grouped(count) }
}

fn rate(name: &str, value: f64) -> Figure {
    Figure { name: name.into(), value, shown: quantity(value) }
}

fn latency(name: &str, of: &Percentiles) -> Vec<Figure> {
    let ranks = [("p50", of.p50), ("p99", of.p99), ("p99.9", of.p999), ("max", of.max)];
    let figure =
        |(rank, value)| Figure { name: format!("{name} {rank}"), value, shown: time(value) };
    ranks.into_iter().filter(|_| of.count > 0).map(figure).collect()
}

/// The counters that are above zero in either report. One that is absent from `own` was zero.
fn counters(own: &Counts, other: &Counts, name: impl Fn(&str) -> String) -> Vec<Figure> {
    let keys: BTreeSet<_> =
        own.iter().chain(other).filter(|entry| *entry.1 > 0).map(|entry| entry.0).collect();
    keys.into_iter().map(|key| count(&name(key), own.get(key).copied().unwrap_or(0))).collect()
}

fn in_words(glossary: &words::Glossary, key: &str) -> String {
    glossary.iter().find(|entry| entry.0 == key).map_or(key, |entry| entry.1).into()
}

/// Those of `report`, with a counter for each of the `other`'s.
fn figures(report: &Report, other: &Report) -> Vec<Figure> {
    let Report { requests, connections, bytes, latency_us, elapsed_s, .. } = report;
    let payload = |name: &str, bytes: u64| Figure {
        name: name.into(),
        value: bytes as f64 / elapsed_s.max(1e-9),
        shown: bit_rate(bytes, *elapsed_s),
    };
    let highest = report.search.as_ref().and_then(|search| search.max_rate);
    let mut all: Vec<_> =
        highest.map(|highest| rate("highest rate", highest)).into_iter().collect();
    all.extend([
        rate("seconds", *elapsed_s),
        rate("requests/s", requests.per_s),
        count("completed", requests.completed),
        count("failed", requests.failed),
        count("unfinished", requests.unfinished),
        rate("connections/s", connections.per_s),
        count("concurrent connections", connections.peak),
        count("failed connections", connections.failed),
        payload("payload in", bytes.body_rx),
        payload("payload out", bytes.body_tx),
    ]);
    all.extend(latency("request", &latency_us.request));
    all.extend(latency("first byte", &latency_us.first_byte));
    all.extend(latency("connect", &latency_us.connect));
    all.extend(latency_us.handshake.iter().flat_map(|of| latency("handshake", of)));
    all.extend(counters(&report.status, &other.status, |code| format!("status {code}")));
    all.extend(counters(&report.errors, &other.errors, |cause| format!("failed: {cause}")));
    all.extend(counters(&report.tcp, &other.tcp, |key| in_words(words::TCP, key)));
    all.extend(counters(&report.drops, &other.drops, |reason| format!("dropped: {reason}")));
    if let Some(between) = &report.between {
        let resets =
            between.to_client.foreign_resets.saturating_add(between.to_server.foreign_resets);
        all.push(count("connections that arrived", between.connections.arrived));
        all.extend(between.requests.iter().map(|all| count("requests that arrived", all.arrived)));
        all.push(count("the server's retransmits", between.to_client.retransmits));
        all.push(count("resets that neither end sent", resets));
    }
    all
}

/// From the first to the second. A change from zero has no share.
fn change(first: f64, second: f64) -> String {
    match (first == second, first == 0.0) {
        (true, _) => String::new(),
        (false, true) => "new".into(),
        (false, false) => format!("{:+.1}%", 100.0 * (second / first - 1.0)),
    }
}

fn facts(report: &Report) -> [(&'static str, String); 6] {
    let workload = report.workload.as_ref();
    let drivers: Vec<_> = report.devices.iter().map(|device| device.driver.as_str()).collect();
    [
        ("Target", workload.map_or("none: a server".into(), |own| own.url.clone())),
        ("Workload", workload.map_or("none: a server".into(), |own| own.description.clone())),
        ("Devices", format!("{}, {} cores", drivers.join(", "), report.cores.len())),
        ("Version", report.version.clone()),
        ("Limited by", report.limit.as_ref().map_or("unknown", |limit| limit.cause.name()).into()),
        (
            "Cut short",
            if report.interrupted || report.failure.is_some() { "yes" } else { "no" }.into(),
        ),
    ]
}

impl Comparison {
    /// Takes each report with its file's name.
    pub fn of([(first_name, first), (second_name, second)]: [(String, Report); 2]) -> Self {
        let both = [figures(&first, &second), figures(&second, &first)];
        let mut seen = BTreeSet::new();
        let line = |figure: &Figure| {
            let [before, after] =
                both.each_ref().map(|own| own.iter().find(|own| own.name == figure.name));
            let shown = |own: Option<&Figure>| own.map_or("-".into(), |own| own.shown.clone());
            let changed =
                before.zip(after).map(|(before, after)| change(before.value, after.value));
            [figure.name.clone(), shown(before), shown(after), changed.unwrap_or_default()]
        };
        let lines = both.iter().flatten().filter(|figure| seen.insert(&figure.name)).map(line);
        let unlike = facts(&first).into_iter().zip(facts(&second)).filter(|(one, two)| one != two);
        Self {
            names: [first_name, second_name],
            unlike: unlike.map(|((name, one), (_, two))| (name, [one, two])).collect(),
            lines: lines.collect(),
        }
    }

    pub fn text(&self) -> String {
        // A stored report's text must not command the terminal.
        let plain = |text: &String| text.replace(char::is_control, "\u{fffd}");
        let [first, second] = self.names.each_ref().map(plain);
        let unlike = self.unlike.iter().map(|(name, [one, two])| {
            format!("{name} differs\n  {first}: {}\n  {second}: {}\n\n", plain(one), plain(two))
        });
        let lines = self.lines.iter().map(|line| line.each_ref().map(plain));
        unlike.collect::<String>() + &table(["", &first, &second, "change"], lines)
    }

    pub fn page(&self) -> String {
        let [first, second] = &self.names;
        let body = html! {
            @if !self.unlike.is_empty() {
                h2 { "How the runs differ" }
                table.rows {
                    tr { td {} th { (first) } th { (second) } }
                    @for (name, [one, two]) in &self.unlike { tr { th scope="row" { (name) } td { (one) } td { (two) } } }
                }
            }
            h2 { "Figures" }
            table.figures {
                tr { td {} th { (first) } th { (second) } th { "change" } }
                @for [name, cells @ ..] in &self.lines { tr { th scope="row" { (name) } @for cell in cells { td { (cell) } } } }
            }
        };
        html::document(&format!("{first} and {second}"), body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair() -> Comparison {
        let (mut first, mut second) = (Report::new(), Report::new());
        (first.requests.per_s, second.requests.per_s) = (2000.0, 1500.0);
        first.status.insert("200".into(), 7);
        second.status.insert("<b>\u{1b}".into(), 3);
        second.latency_us.request = Percentiles { count: 1, p50: 20.0, ..Percentiles::default() };
        second.interrupted = true;
        Comparison::of([("a".into(), first), ("b".into(), second)])
    }

    #[test]
    fn a_figure_of_either_report_has_one_line_with_its_change() {
        let Comparison { lines, unlike, .. } = pair();
        let line = |name: &str| {
            let found: Vec<_> = lines.iter().filter(|line| line[0] == name).collect();
            assert_eq!(found.len(), 1, "{name}");
            found[0][1..].to_vec()
        };
        assert_eq!(line("requests/s")[2], "-25.0%");
        assert_eq!(line("status 200"), ["7", "0", "-100.0%"]);
        assert_eq!(line("status <b>\u{1b}"), ["0", "3", "new"]);
        assert_eq!(line("request p50"), ["-", &time(20.0), ""]);
        assert_eq!(unlike, [("Cut short", ["no".into(), "yes".into()])]);
    }

    #[test]
    fn a_reports_text_stays_text() {
        assert!(!pair().text().contains('\u{1b}'));
        assert!(pair().page().contains("status &lt;b&gt;"));
    }
}
