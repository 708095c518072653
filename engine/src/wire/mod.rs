//! Bytes on the wire: checked views of received frames, and builders that write in place.

pub(crate) mod build;
pub(crate) mod checksum;
pub(crate) mod envelope;
pub(crate) mod headers;
pub(crate) mod icmp;
pub(crate) mod options;
pub(crate) mod parse;
mod seq;
pub(crate) mod usual;

pub use seq::Seq;
pub(crate) use seq::{RawWindow, SeqRange};

/// An Ethernet address.
pub(crate) type Mac = [u8; 6];

pub(crate) const BROADCAST: Mac = [0xff; 6];

bitflags::bitflags! {
    /// The control bits of a TCP header.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Control: u8 {
        const FIN = 0x01;
        const SYN = 0x02;
        const RST = 0x04;
        const PSH = 0x08;
        const ACK = 0x10;
        const URG = 0x20;
        const ECE = 0x40;
        const CWR = 0x80;
    }
}

/// The two values of the timestamps option.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Timestamps {
    pub value: u32,
    pub echo: u32,
}

/// Whether timestamp `a` is older than `b`, modulo 2³².
#[inline]
pub(crate) fn ts_before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

/// Both ports of a connection, laid out as they are in a received header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ports(pub u32);

impl Ports {
    pub fn new(local: u16, remote: u16) -> Self {
        Self(u32::from(remote) << 16 | u32::from(local))
    }

    pub fn local(self) -> u16 {
        self.0 as u16
    }

    pub fn remote(self) -> u16 {
        (self.0 >> 16) as u16
    }
}
