//! Frames written straight into transmit buffers.

use std::net::Ipv4Addr;

use zerocopy::{FromBytes, IntoBytes};

use super::headers::{
    Arp, ETHERTYPE_ARP, ETHERTYPE_IPV4, Ethernet, Ipv4, PROTOCOL_ICMP, PROTOCOL_TCP, Tcp,
    TimestampOption,
};
use super::parse::Addresses;
use super::{BROADCAST, Control, Mac, Ports, RawWindow, Seq, Timestamps, checksum};

const TTL: u8 = 64;
const IP_END: usize = Ethernet::LEN + Ipv4::LEN;

/// The fields of a TCP header that is about to be sent.
#[derive(Clone, Copy, Debug, Default)]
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
pub(crate) struct Template {
    bytes: [u8; IP_END],
    ip_sum: u16,
    pseudo_header_sum: u16,
}

impl Template {
    pub fn tcp(source: Mac, destination: Mac, addresses: Addresses) -> Self {
        Self::new(source, destination, addresses, PROTOCOL_TCP)
    }

    fn new(source: Mac, destination: Mac, addresses: Addresses, protocol: u8) -> Self {
        let ip = Ipv4 {
            version_and_length: Ipv4::PLAIN,
            traffic_class: 0,
            total_length: 0.into(),
            // RFC 6864 §4.1: a datagram that cannot be fragmented needs no identification.
            identification: 0.into(),
            fragment: Ipv4::DONT_FRAGMENT.into(),
            ttl: TTL,
            protocol,
            checksum: 0.into(),
            source: addresses.local.octets(),
            destination: addresses.remote.octets(),
        };
        let ethernet = Ethernet { destination, source, ethertype: ETHERTYPE_IPV4.into() };
        let mut bytes = [0; IP_END];
        bytes[..Ethernet::LEN].copy_from_slice(ethernet.as_bytes());
        bytes[Ethernet::LEN..].copy_from_slice(ip.as_bytes());
        let both_addresses = checksum::sum_short(&bytes[IP_END - 8..]);
        Self {
            bytes,
            ip_sum: checksum::sum_short(ip.as_bytes()),
            pseudo_header_sum: checksum::fold(u64::from(both_addresses) + u64::from(protocol)),
        }
    }

    pub fn set_destination(&mut self, mac: Mac) {
        self.bytes[..mac.len()].copy_from_slice(&mac);
    }

    #[inline(always)]
    fn write_ip(&self, out: &mut [u8; IP_END], body_len: usize, traffic_class: u8) {
        *out = self.bytes;
        let ip = Ipv4::mut_from_bytes(&mut out[Ethernet::LEN..]).expect("the sizes are equal");
        let total = (Ipv4::LEN + body_len) as u16;
        ip.total_length = total.into();
        ip.traffic_class = traffic_class;
        let sum = u64::from(self.ip_sum) + u64::from(total) + u64::from(traffic_class);
        ip.checksum = (!checksum::fold(sum)).into();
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
        const FIXED: usize = IP_END + Tcp::LEN;

        let mut sum = u64::from(self.pseudo_header_sum);
        let mut end = FIXED;
        if let Some(Timestamps { value, echo }) = header.timestamps {
            let prefix = TimestampOption::PREFIX;
            let option =
                TimestampOption { prefix: prefix.into(), value: value.into(), echo: echo.into() };
            out[FIXED..FIXED + TimestampOption::LEN].copy_from_slice(option.as_bytes());
            sum += u64::from(prefix) + u64::from(value) + u64::from(echo);
            end += TimestampOption::LEN;
        }
        if !options.is_empty() {
            out[end..end + options.len()].copy_from_slice(options);
            sum += u64::from(checksum::sum_short(options));
            end += options.len();
        }
        let data_offset = ((end - IP_END) << 2) as u8;
        if payload_len > 0 {
            sum += u64::from(fill(&mut out[end..end + payload_len]));
            end += payload_len;
        }

        let ports = header.ports.0.rotate_left(16);
        let control = header.control.bits();
        sum += (end - IP_END) as u64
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
        let (ip, rest) = out[..FIXED].split_first_chunk_mut().expect("the IP header comes first");
        self.write_ip(ip, end - IP_END, if header.ecn_capable { Ipv4::ECN_ECT0 } else { 0 });
        rest.copy_from_slice(tcp.as_bytes());
        end
    }
}

/// Writes the reply to the ICMP echo `request`. `None` if it does not fit.
pub(crate) fn echo_reply(
    out: &mut [u8],
    (source, destination): (Mac, Mac),
    addresses: Addresses,
    request: &[u8],
) -> Option<usize> {
    let (ip, message) = out.get_mut(..IP_END + request.len())?.split_first_chunk_mut()?;
    Template::new(source, destination, addresses, PROTOCOL_ICMP).write_ip(ip, request.len(), 0);
    message.copy_from_slice(request);
    message[..4].fill(0);
    let sum = !checksum::sum_short(message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    Some(IP_END + request.len())
}

/// Writes an ARP reply to `target_mac`, or a broadcast request if there is none.
pub(crate) fn arp(
    out: &mut [u8],
    (sender_mac, sender_ip): (Mac, Ipv4Addr),
    (target_mac, target_ip): (Option<Mac>, Ipv4Addr),
) -> usize {
    let ethernet = Ethernet {
        destination: target_mac.unwrap_or(BROADCAST),
        source: sender_mac,
        ethertype: ETHERTYPE_ARP.into(),
    };
    let arp = Arp {
        format: Arp::FORMAT,
        operation: if target_mac.is_some() { Arp::REPLY } else { Arp::REQUEST }.into(),
        sender_mac,
        sender_ip: sender_ip.octets(),
        target_mac: target_mac.unwrap_or_default(),
        target_ip: target_ip.octets(),
    };
    let end = Ethernet::LEN + Arp::LEN;
    out[..Ethernet::LEN].copy_from_slice(ethernet.as_bytes());
    out[Ethernet::LEN..end].copy_from_slice(arp.as_bytes());
    end
}
