//! Whether a path that loses nothing brings no retransmission timeout, against Linux in both roles.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use serde_json::Value;
use testbed::{LINUX_IP, MAAR_IP, Peer, Process, Veth, read_head, run};

/// In microseconds, on top of the veth's own.
const ROUND_TRIPS: [u64; 9] =
    [0, 1000, 20_000, 100_000, 160_000, 200_000, 300_000, 450_000, 600_000];
const CONNECTIONS: usize = 32;

fn maar(veth: &Veth, binary: &str, round_trip: u64, line: &str) -> Process {
    let line = format!(
        "{line} --dev packet:maar0 --ip {MAAR_IP}/16 --cores 1 --json - --impair delay={}us",
        round_trip / 2
    );
    Process::spawn(veth.maar.command("").arg(binary).args(line.split(' ')))
}

/// Long enough for RTTVAR to fall to nothing.
fn length(round_trip: u64) -> Duration {
    Duration::from_secs(3) + Duration::from_micros(45 * round_trip)
}

/// Mostly none, so that the round trip is steady; then long enough for Linux to send its delayed ACK.
fn pause(request: usize) -> Duration {
    Duration::from_millis(match request % 20 {
        17 => 20,
        18 | 19 => 250,
        _ => 0,
    })
}

/// Linux takes its time over some answers.
fn generator(binary: &str, round_trip: u64) -> Value {
    let veth = Veth::create();
    let _server = Peer::start(&veth.linux, 80, |mut stream| {
        let mut reader = std::io::BufReader::new(stream.try_clone()?);
        (0..).try_for_each(|request| {
            read_head(&mut reader)?;
            std::thread::sleep(pause(request));
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        })
    });
    let line =
        format!("load http://{LINUX_IP}/ -c {CONNECTIONS} -d {}ms", length(round_trip).as_millis());
    maar(&veth, binary, round_trip, &line).wait().ok().json()
}

/// Linux takes its time before some requests.
fn server(binary: &str, round_trip: u64) -> Value {
    let veth = Veth::create();
    let server =
        maar(&veth, binary, round_trip, "serve -d 200s --body-size 0").printed("listening");
    run(&mut veth.linux.command(&format!("ping -c 1 -W 5 {MAAR_IP}"))).ok();
    let end = std::time::Instant::now() + length(round_trip);
    let client = || {
        let mut stream = std::net::TcpStream::connect((MAAR_IP, 80))?;
        let mut reader = std::io::BufReader::new(stream.try_clone()?);
        (0..).take_while(|_| std::time::Instant::now() < end).try_for_each(|request| {
            std::thread::sleep(pause(request));
            stream
                .write_all(b"GET / HTTP/1.1\r\n\r\n")
                .and_then(|()| read_head(&mut reader))
                .map(drop)
        })
    };
    std::thread::scope(|scope| {
        for _ in 0..CONNECTIONS {
            scope.spawn(|| veth.linux.enter(client).expect("the server answers"));
        }
    });
    server.stop().ok().json()
}

fn main() -> ExitCode {
    testbed::be_patient();
    let binary = std::env::args().nth(1).expect("give the path of maar");
    println!("added RTT, ms   load: requests, timeouts   serve: requests, timeouts");
    let is_clean = |round_trip: u64| {
        let reports = [generator(&binary, round_trip), server(&binary, round_trip)];
        let count = |at: usize, path| {
            reports[at].pointer(path).and_then(Value::as_u64).expect("the report has it")
        };
        let [sent, served] =
            [0, 1].map(|at| (count(at, "/requests/completed"), count(at, "/tcp/timeouts")));
        println!(
            "{:>13} {:>16} {:>9} {:>17} {:>9}",
            round_trip / 1000,
            sent.0,
            sent.1,
            served.0,
            served.1
        );
        sent.1 + served.1 == 0
    };
    if ROUND_TRIPS.map(is_clean).contains(&false) { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
