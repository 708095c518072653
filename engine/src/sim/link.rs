//! A link whose frames are vectors in queues.

use std::collections::VecDeque;

use crate::link::{Frames, MAX_FRAME};
use crate::{BURST, Instant, Link};

/// One end of a simulated link.
#[derive(Debug)]
pub struct MemoryLink {
    mac: [u8; 6],
    /// Frames that the shard has yet to receive.
    pub inbox: VecDeque<Vec<u8>>,
    /// Frames that the shard has sent.
    pub outbox: VecDeque<Vec<u8>>,
    /// The link is full while the outbox holds this many frames.
    pub capacity: usize,
    scratch: Vec<u8>,
    /// Received frames are sent out again, so that a steady exchange allocates nothing.
    spare: Vec<Vec<u8>>,
}

impl MemoryLink {
    /// A link with empty queues that is never full.
    pub fn new(mac: [u8; 6]) -> Self {
        let (inbox, outbox) = Default::default();
        Self {
            mac,
            inbox,
            outbox,
            capacity: usize::MAX,
            scratch: vec![0; MAX_FRAME],
            spare: Vec::new(),
        }
    }
}

impl Link for MemoryLink {
    type Burst = Frames;

    fn mac(&self) -> [u8; 6] {
        self.mac
    }

    fn receive(&mut self, _: Instant, burst: &mut Frames) {
        self.spare.append(&mut burst.0);
        self.spare.truncate(1024);
        burst.0.extend(self.inbox.drain(..self.inbox.len().min(BURST)));
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        (self.outbox.len() < self.capacity).then_some(&mut self.scratch)
    }

    fn commit(&mut self, len: usize) {
        let mut frame = self.spare.pop().unwrap_or_default();
        self.scratch[..len].clone_into(&mut frame);
        self.outbox.push_back(frame);
    }

    fn flush(&mut self, _: Instant) {}
}
