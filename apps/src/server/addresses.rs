//! The connections and requests at each of the server's addresses, which show how a load balancer spreads them.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use hashbrown::HashMap;
use maar_engine::Conn;

use crate::stats::Share;
use crate::support::by_slot::BySlot;
use crate::support::rarely;

/// Clients choose among the addresses and ports, of which there may be many millions.
const MAX_COUNTED: usize = 1 << 16;

type Key = (u128, u16);

#[derive(Debug, Default)]
pub struct Addresses {
    /// The first one's share is what the others leave of the whole, so a server with one pays little.
    first: Option<SocketAddr>,
    /// No connection has port zero.
    first_key: Key,
    /// The last of them is for all that are beyond the limit, and has no address.
    others: Vec<(Option<SocketAddr>, Share)>,
    /// Places in `others`, counted from one.
    by_key: HashMap<Key, u32>,
    by_slot: BySlot<u32>,
}

impl Addresses {
    /// Whether requests have to be counted here.
    #[inline(always)]
    pub fn are_several(&self) -> bool {
        !self.others.is_empty()
    }

    #[inline(always)]
    pub fn count_opened(&mut self, conn: &mut Conn<'_>) {
        if rarely(self.are_several() || conn.local_key() != self.first_key) {
            self.count_opened_among_several(&conn.reborrow());
        }
    }

    #[inline(never)]
    fn count_opened_among_several(&mut self, conn: &Conn<'_>) {
        let key = conn.local_key();
        let place = match self.by_key.get(&key) {
            Some(&place) => place,
            None => self.add(key, conn.local_addr()),
        };
        if let Some(share) = self.share(place) {
            share.opened += 1;
        }
        if self.are_several() {
            self.by_slot.set(conn.id().slot(), place);
        }
    }

    #[cold]
    fn add(&mut self, key: Key, address: SocketAddr) -> u32 {
        if self.first.is_none() {
            self.first = Some(address);
            self.first_key = key;
        } else if self.others.len() < MAX_COUNTED {
            self.others.push((Some(address), Share::default()));
        } else {
            self.others.resize(MAX_COUNTED + 1, (None, Share::default()));
            return self.others.len() as u32;
        }
        self.by_key.insert(key, self.others.len() as u32);
        self.others.len() as u32
    }

    #[inline(always)]
    fn share(&mut self, place: u32) -> Option<&mut Share> {
        self.others.get_mut((place as usize).wrapping_sub(1)).map(|(_, share)| share)
    }

    #[inline(always)]
    pub fn count_completed(&mut self, conn: &Conn<'_>, completed: u64) {
        if let Some(share) = self.share(self.by_slot.get(conn.id().slot())) {
            share.completed += completed;
        }
    }

    /// Each one's share of `whole`.
    pub fn divide(self, mut whole: Share) -> BTreeMap<SocketAddr, Share> {
        self.others.iter().for_each(|&(_, other)| whole.subtract(other));
        let all = self.others.into_iter().chain([(self.first, whole)]);
        all.filter_map(|(address, share)| Some((address?, share))).collect()
    }
}
