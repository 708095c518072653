//! The settings of a shard.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use crate::net::is_unicast;
use crate::{AddressRange, TcpConfig};

/// A setting that cannot be used. The message names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

/// The settings of a shard. Start from [`Config::new`] and change what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The endpoint's own addresses.
    pub addresses: Vec<AddressRange>,
    /// The router for peers outside the subnets of `addresses`.
    pub gateway: Option<IpAddr>,
    /// With addresses of both versions of IP, the router for the version that `gateway` is not of.
    pub second_gateway: Option<IpAddr>,
    /// The router's Ethernet address, which is then never asked for. With it, `gateway` may be left out.
    pub gateway_mac: Option<[u8; 6]>,
    /// Replies to clients outside the subnets go to the router. By default they go to the Ethernet
    /// address that each connection's segments come from.
    pub reply_by_route: bool,
    /// More addresses at which connections are accepted, as behind a direct-routing load balancer.
    /// Neighbours that ask for them get no answer, and replies from them go by route if there is one.
    pub virtual_addresses: Vec<IpAddr>,
    /// Announce `addresses` to the neighbours at the start, and again after 2 and 10 seconds, by
    /// gratuitous ARP or neighbour advertisements. Default off.
    pub announce: bool,
    /// The 802.1Q VLAN that all frames are on, from 1 to 4,094.
    pub vlan: Option<u16>,
    /// The largest IP packet that is sent. Default 1,500.
    pub mtu: u16,
    /// The settings that connections start with.
    pub tcp: TcpConfig,
    /// The ports on which connections are accepted, at every address.
    pub listen: Vec<u16>,
    /// The source ports of outgoing connections. Default 1,024 to 65,535.
    pub source_ports: RangeInclusive<u16>,
    /// The most connections at once, in any state. Memory follows use, not this. Default 2²⁴.
    pub max_connections: usize,
    /// The most connections whose SYN is answered and whose handshake is not over. Beyond them,
    /// or beyond half of `max_connections`, SYN cookies are sent. Default 2¹⁸.
    pub max_half_open: usize,
    /// The most resets a second for segments that belong to no connection. Default 100,000.
    pub max_resets: u32,
    /// The most connections in TIME-WAIT. Beyond them, or beyond a quarter of `max_connections`, it
    /// is skipped. Default 2²⁰.
    pub max_time_wait: usize,
    /// The window that each connection offers, in bytes. Default 4 MiB.
    pub receive_window: u32,
    /// The most bytes that one connection holds from [`Conn::send`](crate::Conn::send). Default 1 MiB.
    pub send_buffer: u32,
    /// The most that all connections hold from there. Beyond it, each still has 32 KiB. Default 1 GiB.
    pub send_memory: usize,
    /// The most out-of-order and unread bytes that the shard holds. Default 256 MiB.
    pub reassembly_memory: usize,
}

impl Config {
    /// The default settings, for an endpoint with these addresses.
    pub fn new(addresses: impl IntoIterator<Item = AddressRange>) -> Self {
        Self {
            addresses: addresses.into_iter().collect(),
            gateway: None,
            second_gateway: None,
            gateway_mac: None,
            reply_by_route: false,
            virtual_addresses: Vec::new(),
            announce: false,
            vlan: None,
            mtu: 1500,
            tcp: TcpConfig::default(),
            listen: Vec::new(),
            source_ports: 1024..=u16::MAX,
            max_connections: 1 << 24,
            max_half_open: 1 << 18,
            max_resets: 100_000,
            max_time_wait: 1 << 20,
            receive_window: 4 << 20,
            send_buffer: 1 << 20,
            send_memory: 1 << 30,
            reassembly_memory: 256 << 20,
        }
    }

    /// The neighbour through which `peer` is reached and the addresses that can send to it, or
    /// `None` if there is no route.
    ///
    /// Not part of the stable API.
    #[doc(hidden)]
    pub fn route(&self, peer: IpAddr) -> Option<(IpAddr, impl Iterator<Item = AddressRange>)> {
        let is_on_link = self.addresses.iter().any(|range| range.is_on_link(peer));
        let next_hop = if is_on_link {
            peer
        } else {
            self.routers().find(|router| router.is_ipv6() == peer.is_ipv6())?
        };
        let can_send = move |range: &AddressRange| match (is_on_link, next_hop.is_unspecified()) {
            (true, _) => range.is_on_link(peer),
            (false, true) => range.is_ipv6() == peer.is_ipv6(),
            (false, false) => range.reaches(next_hop),
        };
        self.addresses
            .iter()
            .any(can_send)
            .then(|| (next_hop, self.addresses.iter().copied().filter(can_send)))
    }

    /// The gateways. One that is known only by its Ethernet address is each version's unspecified address.
    pub(crate) fn routers(&self) -> impl Iterator<Item = IpAddr> {
        let unnamed = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let is_unnamed = self.gateway.is_none() && self.gateway_mac.is_some();
        let named = self.gateway.into_iter().chain(self.second_gateway);
        named.chain(unnamed.into_iter().filter(move |_| is_unnamed))
    }

    /// Checks that the settings can be used together.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let within = |name: &str, value: u64, range: RangeInclusive<u64>| {
            let (least, most) = (range.start(), range.end());
            ensure(range.contains(&value), || {
                format!("{name} cannot be {value}; use {least} to {most}")
            })
        };
        ensure(!self.addresses.is_empty(), || "there is no address; give at least one".into())?;
        let versions = [self.gateway, self.second_gateway].map(|own| own.map(|ip| ip.is_ipv6()));
        ensure(versions[1].is_none_or(|second| versions[0] == Some(!second)), || {
            "a second gateway is for the other version of IP; give one for each version".into()
        })?;
        for gateway in self.gateway.into_iter().chain(self.second_gateway) {
            ensure(self.addresses.iter().any(|range| range.reaches(gateway)), || {
                format!(
                    "the gateway {gateway} is outside {}; give one in the subnet",
                    self.addresses[0]
                )
            })?;
        }
        ensure(self.gateway_mac.is_none_or(|mac| mac != [0; 6] && mac != [0xff; 6]), || {
            "the gateway's Ethernet address is all zeros or broadcast; give the router's own".into()
        })?;
        for &address in &self.virtual_addresses {
            ensure(is_unicast(address), || {
                format!("the virtual address {address} is not a host's; choose another")
            })?;
            ensure(!self.addresses.iter().any(|range| range.contains(address)), || {
                format!(
                    "{address} is both a virtual address and an own one; give the server another address of its own"
                )
            })?;
            ensure(
                self.addresses.iter().any(|range| range.is_ipv6() == address.is_ipv6()),
                || {
                    format!(
                        "the virtual address {address} needs an own address of its IP version; add one"
                    )
                },
            )?;
        }
        ensure(!self.source_ports.is_empty() && *self.source_ports.start() > 0, || {
            "the source ports are empty or include 0; use a range within 1 to 65535".into()
        })?;
        let least_mtu = if self.addresses.iter().any(AddressRange::is_ipv6) { 1280 } else { 576 };
        within("the MTU", self.mtu.into(), least_mtu..=9000)?;
        within("the VLAN", self.vlan.unwrap_or(1).into(), 1..=4094)?;
        within("the connection limit", self.max_connections as u64, 1..=1 << 30)?;
        within("the receive window", self.receive_window.into(), 1024..=1 << 29)?;
        within("the send buffer", self.send_buffer.into(), 4096..=1 << 29)
    }
}

fn ensure(holds: bool, message: impl FnOnce() -> String) -> Result<(), ConfigError> {
    if holds { Ok(()) } else { Err(ConfigError::new(message())) }
}
