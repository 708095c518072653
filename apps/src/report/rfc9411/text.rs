//! The benchmark's report for the terminal.

use super::format::{Outcome, Results};
use super::words::{NOTICE, SUMMARY_COLUMNS};
use crate::support::table::{plain, table};

/// With its sentences wrapped to so many `columns`.
pub fn text(results: &Results, columns: Option<usize>) -> String {
    let item = |text: String| {
        let options = textwrap::Options::new(columns.unwrap_or(usize::MAX).max(40));
        textwrap::fill(&plain(&text), options.initial_indent("  - ").subsequent_indent("    "))
            + "\n"
    };
    let rows = |tests: &[Outcome]| {
        table(SUMMARY_COLUMNS, tests.iter().map(|test| test.summary().map(|cell| plain(&cell))))
    };
    let mut blocks = vec![format!("{}\n", results.title()), rows(&results.tests)];
    blocks.extend(results.result_line().map(|line| format!("Result  {line}\n")));
    blocks.extend(results.shortfall().map(|why| plain(&why) + "\n"));
    if !results.supporting.is_empty() {
        blocks.push(format!(
            "Run only to set the load of those above\n{}",
            rows(&results.supporting)
        ));
    }
    for test in &results.tests {
        let notes: String = test.kpi_lines().chain(test.notes()).map(item).collect();
        blocks.extend((!notes.is_empty()).then(|| format!("{}\n{notes}", plain(&test.title()))));
    }
    let departures: String = results.departures.iter().cloned().map(item).collect();
    blocks.extend([format!("Departures from the RFC\n{departures}"), format!("{NOTICE}\n")]);
    blocks.join("\n")
}
