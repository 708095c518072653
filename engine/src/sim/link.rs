//! A link whose frames are vectors in queues.

use std::collections::VecDeque;

use crate::cpu::Summer;
use crate::link::{Frames, MAX_FRAME, Offload, Train};
use crate::wire::build::Layout;
use crate::wire::checksum;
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
    /// It fills in TCP checksums, as a NIC does.
    pub has_offloads: bool,
    scratch: Vec<u8>,
    /// The frame there is queued, and its checksum is still to be filled in.
    unsummed: Option<(usize, Layout)>,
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
            has_offloads: false,
            unsummed: None,
            scratch: vec![0; MAX_FRAME],
            spare: Vec::new(),
        }
    }

    fn finish_frame(&mut self) {
        if let Some((len, layout)) = self.unsummed.take() {
            let tcp = &mut self.scratch[layout.link + layout.ip..len];
            let sum = !checksum::sum(Summer::SCALAR, tcp);
            tcp[16..18].copy_from_slice(&sum.to_be_bytes());
            self.commit(len);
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
        self.finish_frame();
        (self.outbox.len() < self.capacity).then_some(&mut self.scratch)
    }

    fn commit(&mut self, len: usize) {
        let mut frame = self.spare.pop().unwrap_or_default();
        self.scratch[..len].clone_into(&mut frame);
        self.outbox.push_back(frame);
    }

    fn flush(&mut self, _: Instant) {
        self.finish_frame();
    }

    fn offload(&mut self) -> Option<&mut impl Offload> {
        self.has_offloads.then_some(self)
    }
}

impl Offload for MemoryLink {
    fn push_unsummed(&mut self, len: usize, layout: Layout) -> Option<&mut [u8]> {
        self.buffer()?;
        self.unsummed = Some((len, layout));
        Some(&mut self.scratch)
    }

    fn has_tso(&self) -> bool {
        false
    }

    fn extend(&mut self, _: Train<'_>, _: impl FnMut(usize, &mut [u8])) -> u32 {
        0
    }
}
