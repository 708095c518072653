//! The addresses that an endpoint owns.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;

use crate::ConfigError;
use crate::cpu::all_usually;
use crate::wire::envelope::Ends;

/// Far more than any test needs, and few enough to count through.
const MAX_ADDRESSES: u128 = 1 << 24;

/// One address or a run of them, with their subnet: `198.18.0.2/24`, `198.18.0.2-198.18.0.50/24`
/// or `2001:db8::2/64`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct AddressRange {
    first: u128,
    last: u128,
    /// The bits that tell the subnet's addresses apart.
    host_mask: u128,
    is_ipv6: bool,
}

#[inline(always)]
pub(super) fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl AddressRange {
    /// How many addresses there are.
    #[inline]
    pub fn count(&self) -> u64 {
        (self.last - self.first) as u64 + 1
    }

    /// The addresses, in order.
    pub fn iter(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let range = *self;
        (0..self.count() as u32).map(move |offset| range.nth(offset))
    }

    /// Those at these offsets, in the same subnet, if there are any.
    pub fn part(&self, offsets: std::ops::Range<u64>) -> Option<Self> {
        let end = offsets.end.min(self.count());
        (offsets.start < end).then(|| Self {
            first: self.first + u128::from(offsets.start),
            last: self.first + u128::from(end - 1),
            ..*self
        })
    }

    #[inline]
    pub(super) fn nth(&self, offset: u32) -> IpAddr {
        self.address(self.first + u128::from(offset))
    }

    fn address(&self, bits: u128) -> IpAddr {
        if self.is_ipv6 {
            Ipv6Addr::from_bits(bits).into()
        } else {
            Ipv4Addr::from_bits(bits as u32).into()
        }
    }

    fn prefix_len(&self) -> u32 {
        (if self.is_ipv6 { 128 } else { 32 }) - self.host_mask.count_ones()
    }

    #[cfg(feature = "dpdk")]
    pub(crate) fn subnet(&self) -> IpNet {
        IpNet::new_assert(self.nth(0), self.prefix_len() as u8).trunc()
    }

    /// Whether `address` is one of them.
    #[inline(always)]
    pub fn contains(&self, address: IpAddr) -> bool {
        address.is_ipv6() == self.is_ipv6 && (self.first..=self.last).contains(&bits(address))
    }

    /// Whether `address` is in their subnet, and so reachable without a gateway.
    #[inline(always)]
    pub(crate) fn is_on_link(&self, address: IpAddr) -> bool {
        address.is_ipv6() == self.is_ipv6 && bits(address) ^ self.first <= self.host_mask
    }

    /// Whether they can send to `gateway`. An IPv6 router is often known by its link-local address.
    pub(crate) fn reaches(&self, gateway: IpAddr) -> bool {
        self.is_on_link(gateway)
            || (self.is_ipv6()
                && matches!(gateway, IpAddr::V6(gateway) if gateway.is_unicast_link_local()))
    }

    /// The addresses at which an answer about it changes: whether one is among them, on their link, or its broadcast.
    pub(super) fn edges(&self) -> [u128; 5] {
        let (subnet, last) = (self.first & !self.host_mask, self.first | self.host_mask);
        [self.first, self.last.wrapping_add(1), subnet, last, last.wrapping_add(1)]
    }

    /// Which version of IP they are of.
    pub fn is_ipv6(&self) -> bool {
        self.is_ipv6
    }

    #[inline(always)]
    pub(super) fn is_broadcast(&self, address: IpAddr) -> bool {
        let (first, host_mask) = (self.first as u32, self.host_mask as u32);
        matches!(address, IpAddr::V4(address) if address.to_bits() == first | host_mask && host_mask > 1 && !self.is_ipv6)
    }
}

/// A run of values of an address's last four bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Run {
    first: u32,
    count: u32,
}

impl Run {
    /// The run that has `address`, and none of the `edges` but as its first.
    pub fn around(address: IpAddr, edges: impl Iterator<Item = u128>) -> Self {
        let address = bits(address);
        // It may lack the last address of all, so that its length fits.
        let (mut first, mut end) = (address & !0xffff_ffff, address | 0xffff_ffff);
        for edge in edges {
            if edge <= address {
                first = first.max(edge);
            } else {
                end = end.min(edge);
            }
        }
        Self { first: first as u32, count: (end - first) as u32 }
    }

    #[inline(always)]
    fn contains(&self, end: u32) -> bool {
        end.swap_bytes().wrapping_sub(self.first) < self.count
    }
}

/// Pairs of addresses that the endpoint treats alike. The default has none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Alike {
    pub(super) local: Run,
    pub(super) remote: Run,
}

impl Alike {
    #[inline(always)]
    pub fn contains(&self, ends: Ends) -> bool {
        all_usually!(
            self.remote.contains(ends.0 as u32),
            self.local.contains((ends.0 >> 32) as u32)
        )
    }
}

impl FromStr for AddressRange {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let refuse = |message: String| Err(ConfigError::new(message));
        let address = |part: &str| {
            let forms = "198.18.0.2/24, 198.18.0.2-198.18.0.50/24 or 2001:db8::2/64";
            part.trim().parse::<IpAddr>().map_err(|_| {
                ConfigError::new(format!("'{part}' is not an IP address; write {forms}"))
            })
        };
        let (range, prefix) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (address(first)?, address(last)?);
        let (usual, longest) = if first.is_ipv6() { (64, 128) } else { (24, 32) };
        let Some(prefix) = prefix else {
            return refuse(format!(
                "the prefix length is missing; write {range}/{usual}, for example"
            ));
        };
        let Some(subnet) = prefix.parse().ok().and_then(|len| IpNet::new(first, len).ok()) else {
            return refuse(format!("'{prefix}' is not a prefix length; use 0 to {longest}"));
        };
        let (subnet, host_mask, is_ipv6) =
            (subnet.trunc(), bits(subnet.hostmask()), first.is_ipv6());
        let parsed = Self { first: bits(first), last: bits(last), host_mask, is_ipv6 };
        if last < first {
            return refuse(format!("{last} comes before {first}; swap them"));
        }
        if !parsed.is_on_link(last) {
            return refuse(format!("{last} is outside {subnet}; use a shorter prefix"));
        }
        if bits(last) - bits(first) >= MAX_ADDRESSES {
            return refuse(format!(
                "a range has at most {MAX_ADDRESSES} addresses; give a shorter one"
            ));
        }
        let is_network = |end| subnet.prefix_len() + 1 < longest && subnet.network() == end;
        match [first, last]
            .into_iter()
            .find(|&end| is_network(end) || parsed.is_broadcast(end) || !is_unicast(end))
        {
            Some(end) => refuse(format!("{end} is not a host address in {subnet}; choose another")),
            None => Ok(parsed),
        }
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address(self.first))?;
        if self.last != self.first {
            write!(f, "-{}", self.address(self.last))?;
        }
        write!(f, "/{}", self.prefix_len())
    }
}

impl fmt::Debug for AddressRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[inline(always)]
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address == Ipv4Addr::BROADCAST)
}
