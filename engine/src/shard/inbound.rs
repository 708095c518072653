//! A burst of received frames, taken in stages so that memory is fetched before it is needed.

use std::net::IpAddr;

use super::Core;
use crate::link::BURST;
use crate::tcp::{Flags, Verdict};
use crate::wire::Control;
use crate::wire::envelope::Envelope;
use crate::wire::parse::{Packet, Segment, parse};
use crate::wire::usual::{parse_usual, peek_flow};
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
    pub(super) fn receive(&mut self, burst: &L::Burst) -> usize {
        let mut slots = [0; BURST];
        let frames = self.look_ahead(burst, &mut slots);
        // The usual frame has no tag, so on a VLAN it must not find a connection.
        if self.stack.interface.station.vlan != 0 {
            slots.fill(u32::MAX);
        }
        let (mut bytes, mut verified) = (0, burst.verified());
        for (frame, &slot) in burst.frames().zip(&slots) {
            let is_verified = verified & 1 != 0;
            (bytes, verified) = (bytes + frame.len(), verified >> 1);
            let is_handled = parse_usual(
                frame,
                Control::ACK,
                self.stack.env.summer,
                is_verified,
                #[inline(always)]
                |addresses, segment| self.on_guessed(slot, addresses, frame, segment),
            );
            if is_handled != Some(true) {
                self.on_unusual(frame, slot, is_verified);
            }
        }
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
            self.on_frame(&frame, u32::MAX, Arrival::Handed);
            if let Some(steering) = &self.stack.steering {
                steering.give_back(frame);
            }
            count += 1;
        }
        count
    }

    /// Guesses each frame's slot, and has what it will need loaded, one dependent step at a time
    /// for the whole burst. An earlier frame may change a slot, so a guess is checked before use.
    #[inline(always)]
    fn look_ahead(&self, burst: &L::Burst, slots: &mut [u32; BURST]) -> usize {
        let (stack, mut count) = (&self.stack, 0);
        let hash = |frame| {
            let (addresses, ports) = peek_flow(frame);
            stack.hasher.hash(addresses, ports)
        };
        let guess = |hash| stack.table.guess(hash);
        if stack.tcbs.len() < CACHED_CONNECTIONS {
            for (frame, slot) in burst.frames().zip(slots) {
                (*slot, count) = (guess(hash(frame)), count + 1);
            }
            return count;
        }
        for (frame, slot) in burst.frames().zip(&mut *slots) {
            (*slot, count) = (hash(frame), count + 1);
            stack.table.prefetch(*slot);
        }
        let slots = &mut slots[..count];
        for slot in &mut *slots {
            *slot = guess(*slot);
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
        count
    }

    /// Handles the segment if it is for the connection in `slot`.
    #[inline(always)]
    fn on_guessed(
        &mut self,
        slot: u32,
        addresses: u64,
        frame: &[u8],
        segment: &Segment<'_>,
    ) -> bool {
        let stack = &mut self.stack;
        let Some(tcb) = stack.tcbs.get_mut(slot as usize) else { return false };
        let path = &stack.paths[tcb.path];
        if tcb.ports != segment.ports || path.key != addresses {
            return false;
        }
        // Only a live connection is in a state that can be predicted.
        if path.is_left_by(frame) || !tcb.predict(segment, &mut stack.env) {
            let is_live = tcb.has(Flags::LIVE);
            if is_live {
                self.on_unpredicted(slot, frame, &{ *segment });
            }
            return is_live;
        }
        // The reply waits for the end of the burst, so that it can answer all that came in it.
        if !segment.payload.is_empty() {
            self.on_predicted_text(slot, segment.payload);
        } else if tcb.needs_service() {
            stack.enqueue(slot);
        }
        true
    }

    #[inline(never)]
    fn on_predicted_text(&mut self, slot: u32, text: &[u8]) {
        self.deliver(slot, text);
        let tcb = &self.stack.tcbs[slot as usize];
        if tcb.ack_is_overdue() {
            self.serve_in_turn(slot);
        } else if tcb.needs_service() {
            self.stack.enqueue(slot);
        }
    }

    /// A FIN is otherwise the usual frame, and a third of a short connection's.
    #[inline(never)]
    fn on_unusual(&mut self, frame: &[u8], slot: u32, is_verified: bool) {
        let is_handled = parse_usual(
            frame,
            Control::ACK | Control::FIN,
            self.stack.env.summer,
            is_verified,
            #[inline(always)]
            |addresses, segment| self.on_guessed(slot, addresses, frame, segment),
        );
        if is_handled != Some(true) {
            let arrival = if is_verified { Arrival::Verified } else { Arrival::Unchecked };
            self.on_frame(frame, slot, arrival);
        }
    }

    #[inline(never)]
    fn on_frame(&mut self, frame: &[u8], guess: u32, arrival: Arrival) {
        let (vlan, summer) = (self.stack.interface.station.vlan, self.stack.env.summer);
        let outcome = match parse(frame, vlan, summer, arrival != Arrival::Unchecked) {
            Ok(Packet::Tcp(segment)) => match self.stack.find_received(
                Envelope(frame).address_bytes(),
                segment.ports,
                guess,
            ) {
                Some(index) => {
                    let key = self.stack.paths[self.stack.tcbs[index as usize].path].key;
                    self.on_guessed(index, key, frame, &segment);
                    Ok(())
                }
                None => self.on_stranger(Envelope(frame), &segment),
            },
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

    #[inline(never)]
    fn on_unpredicted(&mut self, index: u32, frame: &[u8], segment: &Segment<'_>) {
        if self.stack.paths[self.stack.tcbs[index as usize].path].is_left_by(frame) {
            self.stack.follow(index, Envelope(frame), segment);
        }
        // This is not one `match`, because a jump table mispredicts here.
        let verdict = self.stack.tcbs[index as usize].input(segment, &mut self.stack.env);
        if let Verdict::Accept { connected, text } = verdict {
            if connected {
                let (mut conn, state) = self.stack.conn(index);
                conn.tcb.flags |= Flags::OWNED;
                if let Some(limit) = conn.paths[conn.tcb.path].mss_limit {
                    conn.tcb.lower_mss(limit, conn.env);
                }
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
        if !self.stack.listening.contains(&segment.ports.local())
            || segment.has(Control::ACK | Control::RST)
        {
            match self.redeem_cookie(envelope, segment) {
                Some(index) => self.on_unpredicted(index?, envelope.0, segment),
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
            self.send_cookie(envelope, segment);
            return Ok(());
        }
        let (hop, awaited) = self.stack.reply_hop(envelope);
        let path = self.stack.paths.acquire(envelope.addresses(), hop);
        let index = self.stack.open(path, segment.ports);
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
