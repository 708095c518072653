//! From a captured frame to its TCP header.
//!
//! Unlike a stack's parser, this one reads a frame that is cut anywhere after the fixed header,
//! believes no checksum, and takes lengths from the headers and not from what was captured.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use arrayvec::ArrayVec;

use super::capture::Frame;

pub const FIN: u16 = 0x01;
pub const SYN: u16 = 0x02;
pub const RST: u16 = 0x04;
pub const ACK: u16 = 0x10;
pub const ECE: u16 = 0x40;
pub const CWR: u16 = 0x80;
/// Accurate ECN's bit.
pub const AE: u16 = 0x100;

/// Why a frame is not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    UnknownLink(i32),
    NotTcp,
    Fragment,
    /// The snap length ends before the TCP header does.
    Cut,
    Malformed,
    /// The same packet, seen again on another interface or VLAN.
    Copy,
}

/// Where a packet was seen: the interface, Linux's own number for it and its packet type, and the VLANs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vantage([u32; 4]);

impl Vantage {
    /// The first cooked header does not say which interface it is from.
    const ANY_INTERFACE: u32 = u32::MAX;

    pub fn is_vague(self) -> bool {
        self.0[1] == Self::ANY_INTERFACE
    }
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub vantage: Vantage,
    /// IPv4's identification, or zero.
    pub id: u16,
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
}

fn take<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Skip> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Skip::Cut)
}

fn short(bytes: &[u8], at: usize) -> Result<u16, Skip> {
    take(bytes, at).map(u16::from_be_bytes)
}

fn word(bytes: &[u8], at: usize) -> Result<u32, Skip> {
    take(bytes, at).map(u32::from_be_bytes)
}

/// Where the IP header begins. The numbers are those of tcpdump.org's list of link types.
fn skip_link(frame: &Frame<'_>) -> Result<(usize, Vantage), Skip> {
    let (bytes, mut vantage) = (frame.bytes, [frame.interface, 0, 0, 0]);
    let (mut at, mut protocol) = match frame.link_type {
        1 => (14, short(bytes, 12)?),
        113 => {
            (vantage[1], vantage[2]) = (Vantage::ANY_INTERFACE, short(bytes, 0)?.into());
            (16, short(bytes, 14)?)
        }
        276 => {
            (vantage[1], vantage[2]) = (word(bytes, 4)?, take::<1>(bytes, 10)?[0].into());
            (20, short(bytes, 0)?)
        }
        // BSD's loopback, whose family has another number on each system.
        0 | 108 => return Ok((4, Vantage(vantage))),
        12 | 14 | 101 | 228 | 229 => return Ok((0, Vantage(vantage))),
        other => return Err(Skip::UnknownLink(other)),
    };
    while matches!(protocol, 0x8100 | 0x88a8 | 0x9100) {
        vantage[3] = vantage[3] << 12 | u32::from(short(bytes, at)? & 0xfff);
        (protocol, at) = (short(bytes, at + 2)?, at + 4);
    }
    if matches!(protocol, 0x0800 | 0x86dd) { Ok((at, Vantage(vantage))) } else { Err(Skip::NotTcp) }
}

struct Ip {
    addresses: [IpAddr; 2],
    id: u16,
    header_len: usize,
    /// A segment that is left for a NIC to cut may have none.
    total_len: Option<usize>,
}

fn ipv4(bytes: &[u8]) -> Result<Ip, Skip> {
    let header: [u8; 20] = take(bytes, 0)?;
    let header_len = 4 * usize::from(header[0] & 0xf);
    match header[9] {
        6 if short(bytes, 6)? & 0x3fff != 0 => Err(Skip::Fragment),
        6 if header_len < 20 => Err(Skip::Malformed),
        6 => Ok(Ip {
            addresses: [take::<4>(bytes, 12)?.into(), take::<4>(bytes, 16)?.into()],
            id: short(bytes, 4)?,
            header_len,
            total_len: Some(short(bytes, 2)?.into()).filter(|&len| len > 0),
        }),
        _ => Err(Skip::NotTcp),
    }
}

fn ipv6(bytes: &[u8]) -> Result<Ip, Skip> {
    let (mut next, mut header_len) = (take::<1>(bytes, 6)?[0], 40);
    while next != 6 {
        // Hop-by-hop, routing and destination options, and the authentication header.
        let (unit, uncounted) = match next {
            0 | 43 | 60 => (8, 1),
            51 => (4, 2),
            44 => return Err(Skip::Fragment),
            _ => return Err(Skip::NotTcp),
        };
        let [following, len] = take(bytes, header_len)?;
        (next, header_len) = (following, header_len + unit * (usize::from(len) + uncounted));
    }
    let total_len = Some(40 + usize::from(short(bytes, 4)?)).filter(|&len| len > 40);
    Ok(Ip {
        addresses: [take::<16>(bytes, 8)?.into(), take::<16>(bytes, 24)?.into()],
        id: 0,
        header_len,
        total_len,
    })
}

pub fn parse(frame: &Frame<'_>) -> Result<Packet, Skip> {
    let (start, vantage) = skip_link(frame)?;
    let bytes = frame.bytes.get(start..).ok_or(Skip::Cut)?;
    let ip = match take::<1>(bytes, 0)?[0] >> 4 {
        4 => ipv4(bytes)?,
        6 => ipv6(bytes)?,
        _ => return Err(Skip::NotTcp),
    };
    let tcp = bytes.get(ip.header_len..).ok_or(Skip::Cut)?;
    let control = short(tcp, 12)?;
    let header_len = 4 * usize::from(control >> 12);
    let total_len = ip.total_len.unwrap_or((frame.len as usize).saturating_sub(start));
    let len = total_len
        .checked_sub(ip.header_len + header_len)
        .filter(|&len| header_len >= 20 && len < 1 << 24);
    let mut packet = Packet {
        from: SocketAddr::new(ip.addresses[0], short(tcp, 0)?),
        to: SocketAddr::new(ip.addresses[1], short(tcp, 2)?),
        vantage,
        id: ip.id,
        seq: word(tcp, 4)?,
        ack: word(tcp, 8)?,
        flags: control & 0x1ff,
        window: short(tcp, 14)?,
        len: len.ok_or(Skip::Malformed)? as u32,
        options_len: header_len as u32 - 20,
        mss: None,
        timestamp: None,
        echo: None,
        sack: ArrayVec::new(),
        has_cut_options: tcp.len() < header_len,
    };
    read_options(tcp.get(20..header_len.min(tcp.len())).unwrap_or_default(), &mut packet);
    Ok(packet)
}

fn read_options(mut options: &[u8], packet: &mut Packet) {
    loop {
        let (kind, len) = match *options {
            [1, ..] => (1, 1),
            [kind @ 2..=255, len @ 2..=255, ..] => (kind, usize::from(len).min(options.len())),
            _ => return,
        };
        let option = &options[..len];
        match kind {
            2 => packet.mss = short(option, 2).ok(),
            5 => {
                let blocks = (0..4).map_while(|at| {
                    Some(word(option, 2 + 8 * at).ok()?..word(option, 6 + 8 * at).ok()?)
                });
                packet.sack = blocks.collect();
            }
            8 => (packet.timestamp, packet.echo) = (word(option, 2).ok(), word(option, 6).ok()),
            _ => {}
        }
        options = &options[len..];
    }
}
