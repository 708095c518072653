//! Generators on their devices, and perhaps their server, for one run after another.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use maar_engine::runtime::Runtime;

use super::own_server::OwnServer;
use crate::generator::{Carrier, Generator, Protocol};
use crate::monitor::fleet::{Fleet, Seat};
use crate::monitor::{Course, Monitor};
use crate::plan::{Load, Test};
use crate::report::Report;

pub struct Rig<'a, P: Protocol, T: Carrier> {
    pub fleet: Fleet<Generator<P, T>>,
    pub server: Option<OwnServer>,
    pub monitor: &'a mut Monitor,
    /// What the next run is.
    course: Course,
}

impl<'a, P: Protocol, T: Carrier> Rig<'a, P, T> {
    /// Opens the test's devices, ready for its load, and says what runs where.
    pub fn launch(
        runtime: &Runtime,
        test: &Test,
        monitor: &'a mut Monitor,
        headline: &str,
    ) -> Result<Self> {
        let load = test.load.clone();
        let serve = |serving| OwnServer::launch(runtime, serving, test.reports_server);
        // An end that takes any free core must not take one that the other has named.
        let named = test.server.as_ref().filter(|server| !server.ports[0].cores.is_empty());
        let early = named.map(serve).transpose()?;
        let fleet = Fleet::launch(runtime, &test.ports, move |seat: Seat<'_>| {
            Generator::new(&load.for_device(seat.config, seat.devices), seat.shard, seat.shards)
        })?;
        let server = early.map(Ok).or_else(|| test.server.as_ref().map(serve)).transpose()?;
        monitor.advisor.next_hops = test.next_hops.clone();
        monitor.introduce(headline, runtime, &fleet)?;
        server.iter().filter_map(OwnServer::far_end).try_for_each(|far| far.introduce())?;
        Ok(Self { fleet, server, monitor, course: Course::of(&test.load) })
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
        self.course.start_at = start_at;
        let far_end = self.server.as_ref().and_then(OwnServer::far_end);
        self.monitor.watch_both(&self.fleet, &self.course, far_end)
    }

    /// Makes it ready for another run, on new connections.
    pub fn replan(&mut self, load: &Load) -> Result<()> {
        // Connections that were aborted at the end have one more callback each.
        while self.fleet.each(|_, cx| cx.next_conn(None).is_some())?.contains(&true) {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.server.iter().try_for_each(OwnServer::renew)?;
        self.course = Course::of(load);
        self.fleet.hand_out(|config, devices| load.for_device(config, devices), Generator::replan)
    }
}
