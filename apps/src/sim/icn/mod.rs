//! `maar sim icn`: the experiment of the ICN paper's §4. `docs/congestion-events.md` states its parameters.

mod network;
mod record;
mod summary;
mod trial;
mod truth;

use std::sync::atomic::{AtomicUsize, Ordering};

use indicatif::{ProgressBar, ProgressFinish};
use network::Setup;
use trial::{ALPHAS, BASES, LOADS, Trial};

use super::Findings;

impl Trial {
    /// ICN only watches, so all its variants see the run of plain TCP. Eifel changes what is sent,
    /// so it has a run of its own, among the same arrivals.
    fn run(setup: Setup) -> Self {
        let ((plain, traffic), (eifel, _)) =
            (network::run(setup), network::run(Setup { eifel: true, ..setup }));
        let icn = |settings: &str| {
            truth::score(&plain.sent, &plain.by_icn(settings.parse().expect("they are valid")))
        };
        Self {
            setup,
            traffic,
            packets: plain.sent.len() as u64,
            scores: [
                truth::score(&plain.sent, &plain.by_tcp),
                icn(""),
                icn("timestamps=on"),
                truth::score(&eifel.sent, &eifel.by_tcp),
            ],
            sweep: BASES.map(|base| ALPHAS.map(|alpha| icn(&format!("base={base},alpha={alpha}")))),
        }
    }
}

/// Runs `seeds` seeds from `first` on at each point, on all cores.
pub fn run(first: u64, seeds: u64) -> Findings {
    let mut setups = Vec::new();
    for (sack, reorders) in [(false, false), (false, true), (true, false), (true, true)] {
        let at = |load| {
            (0..seeds).map(move |n| Setup {
                seed: first.wrapping_add(n),
                load,
                reorders,
                sack,
                eifel: false,
            })
        };
        setups.extend(LOADS.into_iter().flat_map(at));
    }
    let (next, bar) = (
        AtomicUsize::new(0),
        ProgressBar::new(setups.len() as u64).with_finish(ProgressFinish::AndClear),
    );
    let work = || {
        let places = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let trials = places.map_while(|place| Some((place, Trial::run(*setups.get(place)?))));
        trials.inspect(|_| bar.inc(1)).collect::<Vec<_>>()
    };
    let mut trials: Vec<_> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().expect("a trial does not panic"))
            .collect()
    });
    trials.sort_by_key(|(place, _)| *place);
    summary::of(&trials.into_iter().map(|(_, trial)| trial).collect::<Vec<_>>(), seeds)
}
