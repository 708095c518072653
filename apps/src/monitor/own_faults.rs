//! Troubles that look like the target's, and are of maar's own making or of its link's.

use maar_engine::DropReason;

use super::RunInfo;
use super::advice::{OFFLOAD_REMEDY, REFUSED};
use super::sample::Sample;
use crate::report::{Bottleneck, Limit, Report, explain_tls, grouped, size};
use crate::stats::TlsTally;

/// The failures of TLS in which maar has refused what the target has shown.
const REJECTIONS: [&str; 7] = [
    "expired",
    "not_yet_valid",
    "wrong_name",
    "unknown_issuer",
    "bad_certificate",
    "large_certificate",
    "unsupported_key",
];

fn settings(reason: String) -> Option<Limit> {
    Some(Limit { cause: Bottleneck::Settings, reason })
}

/// In words, if maar's refusal of a certificate explains at least half of the `failed` requests.
pub fn rejected_certificate(tls: &TlsTally, failed: u64) -> Option<String> {
    let rejections = tls.faults.iter().filter(|fault| REJECTIONS.contains(&&**fault.0));
    let (cause, _) =
        rejections.max_by_key(|fault| fault.1).filter(|fault| 2 * fault.1 >= failed)?;
    let (words, remedy) = explain_tls(cause);
    Some(format!("maar rejected the target's certificate, because {words}; {remedy}"))
}

/// What explains failed requests, and a target that seems silent.
pub fn of_failures(last: &Sample, report: &Report) -> Option<Limit> {
    let dropped = |name: &str| report.drops.get(name).is_some_and(|&count| count > 0);
    if let Some(clash) = last.clash() {
        return settings(clash);
    }
    if dropped(DropReason::UnfinishedChecksum.name()) {
        return settings(OFFLOAD_REMEDY.into());
    }
    if let Some(reason) = rejected_certificate(&last.total.tls, report.requests.failed) {
        return settings(reason);
    }
    dropped("device_refused").then(|| Limit { cause: Bottleneck::Nic, reason: REFUSED.into() })
}

/// One end has had no room for at least one in a thousand of the frames that reached it.
pub fn of_lost_frames(end: &Report, whose: &str, flag: &str) -> Option<Limit> {
    let received = end.cores.iter().map(|core| core.rx_packets).sum::<u64>();
    let lost = super::sample::lost_frames(&end.drops, end.elapsed_s);
    (lost > received / 1000).then(|| Limit {
        cause: Bottleneck::Cpu,
        reason: format!(
            "{whose} had no room for {} frames that reached it; add to {flag}",
            grouped(lost)
        ),
    })
}

/// A connection receives at most one window in each round trip. It is the limit if the connections
/// came near that, for the `waiting` seconds that all requests together were in flight.
pub fn of_window(info: &RunInfo, report: &Report, waiting: f64) -> Option<Limit> {
    let (window, flag) = info.window?;
    let received = report.bytes.body_rx as f64;
    let asked_at_once = received / report.requests.started as f64 * info.depth as f64;
    let busy_seconds = waiting.min(report.connections.peak as f64 * report.elapsed_s);
    let per_round_trip = received / busy_seconds * report.latency_us.connect.min / 1e6;
    if asked_at_once > window as f64 && busy_seconds > 0.0 && per_round_trip >= window as f64 / 2.0
    {
        let window = size(window);
        return settings(format!(
            "each connection received nearly its window of {window} in every round trip; raise {flag}"
        ));
    }
    None
}
