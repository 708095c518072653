//! Which of the endpoint's addresses reaches a peer, and through which next hop.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use super::addresses::{AddressRange, is_unicast};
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
    /// The next source to try. Addresses turn fastest, so that load spreads over all of them, and
    /// a pair comes round again as late as possible.
    next_range: usize,
    next_offset: u32,
    next_port: u16,
}

impl Interface {
    pub fn new(station: Station, config: &Config, random: u64) -> Self {
        let ports: &RangeInclusive<u16> = &config.source_ports;
        let next_port = ports.start() + (random % ports.len() as u64) as u16;
        let nowhere = Ipv4Addr::UNSPECIFIED.into();
        let route = Route { remote: nowhere, next_hop: nowhere, sources: Vec::new() };
        Self { station, config: config.clone(), route, next_range: 0, next_offset: 0, next_port }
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

    /// The next address and port to try on the current route.
    #[inline(always)]
    pub fn next_source(&mut self) -> (IpAddr, u16) {
        loop {
            match self.route.sources.get(self.next_range) {
                Some(range) if u64::from(self.next_offset) < range.count() => {
                    self.next_offset += 1;
                    return (range.nth(self.next_offset - 1), self.next_port);
                }
                Some(_) => (self.next_range, self.next_offset) = (self.next_range + 1, 0),
                None => {
                    let ports = &self.config.source_ports;
                    self.next_range = 0;
                    self.next_port = if self.next_port == *ports.end() {
                        *ports.start()
                    } else {
                        self.next_port + 1
                    };
                }
            }
        }
    }
}
