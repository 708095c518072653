//! A place in a frame, and what the headers before it have said.

use std::net::{IpAddr, Ipv4Addr};

use crate::analyze::packet::Vantage;
use crate::analyze::records::Frame;
use crate::analyze::skip::Skip;
use crate::analyze::tunnel::{Kind, Tunnels};

/// What comes next.
#[derive(Clone, Copy, Debug)]
pub enum Layer {
    /// By its number in tcpdump.org's list.
    Link(i32),
    Ethernet,
    EtherType(u16),
    Llc,
    Ppp,
    Wifi {
        is_padded: bool,
    },
    /// One of an 802.11 aggregate.
    Subframe,
    /// Of either version.
    Ip,
    Protocol(u8),
}

/// The latest IP header.
#[derive(Clone, Copy, Debug)]
pub struct Ip {
    pub addresses: [IpAddr; 2],
    pub id: u32,
    pub ttl: u8,
    /// Where the packet ends in the frame, captured or not.
    pub end: usize,
    /// Where a fragment belongs, and whether others follow it.
    pub offset: usize,
    pub has_more: bool,
}

#[derive(Clone, Debug)]
pub struct Cursor<'a> {
    bytes: &'a [u8],
    pub at: usize,
    /// Before the snap length cut it.
    pub frame_len: usize,
    pub vantage: Vantage,
    pub tunnels: Tunnels,
    pub ip: Ip,
    pub next_subframe: Option<Box<Self>>,
}

impl<'a> Cursor<'a> {
    pub fn new(frame: &Frame<'a>) -> Self {
        let addresses = [Ipv4Addr::UNSPECIFIED.into(); 2];
        Self {
            bytes: frame.bytes,
            at: 0,
            frame_len: frame.len as usize,
            vantage: Vantage { interface: frame.interface, ..Vantage::default() },
            tunnels: Tunnels::default(),
            ip: Ip { addresses, id: 0, ttl: 0, end: 0, offset: 0, has_more: false },
            next_subframe: None,
        }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.bytes.get(self.at..).unwrap_or_default()
    }

    pub fn take<const N: usize>(&self, offset: usize) -> Result<[u8; N], Skip> {
        self.rest().get(offset..).and_then(<[u8]>::first_chunk).copied().ok_or(Skip::Cut)
    }

    pub fn byte(&self, offset: usize) -> Result<u8, Skip> {
        self.take(offset).map(u8::from_be_bytes)
    }

    pub fn short(&self, offset: usize) -> Result<u16, Skip> {
        self.take(offset).map(u16::from_be_bytes)
    }

    pub fn word(&self, offset: usize) -> Result<u32, Skip> {
        self.take(offset).map(u32::from_be_bytes)
    }

    pub fn skip(&mut self, len: usize) {
        self.at = self.at.saturating_add(len);
    }

    /// Steps over a header of `len` bytes, to `next`.
    pub fn then(&mut self, len: usize, next: Layer) -> Result<Layer, Skip> {
        self.skip(len);
        Ok(next)
    }

    /// The same for a header that has an EtherType at `offset`.
    pub fn typed(&mut self, offset: usize, len: usize) -> Result<Layer, Skip> {
        let number = self.short(offset)?;
        self.then(len, Layer::EtherType(number))
    }

    /// Notes a tunnel that runs between the latest IP header's addresses, if there was one.
    pub fn enter(&mut self, kind: Kind, number: Option<u32>) -> Result<(), Skip> {
        let ends = (self.ip.end > 0).then_some(self.ip.addresses);
        if self.tunnels.enter(kind, number, ends) { Ok(()) } else { Err(Skip::TooDeep) }
    }

    /// Whether an IP header seems to begin at `offset`.
    pub fn has_ip(&self, offset: usize) -> bool {
        matches!(self.byte(offset), Ok(0x45..=0x4f | 0x60..=0x6f))
    }

    /// Whether an Ethernet header with an IP packet seems to.
    pub fn has_ethernet(&self, offset: usize) -> bool {
        match self.take(offset + 12) {
            Ok([0x08, 0x00, 0x45..=0x4f] | [0x86, 0xdd, 0x60..=0x6f]) => true,
            Ok([0x81, 0x00, _]) => matches!(self.short(offset + 16), Ok(0x0800 | 0x86dd | 0x8100)),
            _ => false,
        }
    }
}
