//! Frames written straight into transmit buffers.

use std::net::Ipv4Addr;

use zerocopy::{FromBytes, IntoBytes};

use super::envelope::Addresses;
use super::headers::{
    Arp, ETHERTYPE_ARP, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, Ethernet, Ipv4, Ipv6,
    PROTOCOL_ICMP, PROTOCOL_ICMPV6, PROTOCOL_TCP, Tcp, TimestampOption, VLAN_TAG_LEN,
};
use super::{BROADCAST, Control, Mac, Ports, RawWindow, Seq, Timestamps, checksum};

/// Where TCP begins in an untagged IPv4 frame.
const PLAIN_LEN: usize = Ethernet::LEN + Ipv4::LEN;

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

/// The Ethernet and IP headers of a path, built once, with their constant parts already summed.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Template {
    len: u8,
    ip_sum: u16,
    pseudo_header_sum: u16,
    bytes: [u8; Ethernet::LEN + VLAN_TAG_LEN + Ipv6::LEN],
}

impl Template {
    pub fn tcp(own: Station, destination: Mac, addresses: Addresses) -> Self {
        Self::new(own, destination, addresses, PROTOCOL_TCP, 64)
    }

    /// Neighbour discovery needs the highest hop limit.
    pub fn icmp(own: Station, destination: Mac, addresses: Addresses) -> Self {
        let protocol = if addresses.local.is_ipv6() { PROTOCOL_ICMPV6 } else { PROTOCOL_ICMP };
        Self::new(own, destination, addresses, protocol, 255)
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
        addresses.reversed().as_received(|both| pair.copy_from_slice(both));
        let pseudo_header_sum =
            checksum::fold(u64::from(checksum::sum_short(pair)) + u64::from(protocol));
        Self {
            len: len as u8,
            ip_sum: checksum::sum_short(&bytes[start..len]),
            pseudo_header_sum,
            bytes,
        }
    }

    pub fn set_destination(&mut self, mac: Mac) {
        self.bytes[..mac.len()].copy_from_slice(&mac);
    }

    /// Writes the headers, which are as long as `out`, for a body of `body_len`.
    #[inline(always)]
    fn write_ip(&self, out: &mut [u8], body_len: usize, traffic_class: u8) {
        out.copy_from_slice(&self.bytes[..out.len()]);
        if let Ok((_, ip)) = Ipv6::mut_from_suffix(out) {
            (ip.first_word, ip.payload_length) =
                ((6 << 28 | u32::from(traffic_class) << 20).into(), (body_len as u16).into());
        } else if let Ok((_, ip)) = Ipv4::mut_from_suffix(out) {
            let total = (Ipv4::LEN + body_len) as u16;
            let sum = u64::from(self.ip_sum) + u64::from(total) + u64::from(traffic_class);
            (ip.total_length, ip.traffic_class, ip.checksum) =
                (total.into(), traffic_class, (!checksum::fold(sum)).into());
        }
    }

    /// Writes an ICMP message of this type, with `body` after its checksum. `None` if it does not fit.
    pub fn write_icmp(&self, out: &mut [u8], kind: u8, body: &[u8]) -> Option<usize> {
        let (start, len) = (usize::from(self.len), 4 + body.len());
        let (headers, message) = out.get_mut(..start + len)?.split_at_mut(start);
        self.write_ip(headers, len, 0);
        message[..4].copy_from_slice(&[kind, 0, 0, 0]);
        message[4..].copy_from_slice(body);
        let pseudo_header =
            if start > Ipv6::LEN { u64::from(self.pseudo_header_sum) + len as u64 } else { 0 };
        let sum = !checksum::fold(pseudo_header + u64::from(checksum::sum_short(message)));
        message[2..4].copy_from_slice(&sum.to_be_bytes());
        Some(start + len)
    }

    /// Writes a whole TCP frame and returns its length. `fill` gets the `payload_len` bytes where
    /// the payload goes, and returns their ones' complement sum.
    #[inline(always)]
    pub fn write_tcp(
        &self,
        out: &mut [u8],
        header: &Header,
        options: &[u8],
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]) -> u16,
    ) -> usize {
        // The usual layout is compiled with its offsets as constants.
        match usize::from(self.len) {
            PLAIN_LEN => self.write_tcp_at(PLAIN_LEN, out, header, options, payload_len, fill),
            start => self.write_tcp_at(start, out, header, options, payload_len, fill),
        }
    }

    #[inline(always)]
    fn write_tcp_at(
        &self,
        start: usize,
        out: &mut [u8],
        header: &Header,
        options: &[u8],
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]) -> u16,
    ) -> usize {
        let fixed = start + Tcp::LEN;
        let mut sum = u64::from(self.pseudo_header_sum);
        let mut end = fixed;
        if let Some(Timestamps { value, echo }) = header.timestamps {
            let prefix = TimestampOption::PREFIX;
            let option =
                TimestampOption { prefix: prefix.into(), value: value.into(), echo: echo.into() };
            out[fixed..fixed + TimestampOption::LEN].copy_from_slice(option.as_bytes());
            sum += u64::from(prefix) + u64::from(value) + u64::from(echo);
            end += TimestampOption::LEN;
        }
        if !options.is_empty() {
            out[end..end + options.len()].copy_from_slice(options);
            sum += u64::from(checksum::sum_short(options));
            end += options.len();
        }
        let data_offset = ((end - start) << 2) as u8;
        if payload_len > 0 {
            sum += u64::from(fill(&mut out[end..end + payload_len]));
            end += payload_len;
        }

        let ports = header.ports.0.rotate_left(16);
        let control = header.control.bits();
        sum += (end - start) as u64
            + u64::from(ports)
            + u64::from(header.seq.0)
            + u64::from(header.ack.0)
            + u64::from(u16::from_be_bytes([data_offset, control]))
            + u64::from(header.window.0);
        let tcp = Tcp {
            ports: ports.into(),
            seq: header.seq.0.into(),
            ack: header.ack.0.into(),
            data_offset,
            control,
            window: header.window.0.into(),
            checksum: (!checksum::fold(sum)).into(),
            urgent: 0.into(),
        };
        let (ip, rest) = out[..fixed].split_at_mut(start);
        self.write_ip(ip, end - start, if header.ecn_capable { Ipv4::ECN_ECT0 } else { 0 });
        rest.copy_from_slice(tcp.as_bytes());
        end
    }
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
