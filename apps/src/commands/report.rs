//! `maar report`.

use std::path::PathBuf;

use anyhow::Result;

use crate::plan::{Files, Threshold};
use crate::report::{Outputs, merge, read, verdict};
use crate::support::failure::Usage;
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
