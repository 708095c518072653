//! Choosing the address and port that a connection is made from.
//!
//! Each peer goes through all of them by itself, so that every four-tuple is used before any is used
//! again. Addresses turn fastest, so that load spreads over all of them. A peer's record has all that
//! its next connection needs, so the cost is the same for any number of peers, addresses and shards.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashTable;

use super::AddressRange;
use super::flow::{Flow, FlowHasher};
use super::own_ports::OwnPorts;
use super::paths::PathId;
use super::rss::Rss;
use crate::cpu::usually;
use crate::wire::Ports;
use crate::wire::envelope::{Addresses, Ends};

/// Beyond this many peers, all start afresh.
const MAX_PEERS: usize = 1 << 20;

/// Source addresses that differ only in their last four bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span {
    first: IpAddr,
    count: u32,
}

#[derive(Debug)]
pub(crate) struct Peer {
    address: SocketAddr,
    /// The flow from the current span, without the end of our address and without our port.
    flow: Flow,
    /// The path for those flows, once the next hop has answered.
    pub path: Option<PathId>,
    /// The ends of the span's first address and of the one after its last, and of the next to use.
    first: u32,
    end: u32,
    next: u32,
    /// Which port is next, and of how many.
    turn: u32,
    turns: u32,
    /// Which of the sets of sources it has, and which span of that.
    set: u32,
    span: u32,
    has_one_span: bool,
    has_own_ports: bool,
    /// What `flow` adds to its entry in the RSS table.
    rss_part: u16,
}

#[derive(Debug)]
struct PortChoice {
    all: RangeInclusive<u16>,
    /// On one of several shards: for IPv4 and for IPv6, from the first peer on.
    own: [Option<OwnPorts>; 2],
}

#[derive(Debug)]
pub(crate) struct Sources {
    ports: PortChoice,
    peers: Vec<Peer>,
    by_address: HashTable<u32>,
    /// Where the peer after the latest is.
    expected: usize,
    /// The spans that can reach a peer. Peers with one route share a set.
    sets: Vec<Vec<Span>>,
    /// How flows are divided, and which shard this is, if there are several.
    place: Option<(Arc<Rss>, usize)>,
    /// Paths that peers have let go of.
    pub unpinned: Vec<PathId>,
    hasher: FlowHasher,
    random: u64,
}

/// The application chooses its peers, so this needs no key.
#[inline(always)]
fn hash(peer: &SocketAddr) -> u64 {
    let address = match peer.ip() {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits() as u64 ^ (address.to_bits() >> 64) as u64,
    };
    super::flow::mix(address.rotate_left(16) ^ u64::from(peer.port()), 0x9e37_79b9_7f4a_7c15)
}

/// The last four bytes of an address, as a number.
fn end_of(address: IpAddr) -> u32 {
    super::addresses::bits(address) as u32
}

fn spans_of(range: AddressRange) -> impl Iterator<Item = Span> {
    let (mut offset, total) = (0, range.count() as u32);
    std::iter::from_fn(move || {
        let first = (offset < total).then(|| range.nth(offset))?;
        let count = (total - offset).min((!end_of(first)).saturating_add(1));
        offset += count;
        Some(Span { first, count })
    })
}

impl Sources {
    pub fn new(ports: RangeInclusive<u16>, hasher: FlowHasher, random: u64) -> Self {
        Self {
            ports: PortChoice { all: ports, own: [None, None] },
            peers: Vec::new(),
            by_address: HashTable::new(),
            expected: 0,
            sets: Vec::new(),
            place: None,
            unpinned: Vec::new(),
            hasher,
            random,
        }
    }

    /// From now on, it gives only the sources that `rss` leads back to `shard`, if it [can](Rss::classes).
    pub fn keep_to(&mut self, rss: Arc<Rss>, shard: usize) {
        debug_assert!(self.peers.is_empty());
        self.place = Some((rss, shard));
    }

    /// Where the record of `address` is, if it has one. Applications mostly take their peers in turn.
    #[inline(always)]
    pub fn find(&mut self, address: &SocketAddr) -> Option<usize> {
        let mut at = self.expected;
        if !usually(self.peers.get(at).is_some_and(|peer| peer.address == *address)) {
            at = self.look_up(address)?;
        }
        self.expected = if at + 1 < self.peers.len() { at + 1 } else { 0 };
        Some(at)
    }

    #[inline(never)]
    fn look_up(&self, address: &SocketAddr) -> Option<usize> {
        let is_it = |&at: &u32| self.peers[at as usize].address == *address;
        self.by_address.find(hash(address), is_it).map(|&at| at as usize)
    }

    /// Makes a record for a peer that `ranges` can reach, of which there is at least one. Returns where it is.
    pub fn add(
        &mut self,
        address: SocketAddr,
        ranges: impl Iterator<Item = AddressRange>,
    ) -> usize {
        if self.peers.len() == MAX_PEERS {
            self.unpinned.extend(self.peers.drain(..).filter_map(|peer| peer.path));
            self.by_address.clear();
        }
        let spans: Vec<Span> = ranges.flat_map(spans_of).collect();
        let set = self.sets.iter().position(|set| *set == spans).unwrap_or(self.sets.len());
        let own_ports = &mut self.ports.own[usize::from(address.is_ipv6())];
        if let (None, Some((rss, shard))) = (&own_ports, &self.place) {
            let address_len = if address.is_ipv6() { 16 } else { 4 };
            *own_ports = OwnPorts::new(rss, *shard, self.ports.all.clone(), address_len);
        }
        let turns = own_ports.as_ref().map_or(self.ports.all.len() as u32, OwnPorts::turns);
        let has_own_ports = own_ports.is_some();
        // Peers start at different addresses, so that a few connections use several. They start at
        // different ports too, since a load balancer may send them all to one backend.
        let at = self.peers.len();
        let mut offset = at as u64 % spans.iter().map(|span| u64::from(span.count)).sum::<u64>();
        let mut span = 0;
        while let Some(rest) = offset.checked_sub(spans[span].count.into()) {
            offset = rest;
            span += 1;
        }
        self.peers.push(Peer {
            address,
            flow: Flow::default(),
            path: None,
            first: 0,
            end: 0,
            next: 0,
            turn: (hash(&address).wrapping_add(self.random) % u64::from(turns)) as u32,
            turns,
            set: set as u32,
            span: span as u32,
            has_one_span: spans.len() == 1,
            has_own_ports,
            rss_part: 0,
        });
        if set == self.sets.len() {
            self.sets.push(spans);
        }
        let Self { peers, by_address, .. } = self;
        by_address
            .insert_unique(hash(&address), at as u32, |&at| hash(&peers[at as usize].address));
        self.enter_span(at);
        self.peers[at].next += offset as u32;
        at
    }

    #[inline(always)]
    pub fn peer(&mut self, at: usize) -> &mut Peer {
        &mut self.peers[at]
    }

    /// Addresses that begin as those of the peer's latest four-tuple do.
    pub fn addresses(&self, at: usize) -> Addresses {
        let peer = &self.peers[at];
        let local = self.sets[peer.set as usize][peer.span as usize].first;
        Addresses { local, remote: peer.address.ip() }
    }

    fn enter_span(&mut self, at: usize) {
        let addresses = self.addresses(at);
        let peer = &mut self.peers[at];
        let bare = addresses.with_ends(Ends(addresses.ends().0 & 0xffff_ffff));
        let flow = self.hasher.flow(bare, Ports::new(0, peer.address.port()));
        if flow.prefixes != peer.flow.prefixes {
            self.unpinned.extend(peer.path.take());
        }
        peer.flow = flow;
        peer.first = end_of(addresses.local);
        peer.next = peer.first;
        peer.end = peer.first.wrapping_add(self.sets[peer.set as usize][peer.span as usize].count);
        if let Some((rss, _)) = &self.place {
            peer.rss_part = bare.as_received(|bytes| rss.entry(bytes, flow.ports)) as u16;
        }
    }

    #[inline(never)]
    fn enter_next_span(&mut self, at: usize) {
        let peer = &mut self.peers[at];
        peer.span += 1;
        if peer.span as usize == self.sets[peer.set as usize].len() {
            peer.span = 0;
            peer.take_next_turn();
        }
        self.enter_span(at);
    }

    /// The next four-tuple to try for the peer, and its path. The port is zero if this turn has none for the shard.
    #[inline(always)]
    pub fn next(&mut self, at: usize) -> (Flow, Option<PathId>) {
        let mut peer = &mut self.peers[at];
        if peer.next == peer.end {
            if peer.has_one_span {
                peer.next = peer.first;
                peer.take_next_turn();
            } else {
                self.enter_next_span(at);
                peer = &mut self.peers[at];
            }
        }
        let local = peer.next;
        peer.next = local.wrapping_add(1);
        (self.ports.flow(peer, local, peer.turn), peer.path)
    }

    /// The four-tuple that is likely to come after `ahead` others.
    pub fn peek(&self, at: usize, ahead: u32) -> Flow {
        let peer = &self.peers[at];
        let count = peer.end.wrapping_sub(peer.first);
        let offset = peer.next.wrapping_sub(peer.first) + ahead;
        self.ports.flow(
            peer,
            peer.first + offset % count,
            (peer.turn + offset / count) % peer.turns,
        )
    }
}

impl PortChoice {
    #[inline(always)]
    fn flow(&self, peer: &Peer, local: u32, turn: u32) -> Flow {
        let Flow { prefixes, ends, ports } = peer.flow;
        let port = if peer.has_own_ports
            && let Some(own) = &self.own[usize::from(peer.flow.is_ipv6())]
        {
            own.port(turn, local, peer.rss_part)
        } else {
            self.all.start().wrapping_add(turn as u16)
        };
        let ends = Ends(ends.0 | u64::from(local.swap_bytes()) << 32);
        Flow { prefixes, ends, ports: Ports(ports.0 | u32::from(port)) }
    }
}

impl Peer {
    #[inline(always)]
    fn take_next_turn(&mut self) {
        self.turn = if self.turn + 1 < self.turns { self.turn + 1 } else { 0 };
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const HASHER: FlowHasher = FlowHasher { keys: [3, 5, 7, 11] };

    #[test]
    fn sources_are_taken_in_order_across_the_end_of_their_last_four_bytes() {
        let range: AddressRange = "2001:db8::ffff:fffe-2001:db8::1:0:1/64".parse().unwrap();
        let peer: SocketAddr = "[2001:db8::9]:80".parse().unwrap();
        let mut sources = Sources::new(7..=7, HASHER, 0);
        let at = sources.add(peer, [range].into_iter());
        for local in range.iter().chain(range.iter()) {
            let (flow, addresses) = (sources.next(at).0, Addresses { local, remote: peer.ip() });
            assert_eq!(flow, HASHER.flow(addresses, Ports::new(7, 80)));
            assert_eq!(sources.addresses(at).with_ends(flow.ends), addresses);
        }
    }

    #[test]
    fn peers_are_found_in_any_order_and_a_peek_shows_what_comes() {
        let range: AddressRange = "198.18.1.1-198.18.1.3/16".parse().unwrap();
        let peer = |port| SocketAddr::from(([198, 18, 0, 1], port));
        let mut sources = Sources::new(7..=9, HASHER, 0);
        assert_eq!(sources.find(&peer(0)), None);
        (0..5).for_each(|port| _ = sources.add(peer(port), [range].into_iter()));
        for port in [0, 1, 2, 3, 4, 0, 0, 3, 2, 4] {
            let at = sources.find(&peer(port)).unwrap();
            let ahead = sources.peek(at, 4);
            assert_eq!([(); 5].map(|()| sources.next(at).0)[4], ahead);
            assert_eq!(ahead.ports.remote(), port);
        }
        assert_eq!(sources.find(&peer(5)), None);
    }

    /// Each of them once, and each from the shard that its replies come to.
    #[test]
    fn the_shards_together_go_through_all_four_tuples() {
        let ends = [
            (["198.18.1.254-198.18.2.1/16", "198.18.9.9/16"], "198.18.0.1:80"),
            (["2001:db8::ffff:fffe-2001:db8::1:0:1/64", "2001:db8::7/64"], "[2001:db8::9]:443"),
        ];
        let standard =
            |len, shards| (Rss::new(&Rss::STANDARD_KEY, Rss::even_table(len, shards)), shards);
        for (rss, shards) in [standard(128, 3), standard(512, 64), (Rss::in_software(16), 16)] {
            let rss = Arc::new(rss);
            for ((ranges, peer), ports) in ends
                .into_iter()
                .flat_map(|end| [1024..=65535, 61000..=61009].map(|ports| (end, ports)))
            {
                let (mut seen, mut turns) = (HashSet::new(), 0);
                for shard in 0..shards {
                    let mut sources = Sources::new(ports.clone(), HASHER, shard as u64);
                    sources.keep_to(rss.clone(), shard);
                    let ranges = ranges.into_iter().map(|range| range.parse().unwrap());
                    let at = sources.add(peer.parse().unwrap(), ranges);
                    for _ in 0..5 * sources.peer(at).turns {
                        let Flow { ends, ports: both, .. } = sources.next(at).0;
                        let addresses = sources.addresses(at).with_ends(ends);
                        turns += 1;
                        if both.local() != 0 {
                            assert_eq!(
                                addresses.as_received(|bytes| rss.owner(bytes, both)),
                                shard
                            );
                            assert!(ports.contains(&both.local()));
                            assert!(seen.insert((addresses.local, both.local())));
                        }
                    }
                }
                assert_eq!(seen.len(), 5 * ports.len());
                assert!(ports.len() < 100 || turns < seen.len() * 21 / 20, "{turns}");
            }
        }
    }
}
