//! The workloads, and which tools take part in each.

use std::process::Command;

use testbed::run;

use crate::contenders::{Bench, number};

type Contender<'a> = (String, Box<dyn Fn() -> f64 + 'a>);

pub struct Workload {
    pub name: &'static str,
    pub title: &'static str,
    /// What one unit in the title is.
    pub scale: f64,
    /// Whether the tool given by `--peer` takes part.
    with_peer: bool,
    /// maar comes first.
    tools: &'static [(&'static str, Measure)],
}

type Measure = fn(&Bench) -> f64;

pub const WORKLOADS: [Workload; 9] = [
    Workload {
        name: "keep-alive",
        title: "million requests/s, 256 connections",
        scale: 1e6,
        with_peer: true,
        tools: &[
            ("maar, memif", Bench::keep_alive),
            ("testpmd packets, memif", Bench::testpmd),
            ("wrk and nginx, veth", |bench| bench.wrk(&[])),
        ],
    },
    Workload {
        name: "connections",
        title: "million connections/s, one request each",
        scale: 1e6,
        with_peer: true,
        tools: &[
            ("maar, memif", |bench| {
                number(&bench.memif("/ -c 256 --requests-per-connection 1"), "/requests/per_s")
            }),
            ("wrk and nginx, veth", |bench| bench.wrk(&["-H", "Connection: close"])),
        ],
    },
    Workload {
        name: "bulk",
        title: "Gbit/s of 1 MB bodies, 16 connections, MTU 1500",
        scale: 1e9,
        with_peer: true,
        tools: &[("maar, memif", |bench| {
            number(&bench.memif("/bytes/1000000 -c 16"), "/requests/per_s") * 8e6
        })],
    },
    Workload {
        name: "nginx",
        title: "thousand requests/s against nginx, 256 connections",
        scale: 1e3,
        with_peer: true,
        tools: &[("maar, xdp on veth", Bench::xdp), ("wrk, veth", |bench| bench.wrk(&[]))],
    },
    Workload {
        name: "overload",
        title: "million requests/s completed, 256 connections",
        scale: 1e6,
        with_peer: false,
        tools: &[
            ("maar, offered twice its peak", Bench::overloaded),
            ("maar, at its peak", Bench::keep_alive),
        ],
    },
    Workload {
        name: "memory",
        title: "bytes of the whole process for each of 10 million idle connections",
        scale: 1.0,
        with_peer: false,
        tools: &[("the larger of load and serve", Bench::memory)],
    },
    Workload {
        name: "loss-0.1",
        title: "Mbit/s for each bulk flow, 0.1% loss, 20 ms",
        scale: 1e6,
        with_peer: false,
        tools: &[
            ("maar serve", |bench| bench.lossy(0.1, Some(""))),
            ("maar serve, loss=rack", |bench| bench.lossy(0.1, Some("loss=rack"))),
            ("Linux CUBIC", |bench| bench.lossy(0.1, None)),
        ],
    },
    Workload {
        name: "loss-1",
        title: "Mbit/s for each bulk flow, 1% loss, 20 ms",
        scale: 1e6,
        with_peer: false,
        tools: &[
            ("maar serve", |bench| bench.lossy(1.0, Some(""))),
            ("maar serve, loss=rack", |bench| bench.lossy(1.0, Some("loss=rack"))),
            ("Linux CUBIC", |bench| bench.lossy(1.0, None)),
        ],
    },
    Workload {
        name: "loss-5",
        title: "Mbit/s for each bulk flow, 5% loss, 20 ms",
        scale: 1e6,
        with_peer: false,
        tools: &[
            ("maar serve", |bench| bench.lossy(5.0, Some(""))),
            ("maar serve, loss=rack", |bench| bench.lossy(5.0, Some("loss=rack"))),
            ("Linux CUBIC", |bench| bench.lossy(5.0, None)),
        ],
    },
];

impl Workload {
    pub fn contenders<'a>(&'a self, bench: &'a Bench) -> Vec<Contender<'a>> {
        let mut contenders: Vec<Contender<'a>> = Vec::new();
        for &(name, measure) in self.tools {
            contenders.push((name.into(), Box::new(move || measure(bench))));
        }
        if let Some(peer) = bench.peer.as_ref().filter(|_| self.with_peer) {
            let measure = move || {
                let text = run(Command::new(peer).args([self.name, &bench.seconds.to_string()]))
                    .ok()
                    .text();
                text.split_whitespace()
                    .last()
                    .and_then(|figure| figure.parse().ok())
                    .expect("the peer prints a number last")
            };
            contenders.insert(
                1,
                (peer.file_stem().unwrap_or_default().to_string_lossy().into(), Box::new(measure)),
            );
        }
        contenders
    }
}
