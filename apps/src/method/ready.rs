//! `--wait-ready`: probing a target that may still be starting, before the run.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::rig::Rig;
use crate::monitor::{Samples, Watcher, is_hopeless, pause_until};
use crate::plan::{Load, Profile, Slice};
use crate::report::Role;
use crate::stats::{Latencies, RecentStats, Tally};
use crate::support::console::note;
use crate::support::signals;

/// Between two rounds of probes.
const PAUSE: Duration = Duration::from_millis(200);
/// A round has one probe for each target, up to this many.
const MAX_PROBES: usize = 64;

/// Keeps nothing of a run, and says nothing.
#[derive(Default)]
struct Silent(Latencies);

impl Watcher for Silent {
    fn begin(&mut self, _: &Samples) {}

    fn next_mark(&mut self, elapsed: Duration) -> Duration {
        elapsed + Duration::from_secs(1)
    }

    fn gather(&mut self, _: Role, recent: &mut RecentStats) {
        self.0.gather(recent, &mut Default::default());
    }

    fn sample(&mut self, _: Duration, _: &Samples, _: bool) {}

    fn tick(&mut self, _: Duration) {}

    fn warn(&mut self, _: &str) {}
}

/// One round: the load's first request, on a new connection to each target.
fn probes(load: &Load, timeout: Duration) -> Load {
    let count = load.origin.targets.len().min(MAX_PROBES) as u64;
    Load {
        slice: Slice::default(),
        connections: Profile::constant(count as f64),
        rate: None,
        journeys: Vec::new(),
        visits: false,
        sustain: None,
        poisson_seed: None,
        warmup: Duration::ZERO,
        duration: None,
        requests: Some(count),
        mix: load.mix[..1].into(),
        requests_per_connection: Some(1),
        timeout,
        drain: None,
        think_time: Duration::ZERO,
        ..load.clone()
    }
}

/// Each status that was answered, with its count. A completed request without HTTP has zero.
fn statuses(tally: &Tally) -> impl Iterator<Item = (u16, u64)> {
    let failed = tally.failed_status.iter().map(|(&status, &count)| (status, count));
    (0..).zip(tally.status).chain(failed).filter(|&(_, count)| count > 0)
}

fn is_ready(tally: &Tally) -> bool {
    let good = statuses(tally).filter(|&(status, _)| status < 500).map(|(_, count)| count);
    tally.started > 0 && good.sum::<u64>() == tally.started
}

/// Probes until every target answers `load` with a status below 500, or a signal comes. It is an
/// error if that takes longer than `patience`. The rig is then ready for `load` again.
pub fn await_target(rig: &mut Rig<'_>, load: &Load, patience: Duration) -> Result<()> {
    let (began, waited) = (Instant::now(), humantime::format_duration(patience));
    note(format_args!("waiting up to {waited} for the target to be ready"));
    while !signals::has_come() {
        let timeout = patience.saturating_sub(began.elapsed()).max(PAUSE).min(load.timeout);
        rig.replan_generators(&probes(load, timeout))?;
        rig.run_for(&mut Silent::default())?;
        let [last, _] = &rig.monitor.control.last;
        if is_ready(&last.total) {
            note(format_args!("the target was ready after {:.1} s", began.elapsed().as_secs_f64()));
            break;
        }
        if is_hopeless(last) {
            bail!("no probe of --wait-ready can succeed: {}", rig.monitor.diagnosis());
        }
        if began.elapsed() + PAUSE >= patience {
            let cause = match statuses(&last.total).find(|&(status, _)| status >= 500) {
                Some((status, _)) => {
                    format!("it answers with status {status}; check its backends, or wait longer")
                }
                None => rig.monitor.diagnosis(),
            };
            bail!("the target was not ready after {waited}: {cause}");
        }
        pause_until(Instant::now() + PAUSE);
    }
    rig.monitor.control.advisor.begin_after_probes();
    rig.replan(load)
}
