//! From the flags of a workload to a checked [`Load`].

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use url::Url;

use super::target::parse_url;
use super::variables::{Draft, fill_in};
use super::workload::{Arrivals, MixArgs, StageArgs, WorkloadArgs};
use crate::plan::{Closing, Entry, Load, Profile, Slice, Step};
use crate::protocol::{MAX_INLINE, http2};
use crate::support::failure::{Usage, refuse};

/// Each request is one piece of a connection's send queue, and this many always fit.
const MAX_PIPELINE: u64 = 500;
const MAX_STREAMS: u64 = 10_000;
const MAX_SIZES: usize = 1000;
const TEN_SECONDS: Duration = Duration::from_secs(10);

impl WorkloadArgs {
    /// The load has no TLS yet, and no targets unless the URL has an address.
    pub fn load(&self, text: &str) -> Result<Load, Usage> {
        let (url, seed) =
            (parse_url(text, None)?, self.seed.unwrap_or(RandomState::new().hash_one(())));
        let (mut mix, (connections, rate)) = (mix(&url, self)?, profiles(self)?);
        vary(&mut mix, self, text, seed)?;
        for Entry { request, .. } in &mut mix {
            if request.checks_pattern() || !self.body_sizes.is_empty() {
                request.expect_named_length();
            }
        }
        let staged: Duration = self.stages.iter().filter_map(|(_, stage)| stage.duration).sum();
        let duration = self.duration.or(Some(staged).filter(|staged| !staged.is_zero()));
        let (pipeline, think_time) =
            (self.pipeline.unwrap_or(1), self.think_time.unwrap_or_default());
        if pipeline > MAX_PIPELINE {
            refuse!("--pipeline is at most {MAX_PIPELINE}; use more connections");
        }
        if pipeline > 1 && !think_time.is_zero() {
            refuse!(
                "--pipeline does not wait for answers, so it has no --think-time; leave one out"
            );
        }
        let requests = || mix.iter().map(|entry| &entry.request);
        let is_download = mix[0].request.is_download();
        if pipeline > 1 && requests().any(|request| request.is_upload() || request.is_download()) {
            refuse!(
                "--pipeline cannot take uploads, downloads, 100-continue or bodies above {MAX_INLINE} bytes; use more connections"
            );
        }
        if pipeline > 1 && requests().any(|request| request.closes()) {
            refuse!(
                "--pipeline cannot follow a request that closes; use --requests-per-connection in place of the header"
            );
        }
        if requests().any(|request| request.is_download() != is_download) {
            refuse!(
                "a download reads an endless stream, so it cannot be mixed with other requests; run them apart"
            );
        }
        let streams = streams(&mix, self)?;
        let is_poisson = self.arrivals == Some(Arrivals::Poisson);
        if is_poisson && rate.is_none() && !self.goal.find_max {
            refuse!("--arrivals shapes a schedule; add --rate");
        }
        let visits = self.connection_rate.is_some();
        if visits && self.stages.iter().any(|(_, stage)| stage.rate.is_some()) {
            refuse!("--connection-rate takes the place of the stages' rates; leave either out");
        }
        let limit = self.requests_per_connection.or(visits.then_some(1));
        let limit = limit.and_then(|limit| limit.try_into().ok());
        let literal = format!(
            "{}:{}",
            url.host_str().unwrap_or_default(),
            url.port_or_known_default().unwrap_or_default()
        );
        Ok(Load {
            targets: literal.parse().into_iter().collect(),
            url,
            peers_every: 1,
            slice: Slice::default(),
            connections,
            rate,
            visits,
            sustain: None,
            poisson_seed: is_poisson.then_some(seed),
            warmup: self.warmup.unwrap_or_default(),
            duration: duration.or(self.requests.is_none().then_some(TEN_SECONDS)),
            requests: self.requests,
            requests_per_connection: if requests().all(|request| request.closes()) {
                Some(1)
            } else {
                limit
            },
            mix,
            pipeline: pipeline.max(streams) as usize,
            stream_window: self.stream_window.unwrap_or(http2::OWN_WINDOW),
            closes_first: self.close_first,
            timeout: self.timeout.unwrap_or(TEN_SECONDS),
            drain: self.drain,
            think_time,
            // An endless stream cannot be read to its end.
            closing: if is_download { Closing::Rst } else { self.close.unwrap_or_default().into() },
            proxy: self.proxy_protocol.map(Into::into),
            tls: None,
        })
    }
}

/// A request for each of `--body-sizes`.
fn sized(url: &Url, args: &WorkloadArgs) -> Result<Vec<Entry>, Usage> {
    if !args.mix.is_empty() || url.path() != "/" || args.variables.is_used() {
        refuse!(
            "--body-sizes chooses the paths; give an http:// or https:// URL with no path, and no other requests or variables"
        );
    }
    if args.body_sizes.len() > MAX_SIZES {
        refuse!("--body-sizes takes at most {MAX_SIZES} sizes; give fewer, with weights");
    }
    let entry = |&(size, weight): &(u64, u32)| {
        let url = parse_url(&format!("/bytes/{size}"), Some(url))?;
        Ok(Entry { weight, ..args.request.entry(&url)? })
    };
    args.body_sizes.iter().map(entry).collect()
}

fn mix(url: &Url, args: &WorkloadArgs) -> Result<Vec<Entry>, Usage> {
    if !args.body_sizes.is_empty() {
        return sized(url, args);
    }
    if args.mix.is_empty() {
        return Ok(vec![args.request.entry(url)?]);
    }
    let request = |entry: &MixArgs| -> Result<Entry, Usage> {
        let own_url = parse_url(entry.path.as_deref().unwrap_or_default(), Some(url))?;
        if own_url[..url::Position::BeforePath] != url[..url::Position::BeforePath] {
            refuse!("all requests go to the URL's host; give only a path, such as /index.html");
        }
        let request = entry.request.clone().or(&args.request).entry(&own_url)?;
        let name = entry.name.clone().unwrap_or(request.name);
        Ok(Entry { name, weight: entry.weight.unwrap_or(1), ..request })
    };
    let placed = |(place, entry): &(String, MixArgs)| {
        request(entry).map_err(|error| Usage(format!("{place}: {error}")))
    };
    args.mix.iter().map(placed).collect()
}

/// How many there may be on a connection.
fn streams(mix: &[Entry], args: &WorkloadArgs) -> Result<u64, Usage> {
    let (is_http2, streams) = (mix[0].request.is_http2(), args.streams.unwrap_or(1));
    if mix.iter().any(|entry| entry.request.is_http2() != is_http2) {
        refuse!(
            "requests share connections, so all or none are HTTP/2; give --http 2 for the whole run"
        );
    }
    if args.streams.is_some() && !is_http2 {
        refuse!("--streams is for HTTP/2; add --http 2, or use --pipeline");
    }
    if args.stream_window.is_some() && !is_http2 {
        refuse!("--stream-window is for HTTP/2; add --http 2, or use --receive-window for TCP's");
    }
    if args.pipeline.is_some() && is_http2 {
        refuse!("--pipeline is for HTTP/1.1; with --http 2, use --streams");
    }
    if streams > MAX_STREAMS {
        refuse!("--streams is at most {MAX_STREAMS}; use more connections");
    }
    if streams > 1 && args.think_time.is_some_and(|time| !time.is_zero()) {
        refuse!("--streams does not wait for answers, so it has no --think-time; leave one out");
    }
    Ok(streams)
}

fn vary<'a>(
    mix: &'a mut [Entry],
    args: &'a WorkloadArgs,
    url: &str,
    seed: u64,
) -> Result<(), Usage> {
    let tables = args.mix.iter().map(Some).chain([None]);
    let draft = |(entry, table): (_, Option<&'a (String, MixArgs)>)| {
        let request = table
            .map_or(args.request.clone(), |(_, table)| table.request.clone().or(&args.request));
        Draft {
            entry,
            own: table.map(|(place, table)| (&table.variables, place.as_str())),
            path: table.and_then(|(_, table)| table.path.as_deref()),
            has_own_host: request.header.iter().any(|header| header.is("host")),
            checks_echo: request
                .check_body
                .is_some_and(|check| super::request::is_word(&check, "echo")),
        }
    };
    fill_in(
        &mut mix.iter_mut().zip(tables).map(draft).collect::<Vec<_>>(),
        &args.variables,
        url,
        seed,
    )
}

/// The connections and the rate over time. A run without stages is a single stage.
fn profiles(args: &WorkloadArgs) -> Result<(Profile, Option<Profile>), Usage> {
    let mut rate = args.rate.or(args.connection_rate);
    let is_scheduled = rate.is_some() || args.stages.iter().any(|(_, stage)| stage.rate.is_some());
    // Visits open only the connections that they need, and one address has ports for this many.
    let mut connections =
        args.connections.unwrap_or(if args.connection_rate.is_some() { 50_000 } else { 64 });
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
        let mut plan = workload.load("http://198.18.0.1/").unwrap();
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
