//! What a middlebox does, and the part of that which needs no state.

use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::Instant;
use crate::sim::Direction;
use crate::sim::packet::Seg;

/// What a [`Middlebox`](super::Middlebox) does. By default it only routes.
#[derive(Clone, Debug, Default)]
pub struct Meddling {
    /// Takes the offer of SACK out of SYNs that go this way.
    pub strips_sack_permitted: Option<Direction>,
    /// Takes the blocks out of ACKs that go this way.
    pub strips_sack_blocks: Option<Direction>,
    /// Takes the timestamps out of segments that go this way.
    pub strips_timestamps: Option<Direction>,
    /// Leaves them in SYNs all the same.
    pub spares_syn_timestamps: bool,
    /// Adds to the timestamp values that go this way, and does not put the echoes right.
    pub shifts_timestamps: Option<Direction>,
    /// Takes window scaling out of the client's SYN.
    pub strips_scaling: bool,
    /// Lowers the MSS of SYNs to this.
    pub clamps_mss: Option<u16>,
    /// Clears the IP header's ECN field.
    pub clears_ecn: bool,
    /// Gives each connection another source port.
    pub rewrites_ports: bool,
    /// Adds a random number to each direction's sequence numbers.
    pub rewrites_sequence: bool,
    /// Where it changes sequence numbers, it leaves those in SACK blocks as they were.
    pub forgets_sack_blocks: bool,
    /// Answers the client's SYN itself, and only then connects to the server.
    pub proxies_handshake: bool,
    /// Moves to another Ethernet address then, and takes no frames at the old one.
    pub fails_over_at: Option<Instant>,
    /// Sends a gratuitous ARP when it does.
    pub announces: bool,
    /// Rejects this many connections by ICMP before it lets any through.
    pub rejects: usize,
}

impl Meddling {
    /// Any mixture. The same seed gives the same one.
    pub fn random(seed: u64) -> Self {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let mut way =
            || *[None, None, None, Some(Direction::Up), Some(Direction::Down)].choose(random)?;
        let ways = [way(), way(), way(), way()];
        let failover = Instant::ZERO + Duration::from_millis(random.random_range(0..400));
        Self {
            strips_sack_permitted: ways[0].filter(|_| random.random()),
            strips_sack_blocks: ways[1],
            strips_timestamps: ways[2],
            spares_syn_timestamps: random.random(),
            shifts_timestamps: ways[3],
            strips_scaling: random.random_bool(0.2),
            clamps_mss: random.random_bool(0.2).then_some(536),
            clears_ecn: random.random_bool(0.2),
            rewrites_ports: random.random(),
            rewrites_sequence: random.random(),
            forgets_sack_blocks: random.random(),
            proxies_handshake: random.random_bool(0.3),
            fails_over_at: random.random_bool(0.4).then_some(failover),
            announces: random.random(),
            rejects: random.random_bool(0.2).into(),
        }
    }

    pub(super) fn mangle(&self, direction: Direction, seg: &mut Seg) {
        let way = Some(direction);
        seg.sack_permitted &= self.strips_sack_permitted != way;
        if self.strips_sack_blocks == way {
            seg.sack.clear();
        }
        if self.strips_timestamps == way && !(self.spares_syn_timestamps && seg.has('S')) {
            seg.timestamps = None;
        }
        if let Some((value, _)) = seg.timestamps.as_mut().filter(|_| self.shifts_timestamps == way)
        {
            *value = value.wrapping_add(0x5000_0000);
        }
        seg.mss = seg.mss.map(|mss| mss.min(self.clamps_mss.unwrap_or(mss)));
        if self.clears_ecn {
            seg.ecn = 0;
        }
    }
}
