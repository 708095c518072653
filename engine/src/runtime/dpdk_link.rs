//! A DPDK queue pair as a shard's link.

use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use dpdk_ffi::{Layout, Mbuf, Mempool, Offloads, RxQueue, Started, TxQueue};

use crate::link::Offload;
use crate::wire::envelope::network_layer;
use crate::wire::headers::{ETHERTYPE_IPV6, Ipv4, Ipv6};
use crate::{BURST, Burst, Instant, Link};

/// How many packets may wait for a queue that belongs to another shard.
const GUEST_QUEUE: usize = 256;

#[derive(Debug, Default)]
pub struct Packets {
    list: ArrayVec<Mbuf, BURST>,
    verified: u64,
}

impl Burst for Packets {
    #[inline]
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.list.iter().map(Mbuf::frame)
    }

    #[inline]
    fn verified(&self) -> u64 {
        self.verified
    }
}

#[derive(Debug)]
enum Queues {
    /// With the packets of the shards that have no queue, if there are such.
    Own(RxQueue, TxQueue, Option<Arc<ArrayQueue<Mbuf>>>),
    /// The device has fewer queues than there are shards, so another sends for this one.
    Guest(Arc<ArrayQueue<Mbuf>>),
}

/// One shard's queue pair, and its buffers.
#[derive(Debug)]
pub struct DpdkLink {
    mac: [u8; 6],
    queues: Queues,
    pool: Mempool,
    offloads: Offloads,
    max_chain: u16,
    sums_ipv4: bool,
    /// Empty buffers. The last is the one being written.
    empty: ArrayVec<Mbuf, { 2 * BURST }>,
    /// Frames that the device has not taken yet.
    pending: ArrayVec<Mbuf, BURST>,
    /// The layout of the last of them, while it may still be extended.
    extensible: Option<Layout>,
    /// The device took nothing from a full batch, so it is not asked again in this step.
    stalled: bool,
}

impl DpdkLink {
    /// One link for each of the port's pools.
    pub fn all_of(started: &mut Started, mac: [u8; 6]) -> Vec<Self> {
        let (own, guests) = (started.queues.len(), started.pools.len() - started.queues.len());
        let lanes: Vec<_> =
            (0..own.min(guests)).map(|_| Arc::new(ArrayQueue::new(GUEST_QUEUE))).collect();
        let hosts = started
            .queues
            .drain(..)
            .enumerate()
            .map(|(at, (rx, tx))| Queues::Own(rx, tx, lanes.get(at).cloned()));
        let queues = hosts.chain(lanes.iter().cycle().take(guests).cloned().map(Queues::Guest));
        let link = |(queues, &pool)| Self {
            mac,
            queues,
            pool,
            offloads: started.offloads,
            max_chain: started.max_chain,
            sums_ipv4: started.sums_ipv4,
            empty: ArrayVec::new(),
            pending: ArrayVec::new(),
            extensible: None,
            stalled: false,
        };
        queues.zip(&started.pools).map(link).collect()
    }

    /// Whether other shards send through this one.
    pub fn has_guests(&self) -> bool {
        matches!(self.queues, Queues::Own(_, _, Some(_)))
    }

    /// The buffers that hold no frame and are not the device's.
    pub fn free_buffers(&self) -> usize {
        self.pool.available() + self.empty.len()
    }

    fn send(&mut self) {
        self.extensible = None;
        match &mut self.queues {
            Queues::Own(_, tx, _) => tx.send(&mut self.pending),
            Queues::Guest(lane) => {
                let packets = self.pending.take().into_iter();
                // Once one does not fit, the rest wait too, so that the order is kept.
                for packet in packets {
                    let left = if self.pending.is_empty() {
                        lane.push(packet).err()
                    } else {
                        Some(packet)
                    };
                    self.pending.extend(left);
                }
            }
        }
    }

    #[inline(never)]
    fn make_room(&mut self) -> bool {
        if self.pending.is_full() && !self.stalled {
            self.send();
            self.stalled = self.pending.is_full();
        }
        !self.pending.is_full()
            && (!self.empty.is_empty() || self.pool.take(&mut self.empty, BURST))
    }

    #[inline(always)]
    fn written(&mut self, len: usize) -> Mbuf {
        let mut packet = self.empty.pop().expect("a buffer was asked for first");
        packet.set_len(len);
        packet
    }
}

impl Link for DpdkLink {
    type Burst = Packets;

    fn mac(&self) -> [u8; 6] {
        self.mac
    }

    #[inline]
    fn receive(&mut self, _: Instant, burst: &mut Packets) {
        let Queues::Own(rx, _, guests) = &mut self.queues else { return };
        self.pool.recycle(&mut burst.list, &mut self.empty);
        rx.receive(&mut burst.list);
        if self.offloads.rx_checksum {
            burst.verified = burst
                .list
                .iter()
                .rev()
                .fold(0, |mask, packet| mask << 1 | u64::from(packet.is_verified()));
        }
        // The guests' packets go first, or a busy host would never leave them room.
        if let Some(guests) = guests {
            let room = self.pending.remaining_capacity().div_ceil(2);
            self.pending.extend(std::iter::from_fn(|| guests.pop()).take(room));
        }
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
        let packet = self.written(len);
        self.pending.push(packet);
    }

    #[inline]
    fn flush(&mut self, _: Instant) {
        self.stalled = false;
        if !self.pending.is_empty() {
            self.send();
        }
    }

    #[inline(always)]
    fn offload(&mut self) -> Option<&mut impl Offload> {
        self.offloads.tx_checksum.then_some(self)
    }
}

impl Offload for DpdkLink {
    fn commit_unsummed(&mut self, len: usize) {
        let mut packet = self.written(len);
        let (link, ethertype) = network_layer(packet.frame());
        let is_ipv6 = ethertype == ETHERTYPE_IPV6;
        let ip = if is_ipv6 { Ipv6::LEN } else { Ipv4::LEN };
        let layout =
            Layout { link, ip, tcp: usize::from(packet.frame()[link + ip + 12] >> 4) * 4, is_ipv6 };
        packet.ask_for_checksum(layout);
        self.pending.push(packet);
        self.extensible = self.offloads.tso.then_some(layout);
    }

    fn may_extend(&self, len: usize) -> bool {
        let fits = |packet: &Mbuf| {
            packet.buffers() < self.max_chain && packet.total_len() + len <= u16::MAX.into()
        };
        self.extensible.is_some() && self.pending.last().is_some_and(fits)
    }

    fn extend(&mut self, len: usize, control: u8, mss: u16) {
        let more = self.written(len);
        let (layout, packet) =
            self.extensible.zip(self.pending.last_mut()).expect("extending was asked about first");
        let (length_at, uncounted) = if layout.is_ipv6 {
            (layout.link + 4, layout.link + layout.ip)
        } else {
            (layout.link + 2, layout.link)
        };
        let length = (packet.total_len() + len - uncounted) as u16;
        packet.room()[length_at..length_at + 2].copy_from_slice(&length.to_be_bytes());
        packet.room()[layout.link + layout.ip + 13] |= control;
        packet.extend_for_tso(more, mss, self.sums_ipv4 && !layout.is_ipv6);
    }
}

#[cfg(test)]
#[path = "dpdk_link_tests.rs"]
mod tests;
