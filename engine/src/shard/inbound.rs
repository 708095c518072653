//! From a burst of received frames to their connections.

use std::net::IpAddr;

use super::Core;
use super::sort::{Kind, Sorted};
use crate::link::BURST;
use crate::net::flow::Flow;
use crate::tcp::Verdict;
use crate::wire::Control;
use crate::wire::envelope::Envelope;
use crate::wire::parse::{self, Packet, Segment};
use crate::{App, DropReason, Link};

/// How a frame came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    Unchecked,
    /// The device has checked its TCP checksum.
    Verified,
    /// Another shard received it, checked it, and has answered whatever asks for an answer.
    Handed,
}

impl<L: Link, A: App> Core<L, A> {
    /// Handles the frames of `burst`, which are as `sorted` says.
    #[inline(never)]
    pub(super) fn receive(&mut self, burst: &mut L::Burst, sorted: &[Sorted]) {
        L::consume(
            self,
            |core| &mut core.link,
            burst,
            sorted,
            #[inline(always)]
            |core, frame, sorted| core.stack.takes_shortcuts() && core.on_predicted(frame, sorted),
            Self::on_unpredicted,
        );
    }

    /// Handles up to a burst of the frames that other shards have handed over, and returns how many.
    #[inline]
    pub(super) fn receive_handed(&mut self) -> usize {
        let mut count = 0;
        while count < BURST
            && let Some(frame) =
                self.stack.steering.as_ref().and_then(|steering| steering.collect())
        {
            self.on_unusual(&frame, Arrival::Handed);
            if let Some(steering) = &self.stack.steering {
                steering.give_back(frame);
            }
            count += 1;
        }
        count
    }

    #[inline(never)]
    fn on_unpredicted(&mut self, frame: &[u8], sorted: &Sorted) {
        match sorted.kind {
            Kind::Other => return self.on_unusual(frame, Arrival::Unchecked),
            Kind::OtherVerified => return self.on_unusual(frame, Arrival::Verified),
            _ => {}
        }
        match parse::tcp(sorted.tcp(frame), 0) {
            Ok(segment) => self.on_segment(frame, sorted.flow, &segment),
            Err(reason) => self.stack.env.counters.discard(frame, reason),
        }
    }

    #[cold]
    fn on_unusual(&mut self, frame: &[u8], arrival: Arrival) {
        let (vlan, summer) = (self.stack.interface.station.vlan, self.stack.env.summer);
        let outcome = match parse::parse(frame, vlan, summer, arrival != Arrival::Unchecked) {
            Ok(Packet::Tcp(segment)) => {
                let flow =
                    self.stack.hasher.received(Envelope(frame).address_bytes(), segment.ports);
                return self.on_segment(frame, flow, &segment);
            }
            Ok(Packet::Arp(arp)) => self.on_arp(frame, arp, arrival),
            Ok(Packet::Icmp(message, hop_limit)) => {
                self.on_icmp(frame, message, hop_limit, arrival)
            }
            Err(reason) => Err(reason),
        };
        if arrival != Arrival::Handed {
            self.stack.env.counters.count_ignored(frame);
        }
        if let Err(reason) = outcome {
            self.stack.env.counters.count_drop(reason);
        }
    }

    #[inline(never)]
    fn on_segment(&mut self, frame: &[u8], flow: Flow, segment: &Segment<'_>) {
        let found = self.stack.find(flow).map(Ok);
        match found.or_else(|| self.stack.resume_time_wait(Envelope(frame), flow)) {
            Some(Ok(index)) => self.input(index, frame, segment),
            Some(Err(reason)) => self.stack.env.counters.discard(frame, reason),
            None => self.on_unknown(Envelope(frame), flow, segment),
        }
    }

    #[inline(always)]
    fn input(&mut self, index: u32, frame: &[u8], segment: &Segment<'_>) {
        let mut turn = self.turn(index);
        if turn.path.is_left_by(frame) {
            self.stack.follow(index, Envelope(frame), segment);
            turn = self.turn(index);
        }
        // This is not one `match`, because a jump table mispredicts here.
        let verdict = turn.tcb.input(segment, turn.env);
        if let Verdict::Accept { connected, text } = verdict {
            self.on_accepted(index, connected, text);
        } else {
            self.on_unaccepted(index, &verdict, Envelope(frame), segment);
            self.serve_in_turn(index);
        }
    }

    /// Tells the application what a segment has brought, and gives the connection its turn. That
    /// does not wait for the end of the burst, since the peer counts our duplicate ACKs.
    #[inline(always)]
    fn on_accepted(&mut self, index: u32, connected: bool, text: &[u8]) {
        if connected {
            self.stack.heed_path_mtu(index);
            self.turn(index).announce();
        }
        if !text.is_empty()
            && let mut turn = self.turn(index)
            && turn.tcb.is_wanted()
        {
            turn.deliver(text);
        }
        self.serve_in_turn(index);
    }

    #[inline(never)]
    fn on_unaccepted(
        &mut self,
        index: u32,
        verdict: &Verdict<'_>,
        envelope: Envelope<'_>,
        segment: &Segment<'_>,
    ) {
        match *verdict {
            Verdict::Drop(reason) => {
                self.stack.env.counters.discard(envelope.0, reason);
                self.stack.doubt_route(index);
            }
            Verdict::Reset(reason) => self.refuse(envelope, segment, reason),
            _ if self.stack.is_listening(segment.ports.local()) => {
                let (hop, awaited) = self.stack.reply_hop(envelope);
                self.stack.reopen(index);
                self.stack.move_to(index, hop);
                self.accept(index, segment, awaited);
            }
            // Nobody could take the SYN, so TIME-WAIT stands.
            _ => {
                self.stack.env.counters.discard(envelope.0, DropReason::Unexpected);
                self.stack.tcbs[index as usize].challenge(&mut self.stack.env);
            }
        }
    }

    /// A segment that belongs to no connection (RFC 9293 §3.10.7.1 and §3.10.7.2).
    #[inline(never)]
    fn on_unknown(&mut self, envelope: Envelope<'_>, flow: Flow, segment: &Segment<'_>) {
        if let Err(reason) = self.listen(envelope, flow, segment) {
            self.stack.env.counters.discard(envelope.0, reason);
        }
    }

    #[inline(always)]
    fn listen(
        &mut self,
        envelope: Envelope<'_>,
        flow: Flow,
        segment: &Segment<'_>,
    ) -> Result<(), DropReason> {
        let addresses = envelope.addresses();
        self.stack.interface.check(envelope.destination_mac(), addresses)?;
        if let Some(steering) = &self.stack.steering
            && let Some(owner) = steering.other_owner(envelope.address_bytes(), segment.ports)
        {
            self.stack.env.counters.handed_off += 1;
            return steering.post(owner, envelope.0).then_some(()).ok_or(DropReason::HandOffFull);
        }
        self.stack.env.count_syn(segment.control);
        if !self.stack.is_listening(segment.ports.local())
            || segment.has(Control::ACK | Control::RST)
        {
            match self.redeem_cookie(envelope, flow, segment) {
                Some(opened) => opened.map(|_| self.on_segment(envelope.0, flow, segment))?,
                None => self.refuse(envelope, segment, DropReason::NoConnection),
            }
            return Ok(());
        }
        if !segment.has(Control::SYN) {
            return Err(DropReason::NoConnection);
        }
        if self.stack.is_full() {
            return Err(DropReason::TableFull);
        }
        if self.stack.needs_cookies() {
            self.send_cookie(envelope, flow, segment);
            return Ok(());
        }
        let (hop, awaited) = self.stack.hop_back(envelope.source_mac(), addresses);
        let path = self.stack.paths.acquire(flow.prefixes, addresses, hop);
        let index =
            self.stack.open(path, flow, self.stack.hasher.hash(flow), self.stack.origin(flow));
        self.accept(index, segment, awaited);
        self.serve_in_turn(index);
        Ok(())
    }

    /// Answers `syn`, once the `awaited` neighbour has been heard from.
    #[inline(always)]
    pub(super) fn accept(&mut self, index: u32, syn: &Segment<'_>, awaited: Option<IpAddr>) {
        let stack = &mut self.stack;
        stack.tcbs[index as usize].accept(syn, &mut stack.env);
        if let Some(neighbour) = awaited {
            stack.tcbs[index as usize].skip_syn_ack();
            stack.neighbours.wait_for(neighbour, stack.id(index), stack.env.clock.now);
        }
    }
}
