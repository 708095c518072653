//! `maar report`.

use std::path::PathBuf;

use anyhow::Result;

use crate::analyze::Findings;
use crate::plan::{Files, Threshold};
use crate::report::rfc9411::Results;
use crate::report::{Comparison, Origin, Outputs, Report, Sheet, Stored, merge};
use crate::sim;
use crate::support::console::warn;
use crate::support::failure::{Usage, refuse};

/// A report of a run. Others have nothing to merge, or to hold against a threshold.
fn of_run(stored: Stored) -> Result<(String, Report), Usage> {
    let command = match stored.origin {
        Origin::Run => return Ok((stored.name.clone(), stored.parse()?)),
        Origin::Rfc9411 => "rfc9411, which is not merged or judged; give it alone, or",
        Origin::Analyze => "analyze;",
        Origin::Sim => "sim;",
    };
    refuse!(
        "{} is not a report of load, serve or demo, but of {command} set it beside another with --compare",
        stored.name
    )
}

pub fn run(paths: &[PathBuf], thresholds: &[Threshold], files: &Files) -> Result<()> {
    // One file's text at a time, since a run may have hundreds of shards.
    let mut runs = Vec::new();
    for path in paths {
        let all = Stored::read(path)?;
        if let ([_], [only], []) = (paths, &all[..], thresholds)
            && only.origin == Origin::Rfc9411
        {
            let mut results = only.parse::<Results>()?;
            results.decide();
            return Outputs::new(files)?.publish(&results);
        }
        for stored in all {
            runs.push(of_run(stored)?);
        }
    }
    let (mut report, warnings) = merge(runs)?;
    let outputs = Outputs::new(files)?;
    warnings.iter().for_each(|warning| warn(format_args!("{warning}")));
    if thresholds.is_empty() {
        report.decide();
        return outputs.publish(&report);
    }
    report.judge(thresholds);
    outputs.publish(&report)?;
    report.enforce_verdict()
}

fn sheet(stored: &Stored) -> Result<(String, Sheet), Usage> {
    let sheet = match stored.origin {
        Origin::Run => stored.parse::<Report>()?.sheet(),
        Origin::Rfc9411 => stored.parse::<Results>()?.sheet(),
        Origin::Analyze => stored.parse::<Findings>()?.sheet(),
        Origin::Sim => sim::sheet(&stored.parse()?),
    };
    Ok((stored.name.clone(), sheet))
}

pub fn compare(paths: &[PathBuf], files: &Files) -> Result<()> {
    let mut all = Vec::new();
    for path in paths {
        all.extend(Stored::read(path)?);
    }
    let [first, second] = &all[..] else {
        refuse!("--compare takes two reports, not {}; merge each run's shards first", all.len());
    };
    Outputs::new(files)?.publish_comparison(&Comparison::of([sheet(first)?, sheet(second)?]))
}
