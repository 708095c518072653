//! A generator's test, from its plan to its report and its exit status.

use anyhow::{Result, bail};
use maar_engine::runtime::Runtime;

use super::generators::Generators;
use super::rig::Rig;
use super::search::find_max;
use crate::monitor::Monitor;
use crate::plan::Test;
use crate::report::{self, Report, Shards};
use crate::support::failure::Missed;

/// Runs the test, and closes its devices again. What goes wrong once it has begun stays with the
/// monitor, so that the report is not lost.
pub fn measure(
    test: &Test,
    runtime: &Runtime,
    monitor: &mut Monitor,
    headline: &str,
) -> Result<Report> {
    let mut rig = Rig::launch(Generators::for_load(&test.load), runtime, test, monitor, headline)?;
    let mut report = if test.finds_max {
        find_max(&mut rig, test)
    } else {
        let mut report = rig.run(test.start_at);
        report.judge(&test.thresholds);
        report
    };
    report.shards =
        test.is_shard.then(|| Shards::one(test.load.slice.index, test.load.slice.count));
    rig.close();
    Ok(report)
}

/// An error if nothing worked, or a goal was missed.
pub fn verdict(test: &Test, report: &Report, monitor: &Monitor) -> Result<()> {
    let was_cut_short = monitor.is_interrupted() && report.requests.failed == 0;
    if report.requests.completed == 0 && !was_cut_short {
        bail!("no request completed: {}", monitor.diagnosis());
    }
    if report
        .search
        .as_ref()
        .is_some_and(|search| search.max_rate.is_none() && !search.steps.is_empty())
    {
        return Err(Missed("no rate that was tried kept the thresholds".into()).into());
    }
    // A step that a signal cut short says nothing.
    if test.finds_max && monitor.is_interrupted() { Ok(()) } else { report::verdict(report) }
}
