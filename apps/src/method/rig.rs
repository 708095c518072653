//! Generators on their devices, and perhaps their server, for one run after another.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use jiff::Timestamp;
use maar_engine::runtime::Runtime;

use super::generators::Generators;
use super::own_server::OwnServer;
use crate::monitor::fleet::Fleet;
use crate::monitor::{Ends, Monitor, RunInfo, Timing, Watcher};
use crate::plan::{Load, Test};
use crate::report::Report;
use crate::support::signals;

const POLL: Duration = Duration::from_millis(5);
/// How long a link may take to come up. Copper links negotiate for several seconds.
const LINK_PATIENCE: Duration = Duration::from_secs(10);
/// Any further next hops are asked for by their first connection.
const MAX_RESOLVED: usize = 4096;

pub struct Rig<'a> {
    pub fleet: Fleet,
    pub server: Option<OwnServer>,
    pub monitor: &'a mut Monitor,
    test: &'a Test,
    generators: Generators,
    /// What the next run is.
    info: RunInfo,
}

fn ends<'a>(near: &'a Fleet, server: Option<&'a OwnServer>) -> Ends<'a> {
    let reported = server.filter(|server| server.info.is_some());
    Ends { near, far: reported.map(|server| &server.fleet) }
}

/// Has every core ask for those of `hops` that it does not know yet. Returns whether it knows all,
/// and has announced its own addresses.
fn knows_neighbours(fleet: &Fleet, hops: &Arc<[IpAddr]>) -> Result<bool> {
    let hops = hops.clone();
    let each = fleet.each(move |core| {
        let unknown = hops.iter().filter(|&&hop| !core.resolve(hop)).count();
        unknown == 0 && !core.is_announcing()
    })?;
    Ok(!each.contains(&false))
}

impl<'a> Rig<'a> {
    /// Opens the test's devices, ready for its load, and says what runs where.
    pub fn launch(
        generators: Generators,
        runtime: &Runtime,
        test: &'a Test,
        monitor: &'a mut Monitor,
        headline: &str,
    ) -> Result<Self> {
        let serve = |serving| OwnServer::launch(runtime, serving, test.reports_server);
        // An end that takes any free core must not take one that the other has named.
        let named = test.server.as_ref().filter(|server| !server.ports[0].cores.is_empty());
        let early = named.map(serve).transpose()?;
        let fleet = (generators.launch)(runtime, test)?;
        let server = early.map(Ok).or_else(|| test.server.as_ref().map(serve)).transpose()?;
        monitor.control.advisor.next_hops = test.next_hops.clone();
        monitor.introduce(headline, runtime, ends(&fleet, server.as_ref()))?;
        let info = RunInfo::on_port(&test.load, &test.ports[0], test.dpdk.idle);
        Ok(Self { fleet, server, monitor, test, generators, info })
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

    /// Waits until all links are up. It is an error if one stays down.
    pub fn await_links(&self) -> Result<()> {
        let deadline = Instant::now() + LINK_PATIENCE;
        while !signals::has_come() {
            let mut devices = self.fleet.stats()?;
            if let Some(server) = &self.server {
                devices.extend(server.fleet.stats()?);
            }
            match devices.iter().find(|(_, device)| !device.link_up) {
                None => break,
                Some((name, _)) if Instant::now() > deadline => {
                    bail!("{name} has no link; check its cable, and the device's port")
                }
                Some(_) => std::thread::sleep(10 * POLL),
            }
        }
        Ok(())
    }

    /// Resolves both ends' next hops, so that no request's latency includes ARP. Until a neighbour
    /// has heard of our addresses, its answers might also go to an earlier run's device. Returns
    /// false if a next hop is still silent after `patience`.
    pub fn await_neighbours(&self, patience: Duration) -> Result<bool> {
        let deadline = Instant::now() + patience;
        let near = self.test.next_hops.iter().copied().take(MAX_RESOLVED).collect();
        let far_ports = self.test.server.iter().flat_map(|server| &server.ports);
        let far = far_ports.flat_map(|port| [port.config.gateway, port.config.second_gateway]);
        let far = far.flatten().collect();
        loop {
            let is_near_ready = knows_neighbours(&self.fleet, &near)?;
            let server = self.server.as_ref();
            let is_far_ready = server.map_or(Ok(true), |own| knows_neighbours(&own.fleet, &far))?;
            if (is_near_ready && is_far_ready) || signals::has_come() {
                return Ok(true);
            }
            // A server without its gateway can still reply the way that a request has come.
            if Instant::now() > deadline {
                return Ok(is_near_ready);
            }
            std::thread::sleep(POLL);
        }
    }

    /// Runs the load, and reports on it.
    pub fn run(&mut self, start_at: Option<Timestamp>) -> Report {
        let far = self.server.as_ref().and_then(|server| server.info.as_ref());
        self.monitor.watch(ends(&self.fleet, self.server.as_ref()), &self.info, far, start_at)
    }

    /// Runs the load for another `watcher`.
    pub fn run_for(&mut self, watcher: &mut dyn Watcher) -> Result<()> {
        let ends = ends(&self.fleet, self.server.as_ref());
        self.monitor.control.run(ends, Timing::default(), watcher)
    }

    /// Makes it ready for another run, on new connections.
    pub fn replan(&mut self, load: &Load) -> Result<()> {
        self.replan_generators(load)?;
        self.server.iter().try_for_each(OwnServer::renew)
    }

    /// The same, but the server keeps its connections and its counts.
    pub fn replan_generators(&mut self, load: &Load) -> Result<()> {
        // Connections that were aborted at the end have one more callback each.
        while self.fleet.any(|core| core.has_connections())? {
            std::thread::sleep(POLL);
        }
        self.info = RunInfo::on_port(load, &self.test.ports[0], self.test.dpdk.idle);
        let replan = self.generators.replan;
        self.fleet.hand_out(|config, devices| load.for_device(config, devices), replan)
    }
}
