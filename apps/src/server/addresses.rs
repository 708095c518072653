//! The connections and requests at each of the server's addresses, which show how a load balancer spreads them.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::stats::Share;

/// Clients choose among the addresses and ports, of which there may be many millions.
const MAX_COUNTED: usize = 1 << 16;

#[derive(Debug, Default)]
pub struct Addresses {
    /// The first one's share is what the others leave of the whole, so a server with one pays little.
    first: Option<SocketAddr>,
    others: BTreeMap<SocketAddr, Share>,
    /// Those beyond the limit.
    uncounted: Share,
    are_several: bool,
}

impl Addresses {
    /// Whether requests have to be counted here.
    #[inline(always)]
    pub fn are_several(&self) -> bool {
        self.are_several
    }

    #[inline]
    pub fn count(&mut self, address: SocketAddr, part: Share) {
        if *self.first.get_or_insert(address) != address {
            self.are_several = true;
            let has_room = self.others.len() < MAX_COUNTED || self.others.contains_key(&address);
            if has_room { self.others.entry(address).or_default() } else { &mut self.uncounted }
                .add(part);
        }
    }

    /// Each one's share of `whole`.
    pub fn divide(mut self, mut whole: Share) -> BTreeMap<SocketAddr, Share> {
        self.others.values().chain([&self.uncounted]).for_each(|&other| whole.subtract(other));
        self.others.extend(self.first.map(|first| (first, whole)));
        self.others
    }
}
