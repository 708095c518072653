//! Which next hop a connection's frames go to, and how that changes when a router fails over.
//!
//! An outgoing connection follows its route. An accepted one is answered where its segments come
//! from, unless the settings ask for the route. So each of several load balancers gets its own replies.

use std::net::IpAddr;

use super::stack::Stack;
use crate::net::flow::Flow;
use crate::net::neighbours::News;
use crate::net::paths::{Hop, PathId, Way};
use crate::tcp::{Flags, Origin};
use crate::wire::Mac;
use crate::wire::envelope::{Addresses, Envelope};
use crate::wire::parse::Segment;
use crate::{CloseReason, ConnId, DropReason, State, TcpEvent};

/// After this many timeouts in a row, a connection tries another way than its peer's segments took.
const SILENCES_TO_MOVE: u8 = 2;

impl<S: Default> Stack<S> {
    /// The hop back to `mac`, which the segments of `remote` come from.
    #[inline(always)]
    fn back_to(&self, mac: Mac, remote: IpAddr) -> Hop {
        Hop {
            mac,
            way: if self.interface.is_on_link(remote) { Way::BackToNear } else { Way::BackToFar },
        }
    }

    /// Where the reply to `envelope` goes, and the neighbour that it should first wait for, if any.
    pub fn reply_hop(&mut self, envelope: Envelope<'_>) -> (Hop, Option<IpAddr>) {
        self.hop_back(envelope.source_mac(), envelope.addresses())
    }

    /// The same for a frame that has come from `mac` with these addresses.
    #[inline(always)]
    pub fn hop_back(&mut self, mac: Mac, addresses: Addresses) -> (Hop, Option<IpAddr>) {
        let back = self.back_to(mac, addresses.remote);
        let Some(neighbour) = self.interface.reply_route(addresses) else {
            return (back, None);
        };
        self.hop_through(neighbour, back)
    }

    /// The hop for replies to `addresses`, unless a neighbour would have to be asked first.
    #[inline(always)]
    pub fn known_hop_back(&self, mac: Mac, addresses: Addresses) -> Option<Hop> {
        match self.interface.reply_route(addresses) {
            None => Some(self.back_to(mac, addresses.remote)),
            Some(neighbour) => self.known_hop_through(neighbour),
        }
    }

    fn known_hop_through(&self, neighbour: IpAddr) -> Option<Hop> {
        Some(Hop { mac: self.neighbours.lookup(neighbour)?, way: Way::Through(neighbour) })
    }

    #[inline(never)]
    fn hop_through(&mut self, neighbour: IpAddr, back: Hop) -> (Hop, Option<IpAddr>) {
        if let Some(hop) = self.known_hop_through(neighbour) {
            return (hop, None);
        }
        let may_wait = self.neighbours.ask_for_peer(neighbour, self.env.clock.now);
        if !may_wait {
            self.env.counters.count(TcpEvent::UnroutedReply);
        }
        (back, may_wait.then_some(neighbour))
    }

    /// Gives the connection in TIME-WAIT that has `flow` a slot again, to handle the frame in `envelope`.
    /// A record has no Ethernet address, so the frame must be one whose sender can be answered.
    #[inline(never)]
    pub fn resume_time_wait(
        &mut self,
        envelope: Envelope<'_>,
        flow: Flow,
    ) -> Option<Result<u32, DropReason>> {
        let hash = self.hasher.hash(flow);
        let (record, place) = self.time_waits.find(flow, hash)?;
        if envelope.destination_mac() != self.interface.station.mac {
            return Some(Err(DropReason::NotForUs));
        } else if envelope.source_mac()[0] & 1 != 0 {
            return Some(Err(DropReason::Malformed));
        }
        let until = self.time_waits.take(flow, place);
        let addresses = envelope.addresses();
        let route =
            if record.is_passive() { None } else { self.interface.next_hop(addresses.remote) };
        let routed = route.and_then(|next| self.known_hop_through(next));
        let hop = routed.unwrap_or_else(|| self.reply_hop(envelope).0);
        let path = self.paths.acquire(flow.prefixes, addresses, hop);
        let index = self.open(path, flow, hash, Origin::default());
        self.tcbs[index as usize].resume_time_wait(&record, until, &mut self.env);
        Some(Ok(index))
    }

    pub fn id(&self, index: u32) -> ConnId {
        ConnId { index, generation: self.tcbs[index as usize].generation() }
    }

    /// Has the connection's frames go to `hop`.
    #[inline]
    pub fn move_to(&mut self, index: u32, hop: Hop) {
        let tcb = &self.tcbs[index as usize];
        let old = &self.paths[tcb.path];
        if old.hop != hop {
            let path = self.paths.acquire(old.prefixes, old.addresses(tcb.ends), hop);
            self.change_path(index, path);
        }
    }

    /// Gives the connection `path`, which has been acquired for it.
    pub fn change_path(&mut self, index: u32, path: PathId) {
        let tcb = &mut self.tcbs[index as usize];
        self.paths.release(tcb.path);
        tcb.set_path(path, &mut self.env);
    }

    /// `segment` has come from another Ethernet address than the connection's earlier ones.
    #[cold]
    pub fn follow(&mut self, index: u32, envelope: Envelope<'_>, segment: &Segment<'_>) {
        let (tcb, mac) = (&self.tcbs[index as usize], envelope.source_mac());
        let is_to_us = envelope.destination_mac() == self.interface.station.mac && mac[0] & 1 == 0;
        if is_to_us && tcb.is_from_peer(segment, &self.env) {
            if tcb.state != State::TimeWait {
                self.env.counters.count(TcpEvent::HopChange);
                self.successor = Some((self.paths[tcb.path].hop.mac, mac));
            }
            self.move_to(index, self.back_to(mac, envelope.addresses().remote));
        }
    }

    /// The peer has not answered `silences` times in a row (RFC 9293 §3.8.3 (b)).
    #[cold]
    pub fn doubt_hop(&mut self, index: u32, silences: u8) {
        let (tcb, now) = (&self.tcbs[index as usize], self.env.clock.now);
        let (hop, addresses) = (self.paths[tcb.path].hop, self.paths[tcb.path].addresses(tcb.ends));
        let neighbour = match (hop.way, self.neighbours.moved(addresses.remote, hop.mac)) {
            (Way::Through(neighbour), _) => Some(neighbour),
            // Its path is shared with other addresses there, which may have stayed.
            (Way::BackToNear, Some(mac)) => return self.move_to(index, Hop { mac, ..hop }),
            _ => self.neighbours.owner_of(hop.mac),
        };
        if let Some(neighbour) = neighbour {
            return self.neighbours.doubt(neighbour, now);
        }
        // Nobody is known to have that Ethernet address. A flood of forged SYNs must not become one of ARP.
        let is_unproven =
            |&next_hop: &IpAddr| next_hop == addresses.remote && tcb.state.is_opening();
        let next_hop = self.interface.next_hop(addresses.remote).filter(|hop| !is_unproven(hop));
        next_hop.into_iter().for_each(|next_hop| self.neighbours.doubt(next_hop, now));
        let successor = self.successor.filter(|&(old, _)| old == hop.mac).map(|(_, new)| new);
        let other = successor.or_else(|| self.neighbours.lookup(next_hop?));
        if let Some(mac) = other.filter(|&mac| silences >= SILENCES_TO_MOVE && mac != hop.mac) {
            self.env.counters.count(TcpEvent::HopChange);
            self.move_to(index, Hop { mac, ..hop });
        }
    }

    /// The peer has repeated itself, so our ACKs may be going astray. A connection that only
    /// receives has no timeout to show that.
    pub fn doubt_route(&mut self, index: u32) {
        if let Way::Through(neighbour) = self.paths[self.tcbs[index as usize].path].hop.way {
            self.neighbours.doubt(neighbour, self.env.clock.now);
        }
    }

    /// The neighbour at `address` has said that it has `mac`.
    pub fn learn(&mut self, address: IpAddr, mac: Mac, asks_for_us: bool) {
        let News { moved_from, waiting } =
            self.neighbours.learn(address, mac, asks_for_us, self.env.clock.now);
        if let Some(old) = moved_from {
            self.env.counters.count(TcpEvent::HopChange);
            let has_moved = |hop: Hop| {
                hop.way == Way::Through(address) || hop == Hop { mac: old, way: Way::BackToFar }
            };
            self.paths.redirect(has_moved, mac);
        }
        self.release_waiting(waiting, Some(Hop { mac, way: Way::Through(address) }));
    }

    /// The neighbour that these connections waited for is at `hop`, or is silent.
    pub fn release_waiting(&mut self, waiting: Vec<ConnId>, hop: Option<Hop>) {
        for id @ ConnId { index, .. } in waiting {
            if self.id(index) != id || !self.tcbs[index as usize].has(Flags::LIVE) {
                continue;
            }
            hop.into_iter().for_each(|hop| self.move_to(index, hop));
            let tcb = &mut self.tcbs[index as usize];
            match (tcb.state, hop) {
                (State::SynSent, None) => tcb.finish(CloseReason::Unreachable, &mut self.env),
                (State::SynReceived, None) => {
                    self.env.counters.count(TcpEvent::UnroutedReply);
                    tcb.send_syn();
                }
                (State::SynSent | State::SynReceived, Some(_)) => tcb.send_syn(),
                _ => continue,
            }
            self.enqueue(index);
        }
    }
}
