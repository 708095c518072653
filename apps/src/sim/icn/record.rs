//! What the reference flow's sender did and saw, and what each detector makes of that.
//!
//! A detection is the place in `sent` of the retransmission that it rests on.

use std::time::Duration;

use maar_engine::icn::{Ack, Detector, Event, Segment, Settings};
use maar_engine::sim::packet::Seg;
use maar_engine::{Counters, Instant, TcpEvent};

/// One transmission of a segment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    pub at: Instant,
    pub seq: u32,
    pub len: u32,
    pub timestamp: Option<u32>,
    /// The place of its previous copy.
    pub previous: Option<usize>,
    /// By the bottleneck's queue.
    pub is_dropped: bool,
}

#[derive(Debug, Default)]
pub struct Record {
    pub sent: Vec<Sent>,
    /// Each with its time, and how many segments had been sent by then.
    acks: Vec<(Instant, usize, Seg)>,
    /// When each SYN went out.
    syns: Vec<Instant>,
    handshake_rtt: Option<Duration>,
    pub ended: Instant,
    /// TCP's own detections, less those that Eifel took back.
    pub by_tcp: Vec<usize>,
    /// How many of them an ACK for new data has followed, which settles them.
    settled: usize,
    has_progress: bool,
    awaits_retransmission: bool,
    counters: Counters,
}

impl Record {
    /// Returns the segment's place, if it has data or a FIN.
    pub fn on_sent(&mut self, at: Instant, frame: &[u8]) -> Option<usize> {
        let segment = Seg::parse(frame)?;
        self.syns.extend(segment.has('S').then_some(at));
        let len = segment.payload.len() as u32 + u32::from(segment.has('F'));
        (len > 0).then(|| {
            let previous =
                self.sent.iter().rposition(|sent| segment.seq.wrapping_sub(sent.seq) < sent.len);
            if previous.is_some() && std::mem::take(&mut self.awaits_retransmission) {
                self.by_tcp.push(self.sent.len());
            }
            let timestamp = segment.timestamps.map(|(value, _)| value);
            self.sent.push(Sent {
                at,
                seq: segment.seq,
                len,
                timestamp,
                previous,
                is_dropped: false,
            });
            self.sent.len() - 1
        })
    }

    pub fn on_ack(&mut self, at: Instant, frame: &[u8]) {
        let Some(segment) = Seg::parse(frame) else { return };
        if !segment.has('S') {
            self.has_progress = self.acks.last().is_none_or(|last| last.2.ack != segment.ack);
            self.acks.push((at, self.sent.len(), segment));
        } else if let [sent] = self.syns[..] {
            self.handshake_rtt.get_or_insert(at - sent);
        }
    }

    /// Takes the sender's counters after a step, before what it sent in that step.
    pub fn on_counters(&mut self, counters: &Counters) {
        let grew = |event| counters.events(event) > self.counters.events(event);
        if grew(TcpEvent::EifelDetection) {
            self.by_tcp.truncate(self.settled);
        }
        if std::mem::take(&mut self.has_progress) {
            self.settled = self.by_tcp.len();
        }
        // A timeout shrinks the window even where it leaves ssthresh alone.
        self.awaits_retransmission |=
            !self.sent.is_empty() && (grew(TcpEvent::WindowReduction) || grew(TcpEvent::Timeout));
        self.counters = counters.clone();
    }

    /// The detections of ICN, watching at the sender.
    pub fn by_icn(&self, settings: Settings) -> Vec<usize> {
        let (mut detector, mut found) = (Detector::new(settings), Vec::new());
        let mut note = |event: Event| {
            found.extend(self.sent.iter().position(|sent| {
                sent.at == event.at && event.seq.wrapping_sub(sent.seq) < sent.len
            }));
        };
        self.handshake_rtt.into_iter().for_each(|rtt| detector.on_rtt_sample(rtt));
        let mut acks = self.acks.iter().peekable();
        for place in 0..=self.sent.len() {
            while let Some((at, _, ack)) = acks.next_if(|ack| ack.1 == place) {
                let seen = Ack::new(ack.ack.unwrap_or_default())
                    .echo(ack.timestamps.map(|(_, echo)| echo))
                    .sack(&ack.sack);
                detector.on_ack(*at, seen, &mut note);
            }
            if let Some(sent) = self.sent.get(place) {
                detector.on_segment(
                    sent.at,
                    Segment::new(sent.seq, sent.len).timestamp(sent.timestamp),
                    &mut note,
                );
            }
        }
        detector.finish(self.ended, note);
        found
    }
}
