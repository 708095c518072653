//! Which of the endpoint's addresses reaches a peer, and through which next hop.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::addresses::{AddressRange, is_unicast};
use super::sources::Sources;
use crate::Config;
use crate::wire::build::Station;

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

    pub fn owns(&self, address: IpAddr) -> bool {
        self.config.addresses.iter().any(|range| range.contains(address))
    }

    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.config.addresses.iter().any(|range| range.is_on_link(address))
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
