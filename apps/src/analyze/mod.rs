//! `maar analyze`: the round-trip times, retransmissions and congestion events of the flows in a capture.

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

use anyhow::Result;
use connections::Connections;
use findings::{Findings, Flow};
use maar_engine::icn::Settings;
use packet::Skip;
pub use source::Source;

use crate::cli::AnalyzeArgs;
use crate::support::failure::{Usage, refuse};
use crate::support::output::{self, Destination, warn};
use crate::support::plot;
use crate::support::units::grouped;

pub fn run(args: AnalyzeArgs) -> Result<()> {
    // A capture is seldom taken right at the sender, which the validation delay needs and an echo does not.
    let settings = format!("timestamps=on,{}", args.icn.join(",")).parse();
    let settings: Settings = settings.map_err(|error| Usage(format!("--icn: {error}")))?;
    let name = if args.capture.as_os_str() == "-" {
        "standard input".into()
    } else {
        args.capture.display().to_string()
    };
    let open = || Source::open(&args.capture, &name, args.quiet);
    let source = open()?;
    let json = Destination::of("--json", args.json.as_deref())?;
    let svg = Destination::of("--svg", args.svg.as_deref())?;
    if svg.is_some() && (svg == json || svg == Some(Destination::Stdout)) {
        refuse!("--svg needs a file of its own; give it one");
    }
    if svg.is_some() && args.flow.is_none() && !args.capture.is_file() {
        refuse!(
            "a pipe can be read only once, so --svg has to know its flow beforehand; add --flow"
        );
    }

    let mut findings = examine(source, &name, settings, args.flow);
    findings.warnings.iter().for_each(|warning| warn(format_args!("{warning}")));
    output::publish(&findings.text(args.top as usize, args.flow), json.as_ref(), &findings)?;
    if let Some(number) = args.flow.filter(|&number| number > findings.flows.len() as u64) {
        refuse!("there is no flow {number}; leave --flow out to see their numbers");
    }
    let Some(svg) = svg else { return Ok(()) };
    if args.flow.is_none() {
        let largest = findings.flows.iter().max_by_key(|flow| flow.bytes).map(|flow| flow.flow);
        findings = examine(open()?, &name, settings, largest);
    }
    let Some(chart) = findings.flows.iter().find_map(|flow| Some(flow.trace.as_ref()?.chart(flow)))
    else {
        refuse!("no flow carried data, so there is nothing to draw; leave --svg out");
    };
    svg.write(plot::draw_large(&chart)?.as_bytes())
}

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
