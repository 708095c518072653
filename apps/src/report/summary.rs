//! A report for the terminal, with its verdict first.

use super::Report;
use super::findings::findings;
use super::text::{LATENCY_COLUMNS, Row, details, latencies, omissions, totals};
use crate::support::table::plain;

/// The width of the headings.
const INDENT: usize = 14;
/// What the table of latencies needs.
const NARROWEST: usize = 64;

/// With no line wrapped, as for a pipe.
pub fn summary(report: &Report) -> String {
    summary_within(report, None)
}

/// Wrapped to so many `columns`.
pub fn summary_within(report: &Report, columns: Option<usize>) -> String {
    let width = columns.map_or(usize::MAX, |columns| columns.max(NARROWEST) - INDENT);
    let line = |name: &str, text: &str| {
        let [name, text] = [name, text].map(plain);
        let lines = textwrap::wrap(text.trim_end(), width).join(&format!("\n{:INDENT$}", ""));
        format!("{name:<INDENT$}{lines}\n")
    };
    let block =
        |rows: Vec<Row>| rows.iter().map(|(name, text)| line(name, text)).collect::<String>();
    let cells = |cells: [String; 5]| cells.map(|cell| format!("{cell:<10}")).concat();
    let mut table: String = latencies(report)
        .into_iter()
        .map(|(name, row)| line(&format!("  {name}"), &cells(row)))
        .collect();
    if !table.is_empty() {
        table.insert_str(0, &line("Latency", &cells(LATENCY_COLUMNS.map(String::from))));
    }
    let blocks = [
        block(findings(report)),
        block(totals(report)),
        table + &block(omissions(report)),
        block(super::between::rows(report)),
        block(details(report)),
    ];
    blocks.into_iter().filter(|block| !block.is_empty()).collect::<Vec<_>>().join("\n")
}
