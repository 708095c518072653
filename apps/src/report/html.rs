//! A report as one page that needs no script and no other file.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, Render, html};

use super::findings::findings;
use super::text::{self, LATENCY_COLUMNS};
use super::{Report, Role, charts, error_statuses, grouped, quantity, time};
use crate::support::plot;

const STYLE: &str = include_str!("page.css");

pub fn rows(rows: impl IntoIterator<Item = (impl Render, impl Render)>) -> Markup {
    html! {
        table.rows { @for (heading, text) in rows { tr { th scope="row" { (heading) } td { (text) } } } }
    }
}

/// The few figures that are read first, each with whether it is bad news.
fn tiles(report: &Report) -> Vec<(&'static str, String, bool)> {
    let (requests, latency) = (&report.requests, &report.latency_us.request);
    let mut tiles = vec![
        ("requests/s", quantity(requests.per_s), false),
        ("completed", grouped(requests.completed), false),
        ("failed", grouped(requests.failed), requests.failed > 0),
    ];
    if let Some(word) = report.verdict.result.word() {
        tiles.insert(0, ("verdict", word.into(), report.verdict.result.is_bad()));
    }
    for (class, count) in error_statuses(&report.status) {
        tiles.push((
            if class == "4xx" { "answered 4xx" } else { "answered 5xx" },
            grouped(count),
            true,
        ));
    }
    let (unopened, dead) = (report.connections.unopened, text::dead_targets(report).count() as u64);
    tiles.extend((unopened > 0).then(|| ("connections never opened", grouped(unopened), true)));
    tiles.extend((dead > 0).then(|| ("targets with no answer", grouped(dead), true)));
    if latency.count > 0 {
        tiles.extend([
            ("p50 latency", time(latency.p50), false),
            ("p99 latency", time(latency.p99), false),
        ]);
    }
    if !report.thresholds.is_empty() {
        let (kept, all) =
            (report.thresholds.iter().filter(|held| held.passed).count(), report.thresholds.len());
        tiles.push(("thresholds met", format!("{kept} of {all}"), kept < all));
    }
    let missing = report.shards.as_ref().map_or(0, |shards| shards.missing.len());
    tiles.extend((missing > 0).then(|| ("shards missing", missing.to_string(), true)));
    tiles
}

/// A whole page under this heading.
pub fn document(title: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (title) " – maar report" }
                style { (PreEscaped(STYLE)) }
            }
            body { h1 { (title) } (body) }
        }
    };
    page.into_string()
}

pub fn figures(charts: Vec<plot::Chart>) -> Result<Markup> {
    Ok(html! {
        section.charts {
            @for chart in charts {
                // The plotting library escapes the text in its drawings.
                @let svg = plot::draw(std::slice::from_ref(&chart), 1, false)?;
                figure role="img" aria-label=(chart.title) { (PreEscaped(svg)) }
            }
        }
    })
}

pub fn page(report: &Report) -> Result<String> {
    let role = if report.role == Role::Load { "maar load" } else { "maar serve" };
    let title = report.workload.as_ref().map_or(role, |workload| &workload.url);
    let latencies = text::latencies(report);
    let body = html! {
        p.about {
            @if let Some(workload) = &report.workload { (workload.description) " · " }
            (report.started_at.strftime("%F %T UTC")) " · maar " (report.version)
        }
        section.tiles { @for (name, figure, is_bad) in tiles(report) { div.bad[is_bad] { b { (figure) } (name) } } }
        (rows(findings(report)))
        (figures(charts::all(report))?)
        @if !latencies.is_empty() {
            h2 { "Latency" }
            table.figures {
                tr { td {} @for column in LATENCY_COLUMNS { th { (column) } } }
                @for (name, cells) in &latencies { tr { th scope="row" { (name) } @for cell in cells { td { (cell) } } } }
            }
            (rows(text::omissions(report)))
        }
        @if report.between.is_some() {
            h2 { "Both ends" }
            (rows(super::between::rows(report)))
        }
        h2 { "Counts" }
        (rows([text::totals(report), text::details(report)].concat()))
        @if let Some(workload) = &report.workload {
            h2 { "Requests" }
            @for kind in &workload.mix { pre { (kind.name) @for header in &kind.headers { "\n" (header) } } }
        }
        h2 { "Cores" }
        table.figures {
            tr { th { "core" } th { "busy" } th { "connections" } th { "packets in" } th { "packets out" } th { "handed off" } }
            @for core in &report.cores {
                tr {
                    th scope="row" { (core.name()) }
                    td { (format!("{:.0}%", 100.0 * core.busy)) }
                    @for count in [core.connections, core.rx_packets, core.tx_packets, core.handed_off] { td { (grouped(count)) } }
                }
            }
        }
    };
    Ok(document(title, body))
}
