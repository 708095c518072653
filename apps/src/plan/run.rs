//! Whole runs.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;
use maar_engine::Impairment;

use super::{Dpdk, Load, Port, Site, Threshold};

/// Where a report is written.
#[derive(Clone, Debug, Default)]
pub struct Files {
    pub json: Option<PathBuf>,
    pub html: Option<PathBuf>,
}

#[derive(Clone, Debug, Default)]
pub struct Reporting {
    pub files: Files,
    pub metrics: Option<SocketAddr>,
    pub is_quiet: bool,
}

/// A server, and its devices.
#[derive(Clone, Debug)]
pub struct Serving {
    pub site: Site,
    pub ports: Vec<Port>,
}

/// A server's run.
#[derive(Clone, Debug)]
pub struct Serve {
    pub server: Serving,
    pub duration: Option<Duration>,
    pub dpdk: Dpdk,
    pub reporting: Reporting,
}

/// A generator's run.
#[derive(Clone, Debug)]
pub struct Test {
    pub load: Load,
    pub ports: Vec<Port>,
    /// The neighbours that they send to, for advice if one is silent.
    pub next_hops: BTreeSet<IpAddr>,
    /// The target, if it runs in the same process.
    pub server: Option<Serving>,
    /// Something stands between the two, so the server's counts are news.
    pub reports_server: bool,
    pub thresholds: Vec<Threshold>,
    /// The load is the first step of a search for the highest rate that keeps them.
    pub finds_max: bool,
    /// The search tries no rate above this.
    pub max_rate: Option<f64>,
    /// How long the target is probed for before the run, until it is ready.
    pub wait_ready: Option<Duration>,
    /// Its report is one of several machines', even if the load's slice is the whole.
    pub is_shard: bool,
    pub start_at: Option<Timestamp>,
    pub dpdk: Dpdk,
    pub reporting: Reporting,
}

impl Test {
    /// The least memory that the connections take if all of them open, at the ends that run here.
    pub fn memory(&self) -> u64 {
        let each = if self.load.origin.tls.is_some() { 2500 } else { 180 };
        let ends = 1 + u64::from(self.server.is_some());
        self.load.most_connections().saturating_mul(each * ends)
    }

    /// How long a run waits for its next hops: a second, and the round trip that `--impair` adds.
    pub fn neighbour_patience(&self) -> Duration {
        let impairments = self.ports.iter().flat_map(|port| &port.impairment);
        let delay = impairments.map(Impairment::longest_delay).max();
        Duration::from_secs(1) + 2 * delay.unwrap_or_default()
    }

    /// The generator's and the server's.
    pub fn all_ports(&self) -> impl Iterator<Item = &Port> + Clone {
        self.ports.iter().chain(self.server.iter().flat_map(|server| &server.ports))
    }
}
