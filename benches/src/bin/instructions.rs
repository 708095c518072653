//! Instructions for each ACK and each request, counted by callgrind. Unlike a time, this is the same on every run.

use std::process::Command;

use maar_benches::{CASES, Case, Exchange, Maar, ONE_CONNECTION, Rig, Smoltcp};

const SMOLTCP: Case = Case { name: "in-order/1-smoltcp", ..ONE_CONNECTION };

/// Both ends of a request, by name and requests for each connection.
const EXCHANGES: [(&str, Option<u64>); 2] = [("request", None), ("connection", Some(1))];

/// The instructions in the timed part of `acks` ACKs or requests, and how many that really was.
fn count(name: &str, acks: u64) -> (f64, f64) {
    let mut callgrind = Command::new("valgrind");
    callgrind.args([
        "--tool=callgrind",
        "--callgrind-out-file=/dev/null",
        "--toggle-collect=*timed_section*",
    ]);
    callgrind
        .arg(std::env::current_exe().expect("the program has a path"))
        .args([name, &acks.to_string()]);
    let outcome = testbed::run(&mut callgrind).ok();
    let collected = outcome
        .stderr
        .lines()
        .find_map(|line| line.split_once("Collected :"))
        .expect("callgrind reports");
    (
        collected.1.trim().parse().expect("it is a number"),
        outcome.text().trim().parse().expect("it is a number"),
    )
}

fn main() {
    let cases = || CASES.iter().filter(|case| case.connections <= 1000).chain([&SMOLTCP]);
    if let [name, acks] = &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        let acks = acks.parse().expect("a count");
        if let Some(&(_, limit)) = EXCHANGES.iter().find(|exchange| exchange.0 == name) {
            return println!("{}", Exchange::new(limit).timed_section(acks));
        }
        let case = *cases().find(|case| case.name == name).expect("a case's name");
        let (done, _) = if case.name == SMOLTCP.name {
            Rig::new(case, Smoltcp::default()).time(acks)
        } else {
            Rig::new(case, Maar::new(case.tcp)).time(acks)
        };
        return println!("{done}");
    }
    for name in
        EXCHANGES.map(|exchange| exchange.0).into_iter().chain(cases().map(|case| case.name))
    {
        // The difference between two runs leaves out the first rounds, in which pools fill.
        let (short, long) = (count(name, 12_000), count(name, 36_000));
        println!("{:<22}{:>6.0} instructions", name, (long.0 - short.0) / (long.1 - short.1));
    }
}
