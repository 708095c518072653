//! Long runs over an impaired memif link: the two sides' counts must reconcile, and memory stay flat.

use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use serde_json::Value;
use testbed::Process;

const IMPAIR: &str = "loss=0.002%,reorder=0.01%,duplicate=0.01%,spike=300ms@30s/60s";
const SCENARIO: &str = "version = 1
connections = 2000
requests-per-connection = 200
timeout = '60s'
[[request]]
weight = 200
[[request]]
path = '/chunked/20000'
check-body = 'pattern'
[[request]]
path = '/echo'
request-size = 3000
check-body = 'echo'
";
/// Each run's name, the generator's arguments, and the fewest requests a second that show it has worked.
const RUNS: [(&str, &str, u64); 3] = [
    ("HTTP/1.1", "http://198.18.0.1/", 150_000),
    ("HTTP/1.1 over TLS", "https://198.18.0.1/ -k", 30_000),
    ("HTTP/2 over TLS", "https://198.18.0.1/ -k --http 2 --streams 4", 30_000),
];
/// By how much the second half's largest resident size may pass the first half's.
const GROWTH: f64 = 1.05;

fn megabytes(process: &Process) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim().trim_end_matches(" kB").parse::<f64>().ok()? / 1000.0)
}

fn count(report: &Value, path: &str) -> u64 {
    report
        .pointer(path)
        .and_then(Value::as_u64)
        .unwrap_or_else(|| panic!("the report has no {path}"))
}

fn main() -> ExitCode {
    testbed::be_patient();
    let mut arguments = std::env::args().skip(1);
    let maar = arguments.next().expect("the first argument is the path of maar");
    let seconds: u64 = arguments
        .next()
        .map_or(200, |text| text.parse().expect("the second is the seconds of a run"));
    let mut has_failed = false;
    for (name, target, least_rate) in RUNS {
        println!("== {name}");
        has_failed |= !soak(&maar, target, seconds, least_rate);
    }
    if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Returns whether every check has held.
fn soak(maar: &str, target: &str, seconds: u64, least_rate: u64) -> bool {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    std::fs::write(folder.path().join("soak.toml"), SCENARIO).expect("the folder is ours");
    let start = |line: String| {
        Process::spawn(
            Command::new(maar)
                .args(line.split(' '))
                .args(["--dev", "memif:link", "--json", "-", "-q"])
                .current_dir(&folder),
        )
    };
    let server = start(format!(
        "serve --ip 198.18.0.1/24 --listen http:80 --listen https:443 -d {}",
        seconds + 120
    ))
    .printed("listening");
    let mut client = start(format!(
        "load {target} --ip 198.18.0.2/24 --scenario soak.toml --impair {IMPAIR} -d {seconds}"
    ));

    let (started, mut sizes) = (Instant::now(), Vec::new());
    while client.is_running() && started.elapsed() < Duration::from_secs(seconds) {
        sizes.extend(megabytes(&client).zip(megabytes(&server)).map(<[f64; 2]>::from));
        std::thread::sleep(Duration::from_secs(1));
    }
    let (load, serve) = (client.wait().ok().json(), server.stop().ok().json());

    let mut has_failed = false;
    let mut check = |holds: bool, text: String| {
        println!("{} {text}", if holds { "ok    " } else { "FAILED" });
        has_failed |= !holds;
    };
    let (completed, unfinished) =
        (count(&load, "/requests/completed"), count(&load, "/requests/unfinished"));
    let (served, opened) = (
        count(&serve, "/requests/completed"),
        [&load, &serve].map(|side| count(side, "/connections/opened")),
    );
    check(
        completed > least_rate * seconds,
        format!("{completed} requests completed in {seconds} s"),
    );
    check(
        (completed..=completed + unfinished).contains(&served),
        format!("the server answered {served}, and {unfinished} were unfinished"),
    );
    check(
        opened[0].abs_diff(opened[1]) <= unfinished,
        format!("connections opened and accepted: {opened:?}"),
    );
    for (own, other) in [("/bytes/body_rx", "/bytes/body_tx"), ("/bytes/body_tx", "/bytes/body_rx")]
    {
        let bytes = [count(&load, own), count(&serve, other)];
        check(
            bytes[0].abs_diff(bytes[1]) <= 20_000 * unfinished,
            format!("the generator's {own} and the server's {other}: {bytes:?}"),
        );
    }
    check(
        count(&load, "/drops/impaired") > 0,
        format!("{} frames were dropped on purpose", count(&load, "/drops/impaired")),
    );
    for (at, (name, side)) in [("generator", &load), ("server", &serve)].into_iter().enumerate() {
        let (failed, held) = (count(side, "/requests/failed"), &side["cores"][0]["buffers_held"]);
        check(
            failed == 0 && *held == 0,
            format!(
                "{name}: {failed} failed, {} retransmits, {held} buffers held",
                count(side, "/tcp/retransmits")
            ),
        );
        let largest = |half: &[[f64; 2]]| half.iter().map(|both| both[at]).fold(0.0, f64::max);
        let (first, second) = sizes.split_at(sizes.len() / 2);
        let (first, second) = (largest(first), largest(second));
        check(
            second <= GROWTH * first,
            format!(
                "{name}: at most {first:.1} MB in the first half, {second:.1} MB in the second"
            ),
        );
    }
    !has_failed
}
