//! Choosing the address and port that a connection is made from.
//!
//! Each peer goes through all of them by itself, so that every four-tuple is used before any is used
//! again. Addresses turn fastest, so that load spreads over all of them.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use hashbrown::HashTable;

use super::AddressRange;
use super::flow::{Flow, FlowHasher};
use crate::wire::Ports;
use crate::wire::envelope::{Addresses, Ends};

/// Beyond this many peers, all start afresh.
const MAX_PEERS: usize = 1 << 21;

/// Source addresses that differ only in their last four bytes, as they pair with one peer's.
#[derive(Clone, Copy, Debug)]
struct Span {
    /// The first pair, and its flow without a source port.
    addresses: Addresses,
    flow: Flow,
    count: u32,
}

/// The next source to try for one peer.
#[derive(Clone, Copy, Debug, Default)]
struct Cursor {
    span: u32,
    offset: u32,
    port: u16,
}

#[derive(Debug)]
pub(super) struct Sources {
    ports: RangeInclusive<u16>,
    cursors: Vec<(SocketAddr, Cursor)>,
    by_peer: HashTable<u32>,
    /// The current peer's place among `cursors`, where its `cursor` goes back to, and its spans.
    current: usize,
    cursor: Cursor,
    spans: Vec<Span>,
    random: u64,
}

/// The application chooses its peers, so this needs no key.
fn hash(peer: SocketAddr) -> u64 {
    let address = match peer.ip() {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits() as u64 ^ (address.to_bits() >> 64) as u64,
    };
    let product =
        u128::from(address.rotate_left(16) ^ u64::from(peer.port())) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// The last four bytes of our own address, as a number.
#[inline(always)]
fn local_end(ends: Ends) -> u32 {
    ((ends.0 >> 32) as u32).swap_bytes()
}

impl Sources {
    pub fn new(ports: RangeInclusive<u16>, random: u64) -> Self {
        let (cursors, by_peer, cursor, spans) = Default::default();
        Self { ports, cursors, by_peer, current: 0, cursor, spans, random }
    }

    /// Makes `peer` the current one, with its sources in `ranges`. Returns whether there are any.
    pub fn turn_to(
        &mut self,
        peer: SocketAddr,
        ranges: impl Iterator<Item = AddressRange>,
        hasher: &FlowHasher,
    ) -> bool {
        self.spans.clear();
        for range in ranges {
            let (mut offset, count) = (0, range.count() as u32);
            while offset < count {
                let addresses = Addresses { local: range.nth(offset), remote: peer.ip() };
                let flow = hasher.flow(addresses, Ports::new(0, peer.port()));
                let count = (count - offset).min((!local_end(flow.ends)).saturating_add(1));
                self.spans.push(Span { addresses, flow, count });
                offset += count;
            }
        }
        if self.spans.is_empty() {
            return false;
        }
        if let Some((_, cursor)) = self.cursors.get_mut(self.current) {
            *cursor = self.cursor;
        }
        self.current = self.find(peer);
        self.cursor = self.cursors[self.current].1;
        true
    }

    /// The next four-tuple to try for the current peer.
    #[inline(always)]
    pub fn next(&mut self) -> Flow {
        let cursor = &mut self.cursor;
        loop {
            match self.spans.get(cursor.span as usize) {
                Some(&Span { flow, count, .. }) if cursor.offset < count => {
                    let local = u64::from((local_end(flow.ends) + cursor.offset).swap_bytes());
                    let ends = Ends(flow.ends.0 & 0xffff_ffff | local << 32);
                    let ports = Ports(flow.ports.0 | u32::from(cursor.port));
                    cursor.offset += 1;
                    return Flow { ends, ports, ..flow };
                }
                Some(span) => {
                    (cursor.span, cursor.offset) = (cursor.span + 1, cursor.offset - span.count)
                }
                None => {
                    let is_last = cursor.port == *self.ports.end();
                    (cursor.span, cursor.port) =
                        (0, if is_last { *self.ports.start() } else { cursor.port + 1 });
                }
            }
        }
    }

    /// Addresses that begin as those of the latest four-tuple do.
    pub fn latest_addresses(&self) -> Addresses {
        self.spans[self.cursor.span as usize].addresses
    }

    fn find(&mut self, peer: SocketAddr) -> usize {
        let Self { cursors, by_peer, .. } = self;
        if let Some(&at) = by_peer.find(hash(peer), |&at| cursors[at as usize].0 == peer) {
            return at as usize;
        }
        if cursors.len() == MAX_PEERS {
            cursors.clear();
            by_peer.clear();
        }
        // Peers start at different addresses, so that a few connections use several. They start at
        // different ports too, since a load balancer may send them all to one backend.
        let (at, addresses) =
            (cursors.len(), self.spans.iter().map(|span| u64::from(span.count)).sum::<u64>());
        let port = self.ports.start()
            + (hash(peer).wrapping_add(self.random) % self.ports.len() as u64) as u16;
        cursors.push((peer, Cursor { span: 0, offset: (at as u64 % addresses) as u32, port }));
        by_peer.insert_unique(hash(peer), at as u32, |&at| hash(cursors[at as usize].0));
        at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_are_taken_in_order_across_the_end_of_their_last_four_bytes() {
        let range: AddressRange = "2001:db8::ffff:fffe-2001:db8::1:0:1/64".parse().unwrap();
        let peer: SocketAddr = "[2001:db8::9]:80".parse().unwrap();
        let (mut sources, hasher) = (Sources::new(7..=7, 0), FlowHasher { keys: [3, 5, 7, 11] });
        assert!(sources.turn_to(peer, [range].into_iter(), &hasher));
        for local in range.iter().chain(range.iter()) {
            let (flow, addresses) = (sources.next(), Addresses { local, remote: peer.ip() });
            assert_eq!(flow, hasher.flow(addresses, Ports::new(7, 80)));
            assert_eq!(sources.latest_addresses().with_ends(flow.ends), addresses);
        }
    }
}
