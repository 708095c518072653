//! From a step's load to a generator's schedule.

use std::time::Duration;

use crate::plan::{Case, Load, Method, Phases, Profile, Site, Step, Unit};
use crate::protocol::http;
use crate::protocol::route::Route;
use crate::protocol::template::{Turn, scramble};

/// In the tests of concurrency, a connection's requests (§7.5.3.2).
const ROUNDS: u32 = 10;
/// There, all connections are open for this long before and after the sustain phase.
const MARGIN: Duration = Duration::from_millis(100);
/// A rate is known to one connection, so a sustain phase grows to hold this many: up to fivefold.
pub const FEWEST_CONNECTIONS: f64 = 50.0;
/// For a step that only has to show that traffic gets through.
pub const FEWEST_TO_QUALIFY: f64 = 3.0;
/// The bytes that an open connection takes at both ends together, without TLS and with.
const MEMORY: [u64; 2] = [1024, 8192];

/// What a schedule needs beside the load.
#[derive(Clone, Copy, Debug)]
pub struct Gauge {
    /// On the wire, for one connection from its SYN to its close.
    pub bits: f64,
    /// The most connections a second while concurrent ones are opened.
    pub pace: f64,
}

impl Gauge {
    /// With a guess at the bits, which the first step corrects.
    pub fn new(case: &Case, pace: f64) -> Self {
        let (mut bytes, mut weights) = (0.0, 0.0);
        for entry in &case.load.mix {
            let Some(request) = entry.request.as_http() else { continue };
            let bodies = request.body.size() as f64 + mean_answer(request, &case.site);
            // Headers and ACKs take about a twelfth.
            bytes += f64::from(entry.weight) * (300.0 + 1.08 * bodies);
            weights += f64::from(entry.weight);
        }
        let handshakes = if case.load.origin.tls.is_some() { 2000.0 } else { 450.0 };
        Self { bits: 8.0 * (handshakes + f64::from(case.transactions()) * bytes / weights), pace }
    }

    /// What one connection, or one a second, counts for in the case's unit.
    pub fn worth(&self, case: &Case) -> f64 {
        match case.unit {
            Unit::ConnectionsPerS | Unit::Connections => 1.0,
            Unit::TransactionsPerS => case.transactions().into(),
            Unit::BitsPerS => self.bits,
        }
    }
}

/// The size of the body that the server answers with, over a sample of a target's values.
fn mean_answer(request: &http::Request, site: &Site) -> f64 {
    const SAMPLES: u64 = 256;
    let target = request.templates().target;
    let mut text = vec![0; target.room()];
    let size = |sample| {
        // Counters and rows are taken in turn, so the sample is spread over them.
        let turn = Turn { serial: scramble(0, sample) >> 32, count: 1, ..Turn::default() };
        let len = target.write(&mut text, turn);
        let route = Route::of(&text[..len]).unwrap_or(site.fallback());
        route.response(site.root.size(), request.body.size()).length as f64
    };
    (0..SAMPLES).map(size).sum::<f64>() / SAMPLES as f64
}

/// The most connections that the tester can hold, and what holds that back.
pub fn most_connections(case: &Case, method: &Method) -> (u64, &'static str) {
    let by_memory = method.memory / MEMORY[usize::from(case.load.origin.tls.is_some())];
    (method.capacity, "its addresses and ports allow no more connections; give more in --ip")
        .min((by_memory, "its memory allows no more connections"))
}

/// The schedule for `load` in the case's unit, with a sustain phase of at least `sustain`.
pub fn schedule(case: &Case, method: &Method, gauge: Gauge, load: f64, sustain: Duration) -> Load {
    let base = Load { visits: true, drain: Some(method.phases.collection), ..case.load.clone() };
    if case.unit == Unit::Connections {
        return held(base, load.round().max(1.0), gauge.pace, [sustain, method.phases.sustain]);
    }
    let rate = load / gauge.worth(case);
    // More than two seconds' worth at once could only be a queue.
    let connections = (2.0 * rate).max(1000.0).min(most_connections(case, method).0 as f64);
    flowing(
        Load { connections: Profile::constant(connections.ceil()), ..base },
        rate,
        method.phases,
        sustain,
    )
}

/// `sustain`, or longer if fewer than `fewest` connections would begin in it.
pub fn long_enough(
    case: &Case,
    gauge: Gauge,
    load: f64,
    sustain: Duration,
    fewest: f64,
) -> Duration {
    let wanted = fewest * gauge.worth(case) / load / sustain.as_secs_f64();
    if case.unit == Unit::Connections { sustain } else { sustain.mul_f64(wanted.clamp(1.0, 5.0)) }
}

/// Connections come and go at `rate`. It is reached halfway through the ramp-up, so that the answers
/// have caught up by the end of that.
fn flowing(base: Load, rate: f64, phases: Phases, sustain: Duration) -> Load {
    let Phases { ramp_up, ramp_down, .. } = phases;
    let steady = ramp_up + sustain + MARGIN / 2;
    let steps = [
        Step { level: rate, ramp: ramp_up / 2, duration: steady },
        Step { level: 0.0, ramp: ramp_down, duration: ramp_down },
    ];
    Load {
        rate: Some(Profile::new(steps)),
        sustain: Some(ramp_up..ramp_up + sustain),
        duration: Some(steady + ramp_down),
        ..base
    }
}

/// `count` connections open one after another, each lives for ten think times, and they close in
/// the same order.
///
/// Requests come in a wave that is as long as the ramp and repeats at each think time. Only if the
/// ramp is a whole number of think times is their rate constant, as §7.5.3.3 c demands.
///
/// A `sustain` phase that is shorter than a `full` one has fewer requests, at the same rate.
fn held(base: Load, count: f64, pace: f64, [sustain, full]: [Duration; 2]) -> Load {
    let (shortest, steady) = (Duration::from_secs_f64(count / pace), full + 2 * MARGIN);
    let thinks = |waves: u32| (waves, steady / (ROUNDS - waves));
    let fitting = (1..ROUNDS).map(thinks).find(|&(waves, think)| think * waves >= shortest);
    let (waves, think_time) = fitting.unwrap_or((ROUNDS - 1, shortest / (ROUNDS - 1)));
    let rounds =
        ROUNDS.min(waves + (sustain + 2 * MARGIN).div_duration_f64(think_time).ceil() as u32);
    let (ramp, life) = (think_time * waves, think_time * rounds);
    let level = |level, duration| Step { level, ramp: Duration::ZERO, duration };
    Load {
        rate: Some(Profile::new([level(count / ramp.as_secs_f64(), ramp), level(0.0, life)])),
        connections: Profile::constant(count),
        think_time,
        requests_per_connection: Some(rounds),
        sustain: Some(ramp + MARGIN..life - MARGIN),
        duration: Some(life + ramp + MARGIN),
        ..base
    }
}
