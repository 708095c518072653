//! Whether shards slow each other: the same work on one core, and on each of two at once.
//!
//! Two processes are the control. They share only the hardware, so what they lose is the machine's.

use std::process::Command;

use core_affinity::CoreId;
use maar_benches::Exchange;

const ROUNDS: usize = 15;
const REQUESTS: u64 = 2_000_000;

fn requests_per_s(core: CoreId) -> f64 {
    assert!(core_affinity::set_for_current(core), "cannot run on core {}", core.id);
    let mut exchange = Exchange::new(None);
    exchange.time(REQUESTS / 10);
    REQUESTS as f64 / exchange.time(REQUESTS).as_secs_f64()
}

fn in_a_process(core: CoreId) -> f64 {
    let this = std::env::current_exe().expect("the program knows its path");
    let outcome = testbed::run(Command::new(this).arg(core.id.to_string()));
    outcome.ok().text().trim().parse().expect("it prints its rate")
}

fn total(cores: &[CoreId], work: fn(CoreId) -> f64) -> f64 {
    let threads: Vec<_> =
        cores.iter().map(|&core| std::thread::spawn(move || work(core))).collect();
    threads.into_iter().map(|thread| thread.join().expect("the work does not panic")).sum()
}

fn main() {
    testbed::be_patient();
    if let Some(id) = std::env::args().nth(1) {
        return println!("{}", requests_per_s(CoreId { id: id.parse().expect("a core's number") }));
    }
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    let cores = cores.get(..2).expect("this needs two cores");
    let round = |_| {
        let alone = (total(&cores[..1], requests_per_s) + total(&cores[1..], requests_per_s)) / 2.0;
        [total(cores, requests_per_s) / alone, total(cores, in_a_process) / alone]
    };
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(round).collect();
    for (column, name) in ["two threads", "two processes"].into_iter().enumerate() {
        let mut ratios: Vec<f64> = rounds.iter().map(|round| round[column]).collect();
        ratios.sort_by(f64::total_cmp);
        let [least, median, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|at| ratios[at]);
        println!("{name} ÷ one core: {median:.2} ({least:.2}–{most:.2})");
    }
}
