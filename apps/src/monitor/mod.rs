//! The control thread's part of a run: it starts and stops the shards, and samples them each second.

mod advice;
mod control;
pub mod fleet;
mod interval;
mod limit;
mod live;
mod metrics;
mod own_faults;
mod record;
mod remote;
mod reporter;
mod run_info;
mod sample;
mod sampler;
#[cfg(test)]
mod tests;
mod tracer;
mod watcher;

pub use advice::is_hopeless;
use anyhow::Result;
use control::Control;
pub use control::{Timing, pause_until};
use fleet::Fleet;
pub use interval::{Interval, Trace};
use jiff::Timestamp;
use maar_engine::runtime::{Idle, Runtime};
use metrics::Metrics;
pub use own_faults::rejected_certificate;
pub use record::Record;
pub use remote::Core;
use reporter::Reporter;
pub use run_info::RunInfo;
pub use sample::Sample;
pub use tracer::{Display, Tracer};
pub use watcher::{Ends, Samples, Watcher};

use crate::plan::Reporting;
use crate::report::{Document, Outputs, Report, Role};
use crate::support::console::note;
use crate::support::signals;

pub struct Monitor {
    pub control: Control,
    quiet: bool,
    hugepages: bool,
    idle_sleep: bool,
    metrics: Option<Metrics>,
    /// What ended the latest run, if a shard failed. The report still comes first.
    failure: Option<anyhow::Error>,
}

impl Monitor {
    /// Takes over the signals, so that they end the run with a report.
    pub fn new(role: Role, reporting: &Reporting) -> Result<Self> {
        let metrics = reporting.metrics.map(Metrics::serve).transpose()?;
        signals::take_over()?;
        Ok(Self {
            control: Control::new(role),
            quiet: reporting.is_quiet,
            hugepages: false,
            idle_sleep: false,
            metrics,
            failure: None,
        })
    }

    /// Says what runs where, and what about that will cost speed.
    pub fn introduce(&mut self, headline: &str, runtime: &Runtime, ends: Ends<'_>) -> Result<()> {
        self.control.last = Samples::default();
        self.hugepages = runtime.without_hugepages().is_none();
        self.idle_sleep = runtime.idle() == Idle::Sleep;
        advice::introduce(headline, runtime, &ends.near.stats()?);
        if let Some(metrics) = &self.metrics {
            note(format_args!("metrics are at http://{}/metrics", metrics.address));
        }
        if let Some(server) = ends.far {
            advice::introduce_server(&server.stats()?);
        }
        Ok(())
    }

    pub fn has_ended_early(&self) -> bool {
        signals::has_come() || self.failure.is_some()
    }

    /// Ends the run with `error`, unless it has failed already.
    pub fn fail(&mut self, error: anyhow::Error) {
        self.failure.get_or_insert(error);
    }

    /// The same for what has caused any earlier failure.
    pub fn blame(&mut self, error: anyhow::Error) {
        self.failure = Some(error);
    }

    pub fn failure(&self) -> Option<String> {
        self.failure.as_ref().map(ToString::to_string)
    }

    /// The likeliest reason why nothing worked in the latest run.
    pub fn diagnosis(&self) -> String {
        self.control.advisor.diagnosis(&self.control.last[0])
    }

    /// Runs the applications to their end, and reports on them. `far` is about the far end, if there is one.
    pub fn watch(
        &mut self,
        ends: Ends<'_>,
        info: &RunInfo,
        far: Option<&RunInfo>,
        start_at: Option<Timestamp>,
    ) -> Report {
        let role = self.control.role;
        // A generator ends by itself.
        let stop_after = if role == Role::Serve { info.duration } else { None };
        let mut reporter = Reporter::new(role, info, far, self.quiet, self.metrics.as_ref());
        let outcome = self.control.run(ends, Timing { start_at, stop_after }, &mut reporter);
        let (mut record, far) = (reporter.record, reporter.far.map(|(record, _)| record).zip(far));
        let parts = outcome.and_then(|()| ends.near.each(|core| core.take_breakdown()));
        let parts = parts.map_err(|error| self.fail(error)).ok();
        let mut report = self.stamped(record.finish(info, parts), info);
        report.interrupted = role == Role::Load && signals::has_come();
        report.failure = self.failure();
        report.limit.take_if(|_| self.failure.is_some());
        if let Some(((mut record, far), server)) = far.zip(ends.far) {
            // If a core has failed, the report ends at the last sample.
            let parts = server.each(|core| core.take_breakdown()).ok();
            let server = self.stamped(record.finish(far, parts), far);
            limit::blame_server(&mut report.limit, &server);
            report.set_server(server, info.is_http);
        }
        report
    }

    /// Stops the devices. A failure waits until the report is published.
    pub fn stop(&mut self, fleet: Fleet) {
        fleet.stop().unwrap_or_else(|error| self.fail(error));
    }

    /// Publishes the report whatever else has gone wrong.
    pub fn conclude(&mut self, report: &impl Document, outputs: &Outputs) -> Result<()> {
        let published = outputs.publish(report);
        self.failure.take().map_or(published, Err)
    }

    /// The report with what only the monitor knows.
    fn stamped(&self, report: Report, info: &RunInfo) -> Report {
        Report {
            hugepages: self.hugepages,
            idle_sleep: self.idle_sleep,
            started_at: self.control.started_at + info.warmup,
            ..report
        }
    }
}
