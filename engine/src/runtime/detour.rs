//! An impairment and a capture, between a shard's link and the device's.
//!
//! The shard has a `DpdkLink` either way. With a link of another type, all of its code would be
//! compiled a second time for each application.

use std::fmt;

use arrayvec::ArrayVec;
use crossbeam::channel::Sender;
use dpdk_ffi::{Mbuf, Stock};

use super::CoreStats;
use super::capture::{Captured, Record};
use super::impaired::Impaired;
use super::sleep::Activity;
use crate::link::Frames;
use crate::{BURST, Burst, Impairment, Instant, Link};

pub(super) struct Detour<L: Link> {
    link: Captured<Impaired<L>>,
    arrived: Frames,
}

impl<L: Link + fmt::Debug> fmt::Debug for Detour<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Detour").field(self.device()).finish()
    }
}

impl<L: Link> Detour<L> {
    pub fn new(
        device: L,
        impairment: &Impairment,
        shard: usize,
        records: Option<Sender<Record>>,
    ) -> Self {
        let link = Captured::new(Impaired::new(device, impairment, shard), records);
        Self { link, arrived: Frames::default() }
    }

    pub fn device(&self) -> &L {
        &self.link.inner.inner
    }

    /// Copies what has arrived into the empty `list`. Without buffers for a burst, it leaves it waiting.
    pub fn receive(&mut self, now: Instant, stock: &mut Stock, list: &mut ArrayVec<Mbuf, BURST>) {
        if stock.count() < BURST && !stock.refill() {
            return;
        }
        self.link.receive(now, &mut self.arrived);
        for frame in self.arrived.frames() {
            // A ring's other end may have larger buffers. The shard counts what is cut as truncated.
            let frame = &frame[..frame.len().min(stock.room())];
            stock.top().expect("they were counted")[..frame.len()].copy_from_slice(frame);
            list.push(stock.take(frame.len()));
        }
    }

    /// Takes packets from the front of `pending`, for as long as there is room.
    #[inline(never)]
    pub fn send(&mut self, stock: &mut Stock, pending: &mut ArrayVec<Mbuf, BURST>) {
        let mut copy = |packet: &&Mbuf| {
            let frame = packet.frame();
            let Some(buffer) = self.link.buffer() else { return false };
            buffer[..frame.len()].copy_from_slice(frame);
            self.link.commit(frame.len());
            true
        };
        let taken = pending.iter().take_while(&mut copy).count();
        pending.drain(..taken).for_each(|packet| stock.recycle(packet));
    }

    #[inline(never)]
    pub fn flush(&mut self, now: Instant) {
        self.link.flush(now);
    }

    pub fn activity(&mut self, of_device: impl FnOnce(&mut L) -> Activity) -> Activity {
        let impaired = &mut self.link.inner;
        let device = of_device(&mut impaired.inner);
        let is_blocked = device.is_blocked || impaired.is_blocked();
        Activity { is_blocked, next_due: impaired.next_due(), ..device }
    }

    pub fn fill_in(&self, stats: &mut CoreStats) {
        (stats.impaired, stats.not_captured) = (self.link.inner.dropped(), self.link.missed);
    }
}
