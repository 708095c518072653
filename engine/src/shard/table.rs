//! Finding a connection's slot from its four-tuple.
//!
//! A hash names a group of eight entries in one cache line, and all eight are compared at once. So
//! a search has no loop whose end the CPU must guess, and, unlike in a library's table, the line can
//! be prefetched. The few entries that find their group full go to the next one with room.

use crate::cpu::{self, Lanes, all_usually, rarely, usually};

const WAYS: usize = 8;
/// The hash of an entry that is free.
const FREE: u32 = 0;

/// A table with fewer groups than this is kept a quarter full, so that hardly an entry is displaced.
/// A larger one is kept up to five eighths full, to save memory.
const SPARSE_GROUPS: usize = 1 << 14;

#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct Group {
    hashes: [u32; WAYS],
    slots: [u32; WAYS],
}

const EMPTY: Group = Group { hashes: [FREE; _], slots: [u32::MAX; _] };

/// A free entry. It is good until the table next changes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Vacancy {
    group: usize,
    way: usize,
}

/// Maps hashes, which are never zero, to slots. The keys themselves are in the slots.
#[derive(Debug)]
pub struct Table {
    /// A power of two of them.
    groups: Vec<Group>,
    /// For each group, how many entries found it full and are in a later one.
    passed: Vec<u16>,
    /// How many entries are not in the group that their hash names.
    displaced: usize,
    len: usize,
    capacity: usize,
}

impl Default for Table {
    fn default() -> Self {
        Self::with_groups(256)
    }
}

impl Table {
    fn with_groups(count: usize) -> Self {
        let mut groups = crate::memory::reserved(count);
        groups.resize(count, EMPTY);
        let capacity = count * if count < SPARSE_GROUPS { 2 } else { 5 };
        Self { groups, passed: vec![0; count], displaced: 0, len: 0, capacity }
    }

    #[inline(always)]
    fn wrap(&self, position: usize) -> usize {
        position & (self.groups.len() - 1)
    }

    #[inline(always)]
    fn home(&self, hash: u32) -> &Group {
        &self.groups[self.wrap(hash as usize)]
    }

    /// Starts loading the group where the search for `hash` begins.
    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        cpu::prefetch(self.home(hash));
    }

    /// How many slots it has.
    #[inline(always)]
    pub fn count(&self) -> usize {
        self.len
    }

    /// Whether any entry is where [`guess`](Self::guess) does not look.
    #[inline(always)]
    pub fn has_displaced(&self) -> bool {
        self.displaced > 0
    }

    /// The first slot under `hash` in its own group. Without one, it is any number.
    #[inline(always)]
    pub fn guess(&self, hash: u32) -> u32 {
        let group = self.home(hash);
        group.slots[Lanes::equal(&group.hashes, hash).first_or_any()]
    }

    /// Whether `hash` is in its own group.
    #[inline(always)]
    pub fn is_at_home(&self, hash: u32) -> bool {
        Lanes::equal(&self.home(hash).hashes, hash).first().is_some()
    }

    /// Where a slot under `hash` can go, if it is clear at a glance that there is none yet and that there is room.
    #[inline(always)]
    pub(super) fn vacancy(&self, hash: u32) -> Option<Vacancy> {
        let group = self.wrap(hash as usize);
        let hashes = &self.groups[group].hashes;
        let way = Lanes::equal(hashes, FREE).first()?;
        let is_clear = all_usually!(
            Lanes::equal(hashes, hash).first().is_none(),
            self.len < self.capacity,
            self.displaced == 0 || self.passed[group] == 0,
        );
        is_clear.then_some(Vacancy { group, way })
    }

    #[inline(always)]
    pub(super) fn fill(&mut self, Vacancy { group, way }: Vacancy, hash: u32, slot: u32) {
        self.len += 1;
        self.groups[group].hashes[way] = hash;
        self.groups[group].slots[way] = slot;
    }

    /// The first slot under `hash` that `matches`.
    #[inline(always)]
    pub fn find(&self, hash: u32, mut matches: impl FnMut(u32) -> bool) -> Option<u32> {
        for at in (hash as usize..).take(self.groups.len()).map(|at| self.wrap(at)) {
            let group = &self.groups[at];
            for way in Lanes::equal(&group.hashes, hash) {
                if usually(matches(group.slots[way])) {
                    return Some(group.slots[way]);
                }
            }
            if self.displaced == 0 || self.passed[at] == 0 {
                break;
            }
        }
        None
    }

    /// Adds a slot that is not in the table.
    #[inline(always)]
    pub fn insert(&mut self, hash: u32, slot: u32) {
        debug_assert!(hash != FREE);
        if rarely(self.len == self.capacity) {
            self.grow();
        }
        self.len += 1;
        if rarely(!self.put(self.wrap(hash as usize), hash, slot)) {
            self.displace(hash, slot);
        }
    }

    /// Returns whether group `at` had room.
    #[inline(always)]
    fn put(&mut self, at: usize, hash: u32, slot: u32) -> bool {
        let group = &mut self.groups[at];
        let Some(way) = Lanes::equal(&group.hashes, FREE).first() else { return false };
        group.hashes[way] = hash;
        group.slots[way] = slot;
        true
    }

    #[inline(never)]
    fn displace(&mut self, hash: u32, slot: u32) {
        self.displaced += 1;
        let mut at = self.wrap(hash as usize);
        while !self.put(at, hash, slot) {
            self.passed[at] += 1;
            at = self.wrap(at + 1);
        }
    }

    #[inline(never)]
    fn grow(&mut self) {
        let old = std::mem::replace(self, Self::with_groups(2 * self.groups.len()));
        for Group { hashes, slots } in old.groups {
            for (hash, slot) in hashes.into_iter().zip(slots).filter(|&(hash, _)| hash != FREE) {
                self.insert(hash, slot);
            }
        }
    }

    /// Removes a slot that is in the table. No other entry moves.
    #[inline(always)]
    pub fn remove(&mut self, hash: u32, slot: u32) {
        self.len -= 1;
        if rarely(!self.take(self.wrap(hash as usize), slot)) {
            self.remove_displaced(hash, slot);
        }
    }

    /// Returns whether group `at` had the slot.
    #[inline(always)]
    fn take(&mut self, at: usize, slot: u32) -> bool {
        let group = &mut self.groups[at];
        let Some(way) = Lanes::equal(&group.slots, slot).first() else { return false };
        group.hashes[way] = FREE;
        group.slots[way] = u32::MAX;
        true
    }

    #[inline(never)]
    fn remove_displaced(&mut self, hash: u32, slot: u32) {
        self.displaced -= 1;
        let mut at = self.wrap(hash as usize);
        while !self.take(at, slot) {
            self.passed[at] = self.passed[at].checked_sub(1).expect("the slot is in the table");
            at = self.wrap(at + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn agrees_with_a_hash_map_through_collisions_wrap_around_and_growth() {
        let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let (mut table, mut model) = (Table::default(), HashMap::new());
        for _ in 0..100_000 {
            let slot = random.random_range(0..8000);
            match model.remove(&slot) {
                Some(hash) => {
                    assert_eq!(table.find(hash, |found| found == slot), Some(slot));
                    assert!(table.vacancy(hash).is_none());
                    assert!(slot < 200 || table.guess(hash) == slot || table.has_displaced());
                    table.remove(hash, slot);
                    assert_eq!(table.find(hash, |found| found == slot), None);
                }
                None => {
                    let crowded = u32::MAX - slot % 4;
                    let hash = if slot < 200 { crowded } else { random.random_range(1..=u32::MAX) };
                    table.insert(hash, slot);
                    model.insert(slot, hash);
                }
            }
        }
        assert_eq!(table.count(), model.len());
        assert!(table.groups.len() > 1024 && table.has_displaced());
        model.into_iter().for_each(|(slot, hash)| table.remove(hash, slot));
        assert!(!table.has_displaced() && table.passed.iter().all(|&count| count == 0));
    }

    #[test]
    fn a_guess_is_right_while_nothing_is_displaced() {
        let mut table = Table::default();
        let hash = |slot: u32| slot << 20 | 5;
        (0..8).for_each(|slot| table.fill(table.vacancy(hash(slot)).unwrap(), hash(slot), slot));
        assert!(!table.has_displaced() && (0..8).all(|slot| table.guess(hash(slot)) == slot));
        assert!(table.vacancy(hash(8)).is_none());
        table.insert(hash(8), 8);
        table.remove(hash(0), 0);
        assert!(table.has_displaced() && table.vacancy(hash(8)).is_none());
    }
}
