//! The benchmark on real devices, and in real time.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use jiff::Timestamp;
use maar_engine::runtime::{EndpointStats, Idle, Runtime};

use super::procedure::Tester;
use super::progress::Progress;
use super::suite::{conduct, facts};
use crate::method::generators::Generators;
use crate::method::own_server::OwnServer;
use crate::method::ready::await_target;
use crate::method::rig::Rig;
use crate::monitor::{Monitor, Trace, Tracer, pause_until};
use crate::plan::{Benchmark, Case, Fact, Load};
use crate::report::bit_rate;
use crate::report::rfc9411::Results;
use crate::support::{machine, signals};

/// How long a silent next hop may keep the init phase going.
const PATIENCE: Duration = Duration::from_secs(10);

struct Wire<'a> {
    rig: Rig<'a>,
    init: Duration,
}

impl Wire<'_> {
    fn server(&self) -> &OwnServer {
        self.rig.server.as_ref().expect("a benchmark has both ends")
    }

    /// §4.3.4: no session begins before the links are up and the next hops are known.
    fn init(&self) -> Result<()> {
        let end = Instant::now() + self.init;
        self.rig.await_links()?;
        if !self.rig.await_neighbours(PATIENCE)? {
            bail!("{}", self.rig.monitor.control.advisor.silent_neighbour());
        }
        pause_until(end);
        Ok(())
    }

    fn trace(&mut self, case: &Case, schedule: &Load, progress: &Progress) -> Result<Trace> {
        self.rig.server.iter_mut().for_each(|server| server.site = case.site.clone());
        self.rig.replan(schedule)?;
        self.init()?;
        let mut tracer = Tracer::new(schedule.sustain.clone().unwrap_or_default(), progress);
        self.rig.run_for(&mut tracer)?;
        Ok(tracer.finish(self.rig.fleet.each(|core| core.take_breakdown())?))
    }
}

impl Tester for Wire<'_> {
    fn run(&mut self, case: &Case, schedule: &Load, progress: &Progress) -> Option<Trace> {
        let trace =
            self.trace(case, schedule, progress).map_err(|error| self.rig.monitor.fail(error));
        trace.ok().filter(|_| !signals::has_come())
    }

    fn rest(&mut self, time: Duration) {
        pause_until(Instant::now() + time);
    }

    fn diagnosis(&self) -> String {
        self.rig.monitor.diagnosis()
    }
}

/// §6.1 d, for one end.
fn ports(end: &str, devices: Vec<(String, EndpointStats)>) -> impl Iterator<Item = Fact> {
    devices.into_iter().map(move |(name, EndpointStats { device, cores, .. })| {
        let cores: Vec<_> = cores.iter().map(|core| core.core.to_string()).collect();
        let parts = [
            Some(format!("{name}, DPDK's {}, pinned to core {}", device.driver, cores.join(","))),
            device.speed.map(|speed| bit_rate(speed, 8.0)),
            device.node.map(|node| format!("NUMA node {node}")),
            device.tx_checksum.then(|| "checksums offloaded".into()),
        ];
        (format!("{end} port"), parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    })
}

/// Runs the benchmark, and gives `save` the results after each test. What goes wrong once it has
/// begun stays with the monitor, so that they are not lost.
pub fn benchmark(
    plan: &Benchmark,
    runtime: &Runtime,
    monitor: &mut Monitor,
    headline: &str,
    save: &dyn Fn(&Results),
) -> Result<Results> {
    let generators = Generators::for_any_load();
    let mut rig = Rig::launch(generators, runtime, &plan.test, monitor, headline)?;
    if let Some(patience) = plan.test.wait_ready {
        rig.await_links()?;
        await_target(&mut rig, &plan.test.load, patience)?;
    }
    let mut wire = Wire { rig, init: plan.method.phases.init };
    let memory =
        if runtime.without_hugepages().is_none() { "on hugepages" } else { "without hugepages" };
    let idle = if runtime.idle() == Idle::Sleep { ", with cores that sleep when idle" } else { "" };
    let mut tester =
        vec![("Software".into(), format!("maar {}, {memory}{idle}", env!("CARGO_PKG_VERSION")))];
    tester.extend(machine::facts());
    tester.extend(
        ports("Client", wire.rig.fleet.stats()?)
            .chain(ports("Server", wire.server().fleet.stats()?)),
    );
    let (started_at, began) = (Timestamp::now(), Instant::now());
    let stamped = |mut results: Results| {
        results.setup.tester = facts(&tester);
        Results { started_at, elapsed_s: began.elapsed().as_secs_f64(), ..results }
    };
    let mut results = stamped(conduct(plan, &mut wire, |results| save(&stamped(results))));
    wire.rig.close();
    results.failure.iter().for_each(|failure| monitor.fail(anyhow::Error::msg(failure.clone())));
    (results.interrupted, results.failure) = (signals::has_come(), monitor.failure());
    results.decide();
    Ok(results)
}
