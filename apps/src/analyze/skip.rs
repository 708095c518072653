//! Why a frame is not used: its name in the summary, and what to do about it.

use std::collections::BTreeMap;

use super::tunnel::MAX_DEPTH;
use crate::report::Counts;
use crate::support::units::grouped;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    UnknownLink(i32),
    EtherType(u16),
    IpProtocol(u8),
    /// Something else that has no TCP in it.
    Other(&'static str),
    Encrypted(&'static str),
    /// A wrapping that may have TCP in it.
    Unopened(&'static str),
    TooDeep,
    /// A part of a packet, which counts by another of its parts.
    Fragment,
    /// A part of a TCP segment whose first or last part is missing.
    LoneFragment,
    /// The snap length ends before the TCP header does.
    Cut,
    Malformed,
    /// The same packet, seen again.
    Copy,
}

fn ether_type_name(number: u16) -> Option<&'static str> {
    Some(match number {
        0x0806 | 0x8035 => "ARP",
        0x8809 => "LACP",
        0x8863 => "PPPoE discovery",
        0x888e => "EAPOL",
        0x88cc => "LLDP",
        0x88f7 => "PTP",
        0x9000 => "Ethernet loopback",
        _ => return None,
    })
}

impl Skip {
    /// Its key in `skipped`.
    fn key(self) -> &'static str {
        match self {
            Self::UnknownLink(_) => "unknown_link",
            Self::EtherType(_)
            | Self::IpProtocol(_)
            | Self::Other(_)
            | Self::Encrypted(_)
            | Self::Unopened(_)
            | Self::TooDeep => "not_tcp",
            Self::Fragment | Self::LoneFragment => "fragment",
            Self::Cut => "header_cut",
            Self::Malformed => "malformed",
            Self::Copy => "copy",
        }
    }

    fn name(self) -> String {
        match self {
            Self::UnknownLink(number) => format!("link type {number}"),
            Self::EtherType(number) => ether_type_name(number)
                .map_or_else(|| format!("EtherType {number:#06x}"), Into::into),
            Self::IpProtocol(58) => "ICMPv6".into(),
            Self::IpProtocol(89) => "OSPF".into(),
            Self::IpProtocol(number) => etherparse::IpNumber(number)
                .keyword_str()
                .map_or_else(|| format!("IP protocol {number}"), Into::into),
            Self::Other(name) | Self::Encrypted(name) | Self::Unopened(name) => name.into(),
            Self::TooDeep => "nested too deeply".into(),
            Self::Fragment | Self::LoneFragment => "IP fragments".into(),
            Self::Cut => "cut short".into(),
            Self::Malformed => "malformed".into(),
            Self::Copy => "copies".into(),
        }
    }

    /// For what may hide TCP.
    fn advice(self, has_tunnels: bool) -> Option<String> {
        Some(match self {
            Self::UnknownLink(number) => {
                format!("have link type {number}; capture on Ethernet, raw IP or Linux's -i any")
            }
            Self::Encrypted(name @ "protected 802.11") => {
                format!("are {name}; decrypt them with airdecap-ng, or capture on a station")
            }
            Self::Encrypted(name) => {
                format!("are {name}, which is encrypted; capture on the interface inside it")
            }
            Self::Unopened(name) => format!("are {name}, which maar does not open; capture inside it"),
            Self::TooDeep => format!("are in more than {MAX_DEPTH} tunnels, or have too many headers; capture further in"),
            Self::LoneFragment => "are IP fragments that lack their first or last part; a filter on ports drops later parts, so filter by host".into(),
            Self::Cut => format!("end before their TCP header does; capture with -s {}", snap_length(has_tunnels)),
            Self::Malformed => "have headers whose lengths do not fit".into(),
            Self::EtherType(_) | Self::IpProtocol(_) | Self::Other(_) | Self::Fragment | Self::Copy => return None,
        })
    }
}

/// One that holds every header.
pub fn snap_length(has_tunnels: bool) -> u32 {
    if has_tunnels { 512 } else { 128 }
}

#[derive(Debug, Default)]
pub struct Skipped(BTreeMap<Skip, u64>);

impl Skipped {
    pub fn add(&mut self, reason: Skip) {
        *self.0.entry(reason).or_default() += 1;
    }

    pub fn has(&self, reason: Skip) -> bool {
        self.0.contains_key(&reason)
    }

    /// So many of the fragments have turned out to be lone ones.
    pub fn lose_fragments(&mut self, count: u64) {
        if count > 0 {
            self.0.entry(Skip::Fragment).and_modify(|all| *all -= count);
            self.0.insert(Skip::LoneFragment, count);
        }
    }

    fn by(&self, name: impl Fn(Skip) -> String) -> Counts {
        let mut counts = Counts::new();
        for (&reason, count) in &self.0 {
            *counts.entry(name(reason)).or_default() += count;
        }
        counts
    }

    pub fn by_reason(&self) -> Counts {
        self.by(|reason| reason.key().into())
    }

    pub fn by_kind(&self) -> Counts {
        self.by(Skip::name)
    }

    pub fn warnings(&self, has_tunnels: bool) -> impl Iterator<Item = String> {
        self.0.iter().filter_map(move |(reason, &count)| {
            Some(format!(
                "{} packets are skipped because they {}",
                grouped(count),
                reason.advice(has_tunnels)?
            ))
        })
    }
}
