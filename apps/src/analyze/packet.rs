//! What is kept of a TCP segment's headers.

use std::net::SocketAddr;
use std::ops::Range;

use arrayvec::ArrayVec;

use super::tunnel::Tunnels;

pub const FIN: u16 = 0x01;
pub const SYN: u16 = 0x02;
pub const RST: u16 = 0x04;
pub const ACK: u16 = 0x10;
pub const ECE: u16 = 0x40;
pub const CWR: u16 = 0x80;
/// Accurate ECN's bit.
pub const AE: u16 = 0x100;

/// Where a packet was seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vantage {
    /// The capture's own number.
    pub interface: u32,
    /// What the link's header says of the interface, and of the way through it.
    pub port: [u32; 2],
    pub vlans: u32,
    /// The header does not tell copies apart, as with Linux's first cooked one.
    pub is_vague: bool,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub vantage: Vantage,
    pub tunnels: Tunnels,
    /// IPv4's identification, or zero.
    pub id: u16,
    pub ttl: u8,
    pub seq: u32,
    pub ack: u32,
    pub flags: u16,
    pub window: u16,
    /// Of the payload.
    pub len: u32,
    pub options_len: u32,
    pub mss: Option<u16>,
    pub timestamp: Option<u32>,
    pub echo: Option<u32>,
    pub sack: ArrayVec<Range<u32>, 4>,
    pub has_cut_options: bool,
}

impl Packet {
    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// The sequence number after its last.
    pub fn end(&self) -> u32 {
        self.seq.wrapping_add(self.len + u32::from(self.has(SYN)) + u32::from(self.has(FIN)))
    }
}
