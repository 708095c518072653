//! The workloads, and how each tool is measured on them. Servers run on core 0 and clients on core 1.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use testbed::{LINUX_IP, MAAR_IP, Nginx, Process, Veth, run};

pub struct Bench {
    pub maar: PathBuf,
    pub peer: Option<PathBuf>,
    pub seconds: u64,
}

type Contender<'a> = (String, Box<dyn Fn() -> f64 + 'a>);

pub struct Workload {
    pub name: &'static str,
    pub title: &'static str,
    /// What one unit in the title is.
    pub scale: f64,
    /// maar comes first.
    tools: &'static [(&'static str, Measure)],
}

type Measure = fn(&Bench) -> f64;

pub const WORKLOADS: [Workload; 7] = [
    Workload {
        name: "keep-alive",
        title: "million requests/s, 256 connections",
        scale: 1e6,
        tools: &[
            ("maar, memif", |bench| number(&bench.memif("/ -c 256"), "/requests/per_s")),
            ("testpmd packets, memif", Bench::testpmd),
            ("wrk and nginx, veth", |bench| bench.wrk(&[])),
        ],
    },
    Workload {
        name: "connections",
        title: "million connections/s, one request each",
        scale: 1e6,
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
        tools: &[("maar, memif", |bench| {
            number(&bench.memif("/bytes/1000000 -c 16"), "/requests/per_s") * 8e6
        })],
    },
    Workload {
        name: "nginx",
        title: "thousand requests/s against nginx, 256 connections",
        scale: 1e3,
        tools: &[("maar, xdp on veth", Bench::xdp), ("wrk, veth", |bench| bench.wrk(&[]))],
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

impl Workload {
    pub fn contenders<'a>(&'a self, bench: &'a Bench) -> Vec<Contender<'a>> {
        let mut contenders: Vec<Contender<'a>> = Vec::new();
        for &(name, measure) in self.tools {
            contenders.push((name.into(), Box::new(move || measure(bench))));
        }
        if let Some(peer) = bench.peer.as_ref().filter(|_| !self.name.starts_with("loss")) {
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

fn number(report: &Value, path: &str) -> f64 {
    report.pointer(path).and_then(Value::as_f64).expect("the report has the figure")
}

fn words(program: impl AsRef<std::ffi::OsStr>, line: &str) -> Command {
    let mut command = Command::new(program);
    command.args(line.split_whitespace());
    command
}

fn nginx(veth: &Veth) -> Nginx {
    let nginx = Nginx::start(&veth.linux, "access_log off; keepalive_requests 1000000000;");
    run(&mut words("taskset", &format!("-pc 0 {}", nginx.worker()))).ok();
    nginx
}

impl Bench {
    /// The report of a generator, which counts only if it ran on hugepages and nothing failed.
    fn generate(&self, command: &mut Command) -> Value {
        let report =
            run(command.args(["--cores", "1", "--json", "-", "-d", &self.seconds.to_string()]))
                .ok()
                .json();
        assert!(report["hugepages"] == true && report["requests"]["failed"] == 0, "{report:#}");
        report
    }

    fn memif(&self, path_and_flags: &str) -> Value {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        let device = format!("--dev memif:{}/link", folder.path().display());
        let serve = format!("serve {device} --ip 198.18.0.1/24 --cores 0 -d {}", self.seconds + 60);
        let server = Process::spawn(&mut words(&self.maar, &serve)).printed("listening");
        let load = format!("load http://198.18.0.1{path_and_flags} {device} --ip 198.18.0.2/24");
        let report = self.generate(&mut words(&self.maar, &load));
        server.stop().ok();
        report
    }

    fn xdp(&self) -> f64 {
        let veth = Veth::create();
        let _nginx = nginx(&veth);
        let load = format!("load http://{LINUX_IP}/ -c 256 --dev xdp:maar0 --ip {MAAR_IP}/16");
        number(
            &self.generate(veth.maar.command("").arg(&self.maar).args(load.split(' '))),
            "/requests/per_s",
        )
    }

    /// The kernel keeps its offloads here, since both ends understand them.
    fn wrk(&self, flags: &[&str]) -> f64 {
        let veth = Veth::with_default_offloads();
        veth.maar.sh(&format!("ip address add {MAAR_IP}/16 dev maar0"));
        let _nginx = nginx(&veth);
        let line = format!("taskset -c 1 wrk -t1 -c256 -d{}s http://{LINUX_IP}/", self.seconds);
        let text = run(veth.maar.command(&line).args(flags)).ok().text();
        let figure = text.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
        figure.and_then(|figure| figure.trim().parse().ok()).expect("wrk prints its rate")
    }

    /// The goodput from `maar serve` with these settings, or else from nginx. The receiver is the
    /// same for both, and impairs what it receives.
    fn lossy(&self, percent: f64, tcp: Option<&str>) -> f64 {
        const FLOWS: u32 = 16;
        let veth = Veth::create();
        veth.linux.sh("ip route replace 198.18.0.0/16 dev linux0 congctl cubic");
        let nginx = nginx(&veth);
        nginx.add_sparse_file("bytes/4000000000", 4_000_000_000);
        let _server = tcp.map(|tcp| {
            let serve = format!(
                "serve --dev packet:linux0 --ip 198.18.0.3/16 --cores 0 --tcp ,{tcp} -d {}",
                3 * self.seconds + 60
            );
            Process::spawn(veth.linux.command("").arg(&self.maar).args(serve.split(' ')))
                .printed("listening")
        });
        // Slow start takes a while to be forgotten, so these runs are longer.
        let load = format!(
            "load http://{}/bytes/4000000000 -c {FLOWS} -d {} --timeout 1h --dev packet:maar0 --ip {MAAR_IP}/16 \
             --cores 1 --json - --impair loss={percent}%,delay=20ms,direction=rx,seed={}",
            if tcp.is_some() { "198.18.0.3" } else { LINUX_IP },
            3 * self.seconds,
            std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
        );
        let report =
            run(veth.maar.command("").arg(&self.maar).args(load.split_whitespace())).json();
        number(&report, "/bytes/body_rx") * 8.0 / number(&report, "/elapsed_s") / f64::from(FLOWS)
    }

    /// The link's ceiling: 256 frames of 128 bytes go round, with only their addresses swapped.
    fn testpmd(&self) -> f64 {
        let side = |core: u32, role: &str, extra: &str| {
            let line = format!(
                "-oL dpdk-testpmd --lcores=0@(0,1),1@{core} --no-pci --in-memory --no-telemetry --iova-mode=va \
                 --vdev=net_memif0,role={role},socket=/tmp/maar-bench-{} -- --total-num-mbufs=8192 \
                 --forward-mode=macswap --txpkts=128 --stats-period=1 {extra}",
                std::process::id()
            );
            Process::spawn(&mut words("stdbuf", &line))
        };
        let _server = side(0, "server", "--burst=64").printed("Port statistics");
        let client = side(1, "client", "--burst=256 --tx-first").printed("Port statistics");
        let figure = |line: &str| {
            line.trim().strip_prefix("Rx-pps:")?.split_whitespace().next()?.parse::<f64>().ok()
        };
        // The first figure is from before any packet.
        let rates = || {
            String::from_utf8_lossy(&client.stdout())
                .lines()
                .filter_map(figure)
                .skip(1)
                .collect::<Vec<_>>()
        };
        std::thread::sleep(Duration::from_secs(self.seconds));
        testbed::wait_until("testpmd prints its rate", || !rates().is_empty());
        let rates = rates();
        assert!(rates.iter().any(|&rate| rate > 0.0), "testpmd forwarded nothing");
        rates.iter().sum::<f64>() / rates.len() as f64
    }
}
