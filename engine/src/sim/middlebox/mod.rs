//! A router in front of a server, which does to TCP what firewalls, NATs and load balancers do.

mod flow;
mod meddling;

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::{Icmpv4Type, PacketBuilder};
use flow::{Flow, Sent};
pub use meddling::Meddling;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::packet::{End, Seg, arp};
use super::{Direction, Node};
use crate::Instant;

/// The client, in 198.18.0.0/24. It is [`host`](super::host) 1.
pub const CLIENT: End = End::of_host(1, 0);
/// The server, in 198.18.1.0/24. It is host 2.
pub const SERVER: End =
    End { address: SocketAddrV4::new(Ipv4Addr::new(198, 18, 1, 2), 80), ..End::of_host(2, 0) };
/// The router's address on the client's side, and on the server's.
pub const GATEWAYS: [Ipv4Addr; 2] =
    [Ipv4Addr::new(198, 18, 0, 254), Ipv4Addr::new(198, 18, 1, 254)];

/// The router together with the server behind it. The link between the two loses nothing.
#[derive(Debug)]
pub struct Middlebox<N> {
    /// What is behind it.
    pub server: N,
    meddling: Meddling,
    random: Pcg64Mcg,
    mac: [u8; 6],
    /// By the client's port.
    flows: HashMap<u16, Flow>,
    from_client: VecDeque<Vec<u8>>,
    to_client: VecDeque<Vec<u8>>,
}

impl<N: Node> Middlebox<N> {
    /// `seed` chooses the numbers that it rewrites with.
    pub fn new(server: N, meddling: Meddling, seed: u64) -> Self {
        let mut router = Self {
            server,
            meddling,
            random: Pcg64Mcg::seed_from_u64(seed),
            mac: [2, 0, 0, 0, 1, 0],
            flows: HashMap::new(),
            from_client: VecDeque::new(),
            to_client: VecDeque::new(),
        };
        router.send(Direction::Up, arp(1, router.end(Direction::Up), SERVER));
        router
    }

    /// The router, as frames that travel this way have it for their sender.
    fn end(&self, direction: Direction) -> End {
        End {
            mac: self.mac,
            address: SocketAddrV4::new(GATEWAYS[usize::from(direction == Direction::Up)], 0),
        }
    }

    fn send(&mut self, direction: Direction, frame: Vec<u8>) {
        match direction {
            Direction::Up => self.server.deliver(frame),
            Direction::Down => self.to_client.push_back(frame),
        }
    }

    fn fail_over(&mut self) {
        self.mac[5] += 1;
        if self.meddling.announces {
            for direction in [Direction::Up, Direction::Down] {
                self.send(direction, arp(1, self.end(direction), self.end(direction)));
            }
        }
    }

    fn receive(&mut self, direction: Direction, frame: &[u8]) {
        let (back, sender) = match direction {
            Direction::Up => (Direction::Down, CLIENT),
            Direction::Down => (Direction::Up, SERVER),
        };
        let own = self.end(back);
        let Some(seg) = Seg::parse(frame) else {
            if frame == arp(1, sender, own) {
                self.send(back, arp(2, own, sender));
            }
            return;
        };
        if seg.to.mac != self.mac {
            return;
        }
        let (number, Self { flows, meddling, random, .. }) = (self.flows.len(), &mut *self);
        let flow = match direction {
            Direction::Up => {
                let port = seg.from.address.port();
                Some(flows.entry(port).or_insert_with(|| Flow::new(number, port, meddling, random)))
            }
            Direction::Down => {
                flows.values_mut().find(|flow| flow.outer_port == seg.to.address.port())
            }
        };
        let Some(flow) = flow else { return };
        if flow.is_rejected {
            return self.reject(frame);
        }
        for Sent(direction, mut seg) in flow.pass(direction, seg, meddling) {
            self.meddling.mangle(direction, &mut seg);
            (seg.from.mac, seg.to.mac) =
                (self.mac, if direction == Direction::Up { SERVER.mac } else { CLIENT.mac });
            self.send(direction, seg.to_frame());
        }
    }

    fn reject(&mut self, frame: &[u8]) {
        let mut message = Vec::new();
        PacketBuilder::ethernet2(self.mac, CLIENT.mac)
            .ipv4(GATEWAYS[0].octets(), CLIENT.address.ip().octets(), 64)
            .icmpv4(Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::FilterProhibited))
            .write(&mut message, &frame[14..42])
            .expect("the quote fits");
        self.send(Direction::Down, message);
    }
}

impl<N: Node> Node for Middlebox<N> {
    fn deliver(&mut self, frame: Vec<u8>) {
        self.from_client.push_back(frame);
    }

    fn step(&mut self, now: Instant) -> bool {
        let mut worked = !self.from_client.is_empty();
        if self.meddling.fails_over_at.take_if(|at| now >= *at).is_some() {
            self.fail_over();
        }
        while let Some(frame) = self.from_client.pop_front() {
            self.receive(Direction::Up, &frame);
        }
        worked |= self.server.step(now);
        while let Some(frame) = self.server.take_sent() {
            self.receive(Direction::Down, &frame);
            worked = true;
        }
        worked
    }

    fn take_sent(&mut self) -> Option<Vec<u8>> {
        self.to_client.pop_front()
    }

    fn next_event(&mut self, now: Instant) -> Option<Instant> {
        self.server.next_event(now).into_iter().chain(self.meddling.fails_over_at).min()
    }
}
