//! The key performance indicators of §6.3, from the trace of a step.

use crate::monitor::{Interval, Trace};
use crate::plan::{Entry, Load};
use crate::report::Tls;
use crate::report::rfc9411::{Kpis, Object, Point, Times};
use crate::stats::Extent;

fn times(extent: Extent) -> Option<Times> {
    let [min, avg, max] =
        [extent.least as f64, extent.sum / extent.count as f64, extent.most as f64]
            .map(|nanos| nanos.round() / 1e6);
    (extent.count > 0).then_some(Times { min, avg, max })
}

fn overall(seconds: &[Extent]) -> Option<Times> {
    let mut all = Extent::default();
    seconds.iter().for_each(|&second| all.add(second));
    times(all)
}

fn per_s(interval: &Interval, count: u64) -> f64 {
    count as f64 / interval.seconds.max(1e-9)
}

/// The mean of the samples.
pub fn concurrent(trace: &Trace) -> f64 {
    trace.parts.iter().map(|part| part.open as f64).sum::<f64>() / trace.parts.len().max(1) as f64
}

pub fn of(load: &Load, trace: &Trace) -> Kpis {
    let Trace { sustain, sustained, .. } = trace;
    let Tls { version, cipher, group, alpn, .. } = Tls::of(&trace.tls, true);
    let terms = [version.map(|version| format!("TLS {version}")), cipher, group, alpn];
    let terms: Vec<_> = terms.into_iter().flatten().collect();
    let object = |(entry, &extent): (&Entry, &Extent)| Object {
        name: entry.name.clone(),
        transactions: extent.count,
        response_ms: times(extent),
    };
    Kpis {
        connections_per_s: per_s(sustain, sustain.opened),
        transactions_per_s: per_s(sustain, sustain.transactions),
        concurrent_connections: concurrent(trace),
        throughput_bits_per_s: per_s(sustain, sustain.bits),
        tls_handshakes_per_s: load.origin.tls.as_ref().map(|_| per_s(sustain, sustain.handshakes)),
        ttfb_ms: overall(&sustained.first_byte),
        ttlb_ms: overall(&sustained.last_byte),
        tls: (!terms.is_empty()).then(|| terms.join(", ")),
        objects: load.mix.iter().zip(&sustained.kinds).map(object).collect(),
        retransmits: sustain.retransmits,
        server_resets: sustain.resets[1],
        server_transactions_per_s: Some(per_s(sustain, sustain.served)),
        mss: trace.whole.mss,
    }
}

pub fn series(load: &Load, trace: &Trace) -> Vec<Point> {
    let mut elapsed = 0.0;
    let point = |part: &Interval| {
        let middle = (elapsed + part.seconds / 2.0) as usize;
        elapsed += part.seconds;
        let then = |seconds: &[Extent]| seconds.get(middle).copied().and_then(times);
        Point {
            second: elapsed,
            connections_per_s: per_s(part, part.opened),
            transactions_per_s: per_s(part, part.transactions),
            concurrent_connections: part.open,
            throughput_bits_per_s: per_s(part, part.bits),
            tls_handshakes_per_s: load.origin.tls.as_ref().map(|_| per_s(part, part.handshakes)),
            ttfb_ms: then(&trace.sustained.first_byte),
            ttlb_ms: then(&trace.sustained.last_byte),
        }
    };
    trace.parts.iter().map(point).collect()
}
