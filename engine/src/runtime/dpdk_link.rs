//! A DPDK queue pair as a shard's link.

use arrayvec::ArrayVec;
use dpdk_ffi::{Mbuf, RxQueue, TxQueue};

use crate::{BURST, Burst, Instant, Link};

#[derive(Debug, Default)]
pub(super) struct Packets(ArrayVec<Mbuf, BURST>);

impl Burst for Packets {
    #[inline]
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Mbuf::frame)
    }
}

#[derive(Debug)]
pub(super) struct DpdkLink {
    mac: [u8; 6],
    rx: RxQueue,
    tx: TxQueue,
    /// Empty buffers. The last is the one being written.
    empty: ArrayVec<Mbuf, { 2 * BURST }>,
    /// Frames that the device has not taken yet.
    pending: ArrayVec<Mbuf, BURST>,
    /// The device took nothing from a full batch, so it is not asked again in this step.
    stalled: bool,
}

impl DpdkLink {
    pub fn new(mac: [u8; 6], rx: RxQueue, tx: TxQueue) -> Self {
        Self { mac, rx, tx, empty: ArrayVec::new(), pending: ArrayVec::new(), stalled: false }
    }

    #[inline(never)]
    fn make_room(&mut self) -> bool {
        if self.pending.is_full() && !self.stalled {
            self.tx.send(&mut self.pending);
            self.stalled = self.pending.is_full();
        }
        !self.pending.is_full()
            && (!self.empty.is_empty() || self.tx.pool().take(&mut self.empty, BURST))
    }
}

impl Link for DpdkLink {
    type Burst = Packets;

    fn mac(&self) -> [u8; 6] {
        self.mac
    }

    #[inline]
    fn receive(&mut self, _: Instant, burst: &mut Packets) {
        self.tx.pool().recycle(&mut burst.0, &mut self.empty);
        self.rx.receive(&mut burst.0);
    }

    #[inline(always)]
    fn buffer(&mut self) -> Option<&mut [u8]> {
        if (self.pending.is_full() || self.empty.is_empty()) && !self.make_room() {
            return None;
        }
        self.empty.last_mut().map(Mbuf::room)
    }

    #[inline(always)]
    fn commit(&mut self, len: usize) {
        let mut packet = self.empty.pop().expect("a buffer was asked for first");
        packet.set_len(len);
        self.pending.push(packet);
    }

    #[inline]
    fn flush(&mut self, _: Instant) {
        self.stalled = false;
        if !self.pending.is_empty() {
            self.tx.send(&mut self.pending);
        }
    }
}
