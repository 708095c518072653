//! The result of a run, as `--json` writes it. `docs/report.md` describes the format.

mod text;

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use maar_engine::{Counters, DropReason, TcpEvent};
use serde::{Deserialize, Serialize};
pub(crate) use text::live_line;
pub use text::{quantity, summary};

use crate::monitor::Sample;
use crate::stats::{Cause, Latencies};

pub const SCHEMA: u32 = 1;

/// Counts by name.
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Load,
    Serve,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub schema: u32,
    pub role: Role,
    pub elapsed_s: f64,
    pub hugepages: bool,
    pub requests: Requests,
    pub connections: Connections,
    pub bytes: Bytes,
    pub latency_us: LatencyReport,
    pub status: Counts,
    pub errors: Counts,
    pub drops: Counts,
    pub tcp: Counts,
    pub cores: Vec<Core>,
    pub devices: Vec<Device>,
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
}

impl Device {
    fn of((name, stats): &(String, maar_engine::runtime::EndpointStats)) -> Self {
        let maar_engine::runtime::DeviceInfo {
            driver,
            queues,
            rss,
            rx_checksum,
            tx_checksum,
            tso,
            ..
        } = stats.device.clone();
        Self { name: name.clone(), driver, queues, rss, rx_checksum, tx_checksum, tso }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Requests {
    pub started: u64,
    pub completed: u64,
    pub failed: u64,
    pub unfinished: u64,
    pub retried: u64,
    pub missed: u64,
    pub per_s: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Connections {
    pub opened: u64,
    pub closed: u64,
    pub failed: u64,
    pub peak: u64,
    pub per_s: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bytes {
    pub body_rx: u64,
    pub body_tx: u64,
    pub wire_rx: u64,
    pub wire_tx: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LatencyReport {
    pub request: Percentiles,
    pub connect: Percentiles,
    pub first_byte: Percentiles,
}

/// In microseconds. All are zero if there is no sample.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
    pub fn of(nanos: &Histogram<u64>) -> Self {
        let micros = |value: u64| if nanos.is_empty() { 0.0 } else { value as f64 / 1000.0 };
        let at = |quantile| micros(nanos.value_at_quantile(quantile));
        Self {
            count: nanos.len(),
            min: micros(nanos.min()),
            mean: micros(nanos.mean() as u64),
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: micros(nanos.max()),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Core {
    pub id: usize,
    pub busy: f64,
    pub connections: u64,
    pub rx_packets: u64,
    pub tx_packets: u64,
    pub handed_off: u64,
}

impl Report {
    pub(crate) fn new(
        role: Role,
        sample: &Sample,
        latencies: &mut Latencies,
        hugepages: bool,
    ) -> Self {
        let (total, elapsed_s) = (&sample.total, sample.elapsed.as_secs_f64());
        let per_s = |count: u64| if elapsed_s > 0.0 { count as f64 / elapsed_s } else { 0.0 };
        let sum = |count: &dyn Fn(&Counters) -> u64| {
            sample.cores().map(|core| count(&core.counters)).sum::<u64>()
        };
        let stack_drops = DropReason::ALL
            .iter()
            .map(|&reason| (reason.name(), sum(&|counters| counters.drops(reason))));
        let other_drops = [
            ("impaired", sample.cores().map(|core| core.impaired).sum()),
            ("not_captured", sample.cores().map(|core| core.not_captured).sum()),
            ("device_missed", sample.devices.iter().map(|(_, stats)| stats.device_missed).sum()),
            ("device_errors", sample.devices.iter().map(|(_, stats)| stats.device_errors).sum()),
            (
                "device_no_buffer",
                sample.devices.iter().map(|(_, stats)| stats.device_no_buffer).sum(),
            ),
        ];
        let core = |(stats, &connections): (&maar_engine::runtime::CoreStats, &u64)| Core {
            id: stats.core,
            busy: stats.busy.div_duration_f64(sample.uptime).min(1.0),
            connections,
            rx_packets: stats.counters.rx_packets,
            tx_packets: stats.counters.tx_packets,
            handed_off: stats.counters.handed_off,
        };
        Self {
            schema: SCHEMA,
            role,
            elapsed_s,
            hugepages,
            requests: Requests {
                started: total.started,
                completed: total.completed,
                failed: total.failed(),
                unfinished: total.unfinished(),
                retried: total.retried,
                missed: total.missed,
                per_s: per_s(total.completed),
            },
            connections: Connections {
                opened: total.opened,
                closed: total.closed,
                failed: total.failed_connections,
                peak: total.peak,
                per_s: per_s(total.opened),
            },
            bytes: Bytes {
                body_rx: total.body_rx,
                body_tx: total.body_tx,
                wire_rx: sum(&|counters| counters.rx_bytes),
                wire_tx: sum(&|counters| counters.tx_bytes),
            },
            latency_us: LatencyReport {
                request: Percentiles::of(latencies.request.histogram()),
                connect: Percentiles::of(latencies.connect.histogram()),
                first_byte: Percentiles::of(latencies.first_byte.histogram()),
            },
            status: counts(
                total.status.into_iter().enumerate().filter(|&(code, count)| code > 0 && count > 0),
            ),
            errors: counts(Cause::NAMES.into_iter().zip(total.errors)),
            drops: counts(stack_drops.chain(other_drops)),
            tcp: counts(
                TcpEvent::ALL
                    .iter()
                    .map(|&event| (event.name(), sum(&|counters| counters.events(event)))),
            ),
            cores: sample.cores().zip(&sample.opened).map(core).collect(),
            devices: sample.devices.iter().map(Device::of).collect(),
        }
    }
}

fn counts(pairs: impl Iterator<Item = (impl ToString, u64)>) -> Counts {
    pairs.map(|(name, count)| (name.to_string(), count)).collect()
}
