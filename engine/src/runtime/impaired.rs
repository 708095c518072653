//! The simulator's impairments, on a live link.
//!
//! A frame's delay begins at the flush, whose time was read after the step's frames had arrived. The
//! time of a receive is from before, so it would cut delays short by any pause of the thread.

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
    /// The frames of this step, in and out.
    undated: [Vec<Vec<u8>>; 2],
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
            undated: Default::default(),
            scratch: vec![0; MAX_FRAME],
            blocked: false,
        }
    }

    /// How many frames were dropped on purpose.
    pub fn dropped(&self) -> u64 {
        self.inbound.dropped + self.outbound.dropped
    }

    /// When a frame is next due, apart from those that wait for room on the inner link.
    pub fn next_due(&self) -> Option<Instant> {
        let outbound = self.outbound.next_arrival().filter(|_| !self.blocked);
        self.inbound.next_arrival().into_iter().chain(outbound).min()
    }

    /// Whether a frame waits for room on the inner link.
    pub fn is_blocked(&self) -> bool {
        self.blocked
    }
}

impl<L: Link> Link for Impaired<L> {
    type Burst = Frames;

    fn mac(&self) -> [u8; 6] {
        self.inner.mac()
    }

    fn receive(&mut self, now: Instant, burst: &mut Frames) {
        if self.inbound.in_flight() < MAX_HELD {
            self.inner.receive(now, &mut self.inner_burst);
            self.undated[0].extend(self.inner_burst.frames().map(<[u8]>::to_vec));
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
        self.undated[1].push(self.scratch[..len].to_vec());
    }

    fn flush(&mut self, now: Instant) {
        for (frames, way) in self.undated.iter_mut().zip([&mut self.inbound, &mut self.outbound]) {
            frames.drain(..).for_each(|frame| _ = way.send(now, frame));
        }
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

#[cfg(all(test, feature = "unstable"))]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::sim::MemoryLink;

    #[test]
    fn a_pause_before_the_receive_does_not_shorten_a_delay() {
        let at = |millis| Instant::ZERO + Duration::from_millis(millis);
        let mut inner = MemoryLink::new([2; 6]);
        inner.inbox.push_back(vec![7; 60]);
        let mut link = Impaired::new(inner, &"delay=50ms".parse().unwrap(), 0);
        let mut step = |before, after| {
            let mut burst = Frames::default();
            link.receive(at(before), &mut burst);
            link.flush(at(after));
            burst.0.len()
        };
        assert_eq!([step(0, 10), step(59, 59), step(60, 60)], [0, 0, 1]);
    }
}
