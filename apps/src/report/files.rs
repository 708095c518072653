//! Reading a stored report, and publishing one.

use std::path::Path;

use anyhow::Result;

use super::{Comparison, Report, SCHEMA, html, summary_within};
use crate::plan::Files;
use crate::support::failure::{Usage, refuse};
use crate::support::input;
use crate::support::output::{self, Destination};

/// Several times the report of the longest run on the most cores.
const MAX_BYTES: u64 = 512 << 20;

/// Where a report goes, checked before the run.
#[derive(Debug)]
pub struct Outputs {
    json: Option<Destination>,
    html: Option<Destination>,
}

impl Outputs {
    pub fn new(files: &Files) -> Result<Self> {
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
        let printed = output::tell(&summary_within(report, output::columns(is_taken)), is_taken);
        let json = self.json.as_ref().map_or(Ok(()), |json| json.write_json(report));
        let html =
            self.html.as_ref().map_or(Ok(()), |html| html.write(html::page(report)?.as_bytes()));
        json.and(html).and(printed)
    }

    pub fn publish_comparison(&self, comparison: &Comparison) -> Result<()> {
        let printed = output::tell(&comparison.text(), self.html == Some(Destination::Stdout));
        let html =
            self.html.as_ref().map_or(Ok(()), |html| html.write(comparison.page().as_bytes()));
        html.and(printed)
    }
}

pub fn read(path: &Path) -> Result<Report, Usage> {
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
