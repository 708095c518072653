//! Sequence numbers and windows, typed so that wrap-around and scaling mistakes do not compile.

use std::ops::{Add, AddAssign, Sub};

/// A TCP sequence number. It has no `Ord`, because the space is a circle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seq(pub u32);

impl Seq {
    /// Whether `other` is ahead, by less than half the circle.
    #[inline]
    pub fn before(self, other: Self) -> bool {
        (self.0.wrapping_sub(other.0) as i32) < 0
    }

    /// Whether `other` is behind, by less than half the circle.
    #[inline]
    pub fn after(self, other: Self) -> bool {
        other.before(self)
    }

    /// Whether `first <= self <= last`.
    #[inline]
    pub fn within(self, first: Self, last: Self) -> bool {
        self - first <= last - first
    }

    /// The one that is behind.
    #[inline]
    pub fn earlier(self, other: Self) -> Self {
        if self.before(other) { self } else { other }
    }

    /// The one that is ahead.
    #[inline]
    pub fn later(self, other: Self) -> Self {
        if self.before(other) { other } else { self }
    }

    /// How far this is past `other`, or zero if it is not.
    #[inline]
    pub fn past(self, other: Self) -> u32 {
        (self.0.wrapping_sub(other.0) as i32).max(0) as u32
    }
}

impl Add<u32> for Seq {
    type Output = Self;

    #[inline]
    fn add(self, bytes: u32) -> Self {
        Self(self.0.wrapping_add(bytes))
    }
}

impl AddAssign<u32> for Seq {
    #[inline]
    fn add_assign(&mut self, bytes: u32) {
        *self = *self + bytes;
    }
}

impl Sub<u32> for Seq {
    type Output = Self;

    #[inline]
    fn sub(self, bytes: u32) -> Self {
        Self(self.0.wrapping_sub(bytes))
    }
}

impl Sub for Seq {
    type Output = u32;

    /// The distance forward from `earlier`.
    #[inline]
    fn sub(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

/// The sequence numbers from `start` up to, and not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SeqRange {
    pub start: Seq,
    pub end: Seq,
}

impl SeqRange {
    pub fn new(start: Seq, end: Seq) -> Self {
        Self { start, end }
    }

    pub fn len(self) -> u32 {
        self.end - self.start
    }

    pub fn contains(self, seq: Seq) -> bool {
        seq - self.start < self.len()
    }
}

/// The window field of a header, which means nothing until it is scaled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RawWindow(pub u16);

impl RawWindow {
    #[inline]
    pub fn from_bytes(bytes: u32, shift: u8) -> Self {
        Self((bytes >> shift).min(u16::MAX.into()) as u16)
    }

    #[inline]
    pub fn bytes(self, shift: u8) -> u32 {
        u32::from(self.0) << shift
    }
}
