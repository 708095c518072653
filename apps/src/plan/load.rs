//! A generator's work, checked and with its defaults filled in.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use maar_engine::Config;
use url::Url;

use super::{Closing, Entry, Profile, Slice};
use crate::protocol::{proxy, tls};
use crate::support::failure::{Usage, refuse};

#[derive(Clone, Debug)]
pub struct Load {
    pub url: Url,
    /// Connections go to each in turn.
    pub targets: Vec<SocketAddr>,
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
    pub tls: Option<tls::ClientSetup>,
}

impl Load {
    /// The status that most answers are expected to have. Without HTTP it is zero.
    pub fn usual_status(&self) -> u16 {
        if self.url.scheme().starts_with("http") { 200 } else { 0 }
    }

    pub fn is_http2(&self) -> bool {
        self.mix[0].request.is_http2()
    }

    /// Whether any of its requests has a variable.
    pub fn varies(&self) -> bool {
        self.mix
            .iter()
            .filter_map(|entry| entry.request.as_http())
            .any(|request| request.varied.is_some())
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
}
