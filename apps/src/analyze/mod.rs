//! The round-trip times, retransmissions and congestion events of the flows in a capture.

mod capture;
mod chart;
mod clock;
mod connections;
mod copies;
mod findings;
mod packet;
mod sender;
mod source;
mod spurious;
mod trace;

use std::collections::BTreeMap;

use connections::Connections;
use findings::{Findings, Flow};
use maar_engine::icn::Settings;
use packet::Skip;
pub use source::Source;

use crate::support::units::grouped;

/// Reads the capture to its end, and keeps the points of flow number `traced`.
pub fn examine(source: Source, name: &str, settings: Settings, traced: Option<u64>) -> Findings {
    let (mut connections, mut skipped) = (Connections::new(settings, traced), BTreeMap::new());
    let (mut clock, mut packets, mut cut_options) = (clock::Clock::default(), 0, 0);
    let ending = capture::read(source, |frame| {
        let now = clock.advance(frame.nanos);
        packets += 1;
        let used = packet::parse(&frame).and_then(|packet| {
            cut_options += u64::from(packet.has_cut_options && !packet.has(packet::SYN));
            connections.on_packet(now, &packet)
        });
        if let Err(reason) = used {
            *skipped.entry(reason).or_insert(0) += 1;
        }
    });
    let flows = connections.finish(clock.now);
    let cut_short = ending.as_ref().err().map(|how| {
        format!("{name} {how}; the figures are for its first {} packets", grouped(packets))
    });
    let cut_options = (cut_options > 0).then(|| {
        format!("the snap length cuts the options of {} packets, so some needless retransmissions may be missed; capture with -s 128", grouped(cut_options))
    });
    let of_skipped = skipped.iter().filter_map(|(&reason, &count)| skip_warning(reason, count));
    let mut counts = crate::report::Counts::new();
    skipped
        .iter()
        .for_each(|(&reason, count)| *counts.entry(skip_name(reason).into()).or_default() += count);
    Findings {
        schema: 1,
        started_at: clock
            .first
            .and_then(|nanos| jiff::Timestamp::from_nanosecond(nanos.into()).ok()),
        duration_s: clock.now.as_nanos() as f64 / 1e9,
        packets,
        complete: ending.is_ok(),
        warnings: cut_short
            .into_iter()
            .chain(of_skipped)
            .chain(cut_options)
            .chain(clock.warning())
            .chain(flow_warnings(&flows))
            .collect(),
        skipped: counts,
        flows,
    }
}

fn skip_name(reason: Skip) -> &'static str {
    match reason {
        Skip::UnknownLink(_) => "unknown_link",
        Skip::NotTcp => "not_tcp",
        Skip::Fragment => "fragment",
        Skip::Cut => "header_cut",
        Skip::Malformed => "malformed",
        Skip::Copy => "copy",
    }
}

fn skip_warning(reason: Skip, count: u64) -> Option<String> {
    let why = match reason {
        Skip::UnknownLink(number) => {
            format!("have link type {number}; capture on Ethernet, raw IP or Linux's -i any")
        }
        Skip::Cut => "end before their TCP header does; capture with -s 128".into(),
        Skip::Fragment => "are IP fragments".into(),
        Skip::Malformed => "have headers whose lengths do not fit".into(),
        Skip::NotTcp | Skip::Copy => return None,
    };
    Some(format!("{} packets are skipped because they {why}", grouped(count)))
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
    let none = flows
        .is_empty()
        .then(|| "no TCP flow in it carries data; check the capture's filter and interface".into());
    [one_way, gaps, none].into_iter().flatten()
}
