//! Receive-side scaling in software: which shard a NIC would give a flow to.

use crate::wire::Ports;

/// Two IPv6 addresses and two ports.
const MAX_INPUT: usize = 36;

/// A Toeplitz key and a table from hashes to shards.
#[derive(Debug)]
pub struct Rss {
    /// The hash of each value at each position of the input. The whole hash is their XOR.
    by_byte: Box<[[u32; 256]; MAX_INPUT]>,
    table: Vec<u16>,
}

impl Rss {
    /// The key of Microsoft's RSS specification, which spreads real traffic well.
    pub const STANDARD_KEY: [u8; 40] = [
        0x6d, 0x5a, 0x56, 0xda, 0x25, 0x5b, 0x0e, 0xc2, 0x41, 0x67, 0x25, 0x3d, 0x43, 0xa3, 0x8f,
        0xb0, 0xd0, 0xca, 0x2b, 0xcb, 0xae, 0x7b, 0x30, 0xb4, 0x77, 0xcb, 0x2d, 0xa3, 0x80, 0x30,
        0xf2, 0x0c, 0x6a, 0x42, 0xb7, 0x3b, 0xbe, 0xac, 0x01, 0xfa,
    ];

    /// `table` has a shard for each value of the hash's low bits. A short key counts as padded with zeros.
    pub fn new(key: &[u8], table: Vec<u16>) -> Self {
        assert!(!table.is_empty());
        let mut by_byte = Box::new([[0; 256]; MAX_INPUT]);
        for (at, hashes) in by_byte.iter_mut().enumerate() {
            let window = (at..at + 5).fold(0u64, |window, at| {
                window << 8 | u64::from(key.get(at).copied().unwrap_or(0))
            });
            for (value, hash) in hashes.iter_mut().enumerate() {
                let set_bits = (0..8).filter(|bit| value & 0x80 >> bit != 0);
                *hash = set_bits.fold(0, |hash, bit| hash ^ (window >> (8 - bit)) as u32);
            }
        }
        Self { by_byte, table }
    }

    /// For a device with no RSS. The key repeats every 16 bits, so both directions of a flow hash
    /// alike, and two such endpoints joined queue to queue hand nothing over.
    pub fn in_software(shards: usize) -> Self {
        Self::new([[0x6d, 0x5a]; 20].as_flattened(), Self::even_table(512, shards))
    }

    /// A table of `len` entries that takes the shards in turn.
    pub fn even_table(len: usize, shards: usize) -> Vec<u16> {
        (0..len).map(|at| (at % shards) as u16).collect()
    }

    /// `addresses` are the source and then the destination, as in the header.
    #[inline(always)]
    fn hash(&self, addresses: &[u8], ports: Ports) -> u32 {
        self.hash_of_part(addresses, 0) ^ self.hash_of_part(&ports.0.to_be_bytes(), addresses.len())
    }

    #[inline(always)]
    fn hash_of_part(&self, bytes: &[u8], from: usize) -> u32 {
        let hashes = bytes.iter().zip(&self.by_byte[from..]);
        hashes.fold(0, |hash, (&byte, hashes)| hash ^ hashes[usize::from(byte)])
    }

    /// Where the flow of a received segment is in the table.
    #[inline(always)]
    pub(super) fn entry(&self, addresses: &[u8], ports: Ports) -> usize {
        (self.hash(addresses, ports) % self.table.len() as u32) as usize
    }

    /// The shard that owns the flow of a received segment.
    #[inline(always)]
    pub(crate) fn owner(&self, addresses: &[u8], ports: Ports) -> usize {
        self.table[self.entry(addresses, ports)].into()
    }

    /// The table's length, if an entry is the low bits of a hash, as it is in NICs.
    pub(crate) fn classes(&self) -> Option<usize> {
        Some(self.table.len()).filter(|len| len.is_power_of_two() && *len <= 1 << 16)
    }

    /// What `bytes` add to such an entry, by XOR, when they are `from` bytes into the input.
    pub(super) fn part(&self, bytes: &[u8], from: usize) -> u16 {
        (self.hash_of_part(bytes, from) as usize % self.table.len()) as u16
    }

    pub(crate) fn entries_of(&self, shard: usize) -> impl Iterator<Item = usize> {
        (0..self.table.len()).filter(move |&entry| usize::from(self.table[entry]) == shard)
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;
    use crate::wire::envelope::Addresses;

    #[test]
    fn matches_microsofts_published_vectors() {
        let rss = Rss::new(&Rss::STANDARD_KEY, vec![0]);
        for (source, destination, hash) in [
            ("66.9.149.187:2794", "161.142.100.80:1766", 0x51ccc178),
            ("199.92.111.2:14230", "65.69.140.83:4739", 0xc626b0ea),
            ("24.19.198.95:12898", "12.22.207.184:38024", 0x5c2b394a),
            ("38.27.205.30:48228", "209.142.163.6:2217", 0xafc7327f),
            ("153.39.163.191:44251", "202.188.127.2:1303", 0x10e828a2),
            ("[3ffe:2501:200:1fff::7]:2794", "[3ffe:2501:200:3::1]:1766", 0x40207d3d),
            ("[3ffe:501:8::260:97ff:fe40:efab]:14230", "[ff02::1]:4739", 0xdde51bbf),
            (
                "[3ffe:1900:4545:3:200:f8ff:fe21:67cf]:44251",
                "[fe80::200:f8ff:fe21:67cf]:38024",
                0x02d1feef,
            ),
        ] {
            let [remote, local] =
                [source, destination].map(|text| text.parse::<SocketAddr>().unwrap());
            let addresses = Addresses { local: local.ip(), remote: remote.ip() };
            assert_eq!(
                addresses
                    .as_received(|bytes| rss.hash(bytes, Ports::new(local.port(), remote.port()))),
                hash,
                "{source}"
            );
        }
    }
}
