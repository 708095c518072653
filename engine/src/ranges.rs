//! A bounded set of sequence ranges.

use crate::wire::{Seq, SeqRange};

/// Ranges that are sorted and do not touch. All must lie within half the sequence space.
#[derive(Debug, Default)]
pub(crate) struct Ranges(Vec<SeqRange>);

impl Ranges {
    /// Bounds the time and memory that a peer can claim by scattering tiny ranges.
    const MAX: usize = 1024;

    pub fn as_slice(&self) -> &[SeqRange] {
        &self.0
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The positions of the ranges that overlap or touch `range`.
    fn touching(&self, range: SeqRange) -> std::ops::Range<usize> {
        let first = self.0.partition_point(|held| held.end.before(range.start));
        first..first + self.0[first..].partition_point(|held| !held.start.after(range.end))
    }

    pub fn has_room_for(&self, range: SeqRange) -> bool {
        self.0.len() < Self::MAX || !self.touching(range).is_empty()
    }

    /// Adds `range`, for which there must be room, and returns the range that it is now part of.
    pub fn insert(&mut self, range: SeqRange) -> SeqRange {
        let touching = self.touching(range);
        let merged = self.0[touching.clone()].iter().fold(range, |merged, held| {
            SeqRange::new(merged.start.earlier(held.start), merged.end.later(held.end))
        });
        if touching.is_empty() {
            self.0.insert(touching.start, merged);
        } else {
            self.0[touching.start] = merged;
            self.0.drain(touching.start + 1..touching.end);
        }
        merged
    }

    /// The parts of `range` that are in the set.
    pub fn overlaps(&self, range: SeqRange) -> impl Iterator<Item = SeqRange> {
        self.0[self.touching(range)]
            .iter()
            .map(move |held| {
                SeqRange::new(held.start.later(range.start), held.end.earlier(range.end))
            })
            .filter(|part| part.len() > 0)
    }

    pub fn containing(&self, seq: Seq) -> Option<SeqRange> {
        let at = self.0.partition_point(|held| !held.end.after(seq));
        self.0.get(at).copied().filter(|held| held.contains(seq))
    }

    /// Forgets everything before `seq`.
    pub fn drop_until(&mut self, seq: Seq) {
        self.0.drain(..self.0.partition_point(|held| !held.end.after(seq)));
        if let Some(first) = self.0.first_mut() {
            first.start = first.start.later(seq);
        }
    }
}
