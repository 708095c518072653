//! Sorting packets into connections, and each connection's into its two directions.

use std::collections::HashMap;
use std::net::SocketAddr;

use maar_engine::Instant;
use maar_engine::icn::Settings;

use super::copies::Seen;
use super::findings::Flow;
use super::packet::{ACK, AE, CWR, ECE, FIN, Packet, RST, SYN, Skip};
use super::sender::{Opening, Sender};

#[derive(Debug, Default)]
struct Direction {
    /// From its first packet on.
    seen: Option<Seen>,
    /// The SYN's sequence number, and when it was first seen.
    syn: Option<(u32, Instant)>,
    mss: Option<u16>,
    opening: Opening,
    has_closed_window: bool,
    /// From its first byte of data on.
    sender: Option<Box<Sender>>,
}

#[derive(Debug, Default)]
struct Connection {
    /// From the lower end, and from the higher.
    directions: [Direction; 2],
    /// The handshake shows that ECN-Echo does not mean what RFC 3168 says.
    lacks_ecn: bool,
}

pub struct Connections {
    settings: Settings,
    /// The number of the flow to trace for a plot.
    traced: Option<u64>,
    open: HashMap<[SocketAddr; 2], Connection>,
    /// The flows whose ports have been used again.
    ended: Vec<Flow>,
    flows: u64,
}

impl Connections {
    pub fn new(settings: Settings, traced: Option<u64>) -> Self {
        Self { settings, traced, open: HashMap::new(), ended: Vec::new(), flows: 0 }
    }

    pub fn on_packet(&mut self, now: Instant, packet: &Packet) -> Result<(), Skip> {
        let side = usize::from(packet.from > packet.to);
        let ends = if side == 0 { [packet.from, packet.to] } else { [packet.to, packet.from] };
        let connection = self.open.entry(ends).or_default();
        let own = &connection.directions[side];
        let is_reopened = packet.has(SYN)
            && own.seen.is_some()
            && own.syn.is_none_or(|(seq, _)| seq != packet.seq);
        // A server may have answered the SYN with an ACK for the connection before.
        let is_answer = packet.has(ACK) && own.syn.is_none() && own.sender.is_none();
        if is_reopened && !is_answer {
            self.ended.extend(std::mem::take(connection).finish(ends, now));
        } else if own.seen.as_ref().is_some_and(|seen| seen.has_had(now, packet)) {
            return Err(Skip::Copy);
        }
        let [own, other] =
            connection.directions.get_disjoint_mut([side, 1 - side]).expect("they differ");
        own.seen = Some(Seen::after(own.seen.as_ref(), now, packet));
        if packet.has(RST) {
            return Ok(());
        }
        if packet.has(SYN) {
            own.opening.retransmits += u64::from(own.syn.is_some());
            own.mss = packet.mss;
            own.syn.get_or_insert((packet.seq, now));
            connection.lacks_ecn = packet.flags & (ACK | AE | CWR | ECE) != ACK | ECE;
        }
        if packet.has(ACK) {
            own.has_closed_window = packet.window == 0;
            let is_first = other.opening.rtt.is_none()
                && other.opening.retransmits == 0
                && other.sender.is_none();
            if let Some((_, sent)) =
                other.syn.filter(|&(seq, _)| is_first && packet.ack == seq.wrapping_add(1))
            {
                other.opening.rtt = Some(now - sent);
            }
            if let Some(sender) = &mut other.sender {
                sender.on_ack(
                    now,
                    packet,
                    packet.flags & (SYN | ECE) == ECE && !connection.lacks_ecn,
                );
            }
        }
        if packet.len > 0 && own.sender.is_none() {
            self.flows += 1;
            own.opening.first_seq = own.syn.map(|(seq, _)| seq.wrapping_add(1));
            let is_traced = self.traced == Some(self.flows);
            own.sender = Some(Box::new(Sender::new(
                self.flows,
                now,
                packet,
                own.opening,
                self.settings,
                is_traced,
            )));
        }
        if let Some(sender) = own.sender.as_mut().filter(|_| packet.len > 0 || packet.has(FIN)) {
            let mss = other.mss.map(|announced| announced.min(own.mss.unwrap_or(u16::MAX)));
            sender.on_segment(now, packet, mss, other.has_closed_window);
        }
        Ok(())
    }

    /// Every direction that carried data, in the order in which they began to.
    pub fn finish(mut self, now: Instant) -> Vec<Flow> {
        self.ended.extend(
            self.open.into_iter().flat_map(|(ends, connection)| connection.finish(ends, now)),
        );
        self.ended.sort_unstable_by_key(|flow| flow.flow);
        self.ended
    }
}

impl Connection {
    fn finish(self, [low, high]: [SocketAddr; 2], now: Instant) -> impl Iterator<Item = Flow> {
        let is_one_way = self.directions.iter().any(|direction| direction.seen.is_none());
        let flow = move |(direction, ends): (Direction, _)| {
            let flow = direction.sender?.finish(ends, now, is_one_way);
            Some(Flow { retransmits: flow.retransmits + direction.opening.retransmits, ..flow })
        };
        self.directions.into_iter().zip([[low, high], [high, low]]).filter_map(flow)
    }
}
