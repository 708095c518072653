//! Whether maar's latencies are true: against a pause of known length, and beside another client.
//! Also what `--idle sleep` adds to them.

use std::io::Write;
use std::process::{Command, ExitCode};
use std::time::Duration;

use serde_json::Value;
use testbed::{LINUX_IP, MAAR_IP, Nginx, Peer, Process, Veth, read_head, run};

fn load(veth: &Veth, maar: &str, flags: &str) -> Process {
    let line = format!(
        "load http://{LINUX_IP}/ --dev packet:maar0 --ip {MAAR_IP}/16 --cores 1 --json - {flags}"
    );
    Process::spawn(veth.maar.command("taskset -c 1").arg(maar).args(line.split(' ')))
}

fn millis(report: &Value, percentile: &str) -> f64 {
    report["latency_us"]["request"][percentile].as_f64().expect("the report has it") / 1000.0
}

/// A tenth of the requests wait from 0 to 1 s, so the slowest hundredth waits 900 ms or more.
fn pause(maar: &str) -> bool {
    let veth = Veth::create();
    let nginx = Nginx::start(&veth.linux, "");
    let (worker, generator) =
        (nginx.worker().to_string(), load(&veth, maar, "-R 1000 -d 10s").printed("4 s "));
    let script = "kill -STOP $0; sleep 1; kill -CONT $0";
    run(Command::new("sh").args(["-c", script, &worker])).ok();
    let report = generator.wait().ok().json();
    let (count, p99) = (&report["requests"]["completed"], millis(&report, "p99"));
    println!(
        "1,000 requests/s for 10 s, nginx stopped for 1 s: {count} completed, p99 {p99:.0} ms"
    );
    println!("limited by: {}", report["limit"]);
    (p99 / 900.0 - 1.0).abs() < 0.05
}

/// Both clients run at once, so that they meet the same noise.
fn agreement(maar: &str) -> bool {
    let veth = Veth::create();
    let _server = Peer::start(&veth.linux, 80, |mut stream| {
        let mut reader = std::io::BufReader::new(stream.try_clone()?);
        // Four in five wait 50 ms, and the rest 100 or 150 ms.
        for delay in [[50; 16].as_slice(), &[100, 100, 100, 150]].concat().into_iter().cycle() {
            read_head(&mut reader)?;
            std::thread::sleep(Duration::from_millis(delay));
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")?;
        }
        Ok(())
    });
    let generator = load(&veth, maar, "-R 100 -n 2000 -c 20 -q");
    let hey = veth.linux.sh(&format!("hey -q 5 -c 20 -n 2000 http://{LINUX_IP}/"));
    let report = generator.wait().ok().json();
    println!("100 requests/s from each client, against a known delay:");
    let agrees = |(percent, known): (u32, u32)| {
        let line =
            hey.lines().find_map(|line| line.trim().strip_prefix(&format!("{percent}% in ")));
        let seconds = line.and_then(|line| line.trim_end_matches(" secs").parse::<f64>().ok());
        let (theirs, ours) =
            (1000.0 * seconds.expect("hey prints it"), millis(&report, &format!("p{percent}")));
        let difference = 100.0 * (ours / theirs - 1.0);
        println!(
            "p{percent}: delay {known} ms, maar {ours:.1} ms, hey {theirs:.1} ms, {difference:+.1}%"
        );
        difference.abs() <= 5.0
    };
    !([(50, 50), (90, 100), (99, 150)].map(agrees).contains(&false))
}

/// One kind of device that wakes a sleeping core, and one that cannot.
fn sleeping(maar: &str) {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "keepalive_requests 1000000;");
    let line = format!("serve --dev memif:@maar --ip {LINUX_IP}/16 --cores 0 -d 100s");
    for (device, rate) in [("packet:maar0", 1000), ("packet:maar0", 20_000), ("memif:@maar", 1000)]
    {
        let _server = device.starts_with("memif").then(|| {
            Process::spawn(veth.maar.command("").arg(maar).args(line.split(' ')))
                .printed("listening")
        });
        for idle in ["spin", "sleep"] {
            let line = format!(
                "load http://{LINUX_IP}/ --dev {device} --ip {MAAR_IP}/16 --cores 1 -R {rate} -d 10s -q --idle {idle} --json -"
            );
            let mut command = veth.maar.command("taskset -c 1 time -f %P");
            let outcome = run(command.arg(maar).args(line.split(' '))).ok();
            let [p50, p99] = ["p50", "p99"].map(|at| 1000.0 * millis(&outcome.json(), at));
            let cpu = outcome.stderr.lines().last().expect("time prints it");
            println!(
                "{device}, {rate} requests/s, {idle}: p50 {p50:.0} µs, p99 {p99:.0} µs, CPU {cpu}"
            );
        }
    }
}

fn main() -> ExitCode {
    testbed::be_patient();
    let maar = std::env::args().nth(1).expect("the argument is the path of maar");
    // The servers and hey inherit this. On the polling core, they would wait for a time slice.
    assert!(
        core_affinity::set_for_current(core_affinity::CoreId { id: 0 }),
        "this needs two cores"
    );
    let are_true = [pause(&maar), agreement(&maar)];
    sleeping(&maar);
    if are_true.contains(&false) {
        println!("a figure is more than 5% off");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
