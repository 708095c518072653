//! The addresses that an endpoint owns, and which of them reaches a peer through which next hop.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use ipnet::Ipv4Net;

use crate::ConfigError;
use crate::wire::Mac;

/// One address or a run of them, with their subnet: `198.18.0.2/24` or `198.18.0.2-198.18.0.50/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressRange {
    first: Ipv4Addr,
    last: Ipv4Addr,
    subnet: Ipv4Net,
}

impl AddressRange {
    /// How many addresses there are.
    pub fn count(&self) -> u64 {
        u64::from(self.last.to_bits() - self.first.to_bits()) + 1
    }

    /// Whether `address` is one of them.
    pub fn contains(&self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V4(address) if (self.first..=self.last).contains(&address))
    }

    /// Whether `address` is in their subnet, and so reachable without a gateway.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V4(address) if self.subnet.contains(&address))
    }
}

impl FromStr for AddressRange {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let address = |part: &str| match part.trim().parse() {
            Ok(IpAddr::V4(address)) => Ok(address),
            Ok(IpAddr::V6(_)) => {
                Err(ConfigError::new("IPv6 is not supported; use an IPv4 address"))
            }
            Err(_) => Err(ConfigError::new(format!(
                "'{part}' is not an IP address; write 198.18.0.2/24 or 198.18.0.2-198.18.0.50/24"
            ))),
        };
        let (range, prefix) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (address(first)?, address(last)?);
        let prefix = prefix.ok_or_else(|| {
            ConfigError::new(format!("the prefix length is missing; write {range}/24, for example"))
        })?;
        let subnet = prefix.parse().ok().and_then(|len| Ipv4Net::new(first, len).ok());
        let subnet = subnet
            .ok_or_else(|| {
                ConfigError::new(format!("'{prefix}' is not a prefix length; use 0 to 32"))
            })?
            .trunc();
        if last < first {
            return Err(ConfigError::new(format!("{last} comes before {first}; swap them")));
        }
        if !subnet.contains(&last) {
            return Err(ConfigError::new(format!(
                "{last} is outside {subnet}; use a shorter prefix"
            )));
        }
        for end in [first, last] {
            let reserved =
                subnet.prefix_len() < 31 && [subnet.network(), subnet.broadcast()].contains(&end);
            if reserved || !is_unicast(end) {
                return Err(ConfigError::new(format!(
                    "{end} is not a host address in {subnet}; choose another"
                )));
            }
        }
        Ok(Self { first, last, subnet })
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.first)?;
        if self.last != self.first {
            write!(f, "-{}", self.last)?;
        }
        write!(f, "/{}", self.subnet.prefix_len())
    }
}

fn is_unicast(address: Ipv4Addr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address.is_broadcast())
}

/// Where a new connection starts from, and where its frames go first.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Source {
    pub address: Ipv4Addr,
    pub port: u16,
    pub next_hop: Ipv4Addr,
}

/// The endpoint's identity on its link.
#[derive(Debug)]
pub(crate) struct Interface {
    pub mac: Mac,
    ranges: Vec<AddressRange>,
    gateway: Option<IpAddr>,
    ports: RangeInclusive<u16>,
    /// The next source to try. Addresses turn fastest, so that load spreads over all of them, and
    /// a pair comes round again as late as possible.
    next_range: usize,
    next_offset: u32,
    next_port: u16,
}

impl Interface {
    pub fn new(
        mac: Mac,
        ranges: Vec<AddressRange>,
        gateway: Option<IpAddr>,
        ports: RangeInclusive<u16>,
        random: u64,
    ) -> Self {
        let next_port = ports.start() + (random % ports.len() as u64) as u16;
        Self { mac, ranges, gateway, ports, next_range: 0, next_offset: 0, next_port }
    }

    pub fn owns(&self, address: Ipv4Addr) -> bool {
        self.ranges.iter().any(|range| range.contains(address.into()))
    }

    /// Whether a packet from `address` may be answered (RFC 1122 §3.2.1.3).
    pub fn may_answer(&self, address: Ipv4Addr) -> bool {
        let is_broadcast = |range: &AddressRange| {
            range.subnet.prefix_len() < 31 && range.subnet.broadcast() == address
        };
        is_unicast(address) && !self.ranges.iter().any(is_broadcast)
    }

    /// The next source from which `remote` can be reached, or `None` if there is no route.
    #[inline(always)]
    pub fn next_source(&mut self, remote: Ipv4Addr) -> Option<Source> {
        let on_link = |address: IpAddr| self.ranges.iter().any(|range| range.is_on_link(address));
        let hop = if on_link(remote.into()) {
            remote.into()
        } else {
            self.gateway.filter(|&to| on_link(to))?
        };
        let IpAddr::V4(next_hop) = hop else { return None };
        loop {
            let range = &self.ranges[self.next_range];
            if range.is_on_link(hop) && u64::from(self.next_offset) < range.count() {
                let address = Ipv4Addr::from_bits(range.first.to_bits() + self.next_offset);
                self.next_offset += 1;
                return Some(Source { address, port: self.next_port, next_hop });
            }
            self.next_offset = 0;
            self.next_range += 1;
            if self.next_range == self.ranges.len() {
                self.next_range = 0;
                let wraps = self.next_port == *self.ports.end();
                self.next_port = if wraps { *self.ports.start() } else { self.next_port + 1 };
            }
        }
    }
}
