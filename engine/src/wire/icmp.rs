//! The ICMP (RFC 792), ICMPv6 (RFC 4443) and neighbour discovery (RFC 4861) messages that are spoken.

use std::net::{IpAddr, Ipv6Addr};

use super::build::{Station, icmp};
use super::envelope::{Addresses, split_addresses};
use super::headers::{Ipv4, Ipv6, PROTOCOL_TCP};
use super::{Mac, Ports, Seq};
use crate::DropReason;

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    EchoRequest,
    /// A segment of ours did not fit a link with this MTU.
    TooBig {
        mtu: u32,
        quoted: Quoted,
    },
    /// A segment of ours was not delivered, for another reason.
    Undelivered {
        kind: u8,
        code: u8,
        quoted: Quoted,
    },
    Solicitation {
        target: Ipv6Addr,
        sender_mac: Option<Mac>,
    },
    Advertisement {
        target: Ipv6Addr,
        mac: Option<Mac>,
        solicited: bool,
        overrides: bool,
    },
}

/// The segment that an error is about, named as a reply to it would be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quoted {
    pub addresses: Addresses,
    pub ports: Ports,
    pub seq: Seq,
}

impl Message {
    pub fn parse(bytes: &[u8], is_ipv6: bool, hop_limit: u8) -> Result<Self, DropReason> {
        let (&[kind, code, _, _, a, b, c, d], body) =
            bytes.split_first_chunk().ok_or(DropReason::Truncated)?;
        let too_big = |mtu| Some(Self::TooBig { mtu, quoted: quote(body, is_ipv6)? });
        let message = match (is_ipv6, kind, code) {
            (false, 8, 0) | (true, 128, 0) => Some(Self::EchoRequest),
            (false, 3, 4) => too_big(u32::from_be_bytes([0, 0, c, d])),
            // Destination unreachable, and time exceeded.
            (false, 3 | 11, _) | (true, 1 | 3, _) => {
                quote(body, is_ipv6).map(|quoted| Self::Undelivered { kind, code, quoted })
            }
            // RFC 8201 §4: no IPv6 link is narrower.
            (true, 2, _) => {
                Some(u32::from_be_bytes([a, b, c, d])).filter(|&mtu| mtu >= 1280).and_then(too_big)
            }
            // RFC 4861 §7.1: a hop limit of 255 shows that no router has passed it on.
            (true, SOLICITATION | ADVERTISEMENT, 0) => {
                discovery(kind, a, body).filter(|_| hop_limit == 255)
            }
            _ => return Err(DropReason::Unsupported),
        };
        message.ok_or(DropReason::Malformed)
    }
}

fn quote(quoted: &[u8], is_ipv6: bool) -> Option<Quoted> {
    let (protocol, addresses, header_len) = if is_ipv6 {
        (quoted.get(6)?, quoted.get(8..Ipv6::LEN)?, Ipv6::LEN)
    } else {
        (quoted.get(9)?, quoted.get(12..Ipv4::LEN)?, usize::from(quoted[0] & 0x0f) * 4)
    };
    let (local, remote) = split_addresses(addresses);
    let start = u64::from_be_bytes(*quoted.get(header_len..)?.first_chunk()?);
    let (ports, seq) = (Ports(((start >> 32) as u32).rotate_left(16)), Seq(start as u32));
    (*protocol == PROTOCOL_TCP).then_some(Quoted {
        addresses: Addresses { local, remote },
        ports,
        seq,
    })
}

fn discovery(kind: u8, flags: u8, body: &[u8]) -> Option<Message> {
    let (&target, mut options) = body.split_first_chunk::<16>()?;
    let (wanted, mut mac) =
        (if kind == SOLICITATION { SOURCE_MAC_OPTION } else { TARGET_MAC_OPTION }, None);
    while let [option, eights, rest @ ..] = options {
        if (*option, *eights) == (wanted, 1) {
            mac = rest.first_chunk().copied();
        }
        options = options.get(8 * usize::from(*eights)..).filter(|_| *eights > 0)?;
    }
    let target = Some(Ipv6Addr::from(target)).filter(|target| !target.is_multicast())?;
    Some(if kind == SOLICITATION {
        Message::Solicitation { target, sender_mac: mac }
    } else {
        Message::Advertisement {
            target,
            mac,
            solicited: flags & SOLICITED != 0,
            overrides: flags & OVERRIDE != 0,
        }
    })
}

/// Writes the reply to the echo `request`. `None` if it does not fit.
pub(crate) fn echo_reply(
    out: &mut [u8],
    own: Station,
    peer_mac: Mac,
    addresses: Addresses,
    request: &[u8],
) -> Option<usize> {
    let kind = if addresses.local.is_ipv6() { 129 } else { 0 };
    icmp(out, (own, peer_mac), addresses, kind, &request[4..])
}

/// RFC 2464 §7.
fn multicast_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    [0x33, 0x33, a, b, c, d]
}

/// RFC 4861 §7.2.2: asks for `target`, at its solicited-node address.
pub(crate) fn solicitation(
    out: &mut [u8],
    own: Station,
    asker: IpAddr,
    target: Ipv6Addr,
) -> Option<usize> {
    let group = Ipv6Addr::from_bits(0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff);
    let body = [&[0; 4][..], &target.octets(), &[SOURCE_MAC_OPTION, 1], &own.mac].concat();
    let addresses = Addresses { local: asker, remote: group.into() };
    icmp(out, (own, multicast_mac(group)), addresses, SOLICITATION, &body)
}

/// RFC 4861 §7.2.4 and §7.2.6: answers `asker`, or without one tells everybody.
pub(crate) fn advertisement(
    out: &mut [u8],
    own: Station,
    target: Ipv6Addr,
    asker: Option<(Mac, IpAddr)>,
) -> Option<usize> {
    let (mac, remote, flags) = match asker {
        Some((mac, asker)) => (mac, asker, SOLICITED | OVERRIDE),
        None => (multicast_mac(ALL_NODES), ALL_NODES.into(), OVERRIDE),
    };
    let body =
        [&[flags, 0, 0, 0][..], &target.octets(), &[TARGET_MAC_OPTION, 1], &own.mac].concat();
    icmp(out, (own, mac), Addresses { local: target.into(), remote }, ADVERTISEMENT, &body)
}
