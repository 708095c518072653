//! Instructions for each request, connection and ACK, with offloads and without, counted by
//! callgrind. Unlike a time, this is the same on every run.
//!
//! Usage: `instructions MIRROR.so [--budgets | NAME...]`. It fails if a count is over its budget,
//! or if a connection costs more on a larger bed.

use std::collections::HashMap;
use std::process::{Command, ExitCode};

use maar_benches::{CASES, Case, LARGER, Maar, ONE_CONNECTION, Rig, Smoltcp, WORKS, Work};

const SMOLTCP: Case = Case { name: "in-order/1-smoltcp", ..ONE_CONNECTION };
const BUDGETS: &str = include_str!("../../budgets.txt");
/// How far above its budget a count may be.
const TOLERANCE: f64 = 1.03;
/// How much more a connection may cost with more cores, addresses or targets.
const GROWTH: f64 = 1.05;

fn works() -> impl Iterator<Item = &'static Work> {
    let larger = LARGER.iter().map(|(_, work)| work);
    WORKS.iter().filter(|work| work.connections <= 1000).chain(larger)
}

fn cases() -> impl Iterator<Item = &'static Case> {
    CASES.iter().filter(|case| case.connections <= 1000).chain([&SMOLTCP])
}

/// The recorded counts, with offloads and without.
fn budget(name: &str) -> Option<[f64; 2]> {
    BUDGETS.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [own, with, without] if own == name => {
            Some([with, without].map(|count| count.parse().expect("a budget is a number")))
        }
        _ => None,
    })
}

/// What runs under callgrind. Returns how many requests or ACKs were timed.
fn perform(name: &str, has_offloads: bool) -> u64 {
    if let Some(work) = WORKS.iter().chain(works()).find(|work| work.name == name) {
        return work.run(has_offloads, if work.is_bulk() { 50 } else { 20_000 });
    }
    let case = *cases().find(|case| case.name == name).expect("it is a case's name");
    if case.name == SMOLTCP.name {
        return Rig::new(case, Smoltcp::default()).warm_up().time(6000).0;
    }
    Rig::new(case, Maar::new(case.tcp).with_offloads(has_offloads)).warm_up().time(6000).0
}

fn count(mirror: &str, name: &str, has_offloads: bool) -> f64 {
    let mut callgrind = Command::new("valgrind");
    let profile = std::env::var("PROFILES").map_or("/dev/null".into(), |folder| {
        format!("{folder}/{}-{has_offloads}.out", name.replace('/', "-"))
    });
    callgrind
        .args(["--tool=callgrind", "--toggle-collect=*timed_section*"])
        .arg(format!("--callgrind-out-file={profile}"))
        .arg(std::env::current_exe().expect("the program has a path"))
        .args(["--perform", name, &has_offloads.to_string()]);
    if let Some(work) = works().find(|work| work.name == name) {
        callgrind.envs(work.environment()).envs([("LD_PRELOAD", mirror), ("MIRROR_METER", "0")]);
        callgrind.env("MIRROR_SUMS", if has_offloads { "0" } else { "1" });
    }
    let outcome = testbed::run(&mut callgrind).ok();
    let collected = outcome.stderr.lines().find_map(|line| line.split_once("Collected :"));
    let number = |text: &str| text.trim().parse::<f64>().expect("it is a number");
    number(collected.expect("callgrind reports").1) / number(&outcome.text())
}

fn main() -> ExitCode {
    testbed::be_patient();
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    let (mirror, chosen) = match args[..] {
        ["--perform", name, has_offloads] => {
            println!("{}", perform(name, has_offloads == "true"));
            return ExitCode::SUCCESS;
        }
        [mirror, ref chosen @ ..] => (mirror, chosen),
        [] => panic!("give the mirror's path"),
    };
    let is_chosen = |name: &&str| match chosen {
        [] => true,
        ["--budgets"] => budget(name).is_some(),
        names => names.contains(name),
    };
    let all = works().map(|work| work.name).chain(cases().map(|case| case.name));
    let names: Vec<&str> = all.filter(is_chosen).collect();
    assert!(!names.is_empty(), "nothing has the names {chosen:?}");
    println!("{:<28}{:>10}{:>10}", "", "offloads", "without");
    let mut status = ExitCode::SUCCESS;
    let mut counts = HashMap::new();
    for name in names {
        let [with, without] = std::thread::scope(|scope| {
            let runs = [true, false].map(|on| scope.spawn(move || count(mirror, name, on)));
            runs.map(|run| run.join().expect("the count succeeds"))
        });
        print!("{name:<28}{with:>10.0}{without:>10.0}");
        counts.insert(name, [with, without]);
        let exceeds = |[a, b]: [f64; 2], factor: f64| with > a * factor || without > b * factor;
        if let Some([a, b]) = budget(name).filter(|&budget| exceeds(budget, TOLERANCE)) {
            print!("  more than 3% over its budget of {a} and {b} in benches/budgets.txt");
            status = ExitCode::FAILURE;
        }
        if let Some((small, _)) = LARGER.iter().find(|(_, large)| large.name == name)
            && counts.get(small.name).is_some_and(|&count| exceeds(count, GROWTH))
        {
            print!("  more than 5% over {}", small.name);
            status = ExitCode::FAILURE;
        }
        println!();
    }
    status
}
