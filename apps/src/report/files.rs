//! Reading a stored report, and publishing one.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::value::RawValue;

use super::{Comparison, Report, SCHEMA, html, rfc9411, summary_within};
use crate::plan::Files;
use crate::support::failure::{Usage, refuse};
use crate::support::input;
use crate::support::output::{self, Destination};

/// Several times the report of the longest run on the most cores.
const MAX_BYTES: u64 = 512 << 20;

/// A result in its three forms.
pub trait Document: Serialize {
    /// For a terminal of so many `columns`.
    fn text(&self, columns: Option<usize>) -> String;
    fn page(&self) -> Result<String>;
}

impl Document for Report {
    fn text(&self, columns: Option<usize>) -> String {
        summary_within(self, columns)
    }

    fn page(&self) -> Result<String> {
        html::page(self)
    }
}

impl Document for rfc9411::Results {
    fn text(&self, columns: Option<usize>) -> String {
        rfc9411::text(self, columns)
    }

    fn page(&self) -> Result<String> {
        rfc9411::page(self)
    }
}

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

    /// Whether [`save`](Self::save) has anywhere to write.
    pub fn has_file(&self) -> bool {
        [&self.json, &self.html].into_iter().flatten().any(Destination::is_file)
    }

    /// Each form is tried even if an earlier one could not be written.
    fn write(&self, report: &impl Document, wanted: fn(&Destination) -> bool) -> Result<()> {
        let [json, html] =
            [&self.json, &self.html].map(|place| place.as_ref().filter(|own| wanted(own)));
        let json = json.map_or(Ok(()), |json| json.write_json(report));
        json.and(html.map_or(Ok(()), |html| html.write(report.page()?.as_bytes())))
    }

    /// Writes a report that is not yet whole, to those that a later one can replace.
    pub fn save(&self, report: &impl Document) -> Result<()> {
        self.write(report, Destination::is_file)
    }

    pub fn publish(&self, report: &impl Document) -> Result<()> {
        let is_taken = [&self.json, &self.html].contains(&&Some(Destination::Stdout));
        let printed = output::tell(&report.text(output::columns(is_taken)), is_taken);
        self.write(report, |_| true).and(printed)
    }

    pub fn publish_comparison(&self, comparison: &Comparison) -> Result<()> {
        let printed = output::tell(&comparison.text(), self.html == Some(Destination::Stdout));
        let html =
            self.html.as_ref().map_or(Ok(()), |html| html.write(comparison.page().as_bytes()));
        html.and(printed)
    }
}

/// Which command has written a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Run,
    Rfc9411,
    Analyze,
    Sim,
}

/// A file that `--json` wrote, of a schema that is known.
#[derive(Debug)]
pub struct Stored {
    pub name: String,
    pub origin: Origin,
    text: String,
}

impl Stored {
    /// The file's reports. It may have several in a row, or in an array as `jq -s` makes.
    pub fn read(path: &Path) -> Result<Vec<Self>, Usage> {
        let (name, text) =
            (path.display().to_string(), input::text("the report", path, MAX_BYTES)?);
        let mut parts = Vec::new();
        for value in serde_json::Deserializer::from_str(&text).into_iter::<&RawValue>() {
            let value = value.map_err(|error| unreadable(&name, &text, &error))?;
            parts.extend(serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]));
        }
        match parts[..] {
            [] => refuse!("{name} is empty; give a file that --json wrote"),
            [only] => Ok(vec![Self::new(name, only.get())?]),
            _ => (1..)
                .zip(parts)
                .map(|(at, part)| Self::new(format!("{name} (report {at})"), part.get()))
                .collect(),
        }
    }

    fn new(name: String, text: &str) -> Result<Self, Usage> {
        #[derive(serde::Deserialize)]
        struct Marks {
            schema: u64,
            role: Option<String>,
            flows: Option<IgnoredAny>,
            experiment: Option<IgnoredAny>,
        }
        let stored = Self { name, origin: Origin::Run, text: text.into() };
        let origin = match stored.parse()? {
            Marks { schema, .. } if schema != u64::from(SCHEMA) => {
                refuse!(
                    "{} has schema {schema}, and this maar reads {SCHEMA}; use a newer maar",
                    stored.name
                )
            }
            Marks { role: Some(role), .. } if role == rfc9411::ROLE => Origin::Rfc9411,
            Marks { role: None, flows: Some(_), .. } => Origin::Analyze,
            Marks { role: None, experiment: Some(_), .. } => Origin::Sim,
            _ => Origin::Run,
        };
        Ok(Self { origin, ..stored })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Usage> {
        serde_json::from_str(&self.text).map_err(|error| unreadable(&self.name, &self.text, &error))
    }
}

fn unreadable(name: &str, text: &str, error: &serde_json::Error) -> Usage {
    let problem = if error.is_eof() && text.contains('{') {
        "is cut short"
    } else {
        "is not a report of maar's"
    };
    Usage(format!("{name} {problem} ({error}); give a file that --json wrote"))
}
