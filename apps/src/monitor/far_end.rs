//! The server of a test that runs both ends. It is sampled whenever the generator is.

use std::time::{Duration, Instant};

use anyhow::Result;
use jiff::Timestamp;

use super::advice::{self, Advisor};
use super::fleet::Fleet;
use super::sample::free_buffers;
use super::sampler::Sampler;
use super::{NOTICE, Record, RunInfo, Sample};
use crate::report::{Point, Report, Role};
use crate::support::output::note;

/// How long the generator's last packets may take to arrive. A proxy keeps its connections open,
/// so the wait may be for nothing.
const SETTLING: Duration = Duration::from_millis(100);

pub struct FarEnd<'a> {
    fleet: &'a Fleet,
    info: &'a RunInfo,
    sampler: Sampler,
    advisor: Advisor,
    record: Record,
    started_at: Timestamp,
}

impl<'a> FarEnd<'a> {
    /// For one run, of applications that have counted nothing but what came before it.
    pub fn new(fleet: &'a Fleet, info: &'a RunInfo) -> Self {
        Self {
            fleet,
            info,
            sampler: Sampler::new(),
            advisor: Advisor::default(),
            record: Record::new(Role::Serve, Sample::default()),
            started_at: Timestamp::now(),
        }
    }

    /// Says where it runs, and what about that will cost speed.
    pub fn introduce(&self) -> Result<()> {
        let devices = self.fleet.stats()?;
        note(format_args!("the server has core {}", advice::cores(&devices)));
        advice::on_placement(&devices);
        Ok(())
    }

    pub(super) fn is_announcing(&self) -> Result<bool> {
        self.fleet.any(|core| core.is_announcing())
    }

    pub(super) fn start(&mut self, at: Instant) -> Result<()> {
        let mut first = Sample::at(self.sampler.uptime_at(at));
        first.devices = self.fleet.stats()?;
        first.free_buffers = free_buffers(&first.devices);
        self.record = Record::new(Role::Serve, first);
        self.started_at = Timestamp::now() + (at - Instant::now());
        self.fleet.each(move |core| core.start(at)).map(drop)
    }

    /// What has happened since the last sample, and any new problems.
    pub(super) fn sample(&mut self) -> Result<(Point, Vec<String>)> {
        let sample = self.sampler.take(self.fleet, |recent| self.record.gather(recent))?;
        let problems = self.advisor.new_problems(Role::Serve, &self.record.last, &sample);
        let problems = problems.iter().map(|problem| format!("at the server, {problem}")).collect();
        Ok((self.record.add(sample, self.info), problems))
    }

    /// Once the generator is done, waits for the connections that it has closed to end here too.
    pub(super) fn settle(&self) -> Result<()> {
        let deadline = Instant::now() + SETTLING;
        while Instant::now() < deadline && self.fleet.any(|core| core.has_connections())? {
            std::thread::sleep(NOTICE);
        }
        Ok(())
    }

    /// If a core has failed, the report ends at the last sample.
    pub(super) fn finish(mut self) -> Report {
        let parts = self.fleet.each(|core| core.take_breakdown()).ok();
        Report { started_at: self.started_at, ..self.record.finish(self.info, parts) }
    }
}
