//! maar beside other tools, in interleaved repetitions. `make bench` runs it; it needs root.

mod contenders;
mod hugepages;
mod workloads;

use std::path::PathBuf;

use clap::Parser;
use contenders::Bench;
use workloads::WORKLOADS;

/// Runs maar and other tools in turn, one core a side, and prints medians, spread and ratios.
#[derive(Parser)]
struct Args {
    /// The maar binary
    #[arg(long)]
    maar: PathBuf,
    /// Another tool to compare with: a program that is run as PEER WORKLOAD SECONDS and prints its figure last
    #[arg(long)]
    peer: Option<PathBuf>,
    /// Repetitions of each measurement
    #[arg(long, default_value_t = 5)]
    repetitions: usize,
    /// The length of each
    #[arg(long, default_value_t = 5)]
    seconds: u64,
    /// Only these workloads
    #[arg(value_parser = WORKLOADS.map(|workload| workload.name))]
    only: Vec<String>,
}

/// The least, the median and the greatest.
fn spread(mut figures: Vec<f64>) -> [f64; 3] {
    figures.sort_by(f64::total_cmp);
    let last = figures.len() - 1;
    [figures[0], (figures[last / 2] + figures[last.div_ceil(2)]) / 2.0, figures[last]]
}

fn main() {
    let args = Args::parse();
    let _hugepages = hugepages::Reservation::of(1024);
    let bench = Bench { maar: args.maar, peer: args.peer, seconds: args.seconds };
    for workload in WORKLOADS.iter().filter(|workload| {
        args.only.is_empty() || args.only.iter().any(|name| name == workload.name)
    }) {
        let contenders = workload.contenders(&bench);
        // A size does not vary, and takes over a minute.
        let repetitions = if workload.name == "memory" { 1 } else { args.repetitions.max(1) };
        let rounds: Vec<Vec<f64>> = (0..repetitions)
            .map(|_| contenders.iter().map(|(_, measure)| measure() / workload.scale).collect())
            .collect();
        println!("\n{}: {}", workload.name, workload.title);
        println!("  {:<28}{:>9}  {:<18}maar ÷ this, round by round", "", "median", "range");
        for (column, (name, _)) in contenders.iter().enumerate() {
            let [least, median, most] = spread(rounds.iter().map(|round| round[column]).collect());
            let [low, ratio, high] =
                spread(rounds.iter().map(|round| round[0] / round[column]).collect());
            let ratio = if column == 0 {
                String::new()
            } else {
                format!("{ratio:.2} ({low:.2}–{high:.2})")
            };
            println!("  {name:<28}{median:>9.2}  {:<18}{ratio}", format!("{least:.2}–{most:.2}"));
        }
    }
}
