//! The round-trip times, retransmissions and congestion events of the flows in a capture.

mod capture;
mod chart;
mod clock;
mod connection;
mod connections;
mod copies;
mod decode;
mod events;
mod findings;
mod offload;
mod packet;
mod records;
mod sender;
mod skip;
mod source;
mod spurious;
mod timing;
mod trace;
mod tunnel;

use clock::Clock;
use connections::Connections;
pub use findings::Findings;
use findings::Flow;
use maar_engine::Instant;
use maar_engine::icn::Settings;
use skip::{Skip, Skipped};
pub use source::Source;

use crate::support::units::grouped;

/// Several queues or interfaces put their packets out of order, usually by fewer nanoseconds than this.
const WORTH_A_WARNING: u64 = 100_000_000;

/// Reads the capture to its end, and keeps the points of flow number `traced`.
pub fn examine(source: Source, name: &str, settings: Settings, traced: Option<u64>) -> Findings {
    let (mut connections, mut decoder) =
        (Connections::new(settings, traced), decode::Decoder::default());
    let (mut skipped, mut timeline) = (Skipped::default(), None);
    let [mut packets, mut segments, mut cut_options, mut steps_back] = [0; 4];
    let ending = capture::read(source, |frame| {
        let (_, clock) =
            timeline.get_or_insert((frame.nanos, Clock::new(Instant::ZERO, frame.nanos)));
        steps_back += u64::from(clock.advance(frame.nanos) > WORTH_A_WARNING);
        packets += 1;
        decoder.decode(&frame, |decoded| {
            let used = decoded.and_then(|packet| {
                segments += 1;
                cut_options += u64::from(packet.has_cut_options && !packet.has(packet::SYN));
                connections.on_packet(clock.now, frame.nanos, packet)
            });
            used.unwrap_or_else(|reason| skipped.add(reason));
        });
    });
    skipped.lose_fragments(decoder.lone_fragments());
    let end = timeline.map_or(Instant::ZERO, |(_, clock)| clock.now);
    let flows = connections.finish(end);

    let cut_short = ending.as_ref().err().map(|how| {
        format!("{name} {how}; the figures are for its first {} packets", grouped(packets))
    });
    let mut warnings: Vec<_> =
        cut_short.into_iter().chain(skipped.warnings(decoder.has_seen_tunnels)).collect();
    if flows.is_empty() && warnings.is_empty() {
        warnings.push(why_empty(packets, segments, &skipped).into());
    }
    if cut_options > 0 {
        let (count, enough) = (grouped(cut_options), skip::snap_length(decoder.has_seen_tunnels));
        warnings.push(format!("the snap length cuts the options of {count} packets, so some needless retransmissions may be missed; capture with -s {enough}"));
    }
    if steps_back > 0 {
        let count = grouped(steps_back);
        warnings.push(format!("time goes back at {count} packets, and no RTT is measured across that; if they are only out of order, sort them with reordercap"));
    }
    if decoder.has_seen_nflog && !flows.is_empty() {
        warnings.push("NFLOG hands packets over in batches, up to a second late, so RTTs are rough; capture on an interface for those".into());
    }
    warnings.extend(flow_warnings(&flows));
    Findings {
        schema: 1,
        started_at: timeline
            .and_then(|(first, _)| jiff::Timestamp::from_nanosecond(first.into()).ok()),
        duration_s: events::seconds(end),
        packets,
        complete: ending.is_ok(),
        warnings,
        skipped: skipped.by_reason(),
        unread: skipped.by_kind(),
        flows,
    }
}

fn why_empty(packets: u64, segments: u64, skipped: &Skipped) -> &'static str {
    if packets == 0 {
        "it has no packets; check the capture's filter and interface"
    } else if segments > 0 {
        "no TCP flow in it carries data; it has only handshakes, ACKs or resets, so check that the connections open"
    } else if skipped.has(Skip::Other("QUIC")) {
        "it has no TCP, but QUIC, which maar does not read; turn HTTP/3 off in the client"
    } else {
        "maar finds no TCP in it; the summary says what it has instead"
    }
}

fn flow_warnings(flows: &[Flow]) -> impl Iterator<Item = String> {
    let share = |is_so: fn(&Flow) -> bool| {
        let count = flows.iter().filter(|flow| is_so(flow)).count();
        (count > 0)
            .then(|| format!("{} of {} flows", grouped(count as u64), grouped(flows.len() as u64)))
    };
    let one_way = share(|flow| flow.one_way).map(|flows| {
        format!("the capture is one-way for {flows}, and without ACKs only retransmits can be counted; capture both directions")
    });
    let gaps = share(|flow| flow.gaps > 0).map(|flows| {
        format!("{flows} have gaps, so the capture dropped packets or was not taken at the sender; their figures are less sure")
    });
    [one_way, gaps].into_iter().flatten()
}
