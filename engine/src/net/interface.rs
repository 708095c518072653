//! Which of the endpoint's addresses reaches a peer, and through which next hop.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::addresses::{AddressRange, is_unicast};
use super::sources::Sources;
use crate::Config;
use crate::wire::build::Station;
use crate::wire::envelope::Addresses;

/// The way to one peer.
#[derive(Debug)]
struct Route {
    remote: IpAddr,
    next_hop: IpAddr,
    sources: Vec<AddressRange>,
}

/// The endpoint's identity on its link.
#[derive(Debug)]
pub(crate) struct Interface {
    pub station: Station,
    config: Config,
    /// The route that was last asked for.
    route: Route,
    sources: Sources,
}

impl Interface {
    pub fn new(station: Station, config: &Config, random: u64) -> Self {
        let sources = Sources::new(config.source_ports.clone(), random);
        let nowhere = Ipv4Addr::UNSPECIFIED.into();
        let route = Route { remote: nowhere, next_hop: nowhere, sources: Vec::new() };
        Self { station, config: config.clone(), route, sources }
    }

    /// Whether packets for `address` are taken.
    pub fn serves(&self, address: IpAddr) -> bool {
        self.owns(address) || self.config.virtual_addresses.contains(&address)
    }

    /// Whether neighbours that ask for `address` are answered.
    pub fn owns(&self, address: IpAddr) -> bool {
        self.config.addresses.iter().any(|range| range.contains(address))
    }

    /// The own address at this position among all ranges.
    pub fn nth_address(&self, mut position: u64) -> Option<IpAddr> {
        for range in &self.config.addresses {
            match position.checked_sub(range.count()) {
                Some(rest) => position = rest,
                None => return Some(range.nth(position as u32)),
            }
        }
        None
    }

    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.config.addresses.iter().any(|range| range.is_on_link(address))
    }

    /// The neighbour that the route to `remote` leads through.
    pub fn next_hop(&self, remote: IpAddr) -> Option<IpAddr> {
        self.config.route(remote).map(|(next_hop, _)| next_hop)
    }

    /// The neighbour that replies to a client go through, unless they go back where its packets came from.
    #[inline]
    pub fn reply_route(&self, Addresses { local, remote }: Addresses) -> Option<IpAddr> {
        // A direct-routing balancer takes no replies, so even a client on the link is asked for.
        let is_routed = self.config.virtual_addresses.contains(&local)
            || (self.config.reply_by_route && !self.is_on_link(remote));
        let is_link_local = matches!(remote, IpAddr::V6(remote) if remote.is_unicast_link_local());
        self.next_hop(Some(remote).filter(|_| is_routed && !is_link_local)?)
    }

    /// The address from which `neighbour` is asked for. It is never a virtual one, which the
    /// neighbour would then take to be ours.
    pub fn asker_for(&self, neighbour: IpAddr) -> Option<IpAddr> {
        self.config
            .addresses
            .iter()
            .find(|range| range.reaches(neighbour))
            .map(|range| range.nth(0))
    }

    /// Whether a packet from `address` may be answered (RFC 1122 §3.2.1.3).
    pub fn may_answer(&self, address: IpAddr) -> bool {
        is_unicast(address)
            && !self.config.addresses.iter().any(|range| range.is_broadcast(address))
    }

    /// Has [`next_source`](Self::next_source) serve `remote`, and returns the next hop to it.
    #[inline(always)]
    pub fn route_to(&mut self, remote: IpAddr) -> Option<IpAddr> {
        if self.route.remote != remote {
            let (next_hop, sources) = self.config.route(remote)?;
            (self.route.remote, self.route.next_hop) = (remote, next_hop);
            self.route.sources.clear();
            self.route.sources.extend(sources);
        }
        (!self.route.sources.is_empty()).then_some(self.route.next_hop)
    }

    /// The next address and port to try for `peer`, which the current route leads to.
    #[inline(always)]
    pub fn next_source(&mut self, peer: SocketAddr) -> (IpAddr, u16) {
        self.sources.next(peer, &self.route.sources)
    }
}
