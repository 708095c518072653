//! Which frames of a shared interface are ours.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use crate::Config;

const TCP: u32 = 6;
const ICMP: u32 = 1;
const ICMPV6: u32 = 58;
const SOLICITATION: u32 = 135;

/// The big-endian number of `len` bytes at `offset`, under `mask`, is in `range`.
#[derive(Clone, Debug)]
pub struct Test {
    pub offset: u16,
    pub len: u16,
    pub mask: u32,
    pub range: RangeInclusive<u32>,
}

/// A frame that passes all of these is ours.
pub type Rule = Vec<Test>;

fn within(offset: u16, len: u16, range: RangeInclusive<u32>) -> Test {
    Test { offset, len, mask: u32::MAX, range }
}

fn is(offset: u16, len: u16, value: u32) -> Test {
    within(offset, len, value..=value)
}

/// Consecutive addresses that differ only in their last four bytes.
struct Run {
    /// The words before those.
    high: Vec<u32>,
    low: RangeInclusive<u32>,
}

impl Run {
    /// `addresses` are of one version of IP.
    fn all_of(addresses: impl Iterator<Item = IpAddr>) -> Vec<Self> {
        let mut runs = Vec::<Self>::new();
        for address in addresses {
            let (bits, words) = match address {
                IpAddr::V4(address) => (address.to_bits().into(), 1),
                IpAddr::V6(address) => (address.to_bits(), 4),
            };
            let (high, low) =
                ((1..words).rev().map(|word| (bits >> (32 * word)) as u32), bits as u32);
            match runs.last_mut() {
                Some(run)
                    if run.low.end().checked_add(1) == Some(low)
                        && high.clone().eq(run.high.iter().copied()) =>
                {
                    run.low = *run.low.start()..=low;
                }
                _ => runs.push(Self { high: high.collect(), low: low..=low }),
            }
        }
        runs
    }

    fn is_ipv6(&self) -> bool {
        !self.high.is_empty()
    }

    /// The tests for one of them at `offset`, after `others`.
    fn at(&self, offset: u16, others: &[Test]) -> Rule {
        let words = self.high.iter().map(|&word| word..=word).chain([self.low.clone()]);
        let own = (offset..).step_by(4).zip(words).map(|(offset, word)| within(offset, 4, word));
        others.iter().cloned().chain(own).collect()
    }

    /// The tests for an IP packet to one of them. Offsets count from the EtherType.
    fn as_destination(&self) -> Rule {
        if self.is_ipv6() {
            self.at(26, &[is(0, 2, 0x86dd)])
        } else {
            self.at(18, &[is(0, 2, 0x0800)])
        }
    }

    /// For ARP or a neighbour solicitation about one of them.
    fn as_target(&self) -> Rule {
        if self.is_ipv6() {
            self.at(50, &[is(0, 2, 0x86dd), is(8, 1, ICMPV6), is(42, 1, SOLICITATION)])
        } else {
            self.at(26, &[is(0, 2, 0x0806)])
        }
    }

    /// For TCP to these ports at one of them, and for ICMP errors about TCP from there.
    fn with_ports(&self, ports: &RangeInclusive<u16>) -> [Rule; 2] {
        let port = |offset| within(offset, 2, (*ports.start()).into()..=(*ports.end()).into());
        let kinds = if self.is_ipv6() {
            [
                vec![is(8, 1, TCP), port(44)],
                vec![is(8, 1, ICMPV6), within(42, 1, 1..=4), is(56, 1, TCP), port(90)],
            ]
        } else {
            // Options would move the ports, and a fragment has none.
            let plain = [is(2, 1, 0x45), Test { mask: 0x3fff, ..is(8, 2, 0) }];
            // Of the types from 3 to 12, those that quote no packet will not have such contents.
            let error =
                [is(11, 1, ICMP), within(22, 1, 3..=12), is(30, 1, 0x45), is(39, 1, TCP), port(50)];
            [[&plain[..], &[is(11, 1, TCP), port(24)]].concat(), [&plain[..], &error].concat()]
        };
        kinds.map(|kind| [self.as_destination(), kind].concat())
    }
}

/// The ports of `config`, in as few ranges as can be.
pub fn ports_of(config: &Config) -> Vec<RangeInclusive<u16>> {
    let mut all: Vec<u16> =
        config.source_ports.clone().chain(config.listen.iter().copied()).collect();
    all.sort_unstable();
    all.chunk_by(|low, high| high - low <= 1).map(|run| run[0]..=run[run.len() - 1]).collect()
}

/// All that is for our addresses. At those that are `shared` with the kernel, which come in order,
/// only what is for our ports.
pub fn rules(config: &Config, shared: &[IpAddr]) -> Vec<Rule> {
    let is_own = |address: &IpAddr| shared.binary_search(address).is_err();
    let own = Run::all_of(config.addresses.iter().flat_map(|range| range.iter()).filter(is_own));
    let virtual_ones = Run::all_of(config.virtual_addresses.iter().copied().filter(is_own));
    let mut rules: Vec<Rule> = own.iter().chain(&virtual_ones).map(Run::as_destination).collect();
    for run in Run::all_of(shared.iter().copied()) {
        rules.extend(ports_of(config).iter().flat_map(|ports| run.with_ports(ports)));
    }
    rules.extend(own.iter().map(Run::as_target));

    // A tag that has only a priority is as good as none.
    let tag =
        vec![is(12, 2, 0x8100), Test { mask: 0xfff, ..is(14, 2, config.vlan.unwrap_or(0).into()) }];
    let links = config.vlan.is_none().then_some((12, Vec::new())).into_iter().chain([(16, tag)]);
    let on_link = |(start, link): (u16, Rule)| {
        rules.iter().map(move |rule| {
            let moved =
                rule.iter().map(|test| Test { offset: start + test.offset, ..test.clone() });
            link.iter().cloned().chain(moved).collect()
        })
    };
    links.flat_map(on_link).collect()
}
