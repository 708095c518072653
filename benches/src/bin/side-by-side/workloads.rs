//! The workloads whose tools run in turn, and which tools take part in each.

use maar_benches::{BareCipher, Work};

use crate::contenders::Bench;

pub struct Workload {
    pub name: &'static str,
    pub title: &'static str,
    /// What one unit in the title is.
    pub scale: f64,
    /// maar comes first.
    pub tools: &'static [(&'static str, Measure)],
}

type Measure = fn(&Bench) -> f64;

pub const WORKLOADS: [Workload; 13] = [
    Workload {
        name: "memif-keep-alive",
        title: "million requests/s, 256 connections",
        scale: 1e6,
        tools: &[
            ("maar, memif", Bench::keep_alive),
            ("wrk and nginx, veth", |bench| bench.wrk("http", &[])),
        ],
    },
    Workload {
        name: "memif-connections",
        title: "million connections/s, one request each",
        scale: 1e6,
        tools: &[
            ("maar, memif", |bench| bench.rate("/ -c 256 --requests-per-connection 1")),
            ("wrk and nginx, veth", |bench| bench.wrk("http", &["-H", "Connection: close"])),
        ],
    },
    Workload {
        name: "memif-bulk",
        title: "Gbit/s of 1 MB bodies, 16 connections, MTU 1500",
        scale: 1e9,
        tools: &[("maar, memif", |bench| bench.rate("/bytes/1000000 -c 16") * 8e6)],
    },
    Workload {
        name: "http2",
        title: "million requests/s, 64 connections of 16 streams",
        scale: 1e6,
        tools: &[
            ("maar, memif", |bench| bench.rate("/ -c 64 --http 2 --streams 16")),
            ("maar with TLS, memif", |bench| bench.rate("https:/// -c 64 --http 2 --streams 16")),
            ("maar, HTTP/1.1, 256 connections", Bench::keep_alive),
            ("h2load and nginx, veth", Bench::h2load),
        ],
    },
    Workload {
        name: "tls-keep-alive",
        title: "million requests/s, 256 connections, AES-128-GCM",
        scale: 1e6,
        tools: &[
            ("maar, memif", |bench| bench.rate("https:/// -c 256 --warmup 200ms")),
            ("maar without TLS, memif", Bench::keep_alive),
            ("wrk and nginx, veth", |bench| bench.wrk("https", &[])),
        ],
    },
    Workload {
        name: "tls-connections",
        title: "thousand full handshakes/s, one request each, X25519 and P-256",
        scale: 1e3,
        tools: &[
            ("maar, memif", |bench| {
                bench.rate("https:/// -c 256 --requests-per-connection 1 --tls group=x25519")
            }),
            ("maar and nginx, xdp on veth", |bench| {
                bench.xdp("https", "-k --requests-per-connection 1 --tls group=x25519")
            }),
            ("wrk and nginx, veth", |bench| bench.wrk("https", &["-H", "Connection: close"])),
        ],
    },
    Workload {
        name: "tls-bulk",
        title: "Gbit/s of 1 MB bodies, 16 connections, AES-128-GCM",
        scale: 1e9,
        tools: &[
            ("maar, memif", |bench| bench.rate("https:///bytes/1000000 -c 16") * 8e6),
            ("the cipher alone, sealing", |_| {
                16_384.0 * 8.0 / BareCipher::new("aes128").time(16_385, 100_000)[0]
            }),
        ],
    },
    Workload {
        name: "nginx",
        title: "thousand requests/s against nginx, 256 connections",
        scale: 1e3,
        tools: &[
            ("maar, xdp on veth", |bench| bench.xdp("http", "")),
            ("wrk, veth", |bench| bench.wrk("http", &[])),
        ],
    },
    Workload {
        name: "overload",
        title: "million requests/s completed, 256 connections",
        scale: 1e6,
        tools: &[
            ("maar, offered twice its peak", Bench::overloaded),
            ("maar, at its peak", Bench::keep_alive),
        ],
    },
    Workload {
        name: "memory",
        title: "bytes of the whole process for each of 10 million idle connections",
        scale: 1.0,
        tools: &[
            ("load, 200 addresses", |bench| bench.memory(Work::named("keep-alive"), true)),
            ("load, an address each", |bench| bench.memory(Work::named("keep-alive"), false)),
            ("serve, 200 addresses", |bench| bench.memory(Work::named("serve-keep-alive"), true)),
            ("serve, an address each", |bench| {
                bench.memory(Work::named("serve-keep-alive"), false)
            }),
        ],
    },
    Workload {
        name: "loss-0.1",
        title: "Mbit/s for each bulk flow, 0.1% loss, 20 ms",
        scale: 1e6,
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
        tools: &[
            ("maar serve", |bench| bench.lossy(5.0, Some(""))),
            ("maar serve, loss=rack", |bench| bench.lossy(5.0, Some("loss=rack"))),
            ("Linux CUBIC", |bench| bench.lossy(5.0, None)),
        ],
    },
];
