//! What the user is told about the set-up, about trouble on the way, and about a run in which nothing worked.

use std::collections::BTreeSet;
use std::net::IpAddr;

use maar_engine::runtime::{CoreStats, EndpointStats, Runtime};
use maar_engine::{DropReason, TcpEvent};

use super::sample::Sample;
use super::watcher::Samples;
use crate::report::{Role, explain_tls};
use crate::stats::{Cause, Tally};
use crate::support::console::{note, warn};

pub(super) const OFFLOAD_REMEDY: &str = "the peer leaves its TCP checksums unfinished, as Linux does on a veth; \
     on the peer's end of the link, run: ethtool -K IFACE tx off";

const UNROUTED: &str = "the gateway or a client does not answer ARP or neighbour discovery, so replies go back \
     where requests came from; check --gateway";
const SACK_DAMAGED: &str = "duplicate ACKs come without usable SACK blocks, which slows loss recovery; \
     a device on the path may be stripping them, or rewriting sequence numbers";
const TIMESTAMPS_STRIPPED: &str = "segments come without the TCP timestamps that were agreed; a device on the path may be stripping them";
pub(super) const REFUSED: &str = "the device refuses some frames, which are dropped; check the MTU at both ends of its link, \
     or try --offload checksum";
const NO_HTTP2: &str =
    "the target does not speak HTTP/2 with prior knowledge; leave out --http 2, or use https://";
const NO_PROXY_HEADER: &str =
    "a client sent no PROXY header, and was reset; have it send one, or leave out --proxy-protocol";

const STARTING: &str = "the run began with status 502 or 503; if the target or its backends were still starting, \
     add --wait-ready 30s";

pub(super) fn link_down(device: &str) -> String {
    format!("the link has gone down on {device}; check its cable, and the port at the other end")
}

/// Their numbers, as `--cores` takes them.
fn cores(devices: &[(String, EndpointStats)]) -> String {
    let cores = devices.iter().flat_map(|(_, device)| &device.cores);
    cores.map(|core| core.core.to_string()).collect::<Vec<_>>().join(",")
}

/// Says what runs where, and what about that will cost speed.
pub fn introduce(headline: &str, runtime: &Runtime, devices: &[(String, EndpointStats)]) {
    let memory = if runtime.without_hugepages().is_none() { ", on hugepages" } else { "" };
    note(format_args!("{headline}; core {}{memory}", cores(devices)));
    if let Some(reason) = runtime.without_hugepages() {
        note(format_args!("note: no hugepages, which works but is slower: {reason}"));
    }
    on_placement(devices);
}

/// The same for the server of a test that runs both ends.
pub fn introduce_server(devices: &[(String, EndpointStats)]) {
    note(format_args!("the server has core {}", cores(devices)));
    on_placement(devices);
}

/// Tells what was arranged, and warns of cores and queues that are badly matched.
fn on_placement(devices: &[(String, EndpointStats)]) {
    for (name, stats) in devices {
        let (shards, device) = (stats.cores.len(), &stats.device);
        device.notes.iter().for_each(|text| note(format_args!("note: {text}")));
        device.clash.iter().for_each(|text| warn(format_args!("{text}")));
        if shards > 1 && !(device.rss && device.queues == shards) {
            note(format_args!(
                "note: {name} has {} queues and {} RSS, so its {shards} cores hand packets to each other",
                device.queues,
                if device.rss { "its" } else { "no" }
            ));
        }
        for CoreStats { core, shared, node, .. } in &stats.cores {
            if *shared {
                warn(format_args!(
                    "core {core} is shared with another shard, so figures will be low; see --cores"
                ));
            }
            if let Some((own, devices)) =
                node.zip(device.node).filter(|(own, devices)| own != devices)
            {
                warn(format_args!(
                    "core {core} is on NUMA node {own} and {name} on node {devices}, which is slower; see --cores"
                ));
            }
        }
    }
}

/// Whether a generator has no chance of ever connecting.
pub fn is_hopeless(sample: &Sample) -> bool {
    let Tally { opened, completed, warmup_answered, tls, .. } = &sample.total;
    // A target that is overloaded or restarting gives these, and may recover.
    let may_pass =
        |cause: &String| ["timeout", "closed", "alert_internal_error"].contains(&cause.as_str());
    // With TLS 1.3, a client learns only after its handshake that its certificate will not do.
    let is_ours = |cause: &String| {
        cause.starts_with("alert_") && (cause.contains("certificate") || cause.ends_with("_ca"))
    };
    let is_refused = !tls.faults.is_empty()
        && if tls.handshakes() == 0 {
            !tls.faults.keys().any(may_pass)
        } else {
            completed + warmup_answered == 0 && tls.faults.keys().all(is_ours)
        };
    let is_foreign = sample.total.other_protocol > 0
        && sample.total.other_protocol >= sample.total.closed
        && completed + warmup_answered == 0;
    is_refused || is_foreign || (*opened == 0 && sample.dropped(DropReason::UnfinishedChecksum) > 0)
}

#[derive(Debug, Default)]
pub struct Advisor {
    /// The neighbours that a generator has to reach.
    pub next_hops: BTreeSet<IpAddr>,
    mentioned: BTreeSet<String>,
    /// The target has answered a request or a probe.
    has_answered: bool,
    /// A device whose link has gone down. That explains the frames that it has refused.
    lost_link: Option<String>,
}

impl Advisor {
    /// The target is ready. What went wrong until then was not shown, and is news if it comes again.
    pub fn begin_after_probes(&mut self) {
        self.mentioned.clear();
        self.has_answered = true;
    }

    /// What has gone wrong between two samples, and has not been mentioned before.
    pub fn new_problems(&mut self, role: Role, before: &Samples, now: &Samples) -> Vec<String> {
        let far = self.problems(Role::Serve, &before[1], &now[1]);
        let mut all = self.problems(role, &before[0], &now[0]);
        let status = now[0].status();
        if role == Role::Load && !self.has_answered && !status.is_empty() {
            self.has_answered = true;
            let is_starting = status.contains_key("502") || status.contains_key("503");
            all.extend(is_starting.then(|| STARTING.to_owned()));
        }
        all.extend(far.iter().map(|problem| format!("at the server, {problem}")));
        all.retain(|problem| self.mentioned.insert(problem.clone()));
        all
    }

    fn problems(&mut self, role: Role, before: &Sample, now: &Sample) -> Vec<String> {
        // A server's link may come and go with its clients, as memif's does.
        let has_counted_loss = now.devices.iter().any(|(_, stats)| stats.link_losses > 0);
        let lost_link =
            now.link_lost_since(before).filter(|_| role == Role::Load || has_counted_loss);
        if let Some(name) = lost_link {
            self.lost_link = Some(name.into());
        }
        let problems = [
            (now.dropped(DropReason::UnfinishedChecksum) > 0).then(|| OFFLOAD_REMEDY.to_owned()),
            (now.total.unreachable > 0).then(|| self.silent_neighbour()),
            (now.counted(TcpEvent::UnroutedReply) > 0).then(|| UNROUTED.to_owned()),
            (now.counted(TcpEvent::SackFallback) > 0).then(|| SACK_DAMAGED.to_owned()),
            (now.counted(TcpEvent::MissingTimestamp) > 0).then(|| TIMESTAMPS_STRIPPED.to_owned()),
            (now.total.stray_proxy_headers > 0)
                .then(|| "a client sent a PROXY header; add --proxy-protocol".to_owned()),
            (now.total.missing_proxy_headers > 0).then(|| NO_PROXY_HEADER.to_owned()),
            (now.total.other_protocol > 0).then(|| NO_HTTP2.to_owned()),
            (now.has_refused_frames() && self.lost_link.is_none()).then(|| REFUSED.to_owned()),
            lost_link.map(link_down),
        ];
        problems
            .into_iter()
            .flatten()
            .chain(
                now.total
                    .rejections
                    .keys()
                    .map(|rejection| format!("connections are rejected by {rejection}")),
            )
            .chain(
                now.total
                    .tls
                    .faults
                    .keys()
                    .map(|cause| format!("TLS has failed because {}", explain_tls(cause).0)),
            )
            .collect()
    }

    pub fn silent_neighbour(&self) -> String {
        let (Some(first), Some(last)) = (self.next_hops.first(), self.next_hops.last()) else {
            return "nothing answers; check the link".into();
        };
        let neighbour =
            if first == last { first.to_string() } else { format!("one of {first} to {last}") };
        let protocol = if first.is_ipv6() { "neighbour discovery" } else { "ARP" };
        format!(
            "{neighbour} does not answer {protocol}; check the address, the link, --vlan and --gateway"
        )
    }

    /// The likeliest reason why nothing worked.
    pub fn diagnosis(&self, last: &Sample) -> String {
        let count = |cause: Cause| last.total.errors[cause as usize];
        let received: u64 = last
            .cores()
            .map(|core| core.counters.rx_packets - core.counters.drops(DropReason::Unsupported))
            .sum();
        if let Some(clash) = last.clash() {
            clash
        } else if let Some(device) = &self.lost_link {
            link_down(device)
        } else if last.dropped(DropReason::UnfinishedChecksum) > 0 {
            OFFLOAD_REMEDY.into()
        } else if last.total.opened > 0 && last.has_refused_frames() {
            REFUSED.into()
        } else if let Some(rejection) = last.total.rejections.keys().next() {
            format!("connections are rejected by {rejection}; check its rules and routes")
        } else if count(Cause::Refused) > 0 {
            "the target refuses connections; check that a server listens on that port".into()
        } else if last.total.unreachable > 0 || received == 0 {
            self.silent_neighbour()
        } else if last.total.opened == 0 {
            "the target does not answer; check its firewall, and its route back to --ip".into()
        } else if let Some((cause, _)) = last.total.tls.faults.iter().max_by_key(|fault| fault.1) {
            let (words, remedy) = explain_tls(cause);
            format!("{words}; {remedy}")
        } else if last.total.other_protocol > 0 {
            NO_HTTP2.into()
        } else if count(Cause::StreamReset) > 0 {
            "the target resets each stream; see its log".into()
        } else if count(Cause::RefusedStream) > 0 {
            "the target refuses each stream; if it is a proxy, check its backends".into()
        } else if count(Cause::WrongBody) > 0 {
            "every body differs from the length that was asked for, or from what --check-body expects; fetch one and compare".into()
        } else if count(Cause::Surplus) > 0 {
            "more bytes follow each response; for tcp://, check --response-size, and what the target answers".into()
        } else if count(Cause::Grpc) > 0 {
            "every gRPC call ends with an error status; see the target's log".into()
        } else if count(Cause::Malformed) > 0 {
            "the target's answers are not in that version of HTTP; check --http, the port, and whether that is for https://"
                .into()
        } else if count(Cause::Reset) + count(Cause::Truncated) + count(Cause::Closed) > 0 {
            "the target closes connections before it has answered; see its log".into()
        } else if count(Cause::Timeout) > 0 {
            "the target did not answer in time; try a longer --timeout".into()
        } else {
            "no answer was whole when the run ended; try a longer --duration".into()
        }
    }
}
