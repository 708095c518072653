//! Whether a step has failed through something other than the device.

use std::time::Duration;

use crate::monitor::{Interval, Trace, rejected_certificate};
use crate::plan::{Case, Unit};
use crate::report::rfc9411::{Culprit, Limit};
use crate::support::units::{grouped, percent};

/// A core with less time to spare may have been too slow.
const SATURATED: f64 = 0.9;
/// A pause of this length can spoil a sample.
const PAUSE: Duration = Duration::from_millis(10);

const WENT_DOWN: &str = "went down";

/// In words, if other work took a generator's core for that long.
pub fn disturbance(trace: &Trace) -> Option<String> {
    let paused =
        trace.parts.iter().map(|part| part.paused).max().filter(|&paused| paused >= PAUSE)?;
    Some(format!("other work took a core of the tester for {} ms in a second", paused.as_millis()))
}

fn strain(of: &Interval) -> Option<(Culprit, String)> {
    let [behind, portless] = [of.behind, of.portless].map(|time| time.as_secs_f64() / of.seconds);
    let [generator, server, full, late] = [of.busy[0], of.busy[1], of.link_full, behind]
        .map(|share| format!("{:.0}%", 100.0 * share.min(1.0)));
    let reason = if of.busy[1] >= SATURATED {
        format!("a core of its server was {server} busy; add to --server-cores")
    } else if of.link_full >= 0.5 {
        return Some((Culprit::Link, format!("a transmit ring was full {full} of the time")));
    } else if portless >= 0.02 {
        "no source port was free; give more addresses in --ip".into()
    } else if behind >= if of.busy[0] >= SATURATED { 0.02 } else { 0.25 } {
        format!(
            "its generator was {generator} busy, and behind schedule {late} of the time; add to --cores"
        )
    } else if of.missed_frames > 0 {
        format!(
            "it had no room for {} frames that reached it; add cores to either end",
            grouped(of.missed_frames)
        )
    } else {
        return None;
    };
    Some((Culprit::Tester, reason))
}

/// Whether the link was full. One that went down says nothing about any maximum.
pub fn is_full_link(limit: &Limit) -> bool {
    limit.by == Culprit::Link && !limit.reason.ends_with(WENT_DOWN)
}

/// The link, if it ran at its speed for most of the sustain phase.
pub fn line_rate(trace: &Trace) -> Option<Limit> {
    let full = trace.parts.iter().filter(|part| part.is_at_line_rate).count();
    (2 * full > trace.parts.len()).then(|| {
        let often = percent(full as u64, trace.parts.len() as u64);
        Limit { by: Culprit::Link, reason: format!("it ran at its full speed {often} of the time") }
    })
}

/// The tester, if it has refused the certificate for most of the transactions that failed.
fn distrust(trace: &Trace) -> Option<Limit> {
    let reason = rejected_certificate(
        &trace.tls,
        trace.whole.attempted.saturating_sub(trace.whole.transactions),
    )?;
    Some(Limit { by: Culprit::Tester, reason })
}

/// What was at its limit, if that was the link or the tester.
pub fn other_limit(case: &Case, trace: &Trace) -> Option<Limit> {
    if let Some(name) = &trace.whole.lost_link {
        return Some(Limit {
            by: Culprit::Link,
            reason: format!("the link of {name} {WENT_DOWN}"),
        });
    }
    if let Some(limit) = line_rate(trace) {
        return Some(limit);
    }
    // Concurrent connections take the most work while the last of them open.
    let opening = || strain(&trace.ramp_up).filter(|_| case.unit == Unit::Connections);
    let opening = || opening().map(|(by, reason)| (by, format!("in the ramp-up, {reason}")));
    let strained = strain(&trace.sustain).or_else(opening);
    distrust(trace).or(strained.map(|(by, reason)| Limit { by, reason }))
}
