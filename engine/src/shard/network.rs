//! Frames that belong to no connection: ARP, ICMP echo, and resets for strangers.

use std::net::Ipv4Addr;

use super::Core;
use crate::net::neighbours::Due;
use crate::tcp::reset_for;
use crate::wire::build::{self, Template};
use crate::wire::headers::Arp;
use crate::wire::parse::{Envelope, Segment};
use crate::{App, CloseReason, DropReason, Link, State, TcpEvent};

const ECHO_REQUEST: u8 = 8;

impl<L: Link, A: App> Core<L, A> {
    /// Whether a packet is for this endpoint, from someone who can be answered.
    pub(super) fn check_envelope(&self, envelope: Envelope<'_>) -> Result<(), DropReason> {
        let (interface, addresses) = (&self.stack.interface, envelope.addresses());
        if envelope.destination_mac() != interface.mac || !interface.owns(addresses.local) {
            Err(DropReason::NotForUs)
        } else if !interface.may_answer(addresses.remote) {
            Err(DropReason::Malformed)
        } else {
            Ok(())
        }
    }

    /// Sends the frame that `write` makes. There is nobody to try again later, so a full link
    /// drops it.
    fn send_frame(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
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
        self.stack.env.counters.count_drop(reason);
        let Some(header) = reset_for(segment) else { return };
        let template =
            Template::tcp(self.stack.interface.mac, envelope.source_mac(), envelope.addresses());
        if self.send_frame(|out| Some(template.write_tcp(out, &header, &[], 0, |_| 0))) {
            self.stack.env.counters.count(TcpEvent::ResetSent);
        }
    }

    #[cold]
    pub(super) fn on_icmp(&mut self, envelope: Envelope<'_>, message: &[u8]) {
        let checked = self.check_envelope(envelope).and(match message {
            [ECHO_REQUEST, 0, _, _, _, _, _, _, ..] => Ok(()),
            _ => Err(DropReason::Unsupported),
        });
        if let Err(reason) = checked {
            return self.stack.env.counters.count_drop(reason);
        }
        let macs = (self.stack.interface.mac, envelope.source_mac());
        self.send_frame(|out| build::echo_reply(out, macs, envelope.addresses(), message));
    }

    /// RFC 826, "Packet Reception".
    #[cold]
    pub(super) fn on_arp(&mut self, arp: &Arp) {
        let (sender, target) = (Ipv4Addr::from(arp.sender_ip), Ipv4Addr::from(arp.target_ip));
        let stack = &mut self.stack;
        if arp.sender_mac[0] & 1 != 0 {
            return stack.env.counters.count_drop(DropReason::Malformed);
        }
        if let Some(waiting) = stack.neighbours.learn(sender, arp.sender_mac, stack.env.clock.now) {
            stack.paths.redirect(sender, arp.sender_mac);
            for id in waiting {
                if let Some(index) = stack.resolve(id)
                    && stack.tcbs[index as usize].state == State::SynSent
                {
                    stack.tcbs[index as usize].send_syn();
                    stack.enqueue(index);
                }
            }
        }
        if !stack.interface.owns(target) {
            stack.env.counters.count_drop(DropReason::NotForUs);
        } else if arp.operation == Arp::REQUEST {
            let own = (stack.interface.mac, target);
            self.send_frame(|out| Some(build::arp(out, own, (Some(arp.sender_mac), sender))));
        }
    }

    #[cold]
    pub(super) fn query_neighbours(&mut self) {
        while let Some(due) = self.stack.neighbours.poll(self.stack.env.clock.now) {
            match due {
                Due::Ask { asker, target } => {
                    let own = (self.stack.interface.mac, asker);
                    self.send_frame(|out| Some(build::arp(out, own, (None, target))));
                }
                Due::GiveUp(waiting) => {
                    let stack = &mut self.stack;
                    for id in waiting {
                        if let Some(index) = stack.resolve(id)
                            && stack.tcbs[index as usize].state == State::SynSent
                        {
                            stack.tcbs[index as usize]
                                .finish(CloseReason::Unreachable, &mut stack.env);
                            stack.enqueue(index);
                        }
                    }
                }
            }
        }
    }
}
