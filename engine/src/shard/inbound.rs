//! From a burst of received frames to their connections.

use std::net::IpAddr;

use super::Core;
use crate::link::BURST;
use crate::tcp::{Flags, Verdict};
use crate::wire::Control;
use crate::wire::envelope::Envelope;
use crate::wire::parse::{self, Packet, Segment};
use crate::wire::usual::locate;
use crate::{App, Burst, DropReason, Link, cpu};

/// With fewer connections than this, they are all in cache, and prefetching would only cost.
const CACHED_CONNECTIONS: usize = 2048;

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
    /// Handles a burst, and returns how many frames it had.
    #[inline(never)]
    pub(super) fn receive(&mut self, burst: &mut L::Burst) -> usize {
        if self.stack.tcbs.len() >= CACHED_CONNECTIONS {
            self.look_ahead(burst);
        }
        let (frames, bytes) =
            burst.frames().fold((0, 0), |(n, sum), frame| (n + 1, sum + frame.len()));
        L::consume(self, |core| &mut core.link, burst, Self::on_frame);
        self.stack.env.counters.rx_packets += frames as u64;
        self.stack.env.counters.rx_bytes += bytes as u64;
        frames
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

    /// Has what each frame will need loaded, one dependent step at a time for the whole burst.
    #[inline(never)]
    fn look_ahead(&self, burst: &L::Burst) {
        let (stack, mut slots, mut count) = (&self.stack, [0; BURST], 0);
        for (frame, slot) in burst.frames().zip(&mut slots) {
            let located = locate(
                frame,
                stack.interface.station.vlan,
                #[inline(always)]
                |addresses, ports| stack.hasher.hash(stack.hasher.received(addresses, ports)),
            );
            (*slot, count) = (located.map_or(0, |(hash, _)| hash), count + 1);
            stack.table.prefetch(*slot);
        }
        let slots = &mut slots[..count];
        for slot in &mut *slots {
            *slot = stack.table.guess(*slot);
            if let Some((tcb, state)) =
                stack.tcbs.get(*slot as usize).zip(stack.states.get(*slot as usize))
            {
                tcb.prefetch();
                cpu::prefetch(state);
            }
        }
        let tcbs = || slots.iter().filter_map(|&slot| stack.tcbs.get(slot as usize));
        for step in 0..3 {
            if !tcbs().fold(false, |any, tcb| tcb.prefetch_log(step) | any) {
                break;
            }
        }
    }

    #[inline(always)]
    fn on_frame(&mut self, frame: &[u8], is_verified: bool) {
        let stack = &mut self.stack;
        let located = locate(
            frame,
            stack.interface.station.vlan,
            #[inline(always)]
            |addresses, ports| stack.hasher.received(addresses, ports),
        );
        let Some((flow, located)) =
            located.filter(|(_, located)| is_verified || located.is_intact(stack.env.summer))
        else {
            let arrival = if is_verified { Arrival::Verified } else { Arrival::Unchecked };
            return self.on_unusual(frame, arrival);
        };
        let slot = stack.find(flow);
        if let Some(index) = slot
            && let Some(segment) = located.plain()
            && let tcb = &mut stack.tcbs[index as usize]
            && !stack.paths[tcb.path].is_left_by(frame)
            && tcb.predict(&segment, &mut stack.env)
        {
            return self.on_predicted(index, segment.payload);
        }
        self.on_unpredicted(slot, frame, located.tcp);
    }

    #[inline(always)]
    fn on_predicted(&mut self, index: u32, text: &[u8]) {
        if !text.is_empty() {
            self.deliver(index, text);
            if !self.stack.env.backlogged && self.serve_predicted(index) {
                return;
            }
        }
        // Anything else waits for the end of the burst, so that it can answer all that came in it.
        let tcb = &self.stack.tcbs[index as usize];
        if !text.is_empty() && tcb.ack_is_overdue() {
            self.serve_in_turn(index);
        } else if tcb.needs_service() {
            self.stack.enqueue(index);
        }
    }

    #[inline(never)]
    fn on_unpredicted(&mut self, slot: Option<u32>, frame: &[u8], tcp: &[u8]) {
        match parse::tcp(tcp, 0) {
            Ok(segment) => self.on_segment(slot, frame, &segment),
            Err(reason) => self.stack.env.counters.count_drop(reason),
        }
    }

    #[cold]
    fn on_unusual(&mut self, frame: &[u8], arrival: Arrival) {
        let (vlan, summer) = (self.stack.interface.station.vlan, self.stack.env.summer);
        let outcome = match parse::parse(frame, vlan, summer, arrival != Arrival::Unchecked) {
            Ok(Packet::Tcp(segment)) => {
                let flow =
                    self.stack.hasher.received(Envelope(frame).address_bytes(), segment.ports);
                return self.on_segment(self.stack.find(flow), frame, &segment);
            }
            Ok(Packet::Arp(arp)) => self.on_arp(frame, arp, arrival),
            Ok(Packet::Icmp(message, hop_limit)) => {
                self.on_icmp(frame, message, hop_limit, arrival)
            }
            Err(reason) => Err(reason),
        };
        if let Err(reason) = outcome {
            self.stack.env.counters.count_drop(reason);
        }
    }

    #[inline(always)]
    fn on_segment(&mut self, slot: Option<u32>, frame: &[u8], segment: &Segment<'_>) {
        if let Some(index) = slot {
            self.input(index, frame, segment);
        } else if let Err(reason) = self.on_stranger(Envelope(frame), segment) {
            self.stack.env.counters.count_drop(reason);
        }
    }

    #[inline(never)]
    fn input(&mut self, index: u32, frame: &[u8], segment: &Segment<'_>) {
        if self.stack.paths[self.stack.tcbs[index as usize].path].is_left_by(frame) {
            self.stack.follow(index, Envelope(frame), segment);
        }
        // This is not one `match`, because a jump table mispredicts here.
        let verdict = self.stack.tcbs[index as usize].input(segment, &mut self.stack.env);
        if let Verdict::Accept { connected, text } = verdict {
            if connected {
                self.stack.heed_narrows(index);
                let (mut conn, state) = self.stack.conn(index);
                conn.tcb.flags |= Flags::OWNED;
                self.app.connected(&mut conn, state);
            }
            if !text.is_empty() && self.stack.tcbs[index as usize].is_wanted() {
                self.deliver(index, text);
            } else if connected && !self.stack.env.backlogged && self.serve_predicted(index) {
                return;
            }
        } else {
            self.on_unaccepted(index, &verdict, Envelope(frame), segment);
        }
        // Not at the end of the burst: the peer counts our duplicate ACKs.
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
                self.stack.env.counters.count_drop(reason);
                self.stack.doubt_route(index);
            }
            Verdict::Reset(reason) => self.refuse(envelope, segment, reason),
            _ if self.stack.listening.contains(&segment.ports.local()) => {
                let (hop, awaited) = self.stack.reply_hop(envelope);
                self.stack.reopen(index);
                self.stack.move_to(index, hop);
                self.accept(index, segment, awaited);
            }
            // Nobody could take the SYN, so TIME-WAIT stands.
            _ => {
                self.stack.env.counters.count_drop(DropReason::Unexpected);
                self.stack.tcbs[index as usize].challenge(&mut self.stack.env);
            }
        }
    }

    /// A segment that belongs to no connection (RFC 9293 §3.10.7.1 and §3.10.7.2).
    #[inline(never)]
    fn on_stranger(
        &mut self,
        envelope: Envelope<'_>,
        segment: &Segment<'_>,
    ) -> Result<(), DropReason> {
        self.check_envelope(envelope)?;
        if let Some(steering) = &self.stack.steering
            && let Some(owner) = steering.other_owner(envelope.address_bytes(), segment.ports)
        {
            self.stack.env.counters.handed_off += 1;
            return steering.post(owner, envelope.0).then_some(()).ok_or(DropReason::HandOffFull);
        }
        let flow = self.stack.hasher.received(envelope.address_bytes(), segment.ports);
        if !self.stack.listening.contains(&segment.ports.local())
            || segment.has(Control::ACK | Control::RST)
        {
            match self.redeem_cookie(envelope, flow, segment) {
                Some(index) => self.input(index?, envelope.0, segment),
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
        let (hop, awaited) = self.stack.reply_hop(envelope);
        let path = self.stack.paths.acquire(flow.prefixes, envelope.addresses(), hop);
        let index = self.stack.open(path, flow);
        self.accept(index, segment, awaited);
        self.serve_in_turn(index);
        Ok(())
    }

    /// Answers `syn`, once the `awaited` neighbour has been heard from.
    pub(super) fn accept(&mut self, index: u32, syn: &Segment<'_>, awaited: Option<IpAddr>) {
        let stack = &mut self.stack;
        stack.tcbs[index as usize].accept(syn, &mut stack.env);
        if let Some(neighbour) = awaited {
            stack.tcbs[index as usize].skip_syn_ack();
            stack.neighbours.wait_for(neighbour, stack.id(index), stack.env.clock.now);
        }
    }

    #[inline(always)]
    fn deliver(&mut self, index: u32, text: &[u8]) {
        let (mut conn, state) = self.stack.conn(index);
        let taken = self.app.data(&mut conn, state, text);
        if taken < text.len() && conn.tcb.is_wanted() {
            conn.tcb.hold_unread(&text[taken..], conn.env);
        }
    }
}
