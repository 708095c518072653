//! Frames written straight into transmit buffers.

use std::net::Ipv4Addr;

use zerocopy::IntoBytes;

use super::envelope::{Addresses, Ends};
use super::headers::{
    Arp, ETHERTYPE_ARP, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, Ethernet, Ipv4, Ipv6,
    PROTOCOL_ICMP, PROTOCOL_ICMPV6, PROTOCOL_TCP, Tcp, TimestampOption, VLAN_TAG_LEN,
};
use super::options::Encoded;
use super::{BROADCAST, Control, Mac, Ports, RawWindow, Seq, Timestamps, checksum};
use crate::cpu;

/// More than any frame's headers and a short message, so that one check covers both.
const HEAD: usize = 320;

/// Two vectors, which reach beyond the last constant byte of IPv4's header even after a VLAN tag.
const IPV4_CONSTANTS: usize = 32;

/// Our end of the link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Station {
    pub mac: Mac,
    /// Zero for untagged frames.
    pub vlan: u16,
}

impl Station {
    /// Writes the Ethernet header and any tag, and returns their length.
    fn write_link_header(self, out: &mut [u8], destination: Mac, ethertype: u16) -> usize {
        let outer = if self.vlan == 0 { ethertype } else { ETHERTYPE_VLAN };
        out[..Ethernet::LEN].copy_from_slice(
            Ethernet { destination, source: self.mac, ethertype: outer.into() }.as_bytes(),
        );
        if self.vlan == 0 {
            return Ethernet::LEN;
        }
        out[Ethernet::LEN..][..VLAN_TAG_LEN]
            .copy_from_slice([self.vlan, ethertype].map(u16::to_be_bytes).as_flattened());
        Ethernet::LEN + VLAN_TAG_LEN
    }
}

/// The fields of a TCP header that is about to be sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub ports: Ports,
    pub seq: Seq,
    pub ack: Seq,
    pub control: Control,
    pub window: RawWindow,
    pub timestamps: Option<Timestamps>,
    pub ecn_capable: bool,
}

impl Header {
    #[inline(always)]
    pub fn len(&self, options: &Encoded) -> usize {
        Tcp::LEN + self.timestamps.map_or(0, |_| TimestampOption::LEN) + options.len()
    }
}

/// The lengths of a frame's headers.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub link: usize,
    pub ip: usize,
    pub tcp: usize,
}

impl Layout {
    #[inline(always)]
    pub fn is_ipv6(self) -> bool {
        self.ip == Ipv6::LEN
    }

    #[inline(always)]
    fn tcp_start(self) -> usize {
        self.link + self.ip
    }

    /// The length of all three.
    #[inline(always)]
    pub fn len(self) -> usize {
        self.tcp_start() + self.tcp
    }

    /// Has the IP header in `frame` say that the frame has grown to `len`. Its checksum is left to the device.
    #[cfg(feature = "dpdk")]
    pub fn set_length(self, frame: &mut [u8], len: usize) {
        let link = self.link;
        let (at, uncounted) = if self.is_ipv6() { (4, self.tcp_start()) } else { (2, link) };
        put(frame, link + at, ((len - uncounted) as u16).to_be_bytes());
    }
}

#[inline(always)]
fn put<const N: usize>(out: &mut [u8], at: usize, bytes: [u8; N]) {
    out[at..at + N].copy_from_slice(&bytes);
}

/// The Ethernet and IP headers of a path, built once but for the [`Ends`] of the addresses, and with
/// their constant parts already summed. The sums are of little-endian words, which need no swapping.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Template {
    bytes: [u8; 64],
    pseudo_header_sum: u16,
    /// What IPv4's header adds up to beyond the pseudo-header, which has its addresses and length too.
    ip_excess: u16,
    link_len: u8,
    is_ipv6: bool,
}

impl Template {
    pub fn tcp(own: Station, destination: Mac, addresses: Addresses) -> Self {
        Self::new(own, destination, addresses, PROTOCOL_TCP, 64)
    }

    fn new(own: Station, destination: Mac, addresses: Addresses, protocol: u8, hops: u8) -> Self {
        let (mut bytes, is_ipv6) = ([0; _], addresses.local.is_ipv6());
        let start = own.write_link_header(
            &mut bytes,
            destination,
            if is_ipv6 { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 },
        );
        let (len, [fragment, _]) =
            (start + addresses.header_len(), Ipv4::DONT_FRAGMENT.to_be_bytes());
        // RFC 6864 §4.1: a datagram that cannot be fragmented needs no identification.
        let fixed: &[u8] = if is_ipv6 {
            &[0x60, 0, 0, 0, 0, 0, protocol, hops]
        } else {
            &[Ipv4::PLAIN, 0, 0, 0, 0, 0, fragment, 0, hops, protocol, 0, 0]
        };
        let (before, pair) = bytes[start..len].split_at_mut(fixed.len());
        before.copy_from_slice(fixed);
        addresses.with_ends(Ends(0)).reversed().as_received(|both| pair.copy_from_slice(both));
        let pseudo_header_sum = checksum::fold(cpu::scalar(pair) + (u64::from(protocol) << 8));
        let ip_sum = cpu::scalar(&bytes[start..len]) + ((Ipv4::LEN as u64) << 8);
        Self {
            pseudo_header_sum,
            ip_excess: checksum::fold(ip_sum + u64::from(!pseudo_header_sum)),
            link_len: start as u8,
            is_ipv6,
            bytes,
        }
    }

    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.is_ipv6
    }

    pub fn set_destination(&mut self, mac: Mac) {
        self.bytes[..mac.len()].copy_from_slice(&mac);
    }

    /// Where the headers are in a frame with `tcp` bytes of TCP's. `is_ipv6` is the template's own,
    /// which a caller may have as a constant.
    #[inline(always)]
    pub fn layout(&self, is_ipv6: bool, tcp: usize) -> Layout {
        debug_assert_eq!(is_ipv6, self.is_ipv6);
        // The mask shows the compiler that every offset is inside.
        let link = usize::from(self.link_len & 31);
        Layout { link, ip: if is_ipv6 { Ipv6::LEN } else { Ipv4::LEN }, tcp }
    }

    /// Writes the constant bytes, and returns the room from the IP header on.
    #[inline(always)]
    fn begin<'a>(&self, out: &'a mut [u8; HEAD], layout: Layout) -> &'a mut [u8] {
        let len = if layout.is_ipv6() { self.bytes.len() } else { IPV4_CONSTANTS };
        out[..len].copy_from_slice(&self.bytes[..len]);
        &mut out[layout.link..]
    }

    /// Completes the header in `ip` for a body of `body_len`, and returns the pseudo-header's sum.
    #[inline(always)]
    fn finish_ip(
        &self,
        ip: &mut [u8],
        layout: Layout,
        ends: Ends,
        body_len: u32,
        class: u8,
    ) -> u16 {
        let sum = u64::from(ends.0 as u32)
            + (ends.0 >> 32)
            + u64::from(u32::from(self.pseudo_header_sum) + (body_len << 8));
        if layout.is_ipv6() {
            if class != 0 {
                ip[1] = class << 4;
            }
            put(ip, 4, (body_len as u16).to_be_bytes());
            put(ip, 20, ((ends.0 >> 32) as u32).to_le_bytes());
            put(ip, 36, (ends.0 as u32).to_le_bytes());
        } else {
            if class != 0 {
                ip[1] = class;
            }
            let ip_sum = sum + u64::from(self.ip_excess) + (u64::from(class) << 8);
            put(ip, 2, (body_len as u16 + Ipv4::LEN as u16).to_be_bytes());
            put(ip, 10, (!checksum::fold_short(ip_sum)).to_le_bytes());
            put(ip, 12, ends.0.rotate_left(32).to_le_bytes());
        }
        checksum::fold_short(sum)
    }

    /// Writes the headers of a TCP frame, and may overwrite what follows them. The checksum is as a
    /// device wants it: the pseudo-header's sum. [`finish_checksum`] does the rest without one.
    #[inline(always)]
    pub fn write_tcp(
        &self,
        out: &mut [u8],
        (layout, ends): (Layout, Ends),
        header: &Header,
        options: &Encoded,
        payload_len: u32,
    ) {
        debug_assert_eq!(layout.tcp, header.len(options));
        let out = out.first_chunk_mut().expect("a buffer has room for the MTU");
        let ip = self.begin(out, layout);
        let tcp = &mut ip[layout.ip..];
        put(tcp, 0, header.ports.0.rotate_left(16).to_be_bytes());
        put(tcp, 4, header.seq.0.to_be_bytes());
        put(tcp, 8, header.ack.0.to_be_bytes());
        put(tcp, 12, [(layout.tcp as u8) << 2, header.control.bits()]);
        put(tcp, 14, header.window.0.to_be_bytes());
        let mut end = Tcp::LEN;
        if let Some(Timestamps { value, echo }) = header.timestamps {
            put(tcp, end, TimestampOption::PREFIX.to_be_bytes());
            put(tcp, end + 4, value.to_be_bytes());
            put(tcp, end + 8, echo.to_be_bytes());
            end += TimestampOption::LEN;
        }
        if !options.is_empty() {
            put(tcp, end, options.padded);
        }
        let class = if header.ecn_capable { Ipv4::ECN_ECT0 } else { 0 };
        let sum = self.finish_ip(ip, layout, ends, layout.tcp as u32 + payload_len, class);
        put(ip, layout.ip + 16, u32::from(sum).to_le_bytes());
    }
}

/// Completes the checksum of a frame that [`Template::write_tcp`] has written.
#[inline(always)]
pub(crate) fn finish_checksum(out: &mut [u8], layout: Layout, payload_sum: u16) {
    let header = &mut out[layout.tcp_start()..layout.len()];
    let sum = match <&[u8; Tcp::LEN + TimestampOption::LEN]>::try_from(&*header) {
        Ok(usual) => cpu::scalar(usual),
        Err(_) => cpu::scalar(header),
    };
    put(header, 16, (!checksum::fold(sum + u64::from(payload_sum.swap_bytes()))).to_le_bytes());
}

/// Writes a segment with no payload that belongs to no path, and returns its length.
pub(crate) fn lone_segment(
    out: &mut [u8],
    (own, destination): (Station, Mac),
    addresses: Addresses,
    header: &Header,
    options: &Encoded,
) -> usize {
    let template = Template::tcp(own, destination, addresses);
    let layout = template.layout(template.is_ipv6, header.len(options));
    template.write_tcp(out, (layout, addresses.ends()), header, options, 0);
    finish_checksum(out, layout, 0);
    layout.len()
}

/// Writes an ICMP message of this type, with `body` after its checksum. `None` if it does not fit.
pub(crate) fn icmp(
    out: &mut [u8],
    (own, destination): (Station, Mac),
    addresses: Addresses,
    kind: u8,
    body: &[u8],
) -> Option<usize> {
    let protocol = if addresses.local.is_ipv6() { PROTOCOL_ICMPV6 } else { PROTOCOL_ICMP };
    // Neighbour discovery needs the highest hop limit.
    let (template, len) =
        (Template::new(own, destination, addresses, protocol, 255), 4 + body.len());
    let layout = template.layout(template.is_ipv6, 0);
    let ip = template.begin(out.first_chunk_mut()?, layout);
    let pseudo_header = template.finish_ip(ip, layout, addresses.ends(), len as u32, 0);
    let message = out.get_mut(layout.len()..layout.len() + len)?;
    message[..4].copy_from_slice(&[kind, 0, 0, 0]);
    message[4..].copy_from_slice(body);
    let pseudo_header = if layout.is_ipv6() { pseudo_header.into() } else { 0 };
    let sum = checksum::fold(cpu::scalar(message) + pseudo_header);
    put(message, 2, (!sum).to_le_bytes());
    Some(layout.len() + len)
}

/// Writes an ARP reply to `target_mac`, or a broadcast request if there is none.
pub(crate) fn arp(
    out: &mut [u8],
    (own, sender_ip): (Station, Ipv4Addr),
    (target_mac, target_ip): (Option<Mac>, Ipv4Addr),
) -> usize {
    let start = own.write_link_header(out, target_mac.unwrap_or(BROADCAST), ETHERTYPE_ARP);
    let arp = Arp {
        format: Arp::FORMAT,
        operation: if target_mac.is_some() { Arp::REPLY } else { Arp::REQUEST }.into(),
        sender_mac: own.mac,
        sender_ip: sender_ip.octets(),
        target_mac: target_mac.unwrap_or_default(),
        target_ip: target_ip.octets(),
    };
    out[start..start + Arp::LEN].copy_from_slice(arp.as_bytes());
    start + Arp::LEN
}
