//! How each tool is measured with a real server: that runs on core 0, and the client on core 1.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use testbed::{LINUX_IP, MAAR_IP, Nginx, Pki, Process, Veth, run};

pub struct Bench {
    pub maar: PathBuf,
    pub mirror: PathBuf,
    pub seconds: u64,
}

pub fn number(report: &Value, path: &str) -> f64 {
    report.pointer(path).and_then(Value::as_f64).expect("the report has the figure")
}

/// The bytes that a running process holds, hugepages included.
pub fn resident(process: &Process) -> f64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", process.id())).expect("it is running");
    let sizes =
        status.lines().filter(|line| line.starts_with("VmRSS") || line.starts_with("HugetlbPages"));
    1024.0
        * sizes.filter_map(|line| line.split_whitespace().nth(1)?.parse::<f64>().ok()).sum::<f64>()
}

pub fn words(program: impl AsRef<std::ffi::OsStr>, line: &str) -> Command {
    let mut command = Command::new(program);
    command.args(line.split_whitespace());
    command
}

fn nginx(veth: &Veth) -> Nginx {
    let pki = Pki::create();
    pki.issue("web", "p256", 1);
    let (file, plain) = (pki.path("web.pem"), "access_log off; keepalive_requests 1000000000;");
    // A session that cannot be resumed has to have a full handshake.
    let secure = format!(
        "listen 82 http2; listen 443 ssl; ssl_certificate {file}; ssl_certificate_key {file}; ssl_session_tickets off; ssl_session_cache off; ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;"
    );
    let nginx = Nginx::start(&veth.linux, &format!("{plain} {secure}"));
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

    /// A running server, and the command of a generator that is joined to it. The line begins with a
    /// path, which may follow `https://`.
    fn memif_pair(&self, line: &str) -> (Process, Command) {
        let device = format!("--dev memif:@maar-bench-{}", std::process::id());
        let serve = format!(
            "serve {device} --ip 198.18.0.1/16 --cores 0 --listen http:80 --listen https:443 --json - -d {}",
            self.seconds + 3000
        );
        let server = Process::spawn(&mut words(&self.maar, &serve)).printed("listening");
        let target = match line.strip_prefix("https://") {
            Some(rest) => format!("https://198.18.0.1{rest} -k"),
            None => format!("http://198.18.0.1{line}"),
        };
        (
            server,
            words(&self.maar, &format!("load {target} {device} --ip 198.18.0.2-198.18.0.33/16")),
        )
    }

    /// The bytes of the generator's whole process and of the server's, for each of a million idle TLS connections.
    pub fn tls_memory(&self) -> [f64; 2] {
        const HELD: u32 = 1_000_000;
        let (server, mut load) = self
            .memif_pair(&format!("https:/// -c {HELD} --think-time 1h -d 50m --cores 1 --json -"));
        let client = Process::spawn(&mut load);
        // Each line of progress has the rate of requests, which is 0 once all have had theirs.
        while !client.stderr().lines().skip(5).any(|line| line.contains(" 0 req/s")) {
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
        let sizes = [&client, &server].map(|process| resident(process) / f64::from(HELD));
        let report = client.stop().json();
        assert!(
            report["tls"]["handshakes"] == HELD && report["requests"]["completed"] == HELD,
            "{report:#}"
        );
        sizes
    }

    pub fn memif(&self, path_and_flags: &str) -> Value {
        let (server, mut load) = self.memif_pair(path_and_flags);
        let report = self.generate(&mut load);
        server.stop().ok();
        report
    }

    /// Requests a second.
    pub fn rate(&self, line: &str) -> f64 {
        number(&self.memif(line), "/requests/per_s")
    }

    pub fn keep_alive(&self) -> f64 {
        self.rate("/ -c 256")
    }

    pub fn overloaded(&self) -> f64 {
        let report = self.memif(&format!("/ -c 256 -R {:.0}", 2.0 * self.keep_alive()));
        assert!(number(&report, "/requests/missed") > 0.0, "the shortfall is reported");
        number(&report, "/requests/per_s")
    }

    pub fn xdp(&self, scheme: &str, flags: &str) -> f64 {
        let veth = Veth::create();
        let _nginx = nginx(&veth);
        let load =
            format!("load {scheme}://{LINUX_IP}/ -c 256 {flags} --dev xdp:maar0 --ip {MAAR_IP}/16");
        number(
            &self.generate(veth.maar.command("").arg(&self.maar).args(load.split_whitespace())),
            "/requests/per_s",
        )
    }

    /// The kernel keeps its offloads here, since both ends understand them.
    pub fn wrk(&self, scheme: &str, flags: &[&str]) -> f64 {
        let veth = Veth::with_default_offloads();
        veth.maar.sh(&format!("ip address add {MAAR_IP}/16 dev maar0"));
        let _nginx = nginx(&veth);
        let line = format!("taskset -c 1 wrk -t1 -c256 -d{}s {scheme}://{LINUX_IP}/", self.seconds);
        // The system's configuration may prefer a slower group.
        let text =
            run(veth.maar.command(&line).args(flags).env("OPENSSL_CONF", "/dev/null")).ok().text();
        let figure = text.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
        figure.and_then(|figure| figure.trim().parse().ok()).expect("wrk prints its rate")
    }

    pub fn h2load(&self) -> f64 {
        let veth = Veth::with_default_offloads();
        veth.maar.sh(&format!("ip address add {MAAR_IP}/16 dev maar0"));
        let _nginx = nginx(&veth);
        let text = veth.maar.sh(&format!(
            "taskset -c 1 h2load -c 64 -m 16 -D {} http://{LINUX_IP}:82/",
            self.seconds
        ));
        let figure = text
            .lines()
            .find(|line| line.starts_with("finished in"))
            .and_then(|line| line.split(' ').nth(3));
        figure.and_then(|figure| figure.parse().ok()).expect("h2load prints its rate")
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
