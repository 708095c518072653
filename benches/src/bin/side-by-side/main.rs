//! maar beside other tools, in interleaved repetitions. `make bench` runs it; it needs root.

mod contenders;
mod hugepages;
mod mirror;
mod workloads;

use std::path::PathBuf;

use clap::Parser;
use contenders::Bench;
use maar_benches::{WORKS, Work, spread};
use mirror::Player;
use workloads::{WORKLOADS, Workload};

/// These run beside testpmd even when there is a peer.
const WITH_CEILING: [&str; 3] = ["keep-alive", "varied-heads", "connections"];

/// Runs maar beside other tools, and prints medians, spread and ratios.
#[derive(Parser)]
struct Args {
    /// The maar binary
    #[arg(long)]
    maar: PathBuf,
    /// The mirror's library
    #[arg(long)]
    mirror: PathBuf,
    /// Another tool to compare with on the mirror: a program that is run as PEER WORKLOAD CORE until it is killed. A script has to exec the tool
    #[arg(long)]
    peer: Option<PathBuf>,
    /// Repetitions of each measurement
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    repetitions: u16,
    /// The length of each
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..500))]
    seconds: u64,
    /// Only these workloads
    #[arg(value_parser = [&WORKS.map(|work| work.name)[..], &WORKLOADS.map(|workload| workload.name), &["tls-memory"]].concat())]
    only: Vec<String>,
}

/// The tools of the mirror's workloads run at the same time, so that they share the machine's moods.
fn in_pairs(work: &Work, bench: &Bench, args: &Args) {
    let (unit, scale) = if work.is_bulk() {
        ("Gbit/s, or testpmd's billion packets/s", 1e9)
    } else {
        ("million answers/s", 1e6)
    };
    let peer = args.peer.as_deref().map(|program| ("the peer", Player::Peer(program, work)));
    let others = match peer {
        _ if work.varies || work.vlan != 0 || work.target().is_ipv6() => {
            vec![("maar, plain IPv4", Player::Maar(Work::named("keep-alive")))]
        }
        Some(peer) if WITH_CEILING.contains(&work.name) => vec![peer, ("testpmd", Player::Testpmd)],
        Some(peer) => vec![peer],
        None => vec![("testpmd", Player::Testpmd)],
    };
    println!(
        "\n{}: {unit}\n  {:<20}{:<26}{:<26}maar ÷ it, round by round",
        work.name, "beside", "maar", "it"
    );
    for (name, other) in others {
        let duel = |round| bench.duel([Player::Maar(work), other], round);
        let rounds: Vec<[f64; 2]> = (0..args.repetitions.into()).map(duel).collect();
        let [own, its] = [0, 1].map(|at| spread(rounds.iter().map(|round| round[at] / scale), 2));
        let ratio = spread(rounds.iter().map(|[own, its]| own / its), 3);
        println!("  {name:<20}{own:<26}{its:<26}{ratio}");
    }
}

fn in_turn(workload: &Workload, bench: &Bench, args: &Args) {
    // A size does not vary.
    let repetitions = if workload.name == "memory" { 1 } else { args.repetitions };
    let round =
        |_| workload.tools.iter().map(|(_, measure)| measure(bench) / workload.scale).collect();
    let rounds: Vec<Vec<f64>> = (0..repetitions).map(round).collect();
    println!(
        "\n{}: {}\n  {:<58}the first ÷ this, round by round",
        workload.name, workload.title, ""
    );
    for (at, (name, _)) in workload.tools.iter().enumerate() {
        let figure = spread(rounds.iter().map(|round| round[at]), 2);
        println!(
            "  {name:<32}{figure:<26}{}",
            spread(rounds.iter().map(|round| round[0] / round[at]), 2)
        );
    }
}

fn main() {
    testbed::be_patient();
    let args = Args::parse();
    let _hugepages = hugepages::Reservation::of(1024);
    let bench =
        Bench { maar: args.maar.clone(), mirror: args.mirror.clone(), seconds: args.seconds };
    let is_chosen = |name: &str| args.only.is_empty() || args.only.iter().any(|only| only == name);
    for work in WORKS.iter().filter(|work| is_chosen(work.name)) {
        in_pairs(work, &bench, &args);
    }
    for workload in WORKLOADS.iter().filter(|workload| is_chosen(workload.name)) {
        in_turn(workload, &bench, &args);
    }
    if is_chosen("tls-memory") {
        let [load, serve] = bench.tls_memory();
        println!(
            "\ntls-memory: bytes of the whole process for each of 1 million idle connections\n  load {load:.0}, serve {serve:.0}"
        );
    }
}
