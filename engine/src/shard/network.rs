//! Frames that belong to no connection: neighbour discovery, ICMP, and resets.

use std::net::{IpAddr, Ipv4Addr};

use super::Core;
use super::inbound::Arrival;
use crate::net::neighbours::Due;
use crate::tcp::reset_for;
use crate::wire::Mac;
use crate::wire::build::{self, lone_segment};
use crate::wire::envelope::Envelope;
use crate::wire::headers::Arp;
use crate::wire::icmp::{self, Message, Quoted};
use crate::wire::options::Encoded;
use crate::wire::parse::Segment;
use crate::{App, DropReason, Link, Rejection, TcpEvent};

impl<L: Link, A: App> Core<L, A> {
    fn check_envelope(&self, envelope: Envelope<'_>) -> Result<(), DropReason> {
        self.stack.interface.check(envelope.destination_mac(), envelope.addresses())
    }

    /// Sends the frame that `write` makes. There is nobody to try again later, so a full link
    /// drops it.
    pub(super) fn send_frame(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
        let counters = &mut self.stack.env.counters;
        match self.link.buffer().map(write) {
            Some(Some(len)) => {
                self.link.commit(len);
                counters.tx_packets += 1;
                counters.tx_bytes += len as u64;
                return true;
            }
            Some(None) => counters.count_drop(DropReason::Unsupported),
            None => counters.count_drop(DropReason::TxFull),
        }
        false
    }

    /// Drops `segment` and answers it with a reset.
    pub(super) fn refuse(
        &mut self,
        envelope: Envelope<'_>,
        segment: &Segment<'_>,
        reason: DropReason,
    ) {
        self.stack.env.counters.discard(envelope.0, reason);
        let Some(header) = reset_for(segment) else { return };
        if reason == DropReason::NoConnection && !self.stack.resets.take(self.stack.env.clock.now) {
            return self.stack.env.counters.count(TcpEvent::ResetWithheld);
        }
        let (hop, _) = self.stack.reply_hop(envelope);
        let (macs, addresses) = ((self.stack.interface.station, hop.mac), envelope.addresses());
        if self.send_frame(|out| Some(lone_segment(out, macs, addresses, &header, &Encoded::new())))
        {
            self.stack.env.counters.count(TcpEvent::ResetSent);
        }
    }

    /// Passes news on to the other shards, since any of them may be waiting for it.
    fn spread(&mut self, frame: &[u8], arrival: Arrival) {
        if let Some(steering) = self.stack.steering.as_ref().filter(|_| arrival != Arrival::Handed)
        {
            (0..steering.tell_all(frame))
                .for_each(|_| self.stack.env.counters.count_drop(DropReason::HandOffFull));
        }
    }

    /// The connection that an ICMP error is about. If it is another shard's, that one gets the message.
    fn find_quoted(
        &mut self,
        envelope: Envelope<'_>,
        Quoted { addresses, ports, seq }: Quoted,
    ) -> Result<Option<u32>, DropReason> {
        self.check_envelope(envelope)?;
        let Some(index) = self.stack.find(self.stack.hasher.flow(addresses, ports)) else {
            let steering = self.stack.steering.as_ref().ok_or(DropReason::NoConnection)?;
            let owner = addresses.as_received(|bytes| steering.other_owner(bytes, ports));
            let is_posted = steering.post(owner.ok_or(DropReason::NoConnection)?, envelope.0);
            return is_posted.then_some(None).ok_or(DropReason::HandOffFull);
        };
        // RFC 5927 §4.1: a sender that is off the path cannot quote what is in flight.
        self.stack.tcbs[index as usize]
            .is_in_flight(seq)
            .then_some(Some(index))
            .ok_or(DropReason::OutOfWindow)
    }

    #[cold]
    pub(super) fn on_icmp(
        &mut self,
        frame: &[u8],
        bytes: &[u8],
        hop_limit: u8,
        arrival: Arrival,
    ) -> Result<(), DropReason> {
        let (envelope, own) = (Envelope(frame), self.stack.interface.station);
        let addresses = envelope.addresses();
        match Message::parse(bytes, addresses.local.is_ipv6(), hop_limit)? {
            Message::EchoRequest => {
                self.check_envelope(envelope)?;
                let (hop, _) = self.stack.reply_hop(envelope);
                self.send_frame(|out| icmp::echo_reply(out, own, hop.mac, addresses, bytes));
            }
            Message::TooBig { mtu, quoted } => {
                let Some(index) = self.find_quoted(envelope, quoted)? else { return Ok(()) };
                let (flow, stack) = (self.stack.flow_of(index), &mut self.stack);
                let tcb = &mut stack.tcbs[index as usize];
                if tcb.state.is_opening() {
                    return Err(DropReason::Unexpected);
                }
                stack.env.has_lowered_mtu = true;
                tcb.lower_mss(
                    stack.path_mtus.lower_mtu(flow, mtu, stack.env.clock.now),
                    &mut stack.env,
                );
                stack.enqueue(index);
            }
            Message::Undelivered { kind, code, quoted } => {
                let Some(index) = self.find_quoted(envelope, quoted)? else { return Ok(()) };
                let rejection = Rejection { sender: addresses.remote, kind, code };
                self.stack.tcbs[index as usize].on_rejection(rejection, &mut self.stack.env);
                // The application hears at once, while the shard still knows why.
                self.serve_in_turn(index);
            }
            Message::Solicitation { target, sender_mac } => {
                // RFC 4861 §7.1.1: one who has no address yet asks a group, and gives no MAC.
                if addresses.remote.is_unspecified()
                    && (sender_mac.is_some() || !addresses.local.is_multicast())
                {
                    return Err(DropReason::Malformed);
                }
                if let Some(mac) = sender_mac {
                    self.learn(frame, (mac, addresses.remote), Some(target.into()), arrival)?;
                }
                if arrival != Arrival::Handed {
                    self.stack
                        .interface
                        .owns(target.into())
                        .then_some(())
                        .ok_or(DropReason::NotForUs)?;
                    let asker = (sender_mac.unwrap_or(envelope.source_mac()), addresses.remote);
                    let asker = Some(asker).filter(|(_, address)| !address.is_unspecified());
                    self.send_frame(|out| icmp::advertisement(out, own, target, asker));
                }
            }
            // RFC 4861 §7.1.2 and §7.2.5.
            Message::Advertisement { target, mac, solicited, overrides } => {
                if solicited && addresses.local.is_multicast() {
                    return Err(DropReason::Malformed);
                }
                let known = self.stack.neighbours.lookup(target.into());
                let mac = mac
                    .or(known)
                    .filter(|&mac| overrides || known.is_none_or(|known| known == mac));
                self.learn(
                    frame,
                    (mac.ok_or(DropReason::Unexpected)?, target.into()),
                    None,
                    arrival,
                )?;
                if solicited
                    && self.stack.steering.is_none()
                    && self.stack.neighbours.lookup(target.into()).is_none()
                {
                    return Err(DropReason::NotForUs);
                }
            }
        }
        Ok(())
    }

    /// RFC 826, "Packet Reception".
    #[cold]
    pub(super) fn on_arp(
        &mut self,
        frame: &[u8],
        arp: &Arp,
        arrival: Arrival,
    ) -> Result<(), DropReason> {
        let (sender, target) = (Ipv4Addr::from(arp.sender_ip), Ipv4Addr::from(arp.target_ip));
        self.learn(frame, (arp.sender_mac, sender.into()), Some(target.into()), arrival)?;
        // An announcement asks for nothing.
        if arrival != Arrival::Handed && sender != target {
            self.stack.interface.owns(target.into()).then_some(()).ok_or(DropReason::NotForUs)?;
            if arp.operation == Arp::REQUEST {
                let own = (self.stack.interface.station, target);
                self.send_frame(|out| Some(build::arp(out, own, (Some(arp.sender_mac), sender))));
            }
        }
        Ok(())
    }

    /// A neighbour has given its addresses, in a message that may be about `target`.
    fn learn(
        &mut self,
        frame: &[u8],
        (mac, address): (Mac, IpAddr),
        target: Option<IpAddr>,
        arrival: Arrival,
    ) -> Result<(), DropReason> {
        if mac[0] & 1 != 0 {
            return Err(DropReason::Malformed);
        }
        self.spread(frame, arrival);
        let interface = &self.stack.interface;
        let asks_for_us = target.is_some_and(|target| interface.owns(target))
            && interface.asker_for(address).is_some()
            && !interface.serves(address);
        self.stack.learn(address, mac, asks_for_us);
        Ok(())
    }

    #[cold]
    pub(super) fn announce(&mut self) {
        let own = self.stack.interface.station;
        for position in self.stack.announcer.take(self.stack.env.clock.now) {
            let address = self.stack.interface.nth_address(position);
            // A link that is not up yet takes nothing, and that is no loss to report.
            if self.link.buffer().is_some() {
                self.send_frame(|out| match address? {
                    IpAddr::V4(address) => Some(build::arp(out, (own, address), (None, address))),
                    IpAddr::V6(address) => icmp::advertisement(out, own, address, None),
                });
            }
        }
    }

    #[cold]
    pub(super) fn query_neighbours(&mut self) {
        let own = self.stack.interface.station;
        for due in self.stack.neighbours.poll(self.stack.env.clock.now) {
            match due {
                Due::Ask(target) => {
                    let asker = self.stack.interface.asker_for(target);
                    self.send_frame(|out| match (asker?, target) {
                        (IpAddr::V4(asker), IpAddr::V4(target)) => {
                            Some(build::arp(out, (own, asker), (None, target)))
                        }
                        (asker, IpAddr::V6(target)) => icmp::solicitation(out, own, asker, target),
                        _ => None,
                    });
                }
                Due::GiveUp(waiting) => self.stack.release_waiting(waiting, None),
            }
        }
    }
}
