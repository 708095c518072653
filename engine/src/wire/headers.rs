//! The layouts of the fixed headers.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Mac;

pub(crate) const ETHERTYPE_IPV4: u16 = 0x0800;
pub(crate) const ETHERTYPE_ARP: u16 = 0x0806;
pub(crate) const ETHERTYPE_VLAN: u16 = 0x8100;
pub(crate) const ETHERTYPE_IPV6: u16 = 0x86dd;
pub(crate) const VLAN_TAG_LEN: usize = 4;
pub(crate) const PROTOCOL_ICMPV6: u8 = 58;
pub(crate) const PROTOCOL_ICMP: u8 = 1;
pub(crate) const PROTOCOL_TCP: u8 = 6;

macro_rules! header {
    ($name:ident { $($field:ident: $type:ty),* $(,)? }) => {
        #[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(C)]
        pub(crate) struct $name { $(pub $field: $type,)* }

        impl $name {
            pub const LEN: usize = size_of::<Self>();
        }
    };
}

header!(Ethernet { destination: Mac, source: Mac, ethertype: U16 });

header!(Arp {
    format: [u8; 6],
    operation: U16,
    sender_mac: Mac,
    sender_ip: [u8; 4],
    target_mac: Mac,
    target_ip: [u8; 4],
});

impl Arp {
    /// Hardware type, protocol type and their lengths, for IPv4 over Ethernet.
    pub const FORMAT: [u8; 6] = [0, 1, 8, 0, 6, 4];
    pub const REQUEST: u16 = 1;
    pub const REPLY: u16 = 2;
}

header!(Ipv4 {
    version_and_length: u8,
    traffic_class: u8,
    total_length: U16,
    identification: U16,
    fragment: U16,
    ttl: u8,
    protocol: u8,
    checksum: U16,
    source: [u8; 4],
    destination: [u8; 4],
});

impl Ipv4 {
    /// Version 4, with no options.
    pub const PLAIN: u8 = 0x45;
    /// The ECN codepoints of RFC 3168 §5.
    pub const ECN_ECT0: u8 = 0b10;
    pub const ECN_CE: u8 = 0b11;
    pub const DONT_FRAGMENT: u16 = 0x4000;
    /// The more-fragments bit and the fragment offset.
    pub const FRAGMENTED: u16 = 0x3fff;
}

header!(Ipv6 {
    first_word: U32,
    payload_length: U16,
    next_header: u8,
    hop_limit: u8,
    addresses: [u8; 32]
});

header!(Tcp {
    ports: U32,
    seq: U32,
    ack: U32,
    data_offset: u8,
    control: u8,
    window: U16,
    checksum: U16,
    urgent: U16,
});

header!(TimestampOption { prefix: U32, value: U32, echo: U32 });

impl TimestampOption {
    /// Two no-ops, the kind and the length: the layout of RFC 7323 appendix A.
    pub const PREFIX: u32 = 0x0101_080a;
}
