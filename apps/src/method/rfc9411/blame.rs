//! Whether a step has failed through something other than the device.

use std::time::Duration;

use crate::monitor::{Interval, Trace};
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

/// What was at its limit, if that was the link or the tester.
pub fn other_limit(case: &Case, trace: &Trace) -> Option<Limit> {
    if let Some(name) = &trace.whole.lost_link {
        return Some(Limit {
            by: Culprit::Link,
            reason: format!("the link of {name} {WENT_DOWN}"),
        });
    }
    let (at_line_rate, parts) =
        (trace.parts.iter().filter(|part| part.is_at_line_rate).count(), trace.parts.len());
    if 2 * at_line_rate > parts {
        let often = percent(at_line_rate as u64, parts as u64);
        return Some(Limit {
            by: Culprit::Link,
            reason: format!("it ran at its full speed {often} of the time"),
        });
    }
    // Concurrent connections take the most work while the last of them open.
    let opening = || strain(&trace.ramp_up).filter(|_| case.unit == Unit::Connections);
    let opening = || opening().map(|(by, reason)| (by, format!("in the ramp-up, {reason}")));
    strain(&trace.sustain).or_else(opening).map(|(by, reason)| Limit { by, reason })
}
