//! Which of the endpoint's addresses reaches a peer, and through which next hop.

use std::net::{IpAddr, SocketAddr};

use super::addresses::{Ipv4Range, is_unicast};
use super::flow::{Flow, FlowHasher};
use super::sources::Sources;
use crate::cpu::rarely;
use crate::wire::Mac;
use crate::wire::build::Station;
use crate::wire::envelope::{Addresses, Ends};
use crate::{AddressRange, Config, DropReason};

/// The endpoint's identity on its link.
#[derive(Debug)]
pub(crate) struct Interface {
    pub station: Station,
    config: Config,
    /// The IPv4 ranges among the addresses, unless some replies go by route.
    ipv4: Vec<Ipv4Range>,
    /// The one that `sources` is turned to.
    peer: Option<SocketAddr>,
    sources: Sources,
}

#[inline(always)]
fn may_route(config: &Config) -> bool {
    config.reply_by_route || !config.virtual_addresses.is_empty()
}

impl Interface {
    pub fn new(station: Station, config: &Config, random: u64) -> Self {
        let sources = Sources::new(config.source_ports.clone(), random);
        let ranges = config.addresses.iter().filter_map(AddressRange::in_ipv4);
        let ipv4 = if may_route(config) { Vec::new() } else { ranges.collect() };
        Self { station, config: config.clone(), ipv4, peer: None, sources }
    }

    /// Whether a packet that is sent `to` this Ethernet address is for the endpoint, from someone who can be answered.
    #[inline(always)]
    pub fn check(&self, to: Mac, addresses: Addresses) -> Result<(), DropReason> {
        if to != self.station.mac || !self.serves(addresses.local) {
            Err(DropReason::NotForUs)
        } else if !self.may_answer(addresses.remote) {
            Err(DropReason::Malformed)
        } else {
            Ok(())
        }
    }

    /// Whether the sender [is on the link](Self::is_on_link), if these IPv4 addresses pass
    /// [`check`](Self::check) and have no [`reply_route`](Self::reply_route). It may say `None` even then.
    #[inline(always)]
    pub fn takes_ipv4(&self, ends: Ends) -> Option<bool> {
        let (remote, local) = ((ends.0 as u32).swap_bytes(), ((ends.0 >> 32) as u32).swap_bytes());
        let (mut is_ours, mut is_near) = (false, false);
        for range in &self.ipv4 {
            if rarely(remote == range.broadcast()) {
                return None;
            }
            is_ours |= range.contains(local);
            is_near |= range.is_on_link(remote);
        }
        // Multicast and all above it are left to the full check.
        (is_ours && (1..0xe000_0000).contains(&remote)).then_some(is_near)
    }

    /// Whether packets for `address` are taken.
    #[inline(always)]
    pub fn serves(&self, address: IpAddr) -> bool {
        self.owns(address) || self.config.virtual_addresses.contains(&address)
    }

    /// Whether neighbours that ask for `address` are answered.
    #[inline(always)]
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

    #[inline(always)]
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.config.addresses.iter().any(|range| range.is_on_link(address))
    }

    /// The neighbour that the route to `remote` leads through.
    pub fn next_hop(&self, remote: IpAddr) -> Option<IpAddr> {
        self.config.route(remote).map(|(next_hop, _)| next_hop)
    }

    /// The neighbour that replies to a client go through, unless they go back where its packets came from.
    #[inline(always)]
    pub fn reply_route(&self, addresses: Addresses) -> Option<IpAddr> {
        if may_route(&self.config) { self.chosen_reply_route(addresses) } else { None }
    }

    #[inline(never)]
    fn chosen_reply_route(&self, Addresses { local, remote }: Addresses) -> Option<IpAddr> {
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
    #[inline(always)]
    fn may_answer(&self, address: IpAddr) -> bool {
        is_unicast(address)
            && !self.config.addresses.iter().any(|range| range.is_broadcast(address))
    }

    /// Whether `peer` is the one that [`next_source`](Self::next_source) serves.
    #[inline(always)]
    pub fn is_turned_to(&self, peer: &SocketAddr) -> bool {
        self.peer.as_ref() == Some(peer)
    }

    /// Makes it so, and returns the next hop to it.
    pub fn turn_to(&mut self, peer: SocketAddr, hasher: &FlowHasher) -> Option<IpAddr> {
        self.peer = None;
        let (next_hop, ranges) = self.config.route(peer.ip())?;
        self.peer = Some(self.sources.turn_to(peer, ranges, hasher).then_some(peer)?);
        Some(next_hop)
    }

    /// The next four-tuple to try for that peer.
    #[inline(always)]
    pub fn next_source(&mut self) -> Flow {
        self.sources.next()
    }

    /// Addresses that begin as those of the latest four-tuple do.
    pub fn latest_addresses(&self) -> Addresses {
        self.sources.latest_addresses()
    }
}
