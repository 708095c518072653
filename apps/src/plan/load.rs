//! A generator's work, checked and with its defaults filled in.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use maar_engine::Config;
use url::Url;

use super::profile::{Profile, Step};
use super::request::{MAX_INLINE, Request};
use super::slice::Slice;
use super::target::parse_url;
use crate::cli::{Arrivals, Closing, MixArgs, StageArgs, WorkloadArgs};
use crate::monitor::Course;
use crate::protocol::proxy;
use crate::report::{Kind, Workload};
use crate::support::failure::{Usage, refuse};

/// Each request is one piece of a connection's send queue, and this many always fit.
const MAX_PIPELINE: u64 = 500;
const TEN_SECONDS: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Plan {
    pub url: Url,
    /// Connections go to each in turn.
    pub targets: Vec<SocketAddr>,
    /// Every this-manyth shard has the same targets.
    peers_every: u64,
    /// This machine's part of the connections, the rate and the requests.
    pub slice: Slice,
    pub connections: Profile,
    pub rate: Option<Profile>,
    pub poisson_seed: Option<u64>,
    pub warmup: Duration,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
    pub mix: Vec<Request>,
    pub requests_per_connection: Option<u32>,
    pub pipeline: usize,
    pub timeout: Duration,
    /// The longest wait for answers after the end, if the user has chosen it.
    pub drain: Option<Duration>,
    pub think_time: Duration,
    pub closing: Closing,
    pub proxy: Option<proxy::Version>,
}

impl Plan {
    /// The plan has no targets yet, unless the URL has an address.
    pub fn new(url: &str, args: &WorkloadArgs) -> Result<Self, Usage> {
        let url = parse_url(url, None)?;
        let (mix, (connections, rate)) = (mix(&url, args)?, profiles(args)?);
        let staged: Duration = args.stages.iter().filter_map(|(_, stage)| stage.duration).sum();
        let duration = args.duration.or(Some(staged).filter(|staged| !staged.is_zero()));
        let (pipeline, think_time) =
            (args.pipeline.unwrap_or(1), args.think_time.unwrap_or_default());
        if pipeline > MAX_PIPELINE {
            refuse!("--pipeline is at most {MAX_PIPELINE}; use more connections");
        }
        if pipeline > 1 && !think_time.is_zero() {
            refuse!(
                "--pipeline does not wait for answers, so it has no --think-time; leave one out"
            );
        }
        if pipeline > 1 && mix.iter().any(|request| request.is_upload() || request.is_download()) {
            refuse!(
                "--pipeline cannot take uploads, downloads, 100-continue or bodies above {MAX_INLINE} bytes; use more connections"
            );
        }
        if pipeline > 1 && mix.iter().any(|request| request.closes) {
            refuse!(
                "--pipeline cannot follow a request that closes; use --requests-per-connection in place of the header"
            );
        }
        if mix.iter().any(|request| request.is_download() != mix[0].is_download()) {
            refuse!(
                "a download reads an endless stream, so it cannot be mixed with other requests; run them apart"
            );
        }
        let is_poisson = args.arrivals == Some(Arrivals::Poisson);
        if is_poisson && rate.is_none() && !args.goal.find_max {
            refuse!("--arrivals shapes a schedule; add --rate");
        }
        let limit = args.requests_per_connection.and_then(|limit| limit.try_into().ok());
        let literal =
            format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(80));
        Ok(Self {
            targets: literal.parse().into_iter().collect(),
            url,
            peers_every: 1,
            slice: Slice::default(),
            connections,
            rate,
            poisson_seed: is_poisson.then(|| args.seed.unwrap_or(RandomState::new().hash_one(()))),
            warmup: args.warmup.unwrap_or_default(),
            duration: duration.or(args.requests.is_none().then_some(TEN_SECONDS)),
            requests: args.requests,
            requests_per_connection: if mix.iter().all(|request| request.closes) {
                Some(1)
            } else {
                limit
            },
            mix,
            pipeline: pipeline as usize,
            timeout: args.timeout.unwrap_or(TEN_SECONDS),
            drain: args.drain,
            think_time,
            closing: args.close.unwrap_or_default(),
            proxy: args.proxy_protocol,
        })
    }

    /// The status that most answers are expected to have. Without HTTP it is zero.
    pub fn usual_status(&self) -> u16 {
        if self.url.scheme() == "tcp" { 0 } else { 200 }
    }

    /// Leaves this machine only its part.
    pub fn take_slice(&mut self, slice: Slice) -> Result<(), Usage> {
        let counts =
            [("--connections", Some(self.most_connections())), ("--requests", self.requests)];
        if let Some((flag, _)) = counts.iter().find(|(_, n)| n.is_some_and(|n| n < slice.count)) {
            refuse!("{flag} is divided among the {} shards; give at least that many", slice.count);
        }
        self.slice = slice;
        Ok(())
    }

    /// The most that this machine has open at once.
    pub fn most_connections(&self) -> u64 {
        self.slice.of(self.connections.peak() as u64)
    }

    /// The plan with only the targets that a device with `config` has a route to.
    pub fn for_device(&self, config: &Config, devices: usize) -> Self {
        let targets = self.targets.iter().filter(|target| config.route(target.ip()).is_some());
        let targets: Vec<_> = targets.copied().collect();
        let peers_every = if targets.len() == self.targets.len() { 1 } else { devices as u64 };
        Self { targets, peers_every, ..self.clone() }
    }

    /// Where a core begins among the targets: past those that earlier cores' connections take.
    pub fn first_target(&self, core: Slice) -> usize {
        let earlier =
            (core.index % self.peers_every..core.index).step_by(self.peers_every as usize);
        let taken: u64 =
            earlier.map(|index| Slice { index, ..core }.of(self.most_connections())).sum();
        ((self.slice.before(self.connections.peak() as u64) + taken) % self.targets.len() as u64)
            as usize
    }

    /// What this machine's control thread has to know.
    pub fn course(&self) -> Course {
        Course {
            start_at: None,
            warmup: self.warmup,
            duration: self.duration,
            requests: self.requests.map(|requests| self.slice.of(requests)),
            think_time: self.think_time,
            usual_status: self.usual_status(),
            workload: Some(self.workload()),
            addresses: Vec::new(),
        }
    }

    /// What the report says of the whole run, on all machines.
    pub fn workload(&self) -> Workload {
        let mut url = self.url.clone();
        // These fail only where there is no password or name to hide.
        let _ = (url.set_password(None), url.set_username(""));
        let up_to = |profile: &Profile| if profile.is_constant() { "" } else { "up to " };
        let span = |span| humantime::format_duration(span).to_string();
        let mut parts =
            vec![format!("{}{} connections", up_to(&self.connections), self.connections.peak())];
        parts.extend(
            self.rate.as_ref().map(|rate| format!("{}{} requests/s", up_to(rate), rate.peak())),
        );
        parts.extend(self.poisson_seed.map(|_| "Poisson arrivals".into()));
        parts.extend((self.pipeline > 1).then(|| format!("{} pipelined", self.pipeline)));
        parts.extend(self.requests.map(|count| format!("{count} requests")));
        parts.extend(self.duration.map(span));
        parts.extend((!self.warmup.is_zero()).then(|| format!("{} of warm-up", span(self.warmup))));
        let kind = |request: &Request| Kind {
            name: request.name.clone(),
            weight: request.weight,
            headers: request.shown_headers.clone(),
            completed: 0,
            failed: 0,
            latency_us: None,
            histogram: None,
        };
        Workload {
            url: url.into(),
            description: parts.join(", "),
            scheduled: self.rate.is_some(),
            mix: self.mix.iter().map(kind).collect(),
        }
    }
}

fn mix(url: &Url, args: &WorkloadArgs) -> Result<Vec<Request>, Usage> {
    if args.mix.is_empty() {
        return Ok(vec![Request::new(url, &args.request)?]);
    }
    let request = |entry: &MixArgs| -> Result<Request, Usage> {
        let own_url = parse_url(entry.path.as_deref().unwrap_or_default(), Some(url))?;
        if own_url[..url::Position::BeforePath] != url[..url::Position::BeforePath] {
            refuse!("all requests go to the URL's host; give only a path, such as /index.html");
        }
        let request = Request::new(&own_url, &entry.request.clone().or(&args.request))?;
        let name = entry.name.clone().unwrap_or(request.name);
        Ok(Request { name, weight: entry.weight.unwrap_or(1), ..request })
    };
    let placed = |(place, entry): &(String, MixArgs)| {
        request(entry).map_err(|error| Usage(format!("{place}: {error}")))
    };
    args.mix.iter().map(placed).collect()
}

/// The connections and the rate over time. A run without stages is a single stage.
fn profiles(args: &WorkloadArgs) -> Result<(Profile, Option<Profile>), Usage> {
    let is_scheduled =
        args.rate.is_some() || args.stages.iter().any(|(_, stage)| stage.rate.is_some());
    let (mut connections, mut rate) = (args.connections.unwrap_or(64), args.rate);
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

    #[test]
    fn the_cores_of_all_machines_together_give_each_target_one_connection() {
        let workload = WorkloadArgs { connections: Some(61), ..WorkloadArgs::default() };
        let mut plan = Plan::new("http://198.18.0.1/", &workload).unwrap();
        plan.targets = vec![plan.targets[0]; 61];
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
