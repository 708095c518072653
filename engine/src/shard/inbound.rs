//! A burst of received frames, taken in stages so that memory is fetched before it is needed.

use arrayvec::ArrayVec;

use super::Core;
use super::stack::Flow;
use crate::link::BURST;
use crate::tcp::{Flags, Verdict};
use crate::wire::Control;
use crate::wire::parse::{Envelope, Packet, Segment, parse};
use crate::{App, Burst, DropReason, Link, cpu};

struct Arrival<'a> {
    envelope: Envelope<'a>,
    segment: Segment<'a>,
    hash: u32,
    /// The slot that the table suggested. An earlier segment of the burst may change its contents.
    slot: u32,
}

impl<L: Link, A: App> Core<L, A> {
    /// Handles a burst, and returns how many frames it had.
    #[inline]
    pub(super) fn receive(&mut self, burst: &L::Burst) -> usize {
        let mut arrivals = ArrayVec::<Arrival<'_>, BURST>::new();
        let (mut frames, mut bytes, summer) = (0, 0, self.stack.env.summer);
        for frame in burst.frames() {
            (frames, bytes) = (frames + 1, bytes + frame.len());
            match parse(frame, summer) {
                Ok(Packet::Tcp(envelope, segment)) => {
                    let hash = self.stack.flow(envelope.addresses().key(), segment.ports).hash;
                    self.stack.table.prefetch(hash);
                    arrivals.push(Arrival { envelope, segment, hash, slot: u32::MAX });
                }
                Ok(Packet::Arp(arp)) => self.on_arp(arp),
                Ok(Packet::Icmp(envelope, message)) => self.on_icmp(envelope, message),
                Err(reason) => self.stack.env.counters.count_drop(reason),
            }
        }
        self.stack.env.counters.rx_packets += frames as u64;
        self.stack.env.counters.rx_bytes += bytes as u64;

        for arrival in &mut arrivals {
            if let Some(slot) = self.stack.table.find(arrival.hash, |_| true) {
                arrival.slot = slot;
                self.stack.tcbs[slot as usize].prefetch();
                if !arrival.segment.payload.is_empty() {
                    cpu::prefetch(&self.stack.states[slot as usize]);
                }
            }
        }
        for arrival in &arrivals {
            self.on_segment(arrival);
        }
        frames
    }

    #[inline(always)]
    fn on_segment(&mut self, arrival: &Arrival<'_>) {
        let Arrival { envelope, ref segment, hash, slot } = *arrival;
        let flow = Flow { addresses: envelope.addresses().key(), ports: segment.ports, hash };
        let stack = &mut self.stack;
        if !(stack.holds(slot, flow) && stack.tcbs[slot as usize].predict(segment, &mut stack.env))
        {
            return self.on_unpredicted(envelope, segment, flow);
        }
        if !segment.payload.is_empty() {
            self.deliver(slot, segment.payload);
            if self.stack.tcbs[slot as usize].ack_is_overdue() {
                return self.serve_in_turn(slot);
            }
        }
        // The reply waits for the end of the burst, so that it can answer all that came in it.
        if self.stack.tcbs[slot as usize].needs_service() {
            self.stack.enqueue(slot);
        }
    }

    #[inline(never)]
    fn on_unpredicted(&mut self, envelope: Envelope<'_>, segment: &Segment<'_>, flow: Flow) {
        let Some(index) = self.stack.find(flow) else {
            return self.on_stranger(envelope, segment, flow);
        };
        match self.stack.tcbs[index as usize].input(segment, &mut self.stack.env) {
            Verdict::Accept { connected, text } => {
                if connected {
                    let (mut conn, state) = self.stack.conn(index);
                    conn.tcb.flags |= Flags::OWNED;
                    self.app.connected(&mut conn, state);
                }
                if !text.is_empty() && self.stack.tcbs[index as usize].is_wanted() {
                    self.deliver(index, text);
                }
            }
            Verdict::Drop(reason) => self.stack.env.counters.count_drop(reason),
            Verdict::Reset(reason) => self.refuse(envelope, segment, reason),
            Verdict::Reopen if !self.stack.listening.contains(&segment.ports.local()) => {
                self.refuse(envelope, segment, DropReason::NoConnection);
            }
            Verdict::Reopen => {
                self.stack.reopen(index, flow);
                self.accept(index, envelope, segment);
            }
        }
        // Not at the end of the burst: the peer counts our duplicate ACKs.
        self.serve_in_turn(index);
    }

    /// A segment that belongs to no connection (RFC 9293 §3.10.7.1 and §3.10.7.2).
    fn on_stranger(&mut self, envelope: Envelope<'_>, segment: &Segment<'_>, flow: Flow) {
        let addresses = envelope.addresses();
        if let Err(reason) = self.check_envelope(envelope) {
            return self.stack.env.counters.count_drop(reason);
        }
        if !self.stack.listening.contains(&segment.ports.local())
            || segment.has(Control::ACK | Control::RST)
        {
            return self.refuse(envelope, segment, DropReason::NoConnection);
        }
        if !segment.has(Control::SYN) {
            return self.stack.env.counters.count_drop(DropReason::NoConnection);
        }
        if self.stack.is_full() {
            return self.stack.env.counters.count_drop(DropReason::TableFull);
        }
        let path = self.stack.paths.acquire(addresses, addresses.remote);
        let index = self.stack.open(flow, path);
        self.accept(index, envelope, segment);
        self.serve_in_turn(index);
    }

    /// Replies go back to the Ethernet address that the SYN came from, so a server needs no routes.
    fn accept(&mut self, index: u32, envelope: Envelope<'_>, syn: &Segment<'_>) {
        let tcb = &mut self.stack.tcbs[index as usize];
        self.stack.paths.set_destination(tcb.path, envelope.source_mac());
        tcb.accept(syn, &mut self.stack.env);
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
