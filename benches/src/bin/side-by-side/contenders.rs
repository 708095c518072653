//! How each tool is measured with a real server: that runs on core 0, and the client on core 1.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use testbed::{LINUX_IP, MAAR_IP, Nginx, Process, Veth, run};

pub struct Bench {
    pub maar: PathBuf,
    pub mirror: PathBuf,
    pub seconds: u64,
}

pub fn number(report: &Value, path: &str) -> f64 {
    report.pointer(path).and_then(Value::as_f64).expect("the report has the figure")
}

pub fn words(program: impl AsRef<std::ffi::OsStr>, line: &str) -> Command {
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

    /// A running server, and the command of a generator that is joined to it.
    fn memif_pair(&self, path_and_flags: &str) -> (Process, Command) {
        let device = format!("--dev memif:@maar-bench-{}", std::process::id());
        let serve = format!(
            "serve {device} --ip 198.18.0.1/16 --cores 0 --json - -d {}",
            self.seconds + 300
        );
        let server = Process::spawn(&mut words(&self.maar, &serve)).printed("listening");
        (
            server,
            words(
                &self.maar,
                &format!("load http://198.18.0.1{path_and_flags} {device} --ip 198.18.0.2/16"),
            ),
        )
    }

    pub fn memif(&self, path_and_flags: &str) -> Value {
        let (server, mut load) = self.memif_pair(path_and_flags);
        let report = self.generate(&mut load);
        server.stop().ok();
        report
    }

    pub fn keep_alive(&self) -> f64 {
        number(&self.memif("/ -c 256"), "/requests/per_s")
    }

    pub fn overloaded(&self) -> f64 {
        let report = self.memif(&format!("/ -c 256 -R {:.0}", 2.0 * self.keep_alive()));
        assert!(number(&report, "/requests/missed") > 0.0, "the shortfall is reported");
        number(&report, "/requests/per_s")
    }

    pub fn xdp(&self) -> f64 {
        let veth = Veth::create();
        let _nginx = nginx(&veth);
        let load = format!("load http://{LINUX_IP}/ -c 256 --dev xdp:maar0 --ip {MAAR_IP}/16");
        number(
            &self.generate(veth.maar.command("").arg(&self.maar).args(load.split(' '))),
            "/requests/per_s",
        )
    }

    /// The kernel keeps its offloads here, since both ends understand them.
    pub fn wrk(&self, flags: &[&str]) -> f64 {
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
    pub fn lossy(&self, percent: f64, tcp: Option<&str>) -> f64 {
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
}
