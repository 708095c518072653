//! From the bytes of a received frame to a validated packet, or the reason it is dropped.

use std::net::{IpAddr, Ipv4Addr};

use zerocopy::FromBytes;

use super::headers::{
    Arp, ETHERTYPE_ARP, ETHERTYPE_IPV4, Ethernet, Ipv4, PROTOCOL_ICMP, PROTOCOL_TCP, Tcp,
    TimestampOption,
};
use super::{Control, Mac, Ports, RawWindow, Seq, Timestamps, checksum, options};
use crate::DropReason;
use crate::cpu::{self, Summer};

/// A TCP segment whose checksum and options have been checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment<'a> {
    pub ports: Ports,
    pub seq: Seq,
    pub ack: Seq,
    pub control: Control,
    pub window: RawWindow,
    pub timestamps: Option<Timestamps>,
    /// The option list. Empty when it held nothing but timestamps in their usual layout.
    pub options: &'a [u8],
    pub payload: &'a [u8],
    /// A router has set Congestion Experienced.
    pub congested: bool,
}

impl Segment<'_> {
    /// SEG.LEN: the sequence space it takes, SYN and FIN included.
    pub fn len(&self) -> u32 {
        self.payload.len() as u32
            + u32::from(self.control.contains(Control::SYN))
            + u32::from(self.control.contains(Control::FIN))
    }

    #[inline]
    pub fn has(&self, control: Control) -> bool {
        self.control.intersects(control)
    }
}

/// The link and network headers of a packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope<'a>(&'a Ipv4Frame);

#[derive(Debug, FromBytes, zerocopy::Immutable, zerocopy::KnownLayout, zerocopy::Unaligned)]
#[repr(C)]
struct Ipv4Frame {
    ethernet: Ethernet,
    ip: Ipv4,
}

impl<'a> Envelope<'a> {
    /// The envelope of a frame that has been parsed.
    #[inline]
    pub fn of(frame: &'a [u8]) -> Self {
        Self(Ipv4Frame::ref_from_prefix(frame).expect("the frame has been parsed").0)
    }

    pub fn source_mac(self) -> Mac {
        self.0.ethernet.source
    }

    pub fn destination_mac(self) -> Mac {
        self.0.ethernet.destination
    }

    #[inline]
    pub fn addresses(self) -> Addresses {
        Addresses { local: self.0.ip.destination.into(), remote: self.0.ip.source.into() }
    }
}

/// The two ends of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Addresses {
    pub local: Ipv4Addr,
    pub remote: Ipv4Addr,
}

impl Addresses {
    /// Both addresses in one word, for hashing and comparing.
    #[inline]
    pub fn key(self) -> u64 {
        let word = |address: Ipv4Addr| u64::from(u32::from_le_bytes(address.octets()));
        word(self.remote) | word(self.local) << 32
    }

    pub fn local_ip(self) -> IpAddr {
        self.local.into()
    }

    pub fn remote_ip(self) -> IpAddr {
        self.remote.into()
    }
}

pub(crate) enum Packet<'a> {
    Tcp(Envelope<'a>, Segment<'a>),
    /// An ICMP message with a good checksum.
    Icmp(Envelope<'a>, &'a [u8]),
    Arp(&'a Arp),
}

#[inline(always)]
pub(crate) fn parse(frame: &[u8], summer: Summer) -> Result<Packet<'_>, DropReason> {
    let (head, _) = Ipv4Frame::ref_from_prefix(frame).map_err(|_| DropReason::Truncated)?;
    if head.ethernet.ethertype != ETHERTYPE_IPV4 {
        return not_ip(head.ethernet.ethertype.get(), &frame[Ethernet::LEN..]).map(Packet::Arp);
    }
    let (ip, packet) = (&head.ip, &frame[Ethernet::LEN..]);
    let (header_len, header_sum) = if ip.version_and_length == Ipv4::PLAIN {
        (Ipv4::LEN, cpu::scalar(&packet[..Ipv4::LEN]))
    } else {
        header_with_options(packet)?
    };
    if checksum::fold(header_sum) != 0xffff {
        return Err(DropReason::BadChecksum);
    }
    let body = packet.get(header_len..ip.total_length.get().into()).ok_or(DropReason::Truncated)?;
    if ip.fragment.get() & Ipv4::FRAGMENTED != 0 {
        return Err(DropReason::Fragment);
    }
    match ip.protocol {
        PROTOCOL_TCP => tcp(ip, body, summer).map(|segment| Packet::Tcp(Envelope(head), segment)),
        PROTOCOL_ICMP if checksum::sum(summer, body) == 0xffff => {
            Ok(Packet::Icmp(Envelope(head), body))
        }
        PROTOCOL_ICMP => Err(DropReason::BadChecksum),
        _ => Err(DropReason::Unsupported),
    }
}

#[cold]
fn not_ip(ethertype: u16, body: &[u8]) -> Result<&Arp, DropReason> {
    if ethertype != ETHERTYPE_ARP {
        return Err(DropReason::Unsupported);
    }
    let arp = Arp::ref_from_bytes(body.get(..Arp::LEN).ok_or(DropReason::Truncated)?);
    arp.ok().filter(|arp| arp.format == Arp::FORMAT).ok_or(DropReason::Unsupported)
}

/// The length and sum of an IPv4 header with options, which are skipped.
#[cold]
fn header_with_options(packet: &[u8]) -> Result<(usize, u64), DropReason> {
    let len = usize::from(packet[0] & 0x0f) * 4;
    if packet[0] >> 4 != 4 || len < Ipv4::LEN {
        return Err(DropReason::Malformed);
    }
    Ok((len, cpu::scalar(packet.get(..len).ok_or(DropReason::Truncated)?)))
}

#[inline(always)]
fn tcp<'a>(ip: &Ipv4, bytes: &'a [u8], summer: Summer) -> Result<Segment<'a>, DropReason> {
    const BARE_ACK: usize = Tcp::LEN + TimestampOption::LEN;

    let (header, _) = Tcp::ref_from_prefix(bytes).map_err(|_| DropReason::Truncated)?;
    // These sums are of little-endian words, so a big-endian field counts 256 times.
    let pseudo_header = cpu::scalar(&ip.source)
        + cpu::scalar(&ip.destination)
        + ((u64::from(PROTOCOL_TCP) + bytes.len() as u64) << 8);
    let sum =
        if bytes.len() == BARE_ACK { cpu::scalar(&bytes[..BARE_ACK]) } else { summer.sum(bytes) };
    if checksum::fold(pseudo_header + sum) != 0xffff {
        return Err(checksum_fault(header, pseudo_header));
    }

    let header_len = usize::from(header.data_offset >> 4) * 4;
    let mut options = bytes.get(Tcp::LEN..header_len).ok_or(DropReason::Malformed)?;
    let timestamps = match TimestampOption::ref_from_bytes(options) {
        Ok(usual) if usual.prefix == TimestampOption::PREFIX => {
            options = &[];
            Some(Timestamps { value: usual.value.get(), echo: usual.echo.get() })
        }
        _ if options.is_empty() => None,
        _ => options::validate(options).ok_or(DropReason::Malformed)?,
    };
    Ok(Segment {
        ports: Ports(header.ports.get()),
        seq: Seq(header.seq.get()),
        ack: Seq(header.ack.get()),
        control: Control::from_bits_retain(header.control),
        window: RawWindow(header.window.get()),
        timestamps,
        options,
        payload: &bytes[header_len..],
        congested: ip.traffic_class & Ipv4::ECN_CE == Ipv4::ECN_CE,
    })
}

/// A sender that relies on checksum offload writes the pseudo-header's sum into the field.
#[cold]
fn checksum_fault(header: &Tcp, pseudo_header: u64) -> DropReason {
    if header.checksum == checksum::fold(pseudo_header).swap_bytes() {
        DropReason::UnfinishedChecksum
    } else {
        DropReason::BadChecksum
    }
}
