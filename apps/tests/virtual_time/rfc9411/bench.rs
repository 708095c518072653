//! The benchmark's tester in virtual time, with a device on its wire.

use std::time::Duration;

use maar::cli::{Command, parse};
use maar::generator::{Generator, Protocol};
use maar::method::rfc9411::{Progress, Tester, conduct};
use maar::monitor::{Ends, Interval, Sample, Trace};
use maar::plan::{Benchmark, Case, Load, Port};
use maar::protocol::{http1, http2, tls};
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
    sample.devices.push((String::new(), device));
    sample
}

impl Bench<'_> {
    fn trace<P: Protocol>(&self, case: &Case, schedule: &Load) -> Trace {
        let test = &self.plan.test;
        let mut client = end(2, Generator::<P, tls::Optional>::new(schedule, 0, 1), &test.ports[0]);
        client.parts_mut().0.start(Instant::ZERO);
        let server = end(1, Server::new(&case.site), &test.server.as_ref().unwrap().ports[0]);
        let (mut pair, mut device) =
            (Pair::new(client, server, &"delay=1ms".parse().unwrap()), (self.device)());
        let marks = Trace::marks(schedule.sustain.as_ref().unwrap());
        let at = |mark: Duration| -> Ends {
            pair.run_until(Instant::ZERO + mark - pair.now, &mut *device, |pair| {
                pair.client.parts_mut().0.is_done()
            });
            [sample(&mut pair.client, pair.now), sample(&mut pair.server, pair.now)]
        };
        let all: Vec<_> = [Duration::ZERO]
            .into_iter()
            .chain(marks)
            .chain([Duration::from_secs(9000)])
            .map(at)
            .collect();
        let [first, sustain @ .., last] = &all[..] else { unreachable!() };
        Trace {
            parts: sustain.windows(2).map(|two| Interval::between(&two[0], &two[1])).collect(),
            sustain: Interval::between(&sustain[0], &sustain[sustain.len() - 1]),
            ramp_up: Interval::between(first, &sustain[0]),
            whole: Interval::between(first, last),
            sustained: pair.client.parts_mut().0.take_breakdown().sustained,
            tls: last[0].total.tls.clone(),
        }
    }
}

impl Tester for Bench<'_> {
    fn run(&mut self, case: &Case, schedule: &Load, _: &Progress) -> Option<Trace> {
        let trace = if schedule.is_http2() {
            Self::trace::<http2::Client>
        } else {
            Self::trace::<http1::Client<u64>>
        };
        Some(trace(self, case, schedule))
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
