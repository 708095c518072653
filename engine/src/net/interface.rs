//! Which of the endpoint's addresses reaches a peer, and through which next hop.

use std::net::IpAddr;

use super::addresses::{Alike, Run, bits, is_unicast};
use crate::wire::Mac;
use crate::wire::build::Station;
use crate::wire::envelope::Addresses;
use crate::{AddressRange, Config, DropReason};

/// The endpoint's identity on its link.
#[derive(Debug)]
pub(crate) struct Interface {
    pub station: Station,
    config: Config,
}

impl Interface {
    pub fn new(station: Station, config: &Config) -> Self {
        Self { station, config: config.clone() }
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

    /// The pairs around `addresses` for which [`check`](Self::check), [`is_on_link`](Self::is_on_link) and
    /// whether there is a [`reply_route`](Self::reply_route) are the same.
    pub fn alike(&self, addresses: Addresses) -> Alike {
        // Where unicast begins and ends in IPv4. In IPv6, only the first lies within four bytes.
        const UNICAST: [u128; 4] = [1, 0xe000_0000, 0xf000_0000, 0xffff_ffff];
        let Config { addresses: ranges, virtual_addresses, .. } = &self.config;
        let edges = || {
            let single = |&address| [bits(address), bits(address).wrapping_add(1)];
            let virtuals = virtual_addresses.iter().flat_map(single);
            ranges.iter().flat_map(AddressRange::edges).chain(virtuals).chain(UNICAST)
        };
        Alike {
            local: Run::around(addresses.local, edges()),
            remote: Run::around(addresses.remote, edges()),
        }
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

    /// See [`Config::route`].
    pub fn route(&self, peer: IpAddr) -> Option<(IpAddr, impl Iterator<Item = AddressRange>)> {
        self.config.route(peer)
    }

    /// The neighbour that the route to `remote` leads through.
    pub fn next_hop(&self, remote: IpAddr) -> Option<IpAddr> {
        self.config.route(remote).map(|(next_hop, _)| next_hop)
    }

    /// The neighbour that replies to a client go through, unless they go back where its packets came from.
    #[inline(always)]
    pub fn reply_route(&self, addresses: Addresses) -> Option<IpAddr> {
        let may_route = self.config.reply_by_route || !self.config.virtual_addresses.is_empty();
        if may_route { self.chosen_reply_route(addresses) } else { None }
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
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::wire::envelope::Ends;

    #[test]
    fn pairs_that_are_alike_get_the_same_answers() {
        let ranges = ["10.0.0.5-10.0.0.9/24", "10.0.1.128/31"].map(|text| text.parse().unwrap());
        let mut config = Config::new(ranges);
        config.virtual_addresses = vec![[10, 0, 0, 11].into()];
        config.gateway = Some([10, 0, 0, 1].into());
        config.reply_by_route = true;
        let interface = Interface::new(Station { mac: [2; 6], vlan: 0 }, &config);
        let near = |edge: u32| (-2..=2).map(move |step| edge.wrapping_add_signed(step));
        let hosts = [0, 5, 9, 11, 255, 384].map(|host| 0x0a00_0000 + host);
        let edges = hosts.into_iter().chain([0, 0x7f00_0000, 0xe000_0000, 0xf000_0000]);
        let all: Vec<Ipv4Addr> = edges.flat_map(near).map(Ipv4Addr::from_bits).collect();
        let pairs = all.iter().flat_map(|&local| all.iter().map(move |&remote| (local, remote)));
        let pairs: Vec<_> = pairs
            .map(|(local, remote)| {
                let ends = u64::from_le_bytes(
                    *[remote.octets(), local.octets()].as_flattened().first_chunk().unwrap(),
                );
                let addresses = Addresses { local: local.into(), remote: remote.into() };
                let answers = (
                    interface.check(interface.station.mac, addresses),
                    interface.is_on_link(addresses.remote),
                    interface.reply_route(addresses).is_some(),
                );
                (addresses, Ends(ends), answers)
            })
            .collect();
        let mut alike_pairs = 0;
        for (addresses, _, answers) in &pairs {
            let alike = interface.alike(*addresses);
            for (other, _, other_answers) in pairs.iter().filter(|pair| alike.contains(pair.1)) {
                assert_eq!(answers, other_answers, "{addresses:?} and {other:?}");
                alike_pairs += 1;
            }
        }
        assert!(alike_pairs > 10 * pairs.len(), "{alike_pairs}");
    }
}
