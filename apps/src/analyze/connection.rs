//! One connection: which packets are its own, its handshake, and its two directions.

use std::net::SocketAddr;

use maar_engine::Instant;
use maar_engine::icn::Settings;

use super::clock::Clock;
use super::copies::{BEFORE_TIMEOUT, Seen};
use super::findings::Flow;
use super::packet::{ACK, AE, CWR, ECE, FIN, Packet, RST, SYN};
use super::sender::{Opening, Sender};
use super::skip::Skip;
use super::timing;

/// Numbers that were chosen at random are hardly ever this close.
const NEAR: u64 = 1 << 24;
/// No sender goes back further.
const MAX_FLIGHT: u64 = 1 << 28;
/// At 400 Gbit/s. A capture cannot have missed more.
const BYTES_A_NANOSECOND: u64 = 50;
/// Several queues put their stamps out of order by less than this, in nanoseconds.
const JITTER: u64 = 1_000_000;

/// What each new flow is given.
pub struct Numbering {
    pub settings: Settings,
    /// The number of the flow to trace for a plot.
    pub traced: Option<u64>,
    pub flows: u64,
}

#[derive(Debug, Default)]
struct Direction {
    /// The key of its latest packet's tunnels, from its first packet on.
    tunnel: Option<u64>,
    stamp: u64,
    seen: Seen,
    /// The SYN's sequence number, and when it was first seen.
    syn: Option<(u32, Instant)>,
    first_seq: u32,
    mss: Option<u16>,
    opening: Opening,
    has_closed_window: bool,
    reports_holes: bool,
    has_finished: bool,
    /// From its first byte of data on.
    sender: Option<Box<Sender>>,
}

#[derive(Debug)]
pub struct Connection {
    /// From the lower end, and from the higher.
    directions: [Direction; 2],
    clock: Clock,
    /// Which has sent the latest packet.
    last_side: usize,
    /// The handshake shows that ECN-Echo does not mean what RFC 3168 says.
    lacks_ecn: bool,
}

fn distance(one: u32, other: u32) -> u64 {
    (one.wrapping_sub(other) as i32).unsigned_abs().into()
}

impl Direction {
    fn on_syn(&mut self, now: Instant, packet: &Packet, is_misplaced: bool) {
        self.opening.retransmits += u64::from(self.syn.is_some());
        self.opening.is_timed |= self.syn.is_some() || is_misplaced;
        self.mss = packet.mss;
        self.syn.get_or_insert((packet.seq, now));
    }

    /// `packet` comes from the other end.
    fn on_ack(&mut self, now: Instant, packet: &Packet, ecn_echo: bool, is_timely: bool) {
        if let Some((_, sent)) = self.syn.filter(|&(seq, _)| packet.ack == seq.wrapping_add(1))
            && !std::mem::replace(&mut self.opening.is_timed, true)
        {
            self.opening.rtt =
                Some(now - sent).filter(|&rtt| is_timely && timing::is_credible(rtt, None, packet));
        }
        if let Some(sender) = &mut self.sender {
            sender.on_ack(now, packet, ecn_echo, is_timely);
        }
    }

    fn begin_flow(&mut self, now: Instant, packet: &Packet, numbering: &mut Numbering) {
        numbering.flows += 1;
        self.opening.first_seq = self.syn.map(|(seq, _)| seq.wrapping_add(1));
        let (number, settings) = (numbering.flows, numbering.settings);
        let is_traced = numbering.traced == Some(number);
        self.sender =
            Some(Box::new(Sender::new(number, now, packet, self.opening, settings, is_traced)));
    }
}

impl Connection {
    pub fn new(clock: Clock) -> Self {
        Self { directions: Default::default(), clock, last_side: 0, lacks_ecn: false }
    }

    pub fn is_in(&self, side: usize, packet: &Packet) -> bool {
        self.directions[side].tunnel.or(self.directions[1 - side].tunnel)
            == Some(packet.tunnels.key)
    }

    /// How badly the packet fits, unless it cannot be of this connection at all.
    pub fn misfit(&self, side: usize, stamp: u64, packet: &Packet) -> Option<(bool, u64)> {
        let (own, other) = (&self.directions[side], &self.directions[1 - side]);
        let expected = own.seen.next().or(other.seen.acked());
        let by_seq = expected.map(|next| distance(packet.seq, next));
        let by_ack = other
            .seen
            .next()
            .or(own.seen.acked())
            .filter(|_| packet.has(ACK))
            .map(|next| distance(packet.ack, next));
        let is_far = |distance: Option<u64>| distance.is_some_and(|distance| distance > NEAR);
        let is_after_pause = stamp.saturating_sub(own.stamp) > BEFORE_TIMEOUT;
        let can_be = if packet.has(SYN) {
            match own.syn {
                Some((seq, _)) => {
                    seq == packet.seq && !is_far(by_ack) && !(own.has_finished && is_after_pause)
                }
                // The capture has it after what followed it.
                None if own.tunnel.is_some() && own.first_seq == packet.end() => true,
                // A server may have answered the SYN with an ACK for the connection before.
                None if packet.has(ACK) => own.sender.is_none() && !is_far(by_ack),
                None => own.tunnel.is_none() && other.sender.is_none() && !is_far(by_seq),
            }
        } else {
            let is_ahead = expected.is_some_and(|next| packet.seq.wrapping_sub(next) as i32 > 0);
            let missed = own.stamp.abs_diff(stamp).saturating_mul(BYTES_A_NANOSECOND);
            let reach = if is_ahead { missed.saturating_add(NEAR) } else { MAX_FLIGHT };
            by_seq.is_none_or(|distance| distance <= reach) && !(is_far(by_seq) && is_far(by_ack))
        };
        // The way back may be another tunnel, and a flow may move to another.
        let is_elsewhere = !self.is_in(side, packet);
        let is_resent = is_after_pause && packet.len > 0 && other.seen.acked() == Some(packet.seq);
        let follows = || {
            by_seq.or(by_ack).is_some()
                && !is_far(by_seq)
                && !is_far(by_ack)
                && (is_resent || own.seen.is_news(packet))
        };
        (can_be && (!is_elsewhere || follows()))
            .then(|| (is_elsewhere, by_seq.unwrap_or(0) + by_ack.unwrap_or(0)))
    }

    /// If the packet is a second SYN-ACK with another number, the connection that it would open.
    pub fn answered_again(&self, side: usize, packet: &Packet) -> Option<Self> {
        let asker = &self.directions[1 - side];
        let is_answer = packet.has(SYN) && packet.has(ACK) && self.is_in(side, packet);
        let syn = asker.syn.filter(|&(seq, _)| is_answer && packet.ack == seq.wrapping_add(1));
        let mut twin = Self::new(self.clock);
        // The SYN was sent again, or answered again, so it is not timed.
        let opening = Opening { is_timed: true, ..Opening::default() };
        twin.directions[1 - side] =
            Direction { syn: Some(syn?), mss: asker.mss, opening, ..Direction::default() };
        Some(twin)
    }

    pub fn on_packet(
        &mut self,
        side: usize,
        stamp: u64,
        packet: &Packet,
        numbering: &mut Numbering,
    ) -> Result<(), Skip> {
        let [own, other] = self.directions.get_disjoint_mut([side, 1 - side]).expect("they differ");
        if own.tunnel.replace(packet.tunnels.key).is_none() {
            own.first_seq = packet.seq;
        }
        // Its sequence number need not be the stream's.
        if packet.has(RST) {
            return Ok(());
        }
        let has_missed =
            own.seen.next().is_some_and(|next| packet.seq.wrapping_sub(next) as i32 > 0);
        if packet.has(SYN) && own.syn.is_none() && own.sender.is_none() {
            own.seen = Seen::default();
        }
        // In recovery, one ACK can make a sender send its last segment and rescue it (RFC 6675 §4).
        if !own.seen.admit(stamp, packet, self.last_side == side && !other.reports_holes) {
            return Err(Skip::Copy);
        }
        (own.stamp, self.last_side) = (stamp, side);
        let (behind, now) = (self.clock.advance(stamp), self.clock.now);
        if own.sender.is_none() && packet.len == 0 && !own.has_finished {
            own.opening.on_empty_segment(now, packet);
        }
        own.has_finished |= packet.has(FIN);
        if packet.has(SYN) {
            own.on_syn(now, packet, behind > JITTER);
            self.lacks_ecn = packet.flags & (ACK | AE | CWR | ECE) != ACK | ECE;
        }
        if packet.has(ACK) {
            (own.has_closed_window, own.reports_holes) =
                (packet.window == 0, !packet.sack.is_empty());
            let ecn_echo = packet.flags & (SYN | ECE) == ECE && !self.lacks_ecn;
            // The packet that the capture missed may have had the first ACK.
            other.on_ack(now, packet, ecn_echo, behind == 0 && !has_missed);
        }
        let is_keep_alive = packet.len == 1 && other.seen.acked() == Some(packet.end());
        if packet.len > 0 && own.sender.is_none() && !is_keep_alive {
            own.begin_flow(now, packet, numbering);
        }
        match &mut own.sender {
            Some(sender) if packet.len > 0 || packet.has(FIN) => {
                sender.on_segment(now, packet, [own.mss, other.mss], other.has_closed_window);
            }
            Some(sender) if has_missed => sender.on_empty_segment(now, packet),
            _ => {}
        }
        if behind > JITTER {
            [&mut own.sender, &mut other.sender]
                .into_iter()
                .flatten()
                .for_each(|sender| sender.stop_timing());
        }
        Ok(())
    }

    pub fn finish(self, [low, high]: [SocketAddr; 2], now: Instant) -> impl Iterator<Item = Flow> {
        let is_one_way = self.directions.iter().any(|direction| direction.tunnel.is_none());
        let now = now.max(self.clock.now);
        let flow = move |(direction, ends): (Direction, _)| {
            let flow = direction.sender?.finish(ends, now, is_one_way);
            Some(Flow { retransmits: flow.retransmits + direction.opening.retransmits, ..flow })
        };
        self.directions.into_iter().zip([[low, high], [high, low]]).filter_map(flow)
    }
}
