//! Hashing addresses and ports.

use crate::wire::Ports;

/// A keyed hash of four-tuples, so that a peer cannot choose ones that collide.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowHasher {
    pub keys: [u64; 3],
}

fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

impl FlowHasher {
    /// One word for a pair of addresses: IPv4's bytes as they are, or a keyed hash of IPv6's.
    #[inline(always)]
    pub fn key(&self, addresses: &[u8]) -> u64 {
        match addresses.as_chunks().0 {
            [both] => u64::from_le_bytes(*both),
            words => words.iter().fold(self.keys[0], |key, word| {
                mix(key ^ u64::from_le_bytes(*word), self.keys[2]) ^ self.keys[1]
            }),
        }
    }

    #[inline(always)]
    pub fn wide(&self, addresses: u64, ports: Ports) -> u64 {
        // One round leaves runs of ports in runs of buckets for some keys.
        mix(mix(addresses ^ self.keys[0], u64::from(ports.0) ^ self.keys[1]), self.keys[2])
    }

    #[inline(always)]
    pub fn hash(&self, addresses: u64, ports: Ports) -> u32 {
        self.wide(addresses, ports) as u32
    }
}
