//! From the flags of a workload to a checked [`Load`].

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use super::mix::Mix;
use super::workload::{Arrivals, StageArgs, WorkloadArgs};
use crate::plan::{Load, LoadOptions, Profile, Step};
use crate::support::failure::{Usage, refuse};

impl WorkloadArgs {
    /// The load has no TLS yet, and no targets unless the URL has an address.
    pub fn load(&self, text: &str) -> Result<Load, Usage> {
        let seed = self.seed.unwrap_or(RandomState::new().hash_one(()));
        let Self { request, variables, mix: tables, body_sizes: sizes, .. } = self;
        let (url, mix) = Mix { request, variables, tables, sizes }.entries(text, seed)?;
        let (connections, rate) = profiles(self)?;
        let is_poisson = self.arrivals == Some(Arrivals::Poisson);
        if is_poisson && rate.is_none() && !self.goal.find_max {
            refuse!("--arrivals shapes a schedule; add --rate");
        }
        let visits = self.connection_rate.is_some();
        if visits && self.stages.iter().any(|(_, stage)| stage.rate.is_some()) {
            refuse!("--connection-rate takes the place of the stages' rates; leave either out");
        }
        let staged: Duration = self.stages.iter().filter_map(|(_, stage)| stage.duration).sum();
        let options = LoadOptions {
            connections: Some(connections),
            rate,
            visits,
            poisson_seed: is_poisson.then_some(seed),
            warmup: self.warmup.unwrap_or_default(),
            duration: self.duration.or(Some(staged).filter(|staged| !staged.is_zero())),
            requests: self.requests,
            requests_per_connection: self.requests_per_connection,
            pipeline: self.pipeline,
            streams: self.streams,
            stream_window: self.stream_window,
            timeout: self.timeout,
            drain: self.drain,
            think_time: self.think_time.unwrap_or_default(),
            closing: self.close.unwrap_or_default().into(),
            closes_first: self.close_first,
            proxy: self.proxy_protocol.map(Into::into),
        };
        Load::new(url, mix, options)
    }
}

/// The connections and the rate over time. A run without stages is a single stage.
fn profiles(args: &WorkloadArgs) -> Result<(Profile, Option<Profile>), Usage> {
    let mut rate = args.rate.or(args.connection_rate);
    let is_scheduled = rate.is_some() || args.stages.iter().any(|(_, stage)| stage.rate.is_some());
    // Visits open only the connections that they need, and one address has ports for this many.
    let usual = if args.connection_rate.is_some() { 50_000 } else { LoadOptions::CONNECTIONS };
    let mut connections = args.connections.unwrap_or(usual);
    let mut steps = Vec::new();
    for (place, StageArgs { duration, ramp, .. }) in &args.stages {
        if duration.is_none_or(|duration| ramp.is_some_and(|ramp| ramp > duration)) {
            refuse!(
                "{place}: a stage needs a duration that is at least as long as its ramp; add or raise it"
            );
        }
    }
    let only = [(String::new(), StageArgs::default())];
    for (place, stage) in if args.stages.is_empty() { &only[..] } else { &args.stages } {
        (connections, rate) = (stage.connections.unwrap_or(connections), stage.rate.or(rate));
        if is_scheduled && rate.is_none() {
            refuse!("{place}: a later stage has a rate, so give the first one a rate too");
        }
        let (mut duration, mut ramp) = (stage.duration.unwrap_or_default(), stage.ramp);
        if steps.is_empty() {
            (duration, ramp) = (duration + args.warmup.unwrap_or_default(), args.ramp.or(ramp));
        }
        let ramp = ramp.unwrap_or_default();
        // A schedule needs its connections from the start.
        let opening = if is_scheduled && steps.is_empty() { Duration::ZERO } else { ramp };
        let duration = duration.max(ramp);
        steps.push([
            Step { level: connections as f64, ramp: opening, duration },
            Step { level: rate.unwrap_or_default(), ramp, duration },
        ]);
    }
    let [connections, rate] = [0, 1].map(|of| Profile::new(steps.iter().map(|pair| pair[of])));
    if connections.peak() == 0.0 || (is_scheduled && rate.peak() == 0.0) {
        refuse!("{}: no stage sends anything; give one a level above 0", args.stages[0].0);
    }
    Ok((connections, is_scheduled.then_some(rate)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Slice;

    #[test]
    fn the_cores_of_all_machines_together_give_each_target_one_connection() {
        let workload = WorkloadArgs { connections: Some(61), ..WorkloadArgs::default() };
        let mut plan = workload.load("http://198.18.0.1/").unwrap();
        plan.origin.targets = vec![plan.origin.targets[0]; 61];
        let mut used = Vec::new();
        for (machine, core) in (0..3).flat_map(|machine| (0..8).map(move |core| (machine, core))) {
            (plan.slice.index, plan.slice.count) = (machine, 3);
            let core = Slice { index: core, count: 8 };
            used.extend(
                (plan.first_target(core)..).take(core.of(plan.most_connections()) as usize),
            );
        }
        assert!(used.into_iter().eq(0..61));
    }
}
