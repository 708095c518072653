//! The report as `--json` writes it. `docs/report.md` describes each field.
//!
//! A stored report has to open in every later release, so a new field needs `#[serde(default)]`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;
use maar_engine::TcpEvent;
use serde::{Deserialize, Serialize};

use super::{Between, Counts, Distribution, Series, Tls, Verdict};

pub const SCHEMA: u32 = 1;

const ICN_COUNTERS: [&str; 2] = [TcpEvent::CongestionEvent.name(), TcpEvent::WatchedSegment.name()];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[default]
    Load,
    Serve,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub schema: u32,
    pub role: Role,
    pub version: String,
    pub started_at: Timestamp,
    pub elapsed_s: f64,
    #[serde(default)]
    pub verdict: Verdict,
    pub interrupted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    /// A generator's device whose link went down in the run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost_link: Option<String>,
    pub hugepages: bool,
    #[serde(default)]
    pub idle_sleep: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workload: Option<Workload>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shards: Option<Shards>,
    pub requests: Requests,
    pub connections: Connections,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub targets: Vec<Target>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<Address>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rejections: Vec<Rejection>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    pub bytes: Bytes,
    pub latency_us: Latency,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<Limit>,
    pub thresholds: Vec<Judgement>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub search: Option<Search>,
    pub status: Counts,
    /// The part of `status` whose requests then failed or were left unfinished.
    #[serde(default)]
    pub failed_status: Counts,
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub grpc_status: Counts,
    pub errors: Counts,
    /// `requests.retried`, by cause.
    #[serde(default)]
    pub retries: Counts,
    pub drops: Counts,
    pub tcp: Counts,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss_event_ratio: Option<f64>,
    pub cores: Vec<Core>,
    pub devices: Vec<Device>,
    pub histograms: Histograms,
    pub series: Series,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub between: Option<Between>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server: Option<Box<Report>>,
}

impl Report {
    pub fn new() -> Self {
        Self { schema: SCHEMA, version: env!("CARGO_PKG_VERSION").into(), ..Self::default() }
    }

    /// The congestion events, and the segments that ICN watched, if it watched any.
    pub fn congestion(&self) -> Option<(u64, u64)> {
        let [events, segments] = ICN_COUNTERS.map(|name| self.tcp.get(name).copied().unwrap_or(0));
        (segments > 0).then_some((events, segments))
    }

    /// Works out the rates from the counts, and the percentiles from the histograms.
    pub fn derive_figures(&mut self) {
        let per_s =
            |count: u64| if self.elapsed_s > 0.0 { count as f64 / self.elapsed_s } else { 0.0 };
        self.requests.per_s = per_s(self.requests.completed);
        self.connections.per_s =
            per_s(self.connections.opened.saturating_sub(self.connections.warmup));
        self.loss_event_ratio =
            self.congestion().map(|(events, segments)| events as f64 / segments as f64);
        if self.loss_event_ratio.is_none() {
            // With ICN off, a count of zero would claim that there was no congestion.
            self.tcp.retain(|name, _| !ICN_COUNTERS.contains(&name.as_str()));
        }
        let Histograms { request, connect, first_byte, handshake, resumed_handshake, by_status } =
            &self.histograms;
        let [handshake, resumed_handshake] = [handshake, resumed_handshake]
            .map(|part| self.tls.as_ref().map(|_| Percentiles::of(part)));
        let [request, connect, first_byte] = [request, connect, first_byte].map(Percentiles::of);
        let by_status =
            by_status.iter().map(|(class, part)| (class.clone(), Percentiles::of(part))).collect();
        self.latency_us =
            Latency { request, connect, first_byte, handshake, resumed_handshake, by_status };
        for kind in self.workload.iter_mut().flat_map(|workload| &mut workload.mix) {
            kind.latency_us = kind.histogram.as_ref().map(Percentiles::of);
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Workload {
    pub url: String,
    pub description: String,
    pub scheduled: bool,
    pub mix: Vec<Kind>,
}

/// One request of the mix.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kind {
    pub name: String,
    pub weight: u32,
    pub headers: Vec<String>,
    pub completed: u64,
    pub failed: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency_us: Option<Percentiles>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub histogram: Option<Distribution>,
}

/// One address and port that a generator sent to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Target {
    pub address: SocketAddr,
    pub started: u64,
    pub completed: u64,
    pub failed: u64,
    pub connections: u64,
    pub not_opened: u64,
}

impl Target {
    /// Whether it was tried, and nothing came of it.
    pub fn is_dead(&self) -> bool {
        self.completed == 0 && (self.failed > 0 || self.not_opened > 0 || self.started > 0)
    }
}

/// One of a server's own addresses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Address {
    pub address: IpAddr,
    pub connections: u64,
    pub requests: u64,
    pub ports: Vec<Port>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Port {
    pub port: u16,
    pub connections: u64,
    pub requests: u64,
}

/// The connections that one sender ended with one kind of ICMP error.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejection {
    pub sender: IpAddr,
    #[serde(rename = "type")]
    pub kind: u8,
    pub code: u8,
    /// All three in words.
    pub shown: String,
    pub connections: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shards {
    pub count: u64,
    pub included: BTreeSet<u64>,
    /// Filled in by a merge.
    pub missing: Vec<u64>,
}

impl Shards {
    pub fn one(index: u64, count: u64) -> Self {
        Self { count, included: [index].into(), missing: Vec::new() }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Requests {
    pub started: u64,
    pub completed: u64,
    pub failed: u64,
    pub unfinished: u64,
    pub retried: u64,
    pub missed: u64,
    #[serde(default)]
    pub abandoned: u64,
    #[serde(default)]
    pub cancelled: u64,
    #[serde(default)]
    pub late_surplus: u64,
    pub warmup: u64,
    pub per_s: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Connections {
    pub opened: u64,
    pub warmup: u64,
    pub closed: u64,
    pub failed: u64,
    #[serde(default)]
    pub unopened: u64,
    #[serde(default)]
    pub unattempted: u64,
    #[serde(default)]
    pub unusable: u64,
    #[serde(default)]
    pub cut_short: u64,
    pub out_of_step: u64,
    pub peak: u64,
    pub per_s: f64,
}

impl Connections {
    /// Those whose SYN had no answer by the end.
    pub fn unanswered(&self) -> u64 {
        self.unopened.saturating_sub(self.unattempted)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Bytes {
    pub body_rx: u64,
    pub body_tx: u64,
    pub wire_rx: u64,
    pub wire_tx: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub request: Percentiles,
    pub connect: Percentiles,
    pub first_byte: Percentiles,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handshake: Option<Percentiles>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resumed_handshake: Option<Percentiles>,
    #[serde(default)]
    pub by_status: BTreeMap<String, Percentiles>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Histograms {
    pub request: Distribution,
    pub connect: Distribution,
    pub first_byte: Distribution,
    #[serde(default, skip_serializing_if = "Distribution::is_empty")]
    pub handshake: Distribution,
    #[serde(default, skip_serializing_if = "Distribution::is_empty")]
    pub resumed_handshake: Distribution,
    #[serde(default)]
    pub by_status: BTreeMap<String, Distribution>,
}

/// In microseconds. All are zero if there is no sample.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Percentiles {
    pub count: u64,
    pub min: f64,
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Percentiles {
    fn of(distribution: &Distribution) -> Self {
        if distribution.is_empty() {
            return Self::default();
        }
        let nanos = distribution.histogram();
        let at = |quantile| nanos.value_at_quantile(quantile) as f64 / 1000.0;
        Self {
            count: nanos.len(),
            min: nanos.min() as f64 / 1000.0,
            mean: nanos.mean().round() / 1000.0,
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        }
    }
}

/// What limited a run. Of several machines', the first in this order is the one to fix first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Bottleneck {
    Settings,
    Cpu,
    Nic,
    Connections,
    #[serde(rename = "think_time")]
    ThinkTime,
    Target,
    None,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Limit {
    pub cause: Bottleneck,
    pub reason: String,
}

/// How a threshold fared.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Judgement {
    pub rule: String,
    pub passed: bool,
    /// In microseconds, as a share, or in requests a second. Without one, it could not be measured.
    pub value: Option<f64>,
    pub shown: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Search {
    pub max_rate: Option<f64>,
    /// That is the highest rate that it was allowed to try.
    #[serde(default)]
    pub at_ceiling: bool,
    /// False if a signal ended it early.
    pub complete: bool,
    pub steps: Vec<SearchStep>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SearchStep {
    pub rate: f64,
    pub achieved: f64,
    pub p99_us: f64,
    pub failed: u64,
    /// Answers with a status of 400 or more.
    #[serde(default)]
    pub error_statuses: u64,
    pub passed: bool,
    /// Why it did not pass.
    pub missed: Vec<String>,
    pub limit: Option<Bottleneck>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Core {
    pub id: usize,
    /// Whose it is, in a merged report.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shard: Option<u64>,
    pub busy: f64,
    pub connections: u64,
    pub rx_packets: u64,
    pub tx_packets: u64,
    pub handed_off: u64,
    pub buffers_held: i64,
}

impl Core {
    pub fn name(&self) -> String {
        self.shard.map_or(self.id.to_string(), |shard| format!("{} of shard {shard}", self.id))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Device {
    pub name: String,
    pub driver: String,
    pub queues: usize,
    pub rss: bool,
    pub rx_checksum: bool,
    pub tx_checksum: bool,
    pub tso: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mtu: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub speed_bits_per_s: Option<u64>,
}
