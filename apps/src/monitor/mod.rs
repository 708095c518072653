//! The control thread's part of a run: it starts and stops the shards, and samples them each second.

mod advice;
mod far_end;
pub mod fleet;
mod interval;
mod limit;
mod live;
mod metrics;
mod record;
mod remote;
mod run_info;
mod sample;
mod sampler;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use advice::Advisor;
pub use advice::is_hopeless;
use anyhow::Result;
pub use far_end::FarEnd;
use fleet::Fleet;
pub use interval::{Ends, Interval, Trace};
use jiff::Timestamp;
use live::Live;
use maar_engine::runtime::{Idle, Runtime};
use metrics::Metrics;
pub use record::Record;
pub use remote::Core;
pub use run_info::RunInfo;
pub use sample::Sample;
use sampler::Sampler;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::plan::Reporting;
use crate::report::{Document, Outputs, Report, Role};
use crate::stats::Latencies;
use crate::support::output::{note, warn};

/// How often the control thread wakes. It may have to take a shard's core to do so.
const WAKE: Duration = Duration::from_millis(50);
const SECOND: Duration = Duration::from_secs(1);
/// The shards are told of their start this far ahead, so that all begin together.
const NOTICE: Duration = Duration::from_millis(5);

pub struct Monitor {
    role: Role,
    quiet: bool,
    hugepages: bool,
    idle_sleep: bool,
    interrupted: Arc<AtomicBool>,
    metrics: Option<Metrics>,
    sampler: Sampler,
    discarded: Latencies,
    pub advisor: Advisor,
    /// The end of the latest run.
    last: Sample,
    /// The end of its warm-up.
    started_at: Timestamp,
    /// What ended it, if a shard failed. The report still comes first.
    failure: Option<anyhow::Error>,
}

impl Monitor {
    /// Takes over the signals, so that they end the run with a report.
    pub fn new(role: Role, reporting: &Reporting) -> Result<Self> {
        let metrics = reporting.metrics.map(Metrics::serve).transpose()?;
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        Ok(Self {
            role,
            quiet: reporting.is_quiet,
            hugepages: false,
            idle_sleep: false,
            interrupted,
            metrics,
            sampler: Sampler::new(),
            discarded: Latencies::default(),
            advisor: Advisor::default(),
            last: Sample::default(),
            started_at: Timestamp::now(),
            failure: None,
        })
    }

    pub fn introduce(&mut self, headline: &str, runtime: &Runtime, fleet: &Fleet) -> Result<()> {
        self.last = Sample::default();
        self.hugepages = runtime.without_hugepages().is_none();
        self.idle_sleep = runtime.idle() == Idle::Sleep;
        advice::introduce(headline, runtime, &fleet.stats()?);
        if let Some(metrics) = &self.metrics {
            note(format_args!("metrics are at http://{}/metrics", metrics.address));
        }
        Ok(())
    }

    /// The counts of one end, for a run that keeps no histograms.
    pub fn glance(&mut self, fleet: &Fleet) -> Result<Sample> {
        let discarded = &mut self.discarded;
        self.sampler.take(fleet, |recent| discarded.gather(recent, &mut Default::default()))
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    pub fn has_ended_early(&self) -> bool {
        self.is_interrupted() || self.failure.is_some()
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

    /// The likeliest reason why nothing worked.
    pub fn diagnosis(&self) -> String {
        self.advisor.diagnosis(&self.last)
    }

    /// Runs the applications to their end.
    pub fn watch(&mut self, fleet: &Fleet, info: &RunInfo) -> Report {
        self.watch_both(fleet, info, None)
    }

    /// The same for generators, with their server if it is to be in the report.
    pub fn watch_both(
        &mut self,
        fleet: &Fleet,
        info: &RunInfo,
        mut far_end: Option<FarEnd<'_>>,
    ) -> Report {
        let mut record = Record::new(self.role, Sample::default());
        let parts = self
            .follow(fleet, info, &mut record, far_end.as_mut())
            .and_then(|()| fleet.each(|core| core.take_breakdown()));
        let parts = parts.map_err(|error| self.fail(error)).ok();
        let mut report = self.stamped(record.finish(info, parts));
        report.failure = self.failure();
        report.limit.take_if(|_| self.failure.is_some());
        if let Some(server) = far_end.map(FarEnd::finish) {
            limit::blame_server(&mut report.limit, &server);
            let server =
                Report { hugepages: self.hugepages, idle_sleep: self.idle_sleep, ..server };
            report.set_server(server, info.is_http);
        }
        self.last = record.last;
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
    fn stamped(&self, report: Report) -> Report {
        Report {
            interrupted: self.role == Role::Load && self.is_interrupted(),
            hugepages: self.hugepages,
            idle_sleep: self.idle_sleep,
            started_at: self.started_at,
            ..report
        }
    }

    /// Waits until shortly before `start_at`, and returns when the run is to start.
    fn await_start(&self, start_at: Option<Timestamp>) -> Instant {
        let Some(at) = start_at else { return Instant::now() + NOTICE };
        let left = || Duration::try_from(at.duration_since(Timestamp::now())).unwrap_or_default();
        if left().is_zero() {
            let late = at.duration_until(Timestamp::now()).as_secs_f64();
            warn(format_args!(
                "the devices were ready {late:.2} s after --start-at; allow more time"
            ));
        } else {
            note(format_args!("waiting {:.1} s, until {at}", left().as_secs_f64()));
        }
        while left() > 2 * WAKE {
            if self.is_interrupted() {
                return Instant::now();
            }
            std::thread::sleep(WAKE);
        }
        Instant::now() + left()
    }

    fn follow(
        &mut self,
        fleet: &Fleet,
        info: &RunInfo,
        record: &mut Record,
        mut far_end: Option<&mut FarEnd<'_>>,
    ) -> Result<()> {
        let mut first = std::mem::take(&mut self.last).without_requests();
        first.free_buffers = sample::free_buffers(&fleet.stats()?);
        // Until a neighbour has heard of an address, its answers may go to an earlier run's device.
        let announced =
            Instant::now() + if self.role == Role::Load { SECOND } else { Duration::ZERO };
        while Instant::now() < announced
            && (fleet.any(|core| core.is_announcing())?
                || far_end.as_ref().map_or(Ok(false), |far| far.is_announcing())?)
        {
            std::thread::sleep(NOTICE);
        }
        let start = self.await_start(info.start_at);
        far_end.iter_mut().try_for_each(|far| far.start(start))?;
        fleet.each(move |core| core.start(start))?;
        let measured_from = start + info.warmup;
        self.started_at = Timestamp::now() + (measured_from - Instant::now());
        first.uptime = self.sampler.uptime_at(start);
        *record = Record::new(self.role, first);
        let live = Live::new(self.quiet, info);
        // A generator ends by itself.
        let mut stop_at =
            info.duration.filter(|_| self.role == Role::Serve).map(|span| start + span);
        let (mut next_sample, mut is_stopping) = (next_second(start, measured_from, start), false);
        loop {
            std::thread::sleep(
                WAKE.min(stop_at.map_or(next_sample, |at| at.min(next_sample)) - Instant::now()),
            );
            let is_hopeless = self.role == Role::Load && advice::is_hopeless(&record.last);
            let is_over = stop_at.take_if(|at| Instant::now() >= *at).is_some();
            if !is_stopping && (self.is_interrupted() || is_over || is_hopeless) {
                is_stopping = true;
                fleet.each(|core| core.stop())?;
            }
            live.advance(start.elapsed(), record.last.total.started);
            let is_done = !fleet.any(|core| !core.is_done())?;
            if !is_done && Instant::now() < next_sample {
                continue;
            }
            let sample = self.sampler.take(fleet, |recent| record.gather(recent))?;
            far_end.iter().filter(|_| is_done).try_for_each(|far| far.settle())?;
            let (served, far_problems) =
                far_end.as_mut().map(|far| far.sample()).transpose()?.unzip();
            let mut problems = self.advisor.new_problems(self.role, &record.last, &sample);
            problems.extend(far_problems.into_iter().flatten());
            if next_sample <= measured_from && !is_done {
                live.warming(start.elapsed(), &record.last, &sample);
                record.warm(sample);
            } else {
                let early = sample.total.warmup_answered - record.last.total.warmup_answered;
                let mut point = record.add(sample, info);
                // Without them, a slow target would seem to dip as the warm-up ends.
                point.completed += early;
                if !is_done {
                    live.second(start.elapsed(), &point, &record.last, served.as_ref());
                }
            }
            problems.iter().for_each(|problem| live.above(|| warn(format_args!("{problem}"))));
            if let Some(metrics) = &self.metrics {
                metrics.update(&self.stamped(record.interim(info)));
            }
            if is_done {
                return Ok(());
            }
            next_sample = next_second(start, measured_from, Instant::now());
        }
    }
}

/// The next whole second after `now`: of the warm-up, or of the measured time.
fn next_second(start: Instant, measured_from: Instant, now: Instant) -> Instant {
    let after = |origin: Instant| origin + SECOND * ((now - origin).as_secs() as u32 + 1);
    if now < measured_from { after(start).min(measured_from) } else { after(measured_from) }
}
