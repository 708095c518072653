//! What became of a core's requests and connections at each target.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use hashbrown::HashMap;

use super::location::Location;
use crate::stats::Share;
use crate::support::by_slot::BySlot;
use crate::support::rarely;

#[derive(Debug, Default)]
pub struct Shares {
    /// The first target's share is what the others leave of the whole, so a run with one pays nothing.
    first: Option<SocketAddr>,
    others: Vec<(SocketAddr, Share)>,
    /// Places in `others`.
    by_target: HashMap<SocketAddr, u32>,
    /// The target's place for each connection that has opened, or `u32::MAX`.
    by_slot: BySlot<u32>,
}

impl Shares {
    pub fn new(targets: &[SocketAddr]) -> Self {
        let mut shares = Self { first: targets.first().copied(), ..Self::default() };
        // A target that has a larger share is listed more often.
        for &target in targets.iter().filter(|&target| Some(target) != targets.first()) {
            shares.by_target.entry(target).or_insert_with(|| {
                shares.others.push((target, Share::default()));
                shares.others.len() as u32 - 1
            });
        }
        shares
    }

    #[inline(always)]
    pub fn are_several(&self) -> bool {
        !self.others.is_empty()
    }

    fn place_of(&self, target: SocketAddr) -> u32 {
        self.by_target.get(&target).copied().unwrap_or(u32::MAX)
    }

    #[inline(always)]
    fn add(&mut self, place: u32, which: impl FnOnce(&mut Share) -> &mut u64) {
        if let Some((_, share)) = self.others.get_mut(place as usize) {
            *which(share) += 1;
        }
    }

    /// Adds one to a count of the connection's target.
    pub fn count(&mut self, conn: &impl Location, which: impl FnOnce(&mut Share) -> &mut u64) {
        if self.are_several() {
            self.add(self.place_of(conn.target()), which);
        }
    }

    #[inline(never)]
    pub fn count_opened(&mut self, slot: usize, target: SocketAddr) {
        if self.are_several() {
            let place = self.place_of(target);
            self.by_slot.set(slot, place);
            self.add(place, |share| &mut share.opened);
        }
    }

    #[inline(always)]
    pub fn count_completed(&mut self, conn: &impl Location) {
        if rarely(self.are_several()) {
            let place = match conn.connection() {
                Some(id) => self.by_slot.get(id.slot()),
                None => self.place_of(conn.target()),
            };
            self.add(place, |share| &mut share.completed);
        }
    }

    /// Each target's share of `whole`.
    pub fn divide(&self, mut whole: Share) -> BTreeMap<SocketAddr, Share> {
        self.others.iter().for_each(|other| whole.subtract(other.1));
        self.others.iter().copied().chain(self.first.map(|first| (first, whole))).collect()
    }
}
