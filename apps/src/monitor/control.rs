//! The control loop of every run: it starts the cores, samples them, and stops them.

use std::time::{Duration, Instant};

use anyhow::Result;
use jiff::Timestamp;

use super::Sample;
use super::advice::{self, Advisor};
use super::fleet::Fleet;
use super::sample::free_buffers;
use super::sampler::Sampler;
use super::watcher::{Ends, Samples, Watcher};
use crate::report::Role;
use crate::support::console::{note, warn};
use crate::support::signals;

/// How often the control thread wakes. It may have to take a shard's core to do so.
const WAKE: Duration = Duration::from_millis(50);
/// The shards are told of their start this far ahead, so that all begin together.
const NOTICE: Duration = Duration::from_millis(5);
/// How long the generator's last packets may take to arrive. A proxy keeps its connections open,
/// so the wait may be for nothing.
const SETTLING: Duration = Duration::from_millis(100);

/// When a run starts, and when it is stopped if it does not end by itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    pub start_at: Option<Timestamp>,
    pub stop_after: Option<Duration>,
}

pub struct Control {
    pub role: Role,
    sampler: Sampler,
    pub advisor: Advisor,
    /// The start of the latest run, and its last samples.
    pub started_at: Timestamp,
    pub last: Samples,
}

/// Sleeps until `time`, or until a signal.
pub fn pause_until(time: Instant) {
    while Instant::now() < time && !signals::has_come() {
        std::thread::sleep(WAKE.min(time - Instant::now()));
    }
}

/// Waits until shortly before `start_at`, and returns when the run is to start.
fn await_start(start_at: Option<Timestamp>) -> Instant {
    let Some(at) = start_at else { return Instant::now() + NOTICE };
    let left = || Duration::try_from(at.duration_since(Timestamp::now())).unwrap_or_default();
    if left().is_zero() {
        let late = at.duration_until(Timestamp::now()).as_secs_f64();
        warn(format_args!("the devices were ready {late:.2} s after --start-at; allow more time"));
    } else {
        note(format_args!("waiting {:.1} s, until {at}", left().as_secs_f64()));
    }
    while left() > 2 * WAKE {
        if signals::has_come() {
            return Instant::now();
        }
        std::thread::sleep(WAKE);
    }
    Instant::now() + left()
}

/// Waits for the connections that the generator has closed to end at the server too.
fn settle(server: &Fleet) -> Result<()> {
    let deadline = Instant::now() + SETTLING;
    while Instant::now() < deadline && server.any(|core| core.has_connections())? {
        std::thread::sleep(NOTICE);
    }
    Ok(())
}

impl Control {
    pub fn new(role: Role) -> Self {
        Self {
            role,
            sampler: Sampler::new(),
            advisor: Advisor::default(),
            started_at: Timestamp::now(),
            last: Samples::default(),
        }
    }

    /// Takes one run from its start to its end. It is an error if a core fails.
    pub fn run(&mut self, ends: Ends<'_>, timing: Timing, watcher: &mut dyn Watcher) -> Result<()> {
        let start = self.start(ends, timing.start_at)?;
        watcher.begin(&self.last);
        let mut stop_at = timing.stop_after.map(|span| start + span);
        let (mut mark, mut is_stopping) = (watcher.next_mark(Duration::ZERO), false);
        loop {
            let due = stop_at.map_or(start + mark, |at| at.min(start + mark));
            std::thread::sleep(WAKE.min(due - Instant::now()));
            let is_hopeless = self.role == Role::Load && advice::is_hopeless(&self.last[0]);
            let is_over = stop_at.take_if(|at| Instant::now() >= *at).is_some();
            if !is_stopping && (signals::has_come() || is_over || is_hopeless) {
                is_stopping = true;
                ends.near.each(|core| core.stop())?;
            }
            watcher.tick(start.elapsed());
            let is_done = !ends.near.any(|core| !core.is_done())?;
            if !is_done && start.elapsed() < mark {
                continue;
            }
            let now = self.sample(ends, is_done, watcher)?;
            watcher.sample(mark, &now, is_done);
            for problem in self.advisor.new_problems(self.role, &self.last, &now) {
                watcher.warn(&problem);
            }
            self.last = now;
            if is_done {
                return Ok(());
            }
            mark = watcher.next_mark(start.elapsed());
        }
    }

    /// Starts the cores, and leaves the counters from before in `last`.
    fn start(&mut self, ends: Ends<'_>, start_at: Option<Timestamp>) -> Result<Instant> {
        // The first run's counters are from the launch, and a later one's from the end of the last.
        let mut near = std::mem::take(&mut self.last[0]).without_requests();
        near.free_buffers = free_buffers(&ends.near.stats()?);
        let start = await_start(start_at);
        near.uptime = self.sampler.uptime_at(start);
        let mut far = Sample::at(near.uptime);
        if let Some(server) = ends.far {
            far.devices = server.stats()?;
            far.free_buffers = free_buffers(&far.devices);
            server.each(move |core| core.start(start))?;
        }
        ends.near.each(move |core| core.start(start))?;
        self.started_at = Timestamp::now() + (start - Instant::now());
        self.last = [near, far];
        Ok(start)
    }

    fn sample(&self, ends: Ends<'_>, is_done: bool, watcher: &mut dyn Watcher) -> Result<Samples> {
        let near = self.sampler.take(ends.near, |recent| watcher.gather(self.role, recent))?;
        let Some(server) = ends.far else { return Ok([near, Sample::default()]) };
        if is_done {
            settle(server)?;
        }
        Ok([near, self.sampler.take(server, |recent| watcher.gather(Role::Serve, recent))?])
    }
}
