//! What the detector is shown.

use std::ops::Range;

use crate::wire::{Seq, SeqRange};

/// A segment from the sender that carries data or a FIN.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub(super) range: SeqRange,
    pub(super) timestamp: Option<u32>,
    pub(super) packets: u32,
}

impl Segment {
    /// One that takes up `len` sequence numbers from `seq` on.
    pub fn new(seq: u32, len: u32) -> Self {
        Self { range: SeqRange::new(Seq(seq), Seq(seq) + len), timestamp: None, packets: 1 }
    }

    /// With this value in its timestamps option.
    pub fn timestamp(self, timestamp: Option<u32>) -> Self {
        Self { timestamp, ..self }
    }

    /// Seen before a NIC cut it into this many packets.
    pub fn packets(self, packets: u32) -> Self {
        Self { packets, ..self }
    }
}

/// An acknowledgment from the receiver, after the handshake.
#[derive(Clone, Copy, Debug)]
pub struct Ack<'a> {
    pub(super) number: Seq,
    pub(super) echo: Option<u32>,
    pub(super) ecn_echo: bool,
    sack: &'a [Range<u32>],
}

impl<'a> Ack<'a> {
    /// One for everything before `number`.
    pub fn new(number: u32) -> Self {
        Self { number: Seq(number), echo: None, ecn_echo: false, sack: &[] }
    }

    /// With this echo in its timestamps option.
    pub fn echo(self, echo: Option<u32>) -> Self {
        Self { echo, ..self }
    }

    /// With or without ECN-Echo.
    pub fn ecn_echo(self, ecn_echo: bool) -> Self {
        Self { ecn_echo, ..self }
    }

    /// With these SACK blocks, whose ends may have wrapped.
    pub fn sack(self, sack: &'a [Range<u32>]) -> Self {
        Self { sack, ..self }
    }

    pub(super) fn sacks(&self, seq: Seq) -> bool {
        self.sack.iter().any(|block| !seq.before(Seq(block.start)) && seq.before(Seq(block.end)))
    }
}
