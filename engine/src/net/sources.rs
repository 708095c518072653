//! Choosing the address and port that a connection is made from.
//!
//! Each peer goes through all of them by itself, so that every four-tuple is used before any is used
//! again. Addresses turn fastest, so that load spreads over all of them.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use hashbrown::HashTable;

use super::AddressRange;

/// Beyond this many peers, all start afresh.
const MAX_PEERS: usize = 1 << 21;

/// The next source to try for one peer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cursor {
    peer: SocketAddr,
    range: u32,
    offset: u32,
    port: u16,
}

#[derive(Debug)]
pub(super) struct Sources {
    ports: RangeInclusive<u16>,
    cursors: Vec<Cursor>,
    by_peer: HashTable<u32>,
    /// The cursor that was last used.
    current: usize,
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

impl Sources {
    pub fn new(ports: RangeInclusive<u16>, random: u64) -> Self {
        Self { ports, cursors: Vec::new(), by_peer: HashTable::new(), current: 0, random }
    }

    /// The next address among `ranges`, and the next port, to try for `peer`.
    #[inline(always)]
    pub fn next(&mut self, peer: SocketAddr, ranges: &[AddressRange]) -> (IpAddr, u16) {
        if self.cursors.get(self.current).is_none_or(|cursor| cursor.peer != peer) {
            self.current = self.find(peer, ranges);
        }
        let cursor = &mut self.cursors[self.current];
        loop {
            match ranges.get(cursor.range as usize) {
                Some(range) if u64::from(cursor.offset) < range.count() => {
                    cursor.offset += 1;
                    return (range.nth(cursor.offset - 1), cursor.port);
                }
                Some(range) => {
                    (cursor.range, cursor.offset) =
                        (cursor.range + 1, cursor.offset - range.count() as u32)
                }
                None => {
                    let is_last = cursor.port == *self.ports.end();
                    (cursor.range, cursor.port) =
                        (0, if is_last { *self.ports.start() } else { cursor.port + 1 });
                }
            }
        }
    }

    #[inline(never)]
    fn find(&mut self, peer: SocketAddr, ranges: &[AddressRange]) -> usize {
        let Self { cursors, by_peer, .. } = self;
        if let Some(&at) = by_peer.find(hash(peer), |&at| cursors[at as usize].peer == peer) {
            return at as usize;
        }
        if cursors.len() == MAX_PEERS {
            cursors.clear();
            by_peer.clear();
        }
        // Peers start at different addresses, so that a few connections use several. They start at
        // different ports too, since a load balancer may send them all to one backend.
        let (at, addresses) = (cursors.len(), ranges.iter().map(AddressRange::count).sum::<u64>());
        let port = self.ports.start()
            + (hash(peer).wrapping_add(self.random) % self.ports.len() as u64) as u16;
        cursors.push(Cursor { peer, range: 0, offset: (at as u64 % addresses) as u32, port });
        by_peer.insert_unique(hash(peer), at as u32, |&at| hash(cursors[at as usize].peer));
        at
    }
}
