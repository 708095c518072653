//! A generator's test, from its plan to its report and its exit status.

use anyhow::{Result, bail};
use maar_engine::runtime::Runtime;

use super::rig::Rig;
use super::search::find_max;
use crate::generator::{Carrier, Protocol};
use crate::monitor::Monitor;
use crate::plan::{Request, Test};
use crate::protocol::{Plain, http1, http2, raw, tls};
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
    // The protocol and its transport are chosen here, once, and cost nothing for each request.
    let measure = match &test.load.mix[0].request {
        Request::Http(_) if test.load.is_http2() => measure_over::<http2::Client>,
        Request::Http(_) if test.load.varies() => measure_over::<http1::Client<u64>>,
        Request::Http(_) => measure_over::<http1::Client>,
        Request::Raw(_) => measure_over::<raw::Client>,
    };
    measure(test, runtime, monitor, headline)
}

fn measure_over<P: Protocol>(
    test: &Test,
    runtime: &Runtime,
    monitor: &mut Monitor,
    headline: &str,
) -> Result<Report> {
    let measure = if test.load.tls.is_some() {
        measure_with::<P, tls::Layer>
    } else {
        measure_with::<P, Plain>
    };
    measure(test, runtime, monitor, headline)
}

fn measure_with<P: Protocol, T: Carrier>(
    test: &Test,
    runtime: &Runtime,
    monitor: &mut Monitor,
    headline: &str,
) -> Result<Report> {
    let mut rig = Rig::<P, T>::launch(runtime, test, monitor, headline)?;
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
