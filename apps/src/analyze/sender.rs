//! One direction of a connection that carries data: what was sent, sent again and acknowledged.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use maar_engine::Instant;
use maar_engine::icn::{self, Detector, Settings};
use maar_engine::internals::Seq;

use super::events::{Events, seconds};
use super::findings::{Flow, Rtt};
use super::offload::Cutting;
use super::packet::{FIN, Packet, SYN};
use super::spurious::{Resent, Retransmissions};
use super::timing::Timing;
use super::trace::Trace;

const MAX_GAPS: usize = 256;
/// Where nothing better is known, a segment that fills a gap sooner than this was only overtaken.
const OVERTAKEN: Duration = Duration::from_millis(3);

/// What one direction showed before its first data.
#[derive(Clone, Copy, Debug, Default)]
pub struct Opening {
    pub first_seq: Option<u32>,
    pub retransmits: u64,
    pub rtt: Option<Duration>,
    /// The chance to measure that has passed.
    pub is_timed: bool,
    pub furthest: Option<Empty>,
}

/// A segment without data, whose sequence number shows how much had been sent.
#[derive(Clone, Copy, Debug)]
pub struct Empty {
    seq: u32,
    at: Instant,
    timestamp: Option<u32>,
}

impl Opening {
    pub fn on_empty_segment(&mut self, at: Instant, segment: &Packet) {
        if self.furthest.is_none_or(|old| Seq(segment.seq).after(Seq(old.seq))) {
            self.furthest = Some(Empty { seq: segment.seq, at, timestamp: segment.timestamp });
        }
    }
}

/// Sequence numbers that the capture passed over, and the segment that did so.
#[derive(Debug)]
struct Gap {
    range: Range<i64>,
    at: Instant,
    timestamp: Option<u32>,
}

/// Places in the stream are offsets from its first byte, so that they do not wrap.
#[derive(Debug)]
pub struct Sender {
    flow: Flow,
    first_seq: u32,
    lowest: i64,
    highest: i64,
    acked: Option<i64>,
    /// The end of the byte that last probed a closed window.
    probe: Option<i64>,
    /// Where its FIN is.
    end: Option<i64>,
    cutting: Cutting,
    timing: Timing,
    events: Events,
    gaps: VecDeque<Gap>,
    detector: Detector,
    retransmissions: Retransmissions,
}

impl Sender {
    pub fn new(
        number: u64,
        now: Instant,
        first: &Packet,
        opening: Opening,
        settings: Settings,
        is_traced: bool,
    ) -> Self {
        let mut detector = Detector::new(settings);
        opening.rtt.into_iter().for_each(|rtt| detector.on_handshake_rtt(rtt));
        let mut sender = Self {
            flow: Flow {
                flow: number,
                start_s: seconds(now),
                handshake_seen: opening.first_seq.is_some(),
                tunnel: (first.tunnels.key != 0).then(|| first.tunnels.to_string()),
                trace: is_traced.then(Box::<Trace>::default),
                ..Flow::default()
            },
            first_seq: opening.first_seq.unwrap_or(first.seq),
            highest: 0,
            acked: opening.first_seq.map(|_| 0),
            probe: None,
            end: None,
            cutting: Cutting::default(),
            timing: Timing::default(),
            events: Events::default(),
            // What was sent just before the first that is seen may have been overtaken by it.
            gaps: (opening.first_seq.is_none())
                .then_some(Gap { range: i64::MIN..0, at: now, timestamp: first.timestamp })
                .into_iter()
                .collect(),
            lowest: 0,
            detector,
            retransmissions: Retransmissions::default(),
        };
        if let Some(Empty { seq, at, timestamp }) = opening.furthest {
            sender.pass_over(at, sender.offsets()(seq), timestamp);
        }
        sender
    }

    /// Turns sequence numbers into the offsets nearest to the highest one.
    fn offsets(&self) -> impl Fn(u32) -> i64 + Copy + use<> {
        let (highest, seq) = (self.highest, self.first_seq.wrapping_add(self.highest as u32));
        move |other| highest + i64::from(other.wrapping_sub(seq) as i32)
    }

    /// The detector, and what to do with its events.
    fn detector(&mut self) -> (&mut Detector, impl FnMut(icn::Event)) {
        let (offset, events) = (self.offsets(), &mut self.events);
        (&mut self.detector, move |event: icn::Event| events.add(event, offset(event.seq)))
    }

    /// The capture's clock cannot be trusted for the segment that is being timed.
    pub fn stop_timing(&mut self) {
        self.detector.retime(|_, _| None);
    }

    /// Whether the segment was only overtaken on its way to the capture, so that this is its first copy.
    fn fills_gap_in_time(
        &mut self,
        now: Instant,
        range: &Range<i64>,
        timestamp: Option<u32>,
    ) -> bool {
        let Some(at) = self.gaps.iter().position(|gap| gap.range.contains(&range.start)) else {
            return false;
        };
        let gap = self.gaps.remove(at).expect("it was just found");
        for rest in [gap.range.start..range.start, range.end..gap.range.end] {
            self.gaps.extend(
                (!rest.is_empty() && self.gaps.len() < MAX_GAPS)
                    .then_some(Gap { range: rest, ..gap }),
            );
        }
        match timestamp.zip(gap.timestamp) {
            Some((own, overtaker)) if own != overtaker => Seq(own).before(Seq(overtaker)),
            _ => now - gap.at < OVERTAKEN,
        }
    }

    pub fn on_segment(
        &mut self,
        now: Instant,
        segment: &Packet,
        mss: [Option<u16>; 2],
        is_window_closed: bool,
    ) {
        let seq = segment.seq.wrapping_add(segment.has(SYN).into());
        let (mut start, len) = (self.offsets()(seq), segment.len + u32::from(segment.has(FIN)));
        // Some stacks send a FIN again with the number after its own.
        if segment.len == 0 && self.end == Some(start - 1) {
            start -= 1;
        }
        if segment.has(FIN) {
            self.end = Some(start + i64::from(segment.len));
        }
        let seq = self.first_seq.wrapping_add(start as u32);
        let range = start..start + i64::from(len);
        // Some stacks put a byte in a keep-alive, or in a probe of a closed window.
        let is_keep_alive = range.end == self.highest && self.acked == Some(self.highest);
        if len == 1 && segment.len == 1 && (is_keep_alive || is_window_closed) {
            self.probe = Some(range.end);
            return;
        }
        let packets = self.cutting.packets(segment, mss);
        self.flow.segments += u64::from(packets);
        self.flow.duration_s = seconds(now) - self.flow.start_s;
        self.flow.bytes = self.flow.bytes.max((start + i64::from(segment.len)).max(0) as u64);
        let is_old = start < self.highest;
        let is_overtaken = is_old && self.fills_gap_in_time(now, &range, segment.timestamp);
        if let Some(trace) = &mut self.flow.trace {
            let points = if is_old && !is_overtaken { &mut trace.resent } else { &mut trace.sent };
            points.add(seconds(now), range.end);
        }
        if is_overtaken {
            self.flow.out_of_order += u64::from(packets);
            self.lowest = self.lowest.min(start);
            return;
        }
        if is_old {
            // A SYN with data has been counted with the handshake.
            self.flow.retransmits += if segment.has(SYN) { 0 } else { u64::from(packets) };
            let resent =
                Resent { range: range.clone(), packets, at: now, timestamp: segment.timestamp };
            if let Some(sent) = self.retransmissions.on_resent(resent, self.acked) {
                self.events.uphold(sent);
            }
        }
        self.pass_over(now, start, segment.timestamp);
        self.highest = self.highest.max(range.end);
        self.timing.on_segment(now, self.highest, self.detector.rtt());
        let (detector, list) = self.detector();
        detector.on_segment(
            now,
            icn::Segment::new(seq, len).timestamp(segment.timestamp).packets(packets),
            list,
        );
        if is_old {
            // Karn's rule, also where only an empty segment has shown that this was sent before.
            self.stop_timing();
        }
    }

    /// Its sequence number shows how much has been sent.
    pub fn on_empty_segment(&mut self, now: Instant, segment: &Packet) {
        let start = self.offsets()(segment.seq);
        if self.end.is_none() && self.probe != Some(start) {
            self.pass_over(now, start, segment.timestamp);
        }
    }

    /// Notes a gap, if `start` is beyond all that has been seen.
    fn pass_over(&mut self, now: Instant, start: i64, timestamp: Option<u32>) {
        if start > self.highest {
            self.flow.gaps += 1;
            if self.gaps.len() == MAX_GAPS {
                self.gaps.pop_front();
            }
            self.gaps.push_back(Gap { range: self.highest..start, at: now, timestamp });
            self.highest = start;
        }
    }

    /// Unless it `is_timely`, it gives no RTT.
    pub fn on_ack(&mut self, now: Instant, packet: &Packet, ecn_echo: bool, is_timely: bool) {
        let (offset, rtt) = (self.offsets(), self.detector.rtt());
        let min_rtt = rtt.map(|rtt| rtt.min);
        let number = offset(packet.ack);
        if self.probe == Some(number) {
            self.highest = self.highest.max(number);
        }
        let blocks = packet.sack.iter().map(|block| offset(block.start)..offset(block.end));
        self.retransmissions.on_sack(number, blocks);
        if self.acked.is_none_or(|acked| number > acked) {
            self.retransmissions.on_progress(
                now,
                self.acked.unwrap_or(i64::MIN)..number,
                packet.echo,
                min_rtt,
            );
            self.acked = Some(number);
            self.gaps.retain(|gap| gap.range.end > number);
            self.flow.trace.iter_mut().for_each(|trace| trace.acked.add(seconds(now), number));
        }
        self.detector.retime(|end, sent| {
            if offset(end) > number {
                return Some(sent);
            }
            // Beyond the highest, it answers a segment that the capture lacks.
            let sent = self.timing.answered(number, sent);
            (is_timely && number <= self.highest && self.timing.believes(now - sent, rtt, packet))
                .then_some(sent)
        });
        let ack = icn::Ack::new(packet.ack).echo(packet.echo).ecn_echo(ecn_echo).sack(&packet.sack);
        let (detector, list) = self.detector();
        detector.on_ack(now, ack, list);
    }

    /// With no ACKs, a retransmission cannot be told from a loss.
    pub fn finish(mut self, [src, dst]: [SocketAddr; 2], now: Instant, one_way: bool) -> Flow {
        let (detector, list) = self.detector();
        detector.finish(now, list);
        let bytes = self.flow.bytes + self.lowest.unsigned_abs();
        let flow = Flow { src: src.to_string(), dst: dst.to_string(), one_way, bytes, ..self.flow };
        if one_way {
            return flow;
        }
        self.retransmissions.needed().for_each(|sent| self.events.uphold(sent));
        let (events, disproved) = self.events.finish();
        let count = self.detector.events() - disproved;
        let micros = |span: Duration| span.as_nanos() as f64 / 1000.0;
        let rtt = |rtt: icn::Rtt| Rtt {
            min: micros(rtt.min),
            smoothed: micros(rtt.smoothed),
            max: micros(rtt.max),
            samples: rtt.samples,
        };
        Flow {
            rtt_us: self.detector.rtt().map(rtt),
            spurious_retransmits: Some(self.retransmissions.spurious),
            congestion_events: Some(count),
            disproved_events: disproved,
            loss_event_ratio: Some(count as f64 / flow.segments.max(1) as f64),
            events,
            ..flow
        }
    }
}
