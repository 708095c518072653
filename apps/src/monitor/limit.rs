//! What held a generator's run back. `docs/results.md` gives the rules, which are tried in order.

use std::time::Duration;

use super::advice::link_down;
use super::sample::Sample;
use super::{RunInfo, own_faults};
use crate::report::{
    Bottleneck, Counts, Limit, Point, Report, dead_targets, grouped, of_class, quantity, time,
};
use crate::stats::Pressure;

/// Ethernet's preamble, checksum and gap, which take the link's time and are in no count of bytes.
const FRAME_OVERHEAD: u64 = 24;

/// With `--idle sleep`, waking a core may add this many seconds to a response.
const WAKING: f64 = 0.002;

/// Shares are from 0 to 1.
#[derive(Clone, Debug, Default)]
struct Evidence {
    is_scheduled: bool,
    /// Of the time: the schedule was behind, and behind for want of a connection.
    late: f64,
    starved: f64,
    /// Of the requests that were due.
    missed: f64,
    /// Of those that were started: they failed, or were unfinished.
    undone: f64,
    /// What would explain failures, lost frames, and slow bodies, other than the target.
    own_failures: Option<Limit>,
    own_losses: Option<Limit>,
    own_window: Option<Limit>,
    is_impaired: bool,
    sleeps: bool,
    /// The streams that the target allows on a connection and those that were asked for, if fewer.
    streams: Option<(u32, usize)>,
    /// What shows that the target, or some of it, did not answer at all.
    outage: Option<String>,
    /// Of the started requests: those with status 429 or 5xx.
    turned_away: f64,
    /// The handshakes that came to nothing, and all that were begun.
    not_opened: u64,
    attempts: u64,
    /// Every request could have a connection to itself.
    is_small: bool,
    /// Of the time.
    at_line_rate: f64,
    /// Of the time, on the worst core.
    link_full: f64,
    busy: f64,
    paused: f64,
    portless: f64,
    /// Of the time of all cores: spent on TLS handshakes.
    handshaking: f64,
    /// The transmit ring is the target's receive ring.
    shares_rings: bool,
    /// In seconds, from sending a request to its answer.
    mean: f64,
    quickest: f64,
    think_time: f64,
}

/// Whether a link whose speed is known ran at nine tenths of it, in either direction, between two samples.
pub fn is_at_line_rate(before: &Sample, now: &Sample) -> bool {
    let bits = [
        now.growth(before, |core| {
            8 * (core.counters.rx_bytes + FRAME_OVERHEAD * core.counters.rx_packets)
        }),
        now.growth(before, |core| {
            8 * (core.counters.tx_bytes + FRAME_OVERHEAD * core.counters.tx_packets)
        }),
    ];
    let (mut cores, seconds) = (0..0, now.uptime.saturating_sub(before.uptime).as_secs_f64());
    now.devices.iter().any(|(_, stats)| {
        cores = cores.end..cores.end + stats.cores.len();
        let most = bits.iter().map(|bits| bits[cores.clone()].iter().sum::<u64>()).max();
        most.zip(stats.device.speed)
            .is_some_and(|(most, speed)| most as f64 >= 0.9 * seconds * speed as f64)
    })
}

/// In words, when or where the target did not answer at all.
fn outage(pressure: &Pressure, report: &Report) -> Option<String> {
    // No answer for this long is more than slowness.
    let long = Duration::from_millis(900)
        .max(pressure.slowest.min(Duration::from_secs_f64(report.latency_us.request.p99 / 1e6)));
    // A response that fails its request is an answer all the same, and so is a TLS alert.
    let has_answered = |status: &Counts, errors: &Counts| {
        !status.is_empty()
            || ["malformed", "surplus", "tls", "stream_reset", "refused_stream"]
                .iter()
                .any(|own| errors.get(*own) > Some(&0))
    };
    match (pressure.last_progress, pressure.last_wait) {
        (None, Some(_)) if has_answered(&report.status, &report.errors) => return None,
        (None, Some(_)) => {
            return Some(report.rejections.first().map_or("it never answered".into(), |by| {
                format!("connections were rejected by {}", by.shown)
            }));
        }
        (Some(Duration::ZERO), Some(waited)) if waited >= long => {
            return Some("it stopped answering in the warm-up".into());
        }
        (Some(last), Some(waited)) if waited >= last + long => {
            return Some(format!("it stopped answering {:.1} s into the run", last.as_secs_f64()));
        }
        _ => {}
    }
    let is_silent = |point: &Point| {
        point.completed + point.body_rx + point.body_tx == 0
            && !has_answered(&point.status, &point.errors)
    };
    let stretches = report.series.points.chunk_by(|a, b| is_silent(a) == is_silent(b));
    let outages = stretches
        .filter(|points| is_silent(&points[0]) && points.iter().any(|point| point.failed > 0));
    if let Some(points @ [first, ..]) = outages.max_by_key(|points| points.len()) {
        let length: f64 = points.iter().map(|point| point.span_s).sum();
        return Some(format!(
            "it stopped answering for about {length:.0} s, from second {}",
            first.second
        ));
    }
    let mut dead = dead_targets(report);
    let (first, others) = (dead.next()?.address, dead.count());
    let others = if others > 0 { format!(" and {others} more") } else { String::new() };
    Some(format!("{first}{others} answered nothing"))
}

/// What looks like a slow target is maar's own `server`, if a core of that had no time to spare, or lost frames.
pub(super) fn blame_server(limit: &mut Option<Limit>, server: &Report) {
    let busy = server.cores.iter().map(|core| core.busy).fold(0.0, f64::max);
    let is_outside =
        |limit: &&mut Limit| matches!(limit.cause, Bottleneck::Target | Bottleneck::Connections);
    let Some(limit) = limit.as_mut().filter(is_outside) else { return };
    if busy >= 0.9 {
        let reason = format!(
            "a core of maar's own server was {:.0}% busy, so the device may carry more; add to --server-cores",
            100.0 * busy
        );
        *limit = Limit { cause: Bottleneck::Cpu, reason };
    } else if let Some(own) =
        own_faults::of_lost_frames(server, "maar's own server", "--server-cores")
    {
        *limit = own;
    }
}

/// The run went from `first` to `last`, and a link was `at_line_rate` for that much of it.
pub(super) fn find(
    [first, last]: [&Sample; 2],
    at_line_rate: Duration,
    info: &RunInfo,
    report: &Report,
) -> Limit {
    if let Some(device) = &report.lost_link {
        return Limit { cause: Bottleneck::Nic, reason: link_down(device) };
    }
    let Pressure { watched, paused, late, starved, portless, waiting, quickest, .. } =
        last.total.pressure;
    let (span, requests) = (info.warmup + last.elapsed, &report.requests);
    let of_time = |part: Duration| part.as_secs_f64() / watched.as_secs_f64().max(1e-9);
    let of_due = |count: u64| count as f64 / (requests.started + requests.missed).max(1) as f64;
    let of_started = |count: u64| count as f64 / requests.started.max(1) as f64;
    let stream_limit = last.total.stream_limit.filter(|&limit| (limit as usize) < info.depth);
    let worst = |shares: Vec<f64>| shares.into_iter().fold(0.0, f64::max);
    let measured = report.latency_us.request.min / 1e6;
    let quickest = quickest.map_or(measured, |quickest| quickest.as_secs_f64().min(measured));
    let connections = &report.connections;
    let turned_away = of_class(&report.status, '5') + report.status.get("429").unwrap_or(&0);
    judge(&Evidence {
        is_scheduled: info.workload.as_ref().is_some_and(|workload| workload.scheduled),
        late: of_time(late),
        starved: of_time(starved),
        missed: of_due(requests.missed),
        undone: of_started(requests.failed + requests.unfinished),
        own_failures: own_faults::of_failures(last, report),
        own_losses: own_faults::of_lost_frames(report, "maar", "--cores"),
        own_window: own_faults::of_window(info, report, waiting),
        is_impaired: info.is_impaired,
        sleeps: info.sleeps,
        streams: stream_limit.map(|limit| (limit, info.depth)),
        outage: outage(&last.total.pressure, report),
        turned_away: of_started(turned_away),
        not_opened: connections.failed + connections.unanswered(),
        attempts: connections.failed + connections.unanswered() + connections.opened,
        is_small: info
            .requests
            .is_some_and(|all| all <= report.connections.opened && all <= report.connections.peak),
        at_line_rate: at_line_rate.div_duration_f64(last.elapsed).min(1.0),
        link_full: worst(last.shares(first, span, |core| core.link_full)),
        busy: worst(report.cores.iter().map(|core| core.busy).collect()),
        paused: of_time(paused),
        handshaking: (last.total.tls.busy.as_secs_f64()
            / (span.as_secs_f64() * report.cores.len().max(1) as f64).max(1e-9))
        .min(1.0),
        portless: of_time(portless),
        shares_rings: report
            .devices
            .iter()
            .any(|device| ["net_memif", "net_ring"].contains(&&*device.driver)),
        // Little's law.
        mean: (waiting / (requests.completed + requests.failed).max(1) as f64).max(quickest),
        quickest,
        think_time: info.think_time.as_secs_f64(),
    })
}

fn judge(evidence: &Evidence) -> Limit {
    let &Evidence {
        late, starved, undone, at_line_rate, link_full, busy, paused, portless, ..
    } = evidence;
    let percent = |share: f64| format!("{:.0}%", 100.0 * share);
    let (mean, quickest) = (time(evidence.mean * 1e6), time(evidence.quickest * 1e6));
    let has_queue =
        evidence.mean + evidence.think_time > 3.0 * (evidence.quickest + evidence.think_time);
    let is_on_time = evidence.is_scheduled && late < 0.02 && evidence.missed < 0.01;
    // Behind the schedule with connections to spare, or by its own absence.
    let is_own_lag =
        evidence.is_scheduled && !is_on_time && (starved < late / 2.0 || paused > late / 2.0);
    let has_unopened = 100 * evidence.not_opened >= evidence.attempts.max(1);
    let has_failures = evidence.outage.is_some() || undone >= 0.01 || has_unopened;
    let is_slow = has_failures || !is_on_time;
    // An impairment, and frames that maar has lost itself, cause the same symptoms as a target does.
    let target = |reason: String| match &evidence.own_losses {
        Some(own) if evidence.outage.is_none() => (own.cause, own.reason.clone()),
        _ if evidence.is_impaired => {
            (Bottleneck::Settings, format!("--impair delays or drops frames, and {reason}"))
        }
        _ => (Bottleneck::Target, reason),
    };
    let (cause, mut reason) = if let Some(own) =
        evidence.own_failures.as_ref().filter(|_| has_failures)
    {
        (own.cause, own.reason.clone())
    } else if let Some(outage) = &evidence.outage {
        target(outage.clone())
    } else if at_line_rate >= 0.5 {
        (
            Bottleneck::Nic,
            format!("the link ran at its full speed {} of the time", percent(at_line_rate)),
        )
    } else if link_full >= 0.5 {
        let cause = if evidence.shares_rings { Bottleneck::Target } else { Bottleneck::Nic };
        (cause, format!("the transmit ring was full {} of the time", percent(link_full)))
    } else if busy >= 0.9 && !is_on_time {
        (Bottleneck::Cpu, format!("a core was busy {} of the time; add --cores", percent(busy)))
    } else if let Some(own) = evidence.own_window.as_ref().filter(|_| is_slow) {
        (own.cause, own.reason.clone())
    } else if undone >= 0.01 {
        target(format!(
            "{}% of the requests failed or were left unfinished",
            quantity(100.0 * undone)
        ))
    } else if evidence.turned_away >= 0.01 {
        (
            Bottleneck::Target,
            format!(
                "{}% of the requests got status 429 or 5xx",
                quantity(100.0 * evidence.turned_away)
            ),
        )
    } else if has_unopened {
        let (not_opened, attempts) = (grouped(evidence.not_opened), grouped(evidence.attempts));
        target(format!(
            "{not_opened} of {attempts} connections did not open; the target, or a device on the path, may have a connection limit"
        ))
    } else if is_on_time {
        (Bottleneck::None, "the schedule was kept".into())
    } else if evidence.is_small && !evidence.is_scheduled {
        (Bottleneck::None, "all requests were sent at once".into())
    } else if portless >= 0.25 {
        (
            Bottleneck::Connections,
            format!(
                "no source port was free {} of the time; give more addresses in --ip",
                percent(portless)
            ),
        )
    } else if (paused >= 0.25 && has_queue) || is_own_lag {
        let share = percent(paused.max(late - starved));
        (
            Bottleneck::Cpu,
            format!(
                "maar was behind schedule or preempted {share} of the time; give it dedicated cores with --cores"
            ),
        )
    } else if let Some((allowed, asked)) = evidence.streams {
        (
            Bottleneck::Target,
            format!(
                "it allows {allowed} of the {asked} streams on a connection; raise --connections"
            ),
        )
    } else if has_queue && evidence.sleeps && evidence.mean - evidence.quickest < WAKING {
        (
            Bottleneck::Settings,
            format!(
                "responses took {mean} on average and {quickest} at best, which waking a core may explain; leave out --idle sleep"
            ),
        )
    } else if has_queue {
        target(format!(
            "responses took {mean} on average and {quickest} at best, so requests queued in the target or on the path"
        ))
    } else if 3.0 * evidence.think_time >= evidence.mean && evidence.think_time > 0.0 {
        let pause = time(evidence.think_time * 1e6);
        (
            Bottleneck::ThinkTime,
            format!(
                "each connection pauses {pause} after an answer, which takes {mean} on average; lower --think-time for a higher rate"
            ),
        )
    } else {
        (
            Bottleneck::Connections,
            format!(
                "every connection was busy; responses took {mean} on average and {quickest} at best, so the target had little queue; raise --connections"
            ),
        )
    };
    if let Some((allowed, asked)) = evidence.streams.filter(|_| !reason.contains(" streams ")) {
        reason += &format!("; the target allows {allowed} of the {asked} streams on a connection");
    }
    if evidence.handshaking >= 0.01 {
        let share = percent(evidence.handshaking);
        reason += &format!(
            "; TLS handshakes took {share} of maar's cores, and other requests waited for them"
        );
    }
    // Even a short absence shows in the upper percentiles.
    if cause != Bottleneck::Cpu && paused >= 0.001 && evidence.quickest > 0.0 {
        let share = quantity(100.0 * paused);
        reason += &format!(
            "; other work took maar's cores for {share}% of the run, which adds to the latencies"
        );
    }
    Limit { cause, reason }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saturated_server_of_our_own_is_not_taken_for_the_device() {
        let cause = |cause, busy| {
            let mut limit = Some(Limit { cause, reason: String::new() });
            let cores = vec![crate::report::Core { busy, ..Default::default() }];
            blame_server(&mut limit, &Report { cores, ..Report::new() });
            limit.unwrap().cause
        };
        assert_eq!(cause(Bottleneck::Target, 0.95), Bottleneck::Cpu);
        assert_eq!(cause(Bottleneck::Target, 0.5), Bottleneck::Target);
        assert_eq!(cause(Bottleneck::None, 0.95), Bottleneck::None);
    }

    #[test]
    fn each_cause_follows_from_its_evidence() {
        let open = || Evidence { mean: 0.011, quickest: 0.010, busy: 0.2, ..Evidence::default() };
        let own = |cause| Some(Limit { cause, reason: String::new() });
        let paced = || Evidence { is_scheduled: true, ..open() };
        for (evidence, cause) in [
            (open(), Bottleneck::Connections),
            (Evidence { mean: 0.1, ..open() }, Bottleneck::Target),
            (Evidence { mean: 0.1, think_time: 1.0, ..open() }, Bottleneck::ThinkTime),
            (Evidence { think_time: 0.001, ..open() }, Bottleneck::Connections),
            (Evidence { turned_away: 0.5, ..paced() }, Bottleneck::Target),
            (Evidence { not_opened: 200, attempts: 300, ..paced() }, Bottleneck::Target),
            (Evidence { not_opened: 2, attempts: 300, ..paced() }, Bottleneck::None),
            (Evidence { mean: 0.1, portless: 0.8, ..open() }, Bottleneck::Connections),
            (Evidence { mean: 0.1, busy: 0.97, ..open() }, Bottleneck::Cpu),
            (Evidence { mean: 0.1, paused: 0.5, ..open() }, Bottleneck::Cpu),
            (Evidence { busy: 0.97, at_line_rate: 0.95, ..open() }, Bottleneck::Nic),
            (Evidence { link_full: 0.9, ..open() }, Bottleneck::Nic),
            (Evidence { link_full: 0.9, shares_rings: true, ..open() }, Bottleneck::Target),
            (Evidence { outage: Some(String::new()), busy: 0.97, ..open() }, Bottleneck::Target),
            (Evidence { is_small: true, ..open() }, Bottleneck::None),
            (Evidence { mean: 0.1, is_impaired: true, ..open() }, Bottleneck::Settings),
            (Evidence { mean: 0.1, sleeps: true, ..open() }, Bottleneck::Target),
            (Evidence { mean: 4e-4, quickest: 1e-4, sleeps: true, ..open() }, Bottleneck::Settings),
            (
                Evidence { undone: 0.3, own_losses: own(Bottleneck::Cpu), ..paced() },
                Bottleneck::Cpu,
            ),
            (Evidence { own_losses: own(Bottleneck::Cpu), ..paced() }, Bottleneck::None),
            (Evidence { own_failures: own(Bottleneck::Nic), ..paced() }, Bottleneck::None),
            (paced(), Bottleneck::None),
            (Evidence { busy: 0.97, ..paced() }, Bottleneck::None),
            (Evidence { undone: 0.3, ..paced() }, Bottleneck::Target),
            (Evidence { late: 0.5, ..paced() }, Bottleneck::Cpu),
            (Evidence { late: 0.1, starved: 0.1, paused: 0.1, ..paced() }, Bottleneck::Cpu),
            (Evidence { late: 0.5, starved: 0.5, ..paced() }, Bottleneck::Connections),
            (Evidence { late: 0.1, starved: 0.1, mean: 0.1, ..paced() }, Bottleneck::Target),
        ] {
            assert_eq!(judge(&evidence).cause, cause, "{evidence:?}");
        }
    }
}
