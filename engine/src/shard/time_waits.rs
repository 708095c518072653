//! The connections in TIME-WAIT, as small records that are never deleted: they only become too old.
//!
//! A hash names a group of eight. One cache line has their tags and their ends in time, so a SYN
//! that meets none of them reads only that line, which is prefetched. The table grows by splitting a
//! few groups at a time (linear hashing), so growth never holds the core up.

use hashbrown::HashTable;
use wide::{CmpGt, i32x8, u16x8};

use crate::cpu::{self, rarely};
use crate::memory::reserved;
use crate::net::flow::{Flow, FlowHasher};
use crate::tcp::TimeWait;
use crate::time::{Clock, Deadline, TICK};
use crate::wire::Ports;
use crate::wire::envelope::Ends;

const WAYS: usize = 8;
const LEAST_GROUPS: usize = 16;
/// The records for each group from which the table doubles, and those that it has at its limit.
const GROWING_LOAD: usize = 2;
const FULL_LOAD: usize = 4;
/// How many groups are split for each new record, while the table doubles.
const SPLITS: usize = 4;

const TICKS_PER_MILLI: u64 = 1000 / TICK as u64;
/// More milliseconds than the longest TIME-WAIT has.
const HORIZON: usize = 1 << 18;
/// After this many, times are counted from a new epoch.
const EPOCH: u64 = 1 << 30;

/// Milliseconds since the table's epoch.
type Millis = i32;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
struct Group {
    /// A way is free from this time on.
    ends: [Millis; WAYS],
    tags: [u16; WAYS],
    /// Until then, a record that found the group full may be among the spilled.
    spilled_until: Millis,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(32))]
struct Entry {
    addresses: u64,
    ports: Ports,
    record: TimeWait,
}

const _: () = assert!(size_of::<Entry>() == 32);

impl Entry {
    #[inline(always)]
    fn is_of(&self, flow: Flow) -> bool {
        self.addresses == flow.addresses() && self.ports == flow.ports
    }

    fn hash(&self, hasher: &FlowHasher) -> u32 {
        hasher.hash(Flow { prefixes: 0, ends: Ends(self.addresses), ports: self.ports })
    }
}

#[inline(always)]
fn tag(hash: u32) -> u16 {
    (hash >> 16) as u16
}

/// hashbrown looks at both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 33 | u64::from(hash)
}

pub(super) type Found = (TimeWait, Place);

/// Where a record is. It is good until the table next changes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Place {
    Way { group: usize, way: usize },
    Spilled,
}

#[derive(Debug)]
pub(super) struct TimeWaits {
    groups: Vec<Group>,
    /// Group for group.
    entries: Vec<[Entry; WAYS]>,
    /// One less than the power of two that the number of groups has reached or is on its way to.
    mask: usize,
    most_groups: usize,
    /// Under 1% of a full table's records, with their ends.
    spilled: HashTable<(Entry, Millis)>,
    /// How many records end in each of the coming milliseconds, in a ring.
    endings: Vec<u32>,
    len: usize,
    now: Millis,
    /// No record ends later.
    last_end: Millis,
    /// In the clock's milliseconds.
    epoch: u64,
    /// The tick at which `now` changes.
    next_tick: u64,
    hasher: FlowHasher,
}

impl TimeWaits {
    /// A table for up to `limit` records. It takes no memory until it has one.
    pub fn new(limit: usize, hasher: FlowHasher) -> Self {
        Self {
            groups: Vec::new(),
            entries: Vec::new(),
            mask: 0,
            most_groups: (limit / FULL_LOAD).next_power_of_two().max(LEAST_GROUPS),
            spilled: HashTable::new(),
            endings: Vec::new(),
            len: 0,
            now: 0,
            last_end: 0,
            epoch: 0,
            next_tick: 0,
            hasher,
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The tick by which all records will have ended, if there are any.
    pub fn empty_at(&self) -> Option<u64> {
        (self.len > 0).then(|| (self.epoch + self.last_end as u64) * TICKS_PER_MILLI)
    }

    #[inline(always)]
    fn group_of(&self, hash: u32) -> usize {
        let at = hash as usize & self.mask;
        if at < self.groups.len() { at } else { at & (self.mask >> 1) }
    }

    /// Starts loading the line that a search for `hash` reads.
    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        if self.len > 0 {
            cpu::prefetch(self.groups.as_ptr().wrapping_add(self.group_of(hash)));
        }
    }

    /// Starts loading the record that the search will probably find.
    #[inline(always)]
    pub fn prefetch_record(&self, hash: u32) {
        let at = self.group_of(hash);
        if let Some(group) = self.groups.get(at) {
            let way = group.tagged(hash).trailing_zeros() as usize % WAYS;
            cpu::prefetch(&self.entries[at][way]);
        }
    }

    /// Whether it is clear at a glance that no record is under `hash`.
    #[inline(always)]
    pub fn lacks(&self, hash: u32) -> bool {
        self.len == 0
            || self
                .groups
                .get(self.group_of(hash))
                .is_some_and(|group| group.tagged(hash) == 0 && group.spilled_until <= self.now)
    }

    /// The record of `flow`, which has `hash`.
    #[inline(always)]
    pub fn find(&self, flow: Flow, hash: u32) -> Option<Found> {
        let at = self.group_of(hash);
        let group = self.groups.get(at)?;
        let mut ways = group.tagged(hash) & group.live(self.now);
        while ways != 0 {
            let way = ways.trailing_zeros() as usize % WAYS;
            let entry = &self.entries[at][way];
            if entry.is_of(flow) {
                return Some((entry.record, Place::Way { group: at, way }));
            }
            ways &= ways - 1;
        }
        if rarely(group.spilled_until > self.now) { self.find_spilled(flow, hash) } else { None }
    }

    #[inline(never)]
    fn find_spilled(&self, flow: Flow, hash: u32) -> Option<Found> {
        let is_it = |(entry, end): &(Entry, Millis)| entry.is_of(flow) && *end > self.now;
        self.spilled.find(widen(hash), is_it).map(|(entry, _)| (entry.record, Place::Spilled))
    }

    /// Ends the record of `flow` that has just been found at `place`. Returns when it would have ended.
    #[inline(always)]
    pub fn take(&mut self, flow: Flow, place: Place) -> Deadline {
        let end = match place {
            Place::Way { group, way } => {
                let group = &mut self.groups[group];
                group.tags[way % WAYS] = 0;
                std::mem::take(&mut group.ends[way % WAYS])
            }
            Place::Spilled => self.take_spilled(flow),
        };
        self.len -= 1;
        *self.ending(end) -= 1;
        Deadline(((self.epoch + end as u64) * TICKS_PER_MILLI) as u32)
    }

    #[inline(never)]
    fn take_spilled(&mut self, flow: Flow) -> Millis {
        let is_it = |(entry, end): &(Entry, Millis)| entry.is_of(flow) && *end > self.now;
        let found = self.spilled.find_entry(widen(self.hasher.hash(flow)), is_it);
        found.expect("it has just been found").remove().0.1
    }

    #[inline(always)]
    fn ending(&mut self, end: Millis) -> &mut u32 {
        &mut self.endings[end as usize % HORIZON]
    }

    /// Keeps `record` until the first millisecond that is not before `until`. Returns false if that has come.
    #[inline(always)]
    pub fn insert(&mut self, flow: Flow, hash: u32, record: TimeWait, until: u64) -> bool {
        let end = (until.div_ceil(TICKS_PER_MILLI).saturating_sub(self.epoch)) as Millis;
        if end <= self.now {
            return false;
        }
        if self.groups.len() < self.most_groups {
            self.grow();
        }
        self.len += 1;
        self.last_end = self.last_end.max(end);
        *self.ending(end) += 1;
        self.put(hash, Entry { addresses: flow.addresses(), ports: flow.ports, record }, end);
        true
    }

    #[inline(always)]
    fn put(&mut self, hash: u32, entry: Entry, end: Millis) {
        let at = self.group_of(hash);
        let group = &mut self.groups[at];
        let way = group.live(self.now).trailing_ones() as usize;
        if way < WAYS {
            group.tags[way] = tag(hash);
            group.ends[way] = end;
            self.entries[at][way] = entry;
        } else {
            group.spilled_until = group.spilled_until.max(end);
            self.spill(hash, entry, end);
        }
    }

    #[cold]
    #[inline(never)]
    fn spill(&mut self, hash: u32, entry: Entry, end: Millis) {
        let Self { spilled, hasher, now, .. } = self;
        let rehash = |(entry, _): &(Entry, Millis)| widen(entry.hash(hasher));
        if spilled.len() == spilled.capacity() {
            spilled.retain(|(_, end)| end > now);
            // Or else a table that is nearly full would be swept for every record.
            spilled.reserve(spilled.len(), rehash);
        }
        spilled.insert_unique(widen(hash), (entry, end), rehash);
    }

    #[inline(always)]
    fn grow(&mut self) {
        if rarely(self.groups.len() <= self.mask || self.len >= GROWING_LOAD * self.groups.len()) {
            self.split_some();
        }
    }

    #[inline(never)]
    fn split_some(&mut self) {
        if self.groups.is_empty() {
            self.groups = reserved(self.most_groups);
            self.entries = reserved(self.most_groups);
            self.groups.resize(LEAST_GROUPS, Group::default());
            self.entries.resize(LEAST_GROUPS, Default::default());
            self.endings = vec![0; HORIZON];
            self.mask = LEAST_GROUPS - 1;
            return;
        }
        self.mask |= self.groups.len();
        (0..SPLITS).for_each(|_| self.split());
    }

    /// Adds a group, and moves the records there that it now is the group of.
    fn split(&mut self) {
        let new = self.groups.len();
        let old = new & (self.mask >> 1);
        let group = self.groups[old];
        self.groups.push(Group { spilled_until: group.spilled_until, ..Group::default() });
        self.entries.push(Default::default());
        let now = self.now;
        for way in (0..WAYS).filter(|&way| group.ends[way] > now) {
            let entry = self.entries[old][way];
            let hash = entry.hash(&self.hasher);
            if self.group_of(hash) == new {
                self.groups[old].ends[way] = 0;
                self.groups[old].tags[way] = 0;
                self.put(hash, entry, group.ends[way]);
            }
        }
    }

    /// Moves on to the clock's time, and returns how many records have ended.
    #[inline(always)]
    pub fn advance(&mut self, clock: &Clock) -> usize {
        if clock.tick < self.next_tick { 0 } else { self.advance_to(clock.tick / TICKS_PER_MILLI) }
    }

    #[inline(never)]
    fn advance_to(&mut self, millis: u64) -> usize {
        self.next_tick = (millis + 1) * TICKS_PER_MILLI;
        let before = self.len;
        let now = millis - self.epoch;
        while self.len > 0 && (self.now as u64) < now {
            self.now += 1;
            self.len -= std::mem::take(self.ending(self.now)) as usize;
        }
        // A whole number of epochs is also one of rings.
        let skipped = now / EPOCH * EPOCH;
        if skipped > 0 {
            let shift =
                |time: &mut Millis| *time = (*time as u64).saturating_sub(skipped) as Millis;
            for group in &mut self.groups {
                group.ends.iter_mut().chain([&mut group.spilled_until]).for_each(shift);
            }
            self.spilled.iter_mut().for_each(|(_, end)| shift(end));
            shift(&mut self.last_end);
            self.epoch += skipped;
        }
        self.now = (now - skipped) as Millis;
        before - self.len
    }
}

impl Group {
    /// Has a bit for each way with the tag of `hash`.
    #[inline(always)]
    fn tagged(&self, hash: u32) -> u32 {
        u16x8::new(self.tags).simd_eq(u16x8::splat(tag(hash))).to_bitmask()
    }

    /// Has a bit for each way that is in use.
    #[inline(always)]
    fn live(&self, now: Millis) -> u32 {
        i32x8::new(self.ends).simd_gt(i32x8::splat(now)).to_bitmask()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::time::Duration;

    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::Instant;

    const HASHER: FlowHasher = FlowHasher {
        keys: [0x9e37_79b9_7f4a_7c15, 0xd6e8_feb8_6659_fd93, 0xc2b2_ae3d_27d4_eb4f, 11],
    };

    fn flow(number: u32) -> Flow {
        Flow { prefixes: u64::from(number % 3), ends: Ends(8), ports: Ports(number / 3) }
    }

    /// The clock starts a minute before a new epoch, and the limit is low enough for groups to fill.
    #[test]
    fn every_record_lasts_exactly_its_time_through_growth_spills_and_a_new_epoch() {
        let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let mut table = TimeWaits::new(4096, HASHER);
        let mut model = HashMap::new();
        let mut now = Instant::ZERO + Duration::from_millis(3 * EPOCH - 60_000);
        let mut most_spilled = 0;
        for round in 0..2000 {
            now += Duration::from_micros(random.random_range(0..200_000));
            now += Duration::from_secs(if round == 1500 { 100 * 86_400 } else { 0 });
            let clock = Clock::at(now);
            let before = model.len();
            model.retain(|_, end: &mut u64| *end > clock.tick);
            assert_eq!(table.advance(&clock), before - model.len());
            for _ in 0..50 {
                let number = random.random_range(0..12_000);
                let hash = HASHER.hash(flow(number));
                let found = table.find(flow(number), hash);
                assert!(found.is_none() || !table.lacks(hash));
                let end = found.map(|(_, place)| table.take(flow(number), place));
                assert_eq!(end, model.remove(&number).map(|end| Deadline(end as u32)));
                if end.is_none() {
                    let until = clock.tick + random.random_range(1..240_000 * TICKS_PER_MILLI);
                    assert!(table.insert(flow(number), hash, TimeWait::default(), until));
                    model.insert(number, until.next_multiple_of(TICKS_PER_MILLI));
                }
            }
            assert_eq!(table.len(), model.len());
            most_spilled = most_spilled.max(table.spilled.len());
        }
        assert_eq!((table.groups.len(), table.epoch > 3 * EPOCH), (1024, true));
        assert!((20..2000).contains(&most_spilled), "{most_spilled}");
    }

    #[test]
    fn memory_follows_the_records_and_few_of_a_full_table_are_spilled() {
        const LIMIT: u32 = 1 << 16;
        let mut table = TimeWaits::new(LIMIT as usize, HASHER);
        for number in 0..LIMIT {
            assert!(table.groups.len() <= LEAST_GROUPS.max(number as usize));
            table.insert(flow(number), HASHER.hash(flow(number)), TimeWait::default(), 1000);
        }
        assert_eq!(table.groups.len(), LIMIT as usize / FULL_LOAD);
        assert!(table.spilled.len() < LIMIT as usize / 100, "{}", table.spilled.len());
    }
}
