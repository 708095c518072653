//! Everything that the shards have counted at one moment, and the figures that follow from two such.

use std::time::Duration;

use maar_engine::runtime::{CoreStats, DeviceInfo, EndpointStats};
use maar_engine::{DropReason, Rejection, TcpEvent};

use super::RunInfo;
use crate::report::{self, Counts, Distribution, Histograms, Point, Report};
use crate::stats::{Cause, Latencies, RetryCause, Tally};

#[derive(Clone, Debug, Default)]
pub struct Sample {
    /// The measured time, which the rates are over.
    pub elapsed: Duration,
    pub total: Tally,
    /// The connections that each shard has opened or accepted.
    opened: Vec<u64>,
    /// By name. Their counters run from the launch.
    pub devices: Vec<(String, EndpointStats)>,
    pub uptime: Duration,
    /// In the first sample of a run, what each core had free.
    pub free_buffers: Vec<usize>,
}

fn counts(pairs: impl Iterator<Item = (impl ToString, u64)>) -> Counts {
    pairs.map(|(name, count)| (name.to_string(), count)).collect()
}

pub(super) fn nonzero(pairs: impl Iterator<Item = (impl ToString, u64)>) -> Counts {
    counts(pairs.filter(|pair| pair.1 > 0))
}

/// For each of their cores.
pub(super) fn free_buffers(devices: &[(String, EndpointStats)]) -> Vec<usize> {
    devices.iter().flat_map(|(_, stats)| &stats.cores).map(|core| core.free_buffers).collect()
}

/// How many frames reached the tester in `seconds` with these `drops`, and found no room in it.
pub(super) fn lost_frames(drops: &Counts, seconds: f64) -> u64 {
    let count = |name: &str| drops.get(name).copied().unwrap_or(0);
    let overflows = [DropReason::HandOffFull, DropReason::TableFull].map(DropReason::name);
    let certain = ["device_missed", "device_no_buffer"].into_iter().chain(overflows).map(count);
    // Some drivers count a full ring there, but so does the kernel a switch's LLDP and STP.
    let likely = count("interface_dropped");
    certain.sum::<u64>() + if likely as f64 > 2.0 * (seconds + 1.0) { likely } else { 0 }
}

/// What has been counted since `before`.
fn since(mut now: Counts, before: &Counts) -> Counts {
    now.iter_mut()
        .for_each(|(name, count)| *count = count.saturating_sub(*before.get(name).unwrap_or(&0)));
    now
}

impl Sample {
    /// One with nothing counted yet, this long after the sampler was made.
    pub fn at(uptime: Duration) -> Self {
        Self { uptime, ..Self::default() }
    }

    /// Takes in one core's counts, and the time that they cover.
    pub fn add(&mut self, tally: &Tally, elapsed: Duration) {
        self.total.add(tally);
        self.opened.push(tally.opened);
        self.elapsed = self.elapsed.max(elapsed);
    }

    /// Only the counters of devices and stacks.
    pub fn without_requests(self) -> Self {
        Self { devices: self.devices, uptime: self.uptime, ..Self::default() }
    }

    pub fn cores(&self) -> impl Iterator<Item = &CoreStats> {
        self.devices.iter().flat_map(|(_, device)| &device.cores)
    }

    /// For each core, how far `count` has grown since `before`.
    pub fn growth(&self, before: &Self, count: impl Fn(&CoreStats) -> u64) -> Vec<u64> {
        let earlier = before.cores().map(&count).chain(std::iter::repeat(0));
        self.cores().zip(earlier).map(|(core, earlier)| count(core) - earlier).collect()
    }

    /// For each core, the share of `span` that `time` has grown by since `before`.
    pub fn shares(
        &self,
        before: &Self,
        span: Duration,
        time: fn(&CoreStats) -> Duration,
    ) -> Vec<f64> {
        let grown = self.growth(before, |core| time(core).as_nanos() as u64);
        grown.iter().map(|&nanos| (nanos as f64 / span.as_nanos().max(1) as f64).min(1.0)).collect()
    }

    /// Why the kernel breaks connections on one of the devices, if it does.
    pub fn clash(&self) -> Option<String> {
        self.devices.iter().find_map(|(_, stats)| stats.device.clash.clone())
    }

    pub fn has_refused_frames(&self) -> bool {
        self.devices.iter().any(|(_, stats)| stats.device_refused > 0)
    }

    /// The name of a device whose link is down, or has been since `before`.
    pub fn link_lost_since(&self, before: &Self) -> Option<&str> {
        let earlier = before.devices.iter().map(|(_, stats)| stats.link_losses);
        let mut devices = self.devices.iter().zip(earlier.chain(std::iter::repeat(0)));
        let found = devices.find(|((_, now), losses)| !now.link_up || now.link_losses > *losses);
        found.map(|((name, _), _)| name.as_str())
    }

    pub(super) fn drops_since(&self, before: &Self) -> Counts {
        since(self.drops(), &before.drops())
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.cores().map(|core| core.counters.drops(reason)).sum()
    }

    pub fn counted(&self, event: TcpEvent) -> u64 {
        self.cores().map(|core| core.counters.events(event)).sum()
    }

    fn drops(&self) -> Counts {
        let of_devices = |count: fn(&EndpointStats) -> u64| {
            self.devices.iter().map(|(_, stats)| count(stats)).sum()
        };
        let others = [
            ("impaired", self.cores().map(|core| core.impaired).sum()),
            ("not_captured", self.cores().map(|core| core.not_captured).sum()),
            ("device_missed", of_devices(|stats| stats.device_missed)),
            ("device_errors", of_devices(|stats| stats.device_errors)),
            ("device_refused", of_devices(|stats| stats.device_refused)),
            ("device_no_buffer", of_devices(|stats| stats.device_no_buffer)),
            ("device_invalid", of_devices(|stats| stats.device_invalid)),
            ("interface_dropped", of_devices(|stats| stats.interface_dropped)),
        ];
        counts(
            DropReason::ALL
                .iter()
                .map(|&reason| (reason.name(), self.dropped(reason)))
                .chain(others),
        )
    }

    fn tcp(&self) -> Counts {
        counts(TcpEvent::ALL.iter().map(|&event| (event.name(), self.counted(event))))
    }

    /// Of all responses, whatever became of their requests.
    pub fn status(&self) -> Counts {
        let failed = |code| self.total.failed_status.get(&code).unwrap_or(&0);
        let all = (0..).zip(self.total.status).map(|(code, count)| (code, count + failed(code)));
        nonzero(all.skip(1))
    }

    fn errors(&self) -> Counts {
        counts(Cause::NAMES.into_iter().zip(self.total.errors))
    }

    /// What happened since `before`, in which time requests took `interval`.
    pub fn point(&self, before: &Self, interval: &mut Latencies) -> Point {
        let (old, new) = (&before.total, &self.total);
        let changes =
            |counts: fn(&Self) -> Counts| nonzero(since(counts(self), &counts(before)).into_iter());
        let span = self.uptime.saturating_sub(before.uptime);
        let mut point = Point {
            span_s: span.as_secs_f64(),
            completed: new.completed - old.completed,
            failed: new.failed() - old.failed(),
            opened: (new.opened - new.opened_early) - (old.opened - old.opened_early),
            open: new.open(),
            body_rx: new.body_rx - old.body_rx,
            body_tx: new.body_tx - old.body_tx,
            status: changes(Self::status),
            errors: changes(Self::errors),
            tcp: changes(Self::tcp),
            busy: self.shares(before, span, |core| core.busy),
            ..Point::default()
        };
        point.set_latency(interval.request.histogram());
        point
    }

    /// The report of a run that began at `first`, but for what only the monitor knows.
    pub fn report(&self, first: &Self, info: &RunInfo, latencies: &mut Latencies) -> Report {
        let total = &self.total;
        let growth = |count: fn(&CoreStats) -> u64| self.growth(first, count);
        let busy = self.shares(first, info.warmup + self.elapsed, |core| core.busy);
        let (rx, tx) =
            (growth(|core| core.counters.rx_packets), growth(|core| core.counters.tx_packets));
        let handed_off = growth(|core| core.counters.handed_off);
        let core = |(at, (stats, &connections)): (usize, (&CoreStats, &u64))| report::Core {
            id: stats.core,
            shard: None,
            busy: busy[at],
            connections,
            rx_packets: rx[at],
            tx_packets: tx[at],
            handed_off: handed_off[at],
            buffers_held: first
                .free_buffers
                .get(at)
                .map_or(0, |&free| free as i64 - stats.free_buffers as i64),
        };
        let device = |(name, stats): &(String, EndpointStats)| {
            let DeviceInfo {
                driver, queues, rss, rx_checksum, tx_checksum, tso, speed, mtu, ..
            } = stats.device.clone();
            report::Device {
                name: name.clone(),
                driver,
                queues,
                rss,
                rx_checksum,
                tx_checksum,
                tso,
                mtu: Some(mtu),
                speed_bits_per_s: speed,
            }
        };
        let rejection = |(by, &connections): (&Rejection, &u64)| report::Rejection {
            sender: by.sender,
            kind: by.kind,
            code: by.code,
            shown: by.to_string(),
            connections,
        };
        let mut workload = info.workload.clone();
        for (kind, counts) in
            workload.iter_mut().flat_map(|workload| &mut workload.mix).zip(&total.kinds)
        {
            [kind.completed, kind.failed] = *counts;
        }
        let mut report = Report {
            elapsed_s: self.elapsed.as_secs_f64(),
            workload,
            requests: report::Requests {
                started: total.started,
                completed: total.completed,
                failed: total.failed(),
                unfinished: total.unfinished(),
                retried: total.retried(),
                missed: total.missed,
                abandoned: total.abandoned,
                cancelled: total.cancelled,
                late_surplus: total.late_surplus,
                warmup: total.warmup,
                per_s: 0.0,
            },
            connections: report::Connections {
                opened: total.opened,
                warmup: total.opened_early,
                closed: total.closed,
                failed: total.failed_connections,
                unopened: total.unopened,
                unattempted: total.unattempted,
                unusable: total.unusable,
                cut_short: total.cut_short,
                out_of_step: total.surplus,
                peak: total.peak,
                per_s: 0.0,
            },
            rejections: total.rejections.iter().map(rejection).collect(),
            tls: info.verifies.map(|verifies| report::Tls::of(&total.tls, verifies)),
            bytes: report::Bytes {
                body_rx: total.body_rx,
                body_tx: total.body_tx,
                wire_rx: growth(|core| core.counters.rx_bytes).iter().sum(),
                wire_tx: growth(|core| core.counters.tx_bytes).iter().sum(),
            },
            status: self.status(),
            failed_status: counts(total.failed_status.iter().map(|(code, &count)| (code, count))),
            grpc_status: nonzero(total.grpc_status.into_iter().enumerate()),
            errors: self.errors(),
            retries: counts(RetryCause::NAMES.into_iter().zip(total.retries)),
            drops: self.drops_since(first),
            tcp: since(self.tcp(), &first.tcp()),
            cores: self.cores().zip(&self.opened).enumerate().map(core).collect(),
            devices: self.devices.iter().map(device).collect(),
            histograms: Histograms {
                request: Distribution::of(latencies.request.histogram(), 3),
                connect: Distribution::of(latencies.connect.histogram(), 3),
                first_byte: Distribution::of(latencies.first_byte.histogram(), 3),
                handshake: Distribution::of(latencies.handshake.histogram(), 3),
                resumed_handshake: Distribution::of(latencies.resumed_handshake.histogram(), 3),
                ..Histograms::default()
            },
            ..Report::new()
        };
        report.derive_figures();
        report
    }
}
