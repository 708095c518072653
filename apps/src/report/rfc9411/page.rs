//! The report of §6, as one page that prints well.

use anyhow::Result;
use maud::{Markup, html};

use super::format::{Fact, Outcome, Point, Results, Times};
use super::words::{NOTICE, SUMMARY_COLUMNS, amount};
use crate::plan::Unit;
use crate::report::html::{document, figures, rows};
use crate::support::plot::{Chart, Mark, Series};
use crate::support::units::{clock, grouped};

/// More would not show.
const MAX_POINTS: usize = 600;

fn line(test: &Outcome, name: &str, value: impl Fn(&Point) -> Option<f64>) -> Series {
    let points = test.series.iter().step_by(test.series.len() / MAX_POINTS + 1);
    let mark = if test.series.len() > 1 { Mark::Line } else { Mark::Dots };
    Series::new(name, mark, points.filter_map(|point| Some((point.second, value(point)?))))
}

/// Each KPI over the sustain phase (§6.2), and the steps.
fn charts(test: &Outcome) -> Vec<Chart> {
    let chart = |title: &str, unit, lines| Chart {
        spans: &[0.0],
        ..Chart::new(title, ("seconds of the sustain phase", unit), lines)
    };
    let times = |title, times: fn(&Point) -> Option<Times>| {
        let lines = vec![
            line(test, "average", |point| Some(times(point)?.avg)),
            line(test, "maximum", |point| Some(times(point)?.max)),
            line(test, "minimum", |point| Some(times(point)?.min)),
        ];
        chart(title, "ms", lines)
    };
    let rates = vec![
        line(test, "transactions", |point| Some(point.transactions_per_s)),
        line(test, "connections", |point| Some(point.connections_per_s)),
        line(test, "TLS handshakes", |point| point.tls_handshakes_per_s),
    ];
    let bits = line(test, "layer 2, both ways", |point| Some(point.throughput_bits_per_s / 1e6));
    let open = line(test, "open", |point| Some(point.concurrent_connections as f64));
    let steps = |name, mark, passed| {
        let steps = test.steps.iter().filter(|step| step.repeated.is_none());
        let steps = (1..).zip(steps).filter(|(_, step)| step.passed == passed);
        Series::new(name, mark, steps.map(|(number, step)| (f64::from(number), step.load)))
    };
    let unit = match test.unit {
        Unit::ConnectionsPerS => "connections/s",
        Unit::TransactionsPerS => "transactions/s",
        Unit::BitsPerS => "bit/s",
        Unit::Connections => "connections",
    };
    let steps = vec![steps("passed", Mark::Dots, true), steps("failed", Mark::Crosses, false)];
    let whole = |step: &f64| if step.fract() == 0.0 { step.to_string() } else { String::new() };
    let mut all = vec![
        chart("Rates", "per second", rates),
        chart("Inspected throughput", "Mbit/s", vec![bits]),
        chart("Concurrent connections", "connections", vec![open]),
        times("Time to first byte", |point| point.ttfb_ms),
        times("Time to last byte", |point| point.ttlb_ms),
        Chart { axes: ("step", unit), x_label: whole, ..chart("Load of each step", "", steps) },
    ];
    all.retain(|chart| chart.series.iter().any(|series| !series.points.is_empty()));
    all
}

fn summary(tests: &[Outcome], first_anchor: usize) -> Markup {
    html! {
        table.grid {
            tr { @for column in SUMMARY_COLUMNS { th { (column) } } }
            @for (number, test) in (first_anchor..).zip(tests) {
                @let [section, rest @ ..] = test.summary();
                tr.bad[test.is_bad()] {
                    td { a href={ "#test" (number) } { (section) } }
                    @for cell in rest { td { (cell) } }
                }
            }
        }
    }
}

fn facts(heading: &str, facts: &[Fact]) -> Markup {
    html! { h3 { (heading) } (rows(facts.iter().map(|fact| (&fact.name, &fact.text)))) }
}

fn details(number: usize, test: &Outcome) -> Result<Markup> {
    let times = |times: Option<Times>| times.as_ref().map(Times::shown).unwrap_or_default();
    Ok(html! {
        section.test id={ "test" (number) } {
            h2 { (test.title()) ": " (test.verdict()) }
            @for note in test.notes() { p { (note) "." } }
            @if !test.steps.is_empty() {
                div.pair {
                    div { h3 { "KPIs" } (rows(test.kpis.rows())) }
                    div {
                        h3 { "Validation criteria" }
                        table.grid {
                            @for criterion in &test.criteria {
                                tr.bad[criterion.is_missed()] {
                                    td { "§" (criterion.clause) }
                                    td { (criterion.shown) }
                                    td {
                                        (if criterion.passed { "kept" } else { "MISSED" })
                                        @if !criterion.required { ", optional" }
                                    }
                                }
                            }
                        }
                    }
                }
                @if test.kpis.objects.len() > 1 {
                    h3 { "Objects" }
                    table.grid {
                        tr { th { "request" } th { "transactions" } th { "to the last byte, min / avg / max" } }
                        @for object in &test.kpis.objects {
                            tr { td { (object.name) } td { (grouped(object.transactions)) } td { (times(object.response_ms)) } }
                        }
                    }
                }
                (figures(charts(test))?)
                h3 { "Steps" }
                table.grid {
                    tr { @for column in ["purpose", "load", "achieved", "ramp-up", "sustain", "verdict"] { th { (column) } } }
                    @for step in &test.steps {
                        tr {
                            td { (step.purpose.name()) }
                            @for load in [step.load, step.achieved] { td { (amount(load, test.unit)) } }
                            @for span in [step.ramp_up_s, step.sustain_s] { td { (format!("{span:.1} s")) } }
                            td { (step.verdict()) }
                        }
                    }
                }
            }
        }
    })
}

pub fn page(results: &Results) -> Result<String> {
    let length = std::time::Duration::try_from_secs_f64(results.elapsed_s).unwrap_or_default();
    let body = html! {
        p.about {
            (results.started_at.strftime("%F %T UTC")) " · took " (clock(length)) " · maar " (results.version)
            br; (NOTICE)
        }
        @if let Some(why) = results.shortfall() { p.bad { (why) } }
        h2 { "Summary" }
        @if let Some(line) = results.result_line() { p.bad[results.verdict.result.is_bad()] { (line) } }
        (summary(&results.tests, 0))
        @if !results.supporting.is_empty() {
            h3 { "Run only to set the load of those above" }
            (summary(&results.supporting, results.tests.len()))
        }
        h2 { "Departures from the RFC" }
        ul { @for departure in &results.departures { li { (departure) } } }
        h2 { "Set-up" }
        div.pair {
            div { (facts("Device under test", &results.setup.dut)) (facts("Test equipment", &results.setup.tester)) }
            div { (facts("Test parameters", &results.setup.parameters)) }
        }
        @for (number, test) in results.tests.iter().chain(&results.supporting).enumerate() {
            (details(number, test)?)
        }
    };
    Ok(document(results.title(), body))
}
