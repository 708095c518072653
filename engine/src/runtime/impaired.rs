//! The simulator's impairments, on a live link.

use crate::impair::Impairer;
use crate::link::{Frames, MAX_FRAME};
use crate::{BURST, Burst, Impairment, Instant, Link};

/// Bounds the memory that a long delay takes: beyond this many held frames, the link is full.
const MAX_HELD: usize = 256 * 1024;

pub(super) struct Impaired<L: Link> {
    pub inner: L,
    inner_burst: L::Burst,
    inbound: Impairer,
    outbound: Impairer,
    now: Instant,
    scratch: Vec<u8>,
    /// A frame is due and the inner link has no room for it.
    blocked: bool,
}

impl<L: Link> Impaired<L> {
    pub fn new(inner: L, impairment: &Impairment, shard: usize) -> Self {
        let none = Impairment::default();
        let impairer = |applies, stream| {
            Impairer::new(if applies { impairment } else { &none }, 2 * shard as u64 + stream)
        };
        Self {
            inner,
            inner_burst: L::Burst::default(),
            inbound: impairer(impairment.inbound, 0),
            outbound: impairer(impairment.outbound, 1),
            now: Instant::ZERO,
            scratch: vec![0; MAX_FRAME],
            blocked: false,
        }
    }

    /// How many frames were dropped on purpose.
    pub fn dropped(&self) -> u64 {
        self.inbound.dropped + self.outbound.dropped
    }
}

impl<L: Link> Link for Impaired<L> {
    type Burst = Frames;

    fn mac(&self) -> [u8; 6] {
        self.inner.mac()
    }

    fn receive(&mut self, now: Instant, burst: &mut Frames) {
        self.now = now;
        if self.inbound.in_flight() < MAX_HELD {
            self.inner.receive(now, &mut self.inner_burst);
            for frame in self.inner_burst.frames() {
                self.inbound.send(now, frame.to_vec());
            }
        }
        burst.0.clear();
        burst.0.extend(std::iter::from_fn(|| self.inbound.receive(now)).take(BURST));
    }

    fn full_burst(&self) -> usize {
        self.inner.full_burst()
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        (!self.blocked && self.outbound.in_flight() < MAX_HELD).then_some(&mut self.scratch)
    }

    fn commit(&mut self, len: usize) {
        self.outbound.send(self.now, self.scratch[..len].to_vec());
    }

    fn flush(&mut self, now: Instant) {
        let is_due =
            |outbound: &Impairer| outbound.next_arrival().is_some_and(|arrival| arrival <= now);
        while is_due(&self.outbound)
            && let Some(buffer) = self.inner.buffer()
            && let Some(frame) = self.outbound.receive(now)
        {
            buffer[..frame.len()].copy_from_slice(&frame);
            self.inner.commit(frame.len());
        }
        self.blocked = is_due(&self.outbound);
        self.inner.flush(now);
    }
}
