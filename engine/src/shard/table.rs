//! Finding a connection's slot from its four-tuple.
//!
//! This is open addressing with linear probing rather than a library table, because the bucket for
//! a hash has to be known, and prefetched, before it is read.

use crate::cpu;

#[derive(Clone, Copy, Debug)]
struct Bucket {
    hash: u32,
    slot: u32,
}

const EMPTY: Bucket = Bucket { hash: 0, slot: u32::MAX };

impl Bucket {
    #[inline(always)]
    fn is_empty(self) -> bool {
        self.slot == EMPTY.slot
    }
}

/// Maps hashes to slots. The keys themselves are in the slots.
#[derive(Debug)]
pub struct Table {
    buckets: Vec<Bucket>,
    len: usize,
}

impl Default for Table {
    fn default() -> Self {
        Self { buckets: vec![EMPTY; 4096], len: 0 }
    }
}

impl Table {
    #[inline(always)]
    fn wrap(&self, position: usize) -> usize {
        position & (self.buckets.len() - 1)
    }

    /// Starts loading the bucket where the search for `hash` begins.
    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        cpu::prefetch(&self.buckets[self.wrap(hash as usize)]);
    }

    /// The first slot under `hash`. It is nearly always the one that is wanted.
    #[inline(always)]
    pub fn guess(&self, hash: u32) -> Option<u32> {
        self.find(hash, |_| true)
    }

    /// How many slots it has.
    #[inline(always)]
    pub fn count(&self) -> usize {
        self.len
    }

    /// The first slot under `hash` that `matches`.
    #[inline(always)]
    pub fn find(&self, hash: u32, mut matches: impl FnMut(u32) -> bool) -> Option<u32> {
        let mut at = hash as usize;
        loop {
            let bucket = self.buckets[self.wrap(at)];
            if bucket.is_empty() {
                return None;
            }
            if bucket.hash == hash && matches(bucket.slot) {
                return Some(bucket.slot);
            }
            at += 1;
        }
    }

    /// Adds a slot that is not in the table.
    pub fn insert(&mut self, hash: u32, slot: u32) {
        self.len += 1;
        if self.len > self.buckets.len() / 8 * 5 {
            self.grow();
        }
        self.place(Bucket { hash, slot });
    }

    #[cold]
    fn grow(&mut self) {
        let mut larger = crate::memory::reserved(self.buckets.len() * 2);
        larger.resize(self.buckets.len() * 2, EMPTY);
        for bucket in std::mem::replace(&mut self.buckets, larger) {
            if !bucket.is_empty() {
                self.place(bucket);
            }
        }
    }

    #[inline]
    fn place(&mut self, bucket: Bucket) {
        let mut at = self.wrap(bucket.hash as usize);
        while !self.buckets[at].is_empty() {
            at = self.wrap(at + 1);
        }
        self.buckets[at] = bucket;
    }

    /// Removes a slot that is in the table, and closes the gap so that no tombstone is left.
    #[inline]
    pub fn remove(&mut self, hash: u32, slot: u32) {
        let mut gap = self.wrap(hash as usize);
        while self.buckets[gap].slot != slot {
            assert!(!self.buckets[gap].is_empty(), "the slot is in the table");
            gap = self.wrap(gap + 1);
        }
        let mut at = self.wrap(gap + 1);
        while !self.buckets[at].is_empty() {
            let displacement = self.wrap(at.wrapping_sub(self.buckets[at].hash as usize));
            if displacement >= self.wrap(at.wrapping_sub(gap)) {
                self.buckets[gap] = self.buckets[at];
                gap = at;
            }
            at = self.wrap(at + 1);
        }
        self.buckets[gap] = EMPTY;
        self.len -= 1;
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
                    table.remove(hash, slot);
                    assert_eq!(table.find(hash, |found| found == slot), None);
                }
                None => {
                    let hash = if slot < 200 { u32::MAX - slot % 16 } else { random.random() };
                    table.insert(hash, slot);
                    model.insert(slot, hash);
                }
            }
        }
        assert_eq!(table.len, model.len());
        assert!(table.buckets.len() > 4096);
    }
}
