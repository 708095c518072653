//! Instructions for each ACK, counted by callgrind. Unlike a time, this is the same on every run.

use std::process::Command;

use maar_benches::{CASES, Case, Maar, ONE_CONNECTION, Rig, Smoltcp};

const SMOLTCP: Case = Case { name: "in-order/1-smoltcp", ..ONE_CONNECTION };

/// The instructions in the timed part of `acks` ACKs, and how many ACKs that really was.
fn count(case: &Case, acks: u64) -> (f64, f64) {
    let mut callgrind = Command::new("valgrind");
    callgrind.args([
        "--tool=callgrind",
        "--callgrind-out-file=/dev/null",
        "--toggle-collect=*timed_section*",
    ]);
    callgrind
        .arg(std::env::current_exe().expect("the program has a path"))
        .args([case.name, &acks.to_string()]);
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
        let (case, acks) = (
            *cases().find(|case| case.name == name).expect("a case's name"),
            acks.parse().expect("a count"),
        );
        let (done, _) = if case.name == SMOLTCP.name {
            Rig::new(case, Smoltcp::default()).time(acks)
        } else {
            Rig::new(case, Maar::new(case.tcp)).time(acks)
        };
        return println!("{done}");
    }
    for case in cases() {
        // The difference between two runs leaves out the first rounds, in which pools fill.
        let (short, long) = (count(case, 12_000), count(case, 36_000));
        println!("{:<22}{:>6.0} instructions", case.name, (long.0 - short.0) / (long.1 - short.1));
    }
}
