//! From the bytes of a received frame to a validated packet, or the reason it is dropped.

use zerocopy::FromBytes;

use super::envelope::{Envelope, network_layer};
use super::headers::{
    Arp, ETHERTYPE_ARP, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ethernet, Ipv4, Ipv6, PROTOCOL_ICMP,
    PROTOCOL_ICMPV6, PROTOCOL_TCP, Tcp, TimestampOption,
};
use super::options::SynOptions;
use super::{Control, Ports, RawWindow, Seq, Timestamps, checksum, options};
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
    /// The option list, without timestamps that begin it in their usual layout.
    pub options: &'a [u8],
    /// Those of them that count only on a SYN.
    pub offer: SynOptions,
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

pub(crate) enum Packet<'a> {
    Tcp(Segment<'a>),
    /// An ICMP or ICMPv6 message with a good checksum, and the hop limit that it came with.
    Icmp(&'a [u8], u8),
    Arp(&'a Arp),
}

/// What an IP header of either version says.
struct Datagram<'a> {
    protocol: u8,
    traffic_class: u8,
    hop_limit: u8,
    body: &'a [u8],
}

/// `vlan` is the endpoint's, or zero. `is_verified` says that the device has checked TCP's checksum.
#[inline(always)]
pub(crate) fn parse(
    frame: &[u8],
    vlan: u16,
    summer: Summer,
    is_verified: bool,
) -> Result<Packet<'_>, DropReason> {
    if frame.len() < Ethernet::LEN + Ipv4::LEN {
        return Err(DropReason::Truncated);
    }
    let (start, ethertype) = network_layer(frame);
    let tagged =
        if start > Ethernet::LEN { u16::from_be_bytes([frame[14], frame[15]]) & 0x0fff } else { 0 };
    if tagged != vlan {
        return Err(DropReason::OtherVlan);
    }
    let datagram = match ethertype {
        ETHERTYPE_IPV4 => ipv4(&frame[start..])?,
        ETHERTYPE_IPV6 => ipv6(&frame[start..])?,
        _ => return not_ip(ethertype, &frame[start..]).map(Packet::Arp),
    };
    let Datagram { protocol, body, .. } = datagram;
    // These sums are of little-endian words, so a big-endian field counts 256 times.
    let pseudo_header = cpu::scalar(Envelope(frame).address_bytes())
        + ((u64::from(protocol) + body.len() as u64) << 8);
    let adds_up = |pseudo_header: u64| checksum::fold(pseudo_header + summer.sum(body)) == 0xffff;
    let is_intact = match (protocol, ethertype) {
        (PROTOCOL_TCP, _) => {
            let (header, _) = Tcp::ref_from_prefix(body).map_err(|_| DropReason::Truncated)?;
            if !is_verified && !adds_up(pseudo_header) {
                return Err(checksum_fault(header, pseudo_header));
            }
            return tcp(body, datagram.traffic_class).map(Packet::Tcp);
        }
        (PROTOCOL_ICMP, ETHERTYPE_IPV4) => adds_up(0),
        (PROTOCOL_ICMPV6, ETHERTYPE_IPV6) => adds_up(pseudo_header),
        _ => return Err(DropReason::Unsupported),
    };
    is_intact.then_some(Packet::Icmp(body, datagram.hop_limit)).ok_or(DropReason::BadChecksum)
}

#[cold]
fn not_ip(ethertype: u16, body: &[u8]) -> Result<&Arp, DropReason> {
    if ethertype != ETHERTYPE_ARP {
        return Err(DropReason::Unsupported);
    }
    let arp = Arp::ref_from_bytes(body.get(..Arp::LEN).ok_or(DropReason::Truncated)?);
    arp.ok().filter(|arp| arp.format == Arp::FORMAT).ok_or(DropReason::Unsupported)
}

#[inline(always)]
fn ipv4(packet: &[u8]) -> Result<Datagram<'_>, DropReason> {
    let (ip, _) = Ipv4::ref_from_prefix(packet).map_err(|_| DropReason::Truncated)?;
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
    Ok(Datagram { protocol: ip.protocol, traffic_class: ip.traffic_class, hop_limit: ip.ttl, body })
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

#[inline]
fn ipv6(packet: &[u8]) -> Result<Datagram<'_>, DropReason> {
    const HOP_BY_HOP: u8 = 0;
    const FRAGMENT: u8 = 44;
    const DESTINATION_OPTIONS: u8 = 60;

    let (ip, rest) = Ipv6::ref_from_prefix(packet).map_err(|_| DropReason::Truncated)?;
    if ip.first_word.get() >> 28 != 6 {
        return Err(DropReason::Malformed);
    }
    let (mut protocol, mut body) =
        (ip.next_header, rest.get(..ip.payload_length.get().into()).ok_or(DropReason::Truncated)?);
    // Options are skipped, as IPv4's are.
    while let (HOP_BY_HOP | DESTINATION_OPTIONS, &[next, eights, ..]) = (protocol, body) {
        (protocol, body) =
            (next, body.get(8 + 8 * usize::from(eights)..).ok_or(DropReason::Truncated)?);
    }
    if protocol == FRAGMENT {
        return Err(DropReason::Fragment);
    }
    Ok(Datagram {
        protocol,
        traffic_class: (ip.first_word.get() >> 20) as u8,
        hop_limit: ip.hop_limit,
        body,
    })
}

/// Reads a TCP header and its payload, whose checksum is right.
#[inline(always)]
pub(crate) fn tcp(bytes: &[u8], traffic_class: u8) -> Result<Segment<'_>, DropReason> {
    let (header, _) = Tcp::ref_from_prefix(bytes).map_err(|_| DropReason::Truncated)?;
    let header_len = usize::from(header.data_offset >> 4) * 4;
    let mut options = bytes.get(Tcp::LEN..header_len).ok_or(DropReason::Malformed)?;
    let (mut timestamps, mut offer) = (None, SynOptions::default());
    if let Ok((usual, rest)) = TimestampOption::ref_from_prefix(options)
        && usual.prefix == TimestampOption::PREFIX
    {
        options = rest;
        timestamps = Some(Timestamps { value: usual.value.get(), echo: usual.echo.get() });
    }
    if !options.is_empty() {
        let found = options::read(options).ok_or(DropReason::Malformed)?;
        (timestamps, offer) = (found.0.or(timestamps), found.1);
    }
    Ok(Segment {
        ports: Ports(header.ports.get()),
        seq: Seq(header.seq.get()),
        ack: Seq(header.ack.get()),
        control: Control::from_bits_retain(header.control),
        window: RawWindow(header.window.get()),
        timestamps,
        options,
        offer,
        payload: &bytes[header_len..],
        congested: traffic_class & Ipv4::ECN_CE == Ipv4::ECN_CE,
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
