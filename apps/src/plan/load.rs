//! A generator's work, checked and with its defaults filled in.

use std::ops::Range;
use std::time::Duration;

use maar_engine::Config;
use url::Url;

use super::{Closing, Entry, Journey, JourneyStep, Origin, Profile, Slice};
use crate::protocol::{Kind, MAX_INLINE, http2, proxy};
use crate::support::failure::{Usage, refuse};

/// Each request is one piece of a connection's send queue, and this many always fit.
const MAX_PIPELINE: u64 = 500;
const MAX_STREAMS: u64 = 10_000;
const TEN_SECONDS: Duration = Duration::from_secs(10);

/// How a [`Load`] sends its requests. What is left out has its default.
#[derive(Clone, Debug, Default)]
pub struct LoadOptions {
    pub connections: Option<Profile>,
    pub rate: Option<Profile>,
    pub visits: bool,
    pub poisson_seed: Option<u64>,
    pub warmup: Duration,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
    pub requests_per_connection: Option<u64>,
    pub pipeline: Option<u64>,
    pub streams: Option<u64>,
    pub stream_window: Option<u32>,
    pub timeout: Option<Duration>,
    pub drain: Option<Duration>,
    pub think_time: Duration,
    pub closing: Closing,
    pub closes_first: bool,
    pub proxy: Option<proxy::Version>,
}

impl LoadOptions {
    pub const CONNECTIONS: u64 = 64;

    fn pipeline(&self, mix: &[Entry]) -> Result<u64, Usage> {
        let (pipeline, requests) =
            (self.pipeline.unwrap_or(1), || mix.iter().map(|entry| &entry.request));
        if pipeline > MAX_PIPELINE {
            refuse!("--pipeline is at most {MAX_PIPELINE}; use more connections");
        }
        if pipeline > 1 && !self.think_time.is_zero() {
            refuse!(
                "--pipeline does not wait for answers, so it has no --think-time; leave one out"
            );
        }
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
        Ok(pipeline)
    }

    /// How many there may be on a connection.
    fn streams(&self, mix: &[Entry]) -> Result<u64, Usage> {
        let (is_http2, streams) = (mix[0].request.is_http2(), self.streams.unwrap_or(1));
        if mix.iter().any(|entry| entry.request.is_http2() != is_http2) {
            refuse!(
                "requests share connections, so all or none are HTTP/2; give --http 2 for the whole run"
            );
        }
        if self.streams.is_some() && !is_http2 {
            refuse!("--streams is for HTTP/2; add --http 2, or use --pipeline");
        }
        if self.stream_window.is_some() && !is_http2 {
            refuse!(
                "--stream-window is for HTTP/2; add --http 2, or use --receive-window for TCP's"
            );
        }
        if self.pipeline.is_some() && is_http2 {
            refuse!("--pipeline is for HTTP/1.1; with --http 2, use --streams");
        }
        if streams > MAX_STREAMS {
            refuse!("--streams is at most {MAX_STREAMS}; use more connections");
        }
        if streams > 1 && !self.think_time.is_zero() {
            refuse!(
                "--streams does not wait for answers, so it has no --think-time; leave one out"
            );
        }
        Ok(streams)
    }
}

#[derive(Clone, Debug)]
pub struct Load {
    pub origin: Origin,
    /// Those that only journeys use. They are numbered from 1.
    pub other_origins: Vec<Origin>,
    /// What users do. Without any, [`journeys`](Self::journeys) makes one of the mix. With some,
    /// `rate` and `requests` count users, and `connections` is how many there may be at once.
    pub journeys: Vec<Journey>,
    /// Every this-manyth shard has the same targets.
    pub peers_every: u64,
    /// This machine's part of the connections, the rate and the requests.
    pub slice: Slice,
    pub connections: Profile,
    pub rate: Option<Profile>,
    /// The rate is one of new connections, each of which sends its requests and closes.
    pub visits: bool,
    /// The visits that begin in this part of the run are timed from their SYN.
    pub sustain: Option<Range<Duration>>,
    pub poisson_seed: Option<u64>,
    pub warmup: Duration,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
    pub mix: Vec<Entry>,
    pub requests_per_connection: Option<u32>,
    /// The most requests in flight on a connection, pipelined or as streams.
    pub pipeline: usize,
    /// What each stream of HTTP/2 is offered.
    pub stream_window: u32,
    pub timeout: Duration,
    /// The longest wait for answers after the end, if the user has chosen it.
    pub drain: Option<Duration>,
    pub think_time: Duration,
    pub closing: Closing,
    /// The server is not asked to close after a connection's last request.
    pub closes_first: bool,
    pub proxy: Option<proxy::Version>,
}

impl Load {
    /// It has no TLS yet, and no targets unless the URL has an address.
    pub fn new(url: Url, mix: Vec<Entry>, options: LoadOptions) -> Result<Self, Usage> {
        let requests = || mix.iter().map(|entry| &entry.request);
        let Some(is_download) = requests().next().map(|request| request.is_download()) else {
            refuse!("a load has no request; give it one");
        };
        let pipeline = options.pipeline(&mix)?;
        if requests().any(|request| request.is_download() != is_download) {
            refuse!(
                "a download reads an endless stream, so it cannot be mixed with other requests; run them apart"
            );
        }
        let streams = options.streams(&mix)?;
        let limit = options.requests_per_connection.or(options.visits.then_some(1));
        let limit = if requests().all(|request| request.closes()) { Some(1) } else { limit };

        let usual = || Profile::constant(LoadOptions::CONNECTIONS as f64);
        Ok(Self {
            origin: Origin::new(url, &mix[0].request),
            other_origins: Vec::new(),
            journeys: Vec::new(),
            peers_every: 1,
            slice: Slice::default(),
            connections: options.connections.unwrap_or_else(usual),
            rate: options.rate,
            visits: options.visits,
            sustain: None,
            poisson_seed: options.poisson_seed,
            warmup: options.warmup,
            duration: options.duration.or(options.requests.is_none().then_some(TEN_SECONDS)),
            requests: options.requests,
            requests_per_connection: limit.and_then(|limit| limit.try_into().ok()),
            mix,
            pipeline: pipeline.max(streams) as usize,
            stream_window: options.stream_window.unwrap_or(http2::OWN_WINDOW),
            closes_first: options.closes_first,
            timeout: options.timeout.unwrap_or(TEN_SECONDS),
            drain: options.drain,
            think_time: options.think_time,
            // An endless stream cannot be read to its end.
            closing: if is_download { Closing::Rst } else { options.closing },
            proxy: options.proxy,
        })
    }

    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        std::iter::once(&self.origin).chain(&self.other_origins)
    }

    /// The journeys of its users. An open or a closed loop has one step with one request, and a
    /// visit has one step that repeats.
    pub fn journeys(&self) -> Vec<Journey> {
        if !self.journeys.is_empty() {
            return self.journeys.clone();
        }
        let repeat = if self.visits { self.requests_per_connection.unwrap_or(u32::MAX) } else { 1 };
        let step = JourneyStep {
            requests: 0..self.mix.len() as Kind,
            repeat,
            think_time: self.think_time,
            ..JourneyStep::new(0, 0)
        };
        vec![Journey {
            // A visit of one request only needs a connection that takes no second one.
            owns_connection: self.visits && (repeat > 1 || !self.think_time.is_zero()),
            // RFC 9411 fixes the transactions on each connection.
            reconnects: self.sustain.is_none(),
            ends_on_failure: false,
            ..Journey::new(vec![step])
        }]
    }

    /// The status that most answers are expected to have. Without HTTP it is zero.
    pub fn usual_status(&self) -> u16 {
        if self.origin.url.scheme().starts_with("http") { 200 } else { 0 }
    }

    pub fn is_http2(&self) -> bool {
        self.mix[0].request.is_http2()
    }

    /// Whether any of its requests has a variable.
    pub fn varies(&self) -> bool {
        self.mix.iter().any(|entry| entry.request.varies())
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
        let mut own = self.clone();
        for origin in std::iter::once(&mut own.origin).chain(&mut own.other_origins) {
            origin.targets.retain(|target| config.route(target.ip()).is_some());
        }
        let has_all = own.origin.targets.len() == self.origin.targets.len();
        own.peers_every = if has_all { 1 } else { devices as u64 };
        own
    }

    /// Where a core begins among an origin's targets, which wrap around: past those that earlier
    /// cores' connections take.
    pub fn first_target(&self, core: Slice) -> u64 {
        let earlier =
            (core.index % self.peers_every..core.index).step_by(self.peers_every as usize);
        let taken: u64 =
            earlier.map(|index| Slice { index, ..core }.of(self.most_connections())).sum();
        self.slice.before(self.connections.peak() as u64) + taken
    }
}
