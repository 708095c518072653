//! Generators on their devices, and perhaps their server, for one run after another.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use maar_engine::runtime::Runtime;

use super::generators::Generators;
use super::own_server::OwnServer;
use crate::monitor::fleet::Fleet;
use crate::monitor::{Core, Monitor, RunInfo};
use crate::plan::{Load, Test};
use crate::report::Report;

pub struct Rig<'a> {
    pub fleet: Fleet,
    pub server: Option<OwnServer>,
    pub monitor: &'a mut Monitor,
    /// What the next run is.
    info: RunInfo,
    replan: fn(&mut dyn Core, &Load),
}

impl<'a> Rig<'a> {
    /// Opens the test's devices, ready for its load, and says what runs where.
    pub fn launch(
        generators: Generators,
        runtime: &Runtime,
        test: &Test,
        monitor: &'a mut Monitor,
        headline: &str,
    ) -> Result<Self> {
        let serve = |serving| OwnServer::launch(runtime, serving, test.reports_server);
        // An end that takes any free core must not take one that the other has named.
        let named = test.server.as_ref().filter(|server| !server.ports[0].cores.is_empty());
        let early = named.map(serve).transpose()?;
        let fleet = (generators.launch)(runtime, test)?;
        let server = early.map(Ok).or_else(|| test.server.as_ref().map(serve)).transpose()?;
        monitor.advisor.next_hops = test.next_hops.clone();
        monitor.introduce(headline, runtime, &fleet)?;
        server.iter().filter_map(OwnServer::far_end).try_for_each(|far| far.introduce())?;
        Ok(Self {
            fleet,
            server,
            monitor,
            info: RunInfo::of(&test.load),
            replan: generators.replan,
        })
    }

    /// Closes the devices. A failure stays with the monitor.
    pub fn close(self) {
        // If the server has panicked, that is the cause of whatever else went wrong.
        if let Some(Err(error)) = self.server.as_ref().map(OwnServer::hang_up) {
            self.monitor.blame(error);
        }
        self.monitor.stop(self.fleet);
        if let Some(server) = self.server {
            self.monitor.stop(server.fleet);
        }
    }

    pub fn run(&mut self, start_at: Option<Timestamp>) -> Report {
        self.info.start_at = start_at;
        let far_end = self.server.as_ref().and_then(OwnServer::far_end);
        self.monitor.watch_both(&self.fleet, &self.info, far_end)
    }

    /// Makes it ready for another run, on new connections.
    pub fn replan(&mut self, load: &Load) -> Result<()> {
        // Connections that were aborted at the end have one more callback each.
        while self.fleet.any(|core| core.has_connections())? {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.server.iter().try_for_each(OwnServer::renew)?;
        self.info = RunInfo::of(load);
        self.fleet.hand_out(|config, devices| load.for_device(config, devices), self.replan)
    }
}
