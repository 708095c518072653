//! A connection's addresses and ports, in a form that is quick to compare and to hash.

use crate::wire::Ports;
use crate::wire::envelope::{Addresses, Ends};

/// A four-tuple.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flow {
    /// Stands for all of the two addresses but their `ends`: zero for IPv4, or else a keyed hash.
    pub prefixes: u64,
    pub ends: Ends,
    pub ports: Ports,
}

impl Flow {
    #[inline(always)]
    pub fn is_ipv6(self) -> bool {
        self.prefixes != 0
    }

    /// Stands for both addresses: they themselves in IPv4, and a keyed hash of them in IPv6.
    #[inline(always)]
    pub fn addresses(self) -> u64 {
        self.ends.0 ^ self.prefixes
    }
}

/// Keyed hashes of four-tuples, so that a peer cannot choose ones that collide.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowHasher {
    pub keys: [u64; 4],
}

#[inline(always)]
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

impl FlowHasher {
    /// `addresses` are as a received header has them.
    #[inline(always)]
    pub fn received(&self, addresses: &[u8], ports: Ports) -> Flow {
        let prefixes = match *addresses.as_chunks().0 {
            [a, b, c, d] => {
                let ([a, b, c, d], keys) = ([a, b, c, d].map(u64::from_le_bytes), self.keys);
                let upper = mix(a ^ keys[0], c ^ keys[1]);
                mix(upper ^ keys[2], (b & 0xffff_ffff | d << 32) ^ keys[3]) | 1
            }
            _ => 0,
        };
        Flow { prefixes, ends: Ends::of(addresses), ports }
    }

    #[inline(always)]
    pub fn flow(&self, addresses: Addresses, ports: Ports) -> Flow {
        addresses.as_received(
            #[inline(always)]
            |bytes| self.received(bytes, ports),
        )
    }

    #[inline(always)]
    pub fn wide(&self, flow: Flow) -> u64 {
        // One round leaves runs of ports in runs of buckets for some keys.
        let [a, b, c, _] = self.keys;
        mix(mix(flow.addresses() ^ a, u64::from(flow.ports.0) ^ b), c)
    }

    /// It is never zero.
    #[inline(always)]
    pub fn hash(&self, flow: Flow) -> u32 {
        self.wide(flow) as u32 | 1 << 31
    }
}
