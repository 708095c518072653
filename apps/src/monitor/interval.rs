//! What crossed a device between two samples of both ends.

use std::time::Duration;

use maar_engine::TcpEvent;
use maar_engine::runtime::CoreStats;

use super::Sample;
use super::limit::is_at_line_rate;
use super::sample::lost_frames;
use super::watcher::Samples;
use crate::stats::{Pressure, Sustained, Tally, TlsTally};

/// Ethernet's checksum is part of a frame, and in no count of bytes.
const FCS: u64 = 4;

#[derive(Clone, Debug, Default)]
pub struct Interval {
    pub seconds: f64,
    /// Of the frames that arrived at either end, and that a connection took.
    pub bits: u64,
    /// The requests that were started, and those that were answered with status 200.
    pub attempted: u64,
    pub transactions: u64,
    /// The requests that the server answered.
    pub served: u64,
    /// The connections that were established, and those that failed to be.
    pub opened: u64,
    pub not_opened: u64,
    /// Those that ended without a FIN each way.
    pub broken: u64,
    /// At its end.
    pub open: u64,
    pub handshakes: u64,
    /// The connections that a reset ended, at the generator and at the server.
    pub resets: [u64; 2],
    /// Those at the server that had asked for an object by its size, and so were no health checks.
    pub routed_resets: u64,
    /// The generator's own resets, which may be among those at the server.
    pub resets_sent: u64,
    /// The smallest MSS so far, in IPv4 and IPv6.
    pub mss: [Option<u16>; 2],
    pub retransmits: u64,
    /// The share of the time for which the busiest core of each end had work.
    pub busy: [f64; 2],
    /// The same for a full transmit ring, at either end.
    pub link_full: f64,
    pub is_at_line_rate: bool,
    /// Frames that reached a port of ours, and that we were too slow for.
    pub missed_frames: u64,
    /// A port of ours whose link went down.
    pub lost_link: Option<String>,
    /// The generator was away, behind its schedule with connections to spare, or out of source ports.
    pub paused: Duration,
    pub behind: Duration,
    pub portless: Duration,
    /// It was behind its schedule with no connection to spare.
    pub starved: Duration,
}

impl Interval {
    pub fn between(before: &Samples, now: &Samples) -> Self {
        let each = |count: &dyn Fn(&Sample) -> u64| {
            [0, 1].map(|end| count(&now[end]) - count(&before[end]))
        };
        let both = |count: &dyn Fn(&Sample) -> u64| each(count).iter().sum();
        let client = |count: fn(&Tally) -> u64| count(&now[0].total) - count(&before[0].total);
        let pressure = |time: fn(&Pressure) -> Duration| {
            time(&now[0].total.pressure).saturating_sub(time(&before[0].total.pressure))
        };
        let span = |end: usize| now[end].uptime.saturating_sub(before[end].uptime);
        let worst = |time: fn(&CoreStats) -> Duration| {
            [0, 1].map(|end| {
                now[end].shares(&before[end], span(end), time).into_iter().fold(0.0, f64::max)
            })
        };
        let bytes = |core: &CoreStats| core.counters.rx_bytes + FCS * core.counters.rx_packets;
        let ignored =
            |core: &CoreStats| core.counters.ignored_bytes + FCS * core.counters.ignored_packets;
        let [all, ignored]: [u64; 2] = [
            both(&|end| end.cores().map(bytes).sum()),
            both(&|end| end.cores().map(ignored).sum()),
        ];
        let mss = |version: usize| {
            let cores = now.iter().flat_map(Sample::cores);
            cores.map(|core| core.counters.least_mss[version]).min().filter(|&mss| mss < u16::MAX)
        };
        let lost =
            |end: usize| lost_frames(&now[end].drops_since(&before[end]), span(end).as_secs_f64());
        Self {
            seconds: span(0).as_secs_f64(),
            bits: 8 * all.saturating_sub(ignored),
            served: each(&|end| end.total.completed)[1],
            routed_resets: each(&|end| end.total.routed_resets)[1],
            resets_sent: each(&|end| end.counted(TcpEvent::ResetSent))[0],
            mss: [0, 1].map(mss),
            attempted: client(|tally| tally.started + tally.retried()),
            transactions: client(|tally| tally.status[200]),
            opened: client(|tally| tally.opened),
            not_opened: client(|tally| tally.failed_connections),
            broken: client(|tally| tally.broken),
            open: now[0].total.open(),
            handshakes: client(|tally| tally.tls.handshakes()),
            resets: each(&|end| end.counted(TcpEvent::ResetReceived)),
            retransmits: both(&|end| end.counted(TcpEvent::Retransmit)),
            busy: worst(|core| core.busy),
            link_full: worst(|core| core.link_full).into_iter().fold(0.0, f64::max),
            is_at_line_rate: (0..2).any(|end| is_at_line_rate(&before[end], &now[end])),
            missed_frames: lost(0) + lost(1),
            lost_link: (0..2)
                .find_map(|end| now[end].link_lost_since(&before[end]))
                .map(Into::into),
            paused: pressure(|all| all.paused),
            behind: pressure(|all| all.late).saturating_sub(pressure(|all| all.starved)),
            portless: pressure(|all| all.portless),
            starved: pressure(|all| all.starved),
        }
    }
}

/// What is known of a run with a sustain phase.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// That phase in parts of about a second, and in one.
    pub parts: Vec<Interval>,
    pub sustain: Interval,
    /// The last part of the ramp-up, and all phases together.
    pub ramp_up: Interval,
    pub whole: Interval,
    pub sustained: Sustained,
    pub tls: TlsTally,
}
