//! Sorting packets into connections.
//!
//! Several may have the same addresses and ports: one after another, in different tunnels, or on both
//! sides of a firewall that rewrites sequence numbers. A packet goes to the one that it fits best.

use std::collections::HashMap;
use std::net::SocketAddr;

use maar_engine::Instant;
use maar_engine::icn::Settings;

use super::clock::Clock;
use super::connection::{Connection, Numbering};
use super::findings::Flow;
use super::packet::{Packet, RST};
use super::skip::Skip;

/// With the same addresses and ports, so many are followed at once in a tunnel, and in all.
const MAX_ALIKE: [usize; 2] = [4, 1024];

pub struct Connections {
    numbering: Numbering,
    /// The oldest first.
    open: HashMap<[SocketAddr; 2], Vec<Connection>>,
    /// The flows of those that had to make room.
    ended: Vec<Flow>,
}

impl Connections {
    pub fn new(settings: Settings, traced: Option<u64>) -> Self {
        Self {
            numbering: Numbering { settings, traced, flows: 0 },
            open: HashMap::new(),
            ended: Vec::new(),
        }
    }

    /// `now` is the capture's time, and `stamp` the packet's own.
    pub fn on_packet(&mut self, now: Instant, stamp: u64, packet: &Packet) -> Result<(), Skip> {
        let side = usize::from(packet.from > packet.to);
        let ends = if side == 0 { [packet.from, packet.to] } else { [packet.to, packet.from] };
        let alike = self.open.entry(ends).or_default();
        let misfits = alike
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(at, own)| Some((at, own.misfit(side, stamp, packet)?)));
        let at = match misfits.min_by_key(|&(_, misfit)| misfit) {
            Some((at, _)) => at,
            None if packet.has(RST) => return Ok(()),
            None => {
                let answered = alike.iter().rev().find_map(|own| own.answered_again(side, packet));
                let is_beside = |own: &Connection| own.is_in(side, packet);
                let oldest = if alike.iter().filter(|own| is_beside(own)).count() >= MAX_ALIKE[0] {
                    alike.iter().position(is_beside)
                } else {
                    (alike.len() == MAX_ALIKE[1]).then_some(0)
                };
                self.ended
                    .extend(oldest.into_iter().flat_map(|at| alike.remove(at).finish(ends, now)));
                alike.reserve_exact(1);
                alike.push(answered.unwrap_or_else(|| Connection::new(Clock::new(now, stamp))));
                alike.len() - 1
            }
        };
        alike[at].on_packet(side, stamp, packet, &mut self.numbering)
    }

    /// Every direction that carried data, in the order in which they began to.
    pub fn finish(mut self, now: Instant) -> Vec<Flow> {
        for (ends, alike) in self.open {
            self.ended.extend(alike.into_iter().flat_map(|own| own.finish(ends, now)));
        }
        self.ended.sort_unstable_by_key(|flow| flow.flow);
        self.ended
    }
}
