//! The link and network headers of a frame, for either IP version, with or without a VLAN tag.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::Mac;
use super::headers::{
    ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, Ethernet, Ipv4, Ipv6, PROTOCOL_TCP,
    VLAN_TAG_LEN,
};

/// The two ends of a path. They are of one version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Addresses {
    pub local: IpAddr,
    pub remote: IpAddr,
}

/// The last four bytes of both addresses, in the order of a received header: all of IPv4's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ends(pub u64);

impl Ends {
    /// Those of the 8 or 32 bytes of two addresses.
    #[inline(always)]
    pub fn of(addresses: &[u8]) -> Self {
        if let Ok(both) = addresses.try_into() {
            return Self(u64::from_le_bytes(both));
        }
        let words = addresses.as_chunks().0;
        let word = |at: usize| u64::from(u32::from_le_bytes(words[at - 1]));
        Self(word(words.len() / 2) | word(words.len()) << 32)
    }
}

/// The addresses of a frame that is known to hold a whole IP header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope<'a>(pub &'a [u8]);

/// Where the network header begins, and the Ethertype before it. The frame has at least 18 bytes.
#[inline(always)]
pub(crate) fn network_layer(frame: &[u8]) -> (usize, u16) {
    let ethertype = |end: usize| u16::from_be_bytes([frame[end - 2], frame[end - 1]]);
    let start =
        Ethernet::LEN + if ethertype(Ethernet::LEN) == ETHERTYPE_VLAN { VLAN_TAG_LEN } else { 0 };
    (start, ethertype(start))
}

impl<'a> Envelope<'a> {
    #[inline(always)]
    fn field<const N: usize>(self, at: usize) -> [u8; N] {
        *self.0[at..].first_chunk().expect("the frame has been parsed")
    }

    pub fn source_mac(self) -> Mac {
        self.field(6)
    }

    pub fn destination_mac(self) -> Mac {
        self.field(0)
    }

    /// The source address and then the destination, as the header has them.
    #[inline(always)]
    pub fn address_bytes(self) -> &'a [u8] {
        match network_layer(self.0) {
            (start, ETHERTYPE_IPV6) => &self.0[start + 8..start + Ipv6::LEN],
            (start, _) => &self.0[start + 12..start + Ipv4::LEN],
        }
    }

    #[inline(always)]
    pub fn addresses(self) -> Addresses {
        let (remote, local) = split_addresses(self.address_bytes());
        Addresses { local, remote }
    }
}

/// The two addresses in 8 or 32 bytes.
#[inline(always)]
pub(crate) fn split_addresses(bytes: &[u8]) -> (IpAddr, IpAddr) {
    match (bytes.as_chunks::<4>().0, bytes.as_chunks::<16>().0) {
        (&[first, second], _) => (Ipv4Addr::from(first).into(), Ipv4Addr::from(second).into()),
        (_, &[first, second]) => (Ipv6Addr::from(first).into(), Ipv6Addr::from(second).into()),
        _ => unreachable!("a pair of addresses has 8 or 32 bytes"),
    }
}

impl Addresses {
    /// Shows `read` the bytes of both addresses as a received header has them.
    #[inline(always)]
    pub fn as_received<R>(self, read: impl FnOnce(&[u8]) -> R) -> R {
        match (self.remote, self.local) {
            (IpAddr::V4(remote), IpAddr::V4(local)) => {
                read([remote.octets(), local.octets()].as_flattened())
            }
            (IpAddr::V6(remote), IpAddr::V6(local)) => {
                read([remote.octets(), local.octets()].as_flattened())
            }
            _ => unreachable!("a source is chosen in the peer's version"),
        }
    }

    #[inline(always)]
    pub fn ends(self) -> Ends {
        self.as_received(Ends::of)
    }

    /// The addresses that begin as these do, and have other `ends`.
    #[inline]
    pub fn with_ends(self, ends: Ends) -> Self {
        let ending = |address: IpAddr, word: u64| match (address, (word as u32).swap_bytes()) {
            (IpAddr::V4(_), end) => Ipv4Addr::from_bits(end).into(),
            (IpAddr::V6(address), end) => {
                Ipv6Addr::from_bits(address.to_bits() >> 32 << 32 | u128::from(end)).into()
            }
        };
        Self { remote: ending(self.remote, ends.0), local: ending(self.local, ends.0 >> 32) }
    }

    pub fn reversed(self) -> Self {
        Self { local: self.remote, remote: self.local }
    }

    /// The length of the IP header that carries them.
    #[inline]
    pub fn header_len(self) -> usize {
        if self.local.is_ipv6() { Ipv6::LEN } else { Ipv4::LEN }
    }
}

/// Whether any frame, however malformed, says that it holds TCP.
pub(crate) fn carries_tcp(frame: &[u8]) -> bool {
    let protocol_at =
        match (frame.len() >= Ethernet::LEN + VLAN_TAG_LEN).then(|| network_layer(frame)) {
            Some((start, ETHERTYPE_IPV4)) => start + 9,
            Some((start, ETHERTYPE_IPV6)) => start + 6,
            _ => return false,
        };
    frame.get(protocol_at) == Some(&PROTOCOL_TCP)
}
