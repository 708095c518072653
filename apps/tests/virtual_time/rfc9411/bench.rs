//! The benchmark's tester in virtual time, with a device on its wire.

use std::time::Duration;

use maar::cli::{Command, parse};
use maar::generator::Generator;
use maar::method::rfc9411::{Progress, Tester, conduct};
use maar::monitor::{Sample, Trace, Tracer, Watcher};
use maar::plan::{Benchmark, Case, Load, Port};
use maar::report::rfc9411::Results;
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::Instant;
use maar_engine::runtime::{CoreStats, EndpointStats};
use maar_engine::sim::{Pair, Wire, host};

use crate::Host;

const ENDS: &str =
    "--dev memif:/a --ip 198.18.0.2/24 --server-dev memif:/b --server-ip 198.18.0.1/24";

pub fn plan(line: &str) -> anyhow::Result<Benchmark> {
    let line = format!("maar rfc9411 -q {ENDS} {line}");
    let Command::Rfc9411(args) = parse(line.split_whitespace().map(Into::into).collect())?.command
    else {
        unreachable!()
    };
    args.plan()
}

struct Bench<'a> {
    plan: &'a Benchmark,
    /// Makes the device anew for each step.
    device: &'a dyn Fn() -> Box<Wire<'static>>,
}

fn end<A: Measured>(number: u8, app: A, port: &Port) -> Host<A> {
    host(number, 1, app, |config| *config = port.config.clone())
}

fn sample<A: Measured>(host: &mut Host<A>, now: Instant) -> Sample {
    let (mut sample, mut device, mut core) =
        (Sample::at(now - Instant::ZERO), EndpointStats::default(), CoreStats::default());
    let (app, cx) = host.parts_mut();
    let (tally, elapsed) = app.tally(now);
    sample.add(&tally, elapsed);
    core.counters = cx.counters().clone();
    device.cores.push(core);
    device.link_up = true;
    sample.devices.push((String::new(), device));
    sample
}

impl Bench<'_> {
    fn trace(&self, case: &Case, schedule: &Load, progress: &Progress) -> Trace {
        let test = &self.plan.test;
        let mut client = end(2, <Generator>::new(schedule, 0, 1), &test.ports[0]);
        client.parts_mut().0.start(Instant::ZERO);
        let server = end(1, Server::new(&case.site), &test.server.as_ref().unwrap().ports[0]);
        let (mut pair, mut device) =
            (Pair::new(client, server, &"delay=1ms".parse().unwrap()), (self.device)());
        let mut tracer = Tracer::new(schedule.sustain.clone().unwrap(), progress);
        tracer.begin(&[sample(&mut pair.client, pair.now), sample(&mut pair.server, pair.now)]);
        loop {
            let mark = tracer.next_mark(pair.now - Instant::ZERO);
            let is_done = pair.run_until(Instant::ZERO + mark - pair.now, &mut *device, |pair| {
                pair.client.parts_mut().0.is_done()
            });
            let now = [sample(&mut pair.client, pair.now), sample(&mut pair.server, pair.now)];
            tracer.sample(mark, &now, is_done);
            if is_done {
                return tracer.finish(vec![pair.client.parts_mut().0.take_breakdown()]);
            }
        }
    }
}

impl Tester for Bench<'_> {
    fn run(&mut self, case: &Case, schedule: &Load, progress: &Progress) -> Option<Trace> {
        Some(self.trace(case, schedule, progress))
    }

    fn rest(&mut self, _: Duration) {}

    fn diagnosis(&self) -> String {
        "as planned".into()
    }
}

/// The results of `line` through a device that is 1 ms from each end to the other.
pub fn through(line: &str, device: &dyn Fn() -> Box<Wire<'static>>) -> Results {
    let plan = plan(line).unwrap();
    conduct(&plan, &mut Bench { plan: &plan, device }, |_| {})
}
