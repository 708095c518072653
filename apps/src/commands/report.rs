//! `maar report`.

use std::path::PathBuf;

use anyhow::Result;

use crate::plan::{Files, Threshold};
use crate::report::{Comparison, Outputs, merge, read, verdict};
use crate::support::failure::{Usage, refuse};
use crate::support::output::warn;

pub fn run(paths: &[PathBuf], thresholds: &[Threshold], files: &Files) -> Result<()> {
    let runs = paths.iter().map(|path| Ok((path.display().to_string(), read(path)?)));
    let (mut report, warnings) = merge(runs.collect::<Result<_, Usage>>()?)?;
    let outputs = Outputs::new(files)?;
    warnings.iter().for_each(|warning| warn(format_args!("{warning}")));
    if thresholds.is_empty() {
        return outputs.publish(&report);
    }
    report.judge(thresholds);
    outputs.publish(&report)?;
    verdict(&report)
}

pub fn compare(paths: &[PathBuf], files: &Files) -> Result<()> {
    let [first, second] = paths else {
        refuse!("--compare takes two reports, not {}; merge each run's shards first", paths.len());
    };
    let named = |path: &PathBuf| read(path).map(|report| (path.display().to_string(), report));
    let comparison = Comparison::of([named(first)?, named(second)?]);
    Outputs::new(files)?.publish_comparison(&comparison)
}
