//! One download between two shards, with a record of what crossed the wire.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use maar_engine::sim::Impairer;
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::Transfer;
use maar_engine::sim::{Direction, Pair, host};
use maar_engine::{Counters, Impairment, Instant, TcpEvent};

use crate::support::plot::{Chart, Mark, Series};

/// A full segment's payload.
pub const MSS: u64 = 1448;

pub struct Setup<'a> {
    pub seed: u64,
    pub bytes: u64,
    /// The sender's settings.
    pub tcp: &'a str,
    pub receive_window: u32,
    pub one_way: Duration,
    /// More impairments, of the data's direction only.
    pub impair: &'a str,
}

/// A data segment as it left the sender.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub at: Instant,
    pub offset: u64,
    pub is_retransmission: bool,
    /// An earlier copy got through.
    pub is_needless: bool,
    pub is_dropped: bool,
}

pub struct Download {
    pub sent: Vec<Sent>,
    /// When each ACK reached the sender, and the offset that it acknowledged.
    pub acks: Vec<(Instant, u64)>,
    /// From the sending of the first byte to the delivery of the last.
    pub time: Duration,
    /// The RTO in force when the timer first expired.
    pub rto: Duration,
    counters: Counters,
}

pub fn millis(span: Duration) -> f64 {
    span.as_nanos() as f64 / 1e6
}

impl Download {
    /// `drops` chooses data segments to lose, and `on_ack` may change the receiver's segments.
    pub fn run(
        setup: &Setup<'_>,
        mut drops: impl FnMut(&Sent) -> bool,
        mut on_ack: impl FnMut(Instant, &mut Seg),
    ) -> Self {
        let path = |more: &str| -> Impairment {
            format!("delay={}ns,seed={},{more}", setup.one_way.as_nanos(), setup.seed)
                .parse()
                .expect("the experiment's path is valid")
        };
        let receiver =
            host(1, setup.seed, Transfer::sending(End::of_host(2, 80).address, 0), |config| {
                config.receive_window = setup.receive_window
            });
        let sender = host(2, setup.seed, Transfer::serving(setup.bytes), |config| {
            (config.listen, config.tcp) =
                (vec![80], setup.tcp.parse().expect("the experiment's settings are valid"));
        });
        let mut pair = Pair {
            down: Impairer::new(&path(setup.impair), 2),
            ..Pair::new(receiver, sender, &path(""))
        };

        let (mut sent, mut acks, mut rto) = (Vec::new(), Vec::new(), Duration::ZERO);
        let (mut first_byte, mut seen, mut through) = (0, HashSet::new(), HashSet::new());
        let mut wire = |at: Instant, direction, frame: &mut Vec<u8>| {
            let Some(mut seg) = Seg::parse(frame) else { return true };
            if direction == Direction::Up {
                on_ack(at, &mut seg);
                *frame = seg.to_frame();
                acks.extend(
                    seg.ack
                        .map(|ack| (at + setup.one_way, u64::from(ack.wrapping_sub(first_byte)))),
                );
            } else if seg.has('S') {
                first_byte = seg.seq.wrapping_add(1);
            } else if !seg.payload.is_empty() {
                let offset = u64::from(seg.seq.wrapping_sub(first_byte));
                let (is_retransmission, is_needless) =
                    (!seen.insert(offset), through.contains(&offset));
                let segment =
                    Sent { at, offset, is_retransmission, is_needless, is_dropped: false };
                let is_dropped = drops(&segment);
                through.extend((!is_dropped).then_some(offset));
                sent.push(Sent { is_dropped, ..segment });
                return !is_dropped;
            }
            true
        };
        let mut received = 0;
        let finished = pair.run_until(Duration::from_secs(3600), &mut wire, |pair| {
            let (sender, mut cx) = pair.server.parts_mut();
            // Looking at a connection gives it a turn, so this looks only when a frame has come.
            let has_news = std::mem::replace(&mut received, cx.counters().rx_packets) != received;
            if has_news && cx.counters().events(TcpEvent::Timeout) == 0 {
                cx.for_each(|conn, _| rto = conn.info().rto);
            }
            !sender.ended.is_empty()
        });
        let received = &pair
            .client
            .parts_mut()
            .0
            .ended
            .first()
            .filter(|_| finished)
            .expect("the download ends")
            .progress;
        assert_eq!((received.received, received.corrupt), (setup.bytes, 0), "every byte arrives");
        let time = received.last_byte_at - sent[0].at;
        Self { sent, acks, time, rto, counters: pair.server.parts_mut().1.counters().clone() }
    }

    pub fn count(&self, event: TcpEvent) -> u64 {
        self.counters.events(event)
    }

    /// Sequence against time, for the part of the download within `seconds` of its first byte.
    pub fn chart(&self, title: impl Into<String>, seconds: Range<f64>) -> Chart {
        let point = |at: Instant, offset: u64| {
            let time = (at - self.sent[0].at).as_secs_f64();
            seconds.contains(&time).then_some((time, offset as f64 / MSS as f64))
        };
        let segments = |keep: fn(&Sent) -> bool| {
            self.sent
                .iter()
                .filter(move |sent| keep(sent))
                .filter_map(|sent| point(sent.at, sent.offset + MSS))
        };
        let acks: Vec<_> = self.acks.iter().filter_map(|&(at, offset)| point(at, offset)).collect();
        let steps = acks
            .windows(2)
            .filter(|pair| pair[0].1 != pair[1].1)
            .flat_map(|pair| [(pair[1].0, pair[0].1), pair[1]]);
        let series = vec![
            Series::new("sent", Mark::Dots, segments(|sent| !sent.is_retransmission)),
            Series::new("sent again", Mark::Dots, segments(|sent| sent.is_retransmission)),
            Series::new("acknowledged", Mark::Line, acks.first().copied().into_iter().chain(steps)),
            Series::new("lost", Mark::Crosses, segments(|sent| sent.is_dropped)),
        ];
        Chart::new(title, ("seconds", "segment"), series)
    }
}
