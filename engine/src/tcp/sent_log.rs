//! One record for each outstanding segment, with what loss recovery has concluded about it.

use super::ring::Ring;
use crate::memory::Recycle;
use crate::time::Stamp;
use crate::wire::{Seq, SeqRange};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(super) struct Marks: u8 {
        /// The peer has it.
        const SACKED = 1 << 0;
        /// The original is taken for lost. Never set together with `SACKED`.
        const LOST = 1 << 1;
        /// A retransmission is taken to be in the network.
        const RESENT = 1 << 2;
        /// It has been sent more than once, whatever became of the copies.
        const EVER_RESENT = 1 << 3;
    }
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
pub(super) struct Sent {
    pub range: SeqRange,
    pub first_sent: Stamp,
    pub last_sent: Stamp,
    pub first_timestamp: u32,
    pub last_timestamp: u32,
    pub marks: Marks,
}

impl Sent {
    #[inline]
    pub fn new(range: SeqRange, sent: Stamp, timestamp: u32) -> Self {
        Self {
            range,
            first_sent: sent,
            last_sent: sent,
            first_timestamp: timestamp,
            last_timestamp: timestamp,
            marks: Marks::empty(),
        }
    }

    pub fn is(&self, marks: Marks) -> bool {
        self.marks.intersects(marks)
    }

    fn is_waiting(&self) -> bool {
        self.is(Marks::LOST) && !self.is(Marks::RESENT)
    }

    /// When the copy that an ACK with timestamp `echo` answers was sent, if that is beyond doubt
    /// (RFC 6298 §3).
    pub fn sent_for(&self, echo: Option<u32>) -> Option<Stamp> {
        if !self.is(Marks::EVER_RESENT) {
            return Some(self.first_sent);
        }
        match echo? {
            _ if self.first_timestamp == self.last_timestamp => None,
            echo if echo == self.first_timestamp => Some(self.first_sent),
            echo if echo == self.last_timestamp => Some(self.last_sent),
            _ => None,
        }
    }
}

/// The segments from SND.UNA to SND.NXT, with running totals so that no ACK has to walk them all.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(super) struct SentLog {
    segments: Ring<Sent>,
    totals: Totals,
    /// No segment before this position is waiting to be sent again.
    resend_from: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    sacked: u32,
    lost: u32,
    resent: u32,
    sacked_segments: u32,
    marked: u32,
    /// Segments that are lost and not yet sent again.
    waiting: u32,
}

impl Totals {
    fn of(segment: &Sent) -> Self {
        let bytes_if = |marks| if segment.is(marks) { segment.range.len() } else { 0 };
        Self {
            sacked: bytes_if(Marks::SACKED),
            lost: bytes_if(Marks::LOST),
            resent: bytes_if(Marks::RESENT),
            sacked_segments: segment.is(Marks::SACKED).into(),
            marked: segment.is(Marks::all()).into(),
            waiting: segment.is_waiting().into(),
        }
    }

    fn add(&mut self, segment: &Sent) {
        let part = Self::of(segment);
        self.sacked += part.sacked;
        self.lost += part.lost;
        self.resent += part.resent;
        self.sacked_segments += part.sacked_segments;
        self.marked += part.marked;
        self.waiting += part.waiting;
    }

    fn remove(&mut self, segment: &Sent) {
        let part = Self::of(segment);
        self.sacked -= part.sacked;
        self.lost -= part.lost;
        self.resent -= part.resent;
        self.sacked_segments -= part.sacked_segments;
        self.marked -= part.marked;
        self.waiting -= part.waiting;
    }
}

impl Recycle for SentLog {
    fn recycle(&mut self) {
        self.segments.clear(8192);
        (self.totals, self.resend_from) = (Totals::default(), 0);
    }
}

impl SentLog {
    #[inline]
    pub fn len(&self) -> usize {
        self.segments.len()
    }

    #[inline]
    pub fn first(&self) -> Option<&Sent> {
        self.segments.get(0)
    }

    pub fn last(&self) -> Option<&Sent> {
        self.segments.get(self.len().checked_sub(1)?)
    }

    /// The position of the first segment that ends after `seq`.
    pub fn position(&self, seq: Seq) -> usize {
        self.segments.partition_point(|segment| !segment.range.end.after(seq))
    }

    pub fn sacked_segments(&self) -> u32 {
        self.totals.sacked_segments
    }

    pub fn sacked_bytes(&self) -> u32 {
        self.totals.sacked
    }

    pub fn has_lost(&self) -> bool {
        self.totals.lost > 0
    }

    /// Takes `marks` off every segment.
    pub fn unmark(&mut self, marks: Marks) {
        (0..self.len()).for_each(|at| self.update(at, |segment| segment.marks -= marks));
    }

    pub fn get(&self, at: usize) -> Option<&Sent> {
        self.segments.get(at)
    }

    #[inline]
    pub fn push(&mut self, segment: Sent) {
        self.segments.push(segment);
    }

    /// RFC 6675's pipe, given FlightSize: the bytes taken to be in the network.
    pub fn pipe(&self, flight_size: u32) -> u32 {
        flight_size - self.totals.sacked - self.totals.lost + self.totals.resent
    }

    /// Forgets everything before `ack`, and shows `each` the whole segments among it, oldest first.
    #[inline]
    pub fn acknowledge(&mut self, ack: Seq, mut each: impl FnMut(&Sent)) {
        while let Some(first) = self.segments.get(0) {
            if first.range.end.after(ack) {
                if first.range.start != ack {
                    self.update(0, |first| first.range.start = ack);
                }
                return;
            }
            self.totals.remove(first);
            each(first);
            self.segments.pop();
            self.resend_from = self.resend_from.saturating_sub(1);
        }
    }

    /// Whether no segment has a mark.
    pub fn is_clean(&self) -> bool {
        self.totals.marked == 0
    }

    /// Forgets everything before `ack`, in a log that is clean. If that is a whole segment or more,
    /// returns when the oldest was sent.
    #[inline(always)]
    pub fn acknowledge_clean(&mut self, ack: Seq) -> Option<Stamp> {
        let first = self.segments.first_mut()?;
        let (end, oldest) = (first.range.end, first.first_sent);
        if end.after(ack) {
            first.range.start = ack;
            return None;
        }
        self.segments.pop();
        if end != ack {
            self.acknowledge_rest(ack);
        }
        Some(oldest)
    }

    #[inline(never)]
    fn acknowledge_rest(&mut self, ack: Seq) {
        while let Some(first) = self.segments.first_mut() {
            if first.range.end.after(ack) {
                first.range.start = ack;
                return;
            }
            self.segments.pop();
        }
    }

    /// Changes the segment at position `at`.
    pub fn update(&mut self, at: usize, change: impl FnOnce(&mut Sent)) {
        let segment = &mut self.segments[at];
        self.totals.remove(segment);
        change(segment);
        self.totals.add(segment);
        if segment.is_waiting() {
            self.resend_from = self.resend_from.min(at);
        }
    }

    /// Takes every copy of the segment at `at` for lost, unless the peer has it.
    pub fn mark_lost(&mut self, at: usize) {
        self.update(at, |segment| {
            if !segment.is(Marks::SACKED) {
                segment.marks = (segment.marks | Marks::LOST) - Marks::RESENT;
            }
        });
    }

    /// The position of the first segment that is lost and not yet sent again.
    pub fn next_lost(&mut self) -> Option<usize> {
        if self.totals.waiting == 0 {
            return None;
        }

        let skipped = (self.resend_from..self.len())
            .take_while(|&at| !self.segments[at].is_waiting())
            .count();
        self.resend_from += skipped;
        (self.resend_from < self.len()).then_some(self.resend_from)
    }

    /// Cuts the segment at `at` in two after `len` bytes.
    pub fn split(&mut self, at: usize, len: u32) {
        let mut rest = self.segments[at];
        rest.range.start += len;
        self.update(at, |first| first.range.end = rest.range.start);
        self.totals.add(&rest);
        self.segments.insert(at + 1, rest);
    }
}
