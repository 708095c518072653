//! A link that costs what a NIC with checksum offload does: it neither copies a frame nor sums it.

use std::collections::VecDeque;

use crate::link::{Offload, Train};
use crate::wire::build::Layout;
use crate::{BURST, Burst, Instant, Link};

/// The most frames in a transmit ring.
const RING: usize = 4 * BURST;

type Buffer = Box<[u8; 2048]>;

/// The frames of one burst.
#[derive(Debug, Default)]
pub struct Lent(Vec<(Buffer, usize)>);

impl Burst for Lent {
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|(buffer, len)| &buffer[..*len])
    }

    fn verified(&self) -> u64 {
        u64::MAX
    }
}

/// One end, for an MTU of 1,500. Its peer has to be another.
#[derive(Debug, Default)]
pub struct NicLink {
    number: u8,
    inbox: VecDeque<(Buffer, usize)>,
    outbox: VecDeque<(Buffer, usize)>,
    spare: Vec<Buffer>,
}

impl NicLink {
    /// Its Ethernet address ends in `number`.
    pub fn new(number: u8) -> Self {
        Self { number, ..Self::default() }
    }

    /// Gives `peer` what has been sent and fits its ring, and takes empty buffers in return.
    pub fn pass_to(&mut self, peer: &mut Self) {
        let count = self.outbox.len().min(RING - peer.inbox.len());
        peer.inbox.extend(self.outbox.drain(..count));
        self.spare.extend(peer.spare.drain(peer.spare.len().saturating_sub(count)..));
    }
}

impl Link for NicLink {
    type Burst = Lent;

    fn mac(&self) -> [u8; 6] {
        [2, 0, 0, 0, 0, self.number]
    }

    fn receive(&mut self, _: Instant, burst: &mut Lent) {
        self.spare.extend(burst.0.drain(..).map(|frame| frame.0));
        burst.0.extend(self.inbox.drain(..self.inbox.len().min(BURST)));
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        if self.spare.is_empty() {
            self.spare.push(Box::new([0; _]));
        }
        self.spare.last_mut().filter(|_| self.outbox.len() < RING).map(|buffer| &mut buffer[..])
    }

    fn commit(&mut self, len: usize) {
        self.outbox.extend(self.spare.pop().map(|buffer| (buffer, len)));
    }

    fn flush(&mut self, _: Instant) {}

    fn offload(&mut self) -> Option<&mut impl Offload> {
        Some(self)
    }
}

impl Offload for NicLink {
    #[inline(always)]
    fn push_unsummed(&mut self, len: usize, _: Layout) -> Option<&mut [u8]> {
        self.buffer()?;
        self.commit(len);
        self.outbox.back_mut().map(|(buffer, _)| &mut buffer[..])
    }

    fn has_tso(&self) -> bool {
        false
    }

    fn extend(&mut self, _: Train<'_>, _: impl FnMut(usize, &mut [u8])) -> u32 {
        0
    }
}
