//! The result of a run: its format, its forms for people, and `maar report`.

mod breakdown;
mod charts;
mod counts;
mod distribution;
mod format;
mod html;
mod merge;
mod series;
mod text;
mod threshold;

use std::path::Path;

pub use crate::support::units::{bit_rate, grouped, quantity, size, time};
use anyhow::Result;
pub use counts::{Counts, error_statuses, of_class};
pub use distribution::Distribution;
pub use format::*;
pub use series::{Point, Series};
pub use text::{bad_answers, dead_targets, step_line, summary};
pub use threshold::{Threshold, verdict};

use crate::cli::{ReportArgs, ReportFiles};
use crate::support::failure::{Usage, refuse};
use crate::support::input;
use crate::support::output::{self, Destination, warn};

/// Several times the report of the longest run on the most cores.
const MAX_BYTES: u64 = 512 << 20;

/// Where a report goes, checked before the run.
#[derive(Debug)]
pub struct Outputs {
    json: Option<Destination>,
    html: Option<Destination>,
}

impl Outputs {
    pub fn new(files: &ReportFiles) -> Result<Self> {
        let json = Destination::of("--json", files.json.as_deref())?;
        let html = Destination::of("--html", files.html.as_deref())?;
        if json.is_some() && json == html {
            refuse!("--json and --html name the same file; give each its own");
        }
        Ok(Self { json, html })
    }

    /// Each form is tried even if an earlier one could not be written.
    pub fn publish(&self, report: &Report) -> Result<()> {
        let is_taken = [&self.json, &self.html].contains(&&Some(Destination::Stdout));
        let printed = output::tell(&summary(report), is_taken);
        let json = self.json.as_ref().map_or(Ok(()), |json| json.write_json(report));
        let html =
            self.html.as_ref().map_or(Ok(()), |html| html.write(html::page(report)?.as_bytes()));
        json.and(html).and(printed)
    }
}

fn read(path: &Path) -> Result<Report, Usage> {
    #[derive(serde::Deserialize)]
    struct Version {
        schema: u64,
    }
    let text = input::text("the report", path, MAX_BYTES)?;
    let unreadable = |error: serde_json::Error| {
        let problem =
            if error.is_eof() { "is cut short" } else { "is not a report of load, serve or demo" };
        Usage(format!("{} {problem} ({error}); give a file that --json wrote", path.display()))
    };
    match serde_json::from_str::<Version>(&text).map_err(unreadable)?.schema {
        schema if schema == u64::from(SCHEMA) => serde_json::from_str(&text).map_err(unreadable),
        schema => refuse!(
            "{} has schema {schema}, and this maar reads {SCHEMA}; use a newer maar",
            path.display()
        ),
    }
}

pub fn run(args: ReportArgs) -> Result<()> {
    let runs = args.runs.iter().map(|path| Ok((path.display().to_string(), read(path)?)));
    let (mut report, warnings) = merge::merge(runs.collect::<Result<_, Usage>>()?)?;
    let outputs = Outputs::new(&args.files)?;
    warnings.iter().for_each(|warning| warn(format_args!("{warning}")));
    if args.threshold.is_empty() {
        return outputs.publish(&report);
    }
    report.judge(&args.threshold);
    outputs.publish(&report)?;
    verdict(&report)
}
