//! A generator's test, from its plan to its report and its exit status.

use anyhow::{Result, bail};
use maar_engine::runtime::Runtime;

use super::generators::Generators;
use super::ready::await_target;
use super::rig::Rig;
use super::search::find_max;
use crate::monitor::Monitor;
use crate::plan::Test;
use crate::report::{Report, Shards};

/// Runs the test, and closes its devices again. What goes wrong once it has begun stays with the
/// monitor, so that the report is not lost.
pub fn measure(
    test: &Test,
    runtime: &Runtime,
    monitor: &mut Monitor,
    headline: &str,
) -> Result<Report> {
    let mut rig = Rig::launch(Generators::for_load(&test.load), runtime, test, monitor, headline)?;
    rig.await_links()?;
    // A next hop that stays silent fails its requests, and the run says so.
    rig.await_neighbours(test.neighbour_patience())?;
    if let Some(patience) = test.wait_ready {
        await_target(&mut rig, &test.load, patience)?;
    }
    let mut report = if test.finds_max { find_max(&mut rig, test) } else { rig.run(test.start_at) };
    report.shards =
        test.is_shard.then(|| Shards::one(test.load.slice.index, test.load.slice.count));
    report.judge(&test.thresholds);
    rig.close();
    Ok(report)
}

/// An error if nothing worked, or the verdict calls for one.
pub fn exit_status(report: &Report, monitor: &Monitor) -> Result<()> {
    let was_cut_short = report.interrupted && report.requests.failed == 0;
    if report.requests.completed == 0 && !was_cut_short {
        bail!("no request completed: {}", monitor.diagnosis());
    }
    report.enforce_verdict()
}
