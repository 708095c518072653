//! The benchmark on real devices, and in real time.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use jiff::Timestamp;
use maar_engine::runtime::{EndpointStats, Idle, Runtime};

use super::procedure::Tester;
use super::progress::Progress;
use super::suite::{conduct, facts};
use crate::method::generators::Generators;
use crate::method::own_server::OwnServer;
use crate::method::rig::Rig;
use crate::monitor::{Core, Ends, Interval, Monitor, Trace, is_hopeless};
use crate::plan::{Benchmark, Case, Fact, Load};
use crate::report::rfc9411::Results;
use crate::report::{Role, bit_rate};
use crate::stats::Breakdown;
use crate::support::machine;
use crate::support::output::warn;

const SECOND: Duration = Duration::from_secs(1);
/// How often the control thread wakes. It may have to take a shard's core to do so.
const WAKE: Duration = Duration::from_millis(100);
/// The shards are told of their start this far ahead, so that all begin together.
const NOTICE: Duration = Duration::from_millis(10);
/// How long links and neighbours may keep the init phase going.
const PATIENCE: Duration = Duration::from_secs(10);

struct Wire<'a> {
    rig: Rig<'a>,
    init: Duration,
    next_hops: BTreeSet<IpAddr>,
    diagnosis: String,
}

impl Wire<'_> {
    fn server(&self) -> &OwnServer {
        self.rig.server.as_ref().expect("a benchmark has both ends")
    }

    fn glance(&mut self) -> Result<Ends> {
        let Rig { fleet, server, monitor, .. } = &mut self.rig;
        let server = server.as_ref().expect("a benchmark has both ends");
        Ok([monitor.glance(fleet)?, monitor.glance(&server.fleet)?])
    }

    /// §4.3.4: no session begins before the links are up and the next hops are known.
    fn init(&mut self) -> Result<()> {
        let began = Instant::now();
        while !self.rig.monitor.is_interrupted() {
            let hops = self.next_hops.clone();
            let unknown =
                move |core: &mut dyn Core| hops.iter().filter(|&&hop| !core.resolve(hop)).count();
            let is_silent = self.rig.fleet.each(unknown)?.iter().any(|&hops| hops > 0);
            let is_announcing = self.rig.fleet.any(|core| core.is_announcing())?
                || self.server().fleet.any(|core| core.is_announcing())?;
            let mut ports = self.rig.fleet.stats()?.into_iter().chain(self.server().fleet.stats()?);
            let is_late = began.elapsed() > PATIENCE;
            match ports.find(|port| !port.1.link_up) {
                Some((name, _)) if is_late => {
                    bail!("{name} has no link; check its cable, and the device's port")
                }
                None if is_silent && is_late => {
                    bail!("{}", self.rig.monitor.advisor.silent_neighbour())
                }
                None if !is_silent && !is_announcing && began.elapsed() >= self.init => break,
                _ => std::thread::sleep(WAKE.min(self.init).max(NOTICE)),
            }
        }
        Ok(())
    }

    /// Waits for `time`, and returns whether the run has ended before it. A signal begins to end it.
    fn ends_before(&self, time: Instant, gives_up: bool) -> Result<bool> {
        while Instant::now() < time {
            if gives_up || self.rig.monitor.is_interrupted() {
                self.rig.fleet.each(|core| core.stop())?;
            }
            if !self.rig.fleet.any(|core| !core.is_done())? {
                return Ok(true);
            }
            std::thread::sleep(WAKE.min(time - Instant::now()));
        }
        Ok(false)
    }

    fn trace(&mut self, case: &Case, schedule: &Load, progress: &Progress) -> Result<Trace> {
        self.rig.server.iter_mut().for_each(|server| server.site = case.site.clone());
        self.rig.replan(schedule)?;
        self.init()?;
        let first = self.glance()?;
        let start = Instant::now() + NOTICE;
        self.rig.fleet.each(move |core| core.start(start))?;

        let sustain = schedule.sustain.clone().unwrap_or_default();
        let seconds = |from: Duration| (1..).map(move |second| from + SECOND * second);
        let ramp_up = seconds(Duration::ZERO).take_while(|&mark| mark + SECOND / 2 < sustain.start);
        let (mut trace, mut last, mut sustain_began) = (Trace::default(), first.clone(), None);
        for mark in ramp_up.chain(Trace::marks(&sustain)).chain(seconds(sustain.end)) {
            let has_ended = self.ends_before(start + mark, is_hopeless(&last[0]))?;
            let now = self.glance()?;
            let interval = Interval::between(&last, &now);
            progress.show(mark, &interval);
            for (role, before, now) in
                [(Role::Load, &last[0], &now[0]), (Role::Serve, &last[1], &now[1])]
            {
                for problem in self.rig.monitor.advisor.new_problems(role, before, now) {
                    progress.above(|| warn(format_args!("{problem}")));
                }
            }
            if mark > sustain.start && mark <= sustain.end {
                trace.sustain = Interval::between(sustain_began.get_or_insert(last), &now);
                trace.parts.push(interval);
            } else if mark == sustain.start {
                trace.ramp_up = interval;
            }
            last = now;
            if has_ended {
                break;
            }
        }
        let mut all = Breakdown::default();
        self.rig
            .fleet
            .each(|core| core.take_breakdown())?
            .into_iter()
            .for_each(|part| all.absorb(part));
        self.diagnosis = self.rig.monitor.advisor.diagnosis(&last[0]);
        let (whole, tls) = (Interval::between(&first, &last), last[0].total.tls.clone());
        Ok(Trace { whole, tls, sustained: all.sustained, ..trace })
    }
}

impl Tester for Wire<'_> {
    fn run(&mut self, case: &Case, schedule: &Load, progress: &Progress) -> Option<Trace> {
        let trace =
            self.trace(case, schedule, progress).map_err(|error| self.rig.monitor.fail(error));
        trace.ok().filter(|_| !self.rig.monitor.is_interrupted())
    }

    fn rest(&mut self, time: Duration) {
        let until = Instant::now() + time;
        while Instant::now() < until && !self.rig.monitor.is_interrupted() {
            std::thread::sleep(WAKE);
        }
    }

    fn diagnosis(&self) -> String {
        self.diagnosis.clone()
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
    let generators = Generators::for_benchmark(&plan.test.load);
    let rig = Rig::launch(generators, runtime, &plan.test, monitor, headline)?;
    let (init, next_hops) = (plan.method.phases.init, plan.test.next_hops.clone());
    let mut wire = Wire { rig, init, next_hops, diagnosis: String::new() };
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
    (results.interrupted, results.failure) = (monitor.is_interrupted(), monitor.failure());
    Ok(results)
}
