//! What became of a core's requests and connections at each target.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use super::location::Location;
use crate::stats::Share;

#[derive(Debug, Default)]
pub struct Shares {
    /// The first target's share is what the others leave of the whole, so a run with one pays nothing.
    first: Option<SocketAddr>,
    /// By [`key`], for a search.
    others: Vec<(Key, SocketAddr, Share)>,
}

/// It compares faster than a `SocketAddr`.
type Key = (u128, u16);

#[inline]
fn key(target: SocketAddr) -> Key {
    let address = match target.ip() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    (address.to_bits(), target.port())
}

impl Shares {
    pub fn new(targets: &[SocketAddr]) -> Self {
        let first = targets.first().copied();
        let others = targets.iter().filter(|&&target| Some(target) != first);
        let mut others: Vec<_> =
            others.map(|&target| (key(target), target, Share::default())).collect();
        others.sort_unstable_by_key(|other| other.0);
        // A target that has a larger share is listed more often.
        others.dedup_by_key(|other| other.0);
        Self { first, others }
    }

    #[inline(always)]
    pub fn are_several(&self) -> bool {
        !self.others.is_empty()
    }

    /// Adds one to a count of the connection's target.
    #[inline]
    pub fn count(&mut self, conn: &impl Location, which: impl FnOnce(&mut Share) -> &mut u64) {
        if self.are_several()
            && let Ok(at) = self.others.binary_search_by_key(&key(conn.target()), |other| other.0)
        {
            *which(&mut self.others[at].2) += 1;
        }
    }

    /// Each target's share of `whole`.
    pub fn divide(&self, mut whole: Share) -> BTreeMap<SocketAddr, Share> {
        self.others.iter().for_each(|other| whole.subtract(other.2));
        let others = self.others.iter().map(|&(_, target, share)| (target, share));
        others.chain(self.first.map(|first| (first, whole))).collect()
    }
}
