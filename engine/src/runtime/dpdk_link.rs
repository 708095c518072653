//! A DPDK queue pair as a shard's link.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use dpdk_ffi::{Mbuf, Mempool, Offloads, PacketRing, RxQueue, Started, Stock, TxQueue};

use super::CoreStats;
use super::detour::Detour;
use super::refusals::Refusals;
use super::sleep::Activity;
use super::splitter::Splitter;
use super::stride::Stride;
use crate::link::{Offload, RxChecksums, Train};
use crate::wire::build::Layout;
use crate::{BURST, Burst, Instant, Link, cpu};

/// i40e and iavf cut no smaller segments.
const LEAST_MSS: u16 = 256;

/// The most shared bytes in one buffer of a chain. Intel's descriptors hold a little under 16 KiB.
const MAX_PART: usize = 15 * 1024;

/// Chains that wait for the device hold at most this many buffers, so that receiving never lacks any.
const MAX_CHAINED: usize = 512;

/// How many packets may wait for a queue that belongs to another shard.
const GUEST_QUEUE: usize = 256;

#[derive(Debug, Default)]
pub struct Packets {
    list: ArrayVec<Mbuf, BURST>,
    /// The device was asked to check TCP checksums.
    are_checked: bool,
}

impl Burst for Packets {
    #[inline]
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.list.iter().map(Mbuf::frame)
    }

    #[inline]
    fn verified(&self) -> u64 {
        let verified =
            self.list.iter().rev().map(|packet| self.are_checked && packet.is_verified());
        verified.fold(0, |mask, is_verified| mask << 1 | u64::from(is_verified))
    }

    #[inline(always)]
    fn is_checked(&self) -> bool {
        self.are_checked
    }

    #[inline(always)]
    fn checked_frames(&self) -> impl Iterator<Item = (&[u8], RxChecksums)> {
        self.list.iter().map(
            #[inline(always)]
            |packet| {
                let (is_tcp_good, is_ip_good) = (packet.is_verified(), packet.is_ip_verified());
                (packet.frame(), RxChecksums { is_tcp_good, is_ip_good })
            },
        )
    }
}

#[derive(Debug)]
enum Queues {
    /// With the packets of the shards that have no queue, if there are such.
    Own(RxQueue, TxQueue, Option<Arc<ArrayQueue<Mbuf>>>),
    /// The device has fewer queues than there are shards, so another sends for this one.
    Guest(Arc<ArrayQueue<Mbuf>>),
    /// The kernel's interface merges segments, so they come by a ring of our own.
    Split(Box<Splitter>, TxQueue),
    /// Frames are copied to and from the device's own link.
    Detour(Box<Detour<DpdkLink>>),
}

/// One shard's queue pair, and its buffers.
#[derive(Debug)]
pub struct DpdkLink {
    mac: [u8; 6],
    queues: Queues,
    stock: Stock,
    offloads: Offloads,
    max_chain: u16,
    sums_ipv4: bool,
    /// Frames that the device has not taken yet.
    pending: ArrayVec<Mbuf, BURST>,
    /// How many more buffers are chained to them.
    chained: usize,
    refusals: Refusals,
    /// The device took nothing from a full batch, so it is not asked again in this step.
    stalled: bool,
    stride: Stride,
    /// How many frames this step has had.
    received: usize,
    /// The device or the host has taken frames since [`activity`](Self::activity) was last asked.
    has_sent: bool,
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
            offloads: started.offloads,
            max_chain: started.max_chain,
            sums_ipv4: started.sums_ipv4,
            ..Self::without_offloads(mac, queues, pool)
        };
        queues.zip(&started.pools).map(link).collect()
    }

    /// The same link, with `ring` in place of its receive queue.
    pub(super) fn receiving_from(self, ring: PacketRing) -> Self {
        let Queues::Own(_, tx, None) = self.queues else { return self };
        Self { queues: Queues::Split(Box::new(Splitter::new(ring)), tx), ..self }
    }

    /// The link that a shard has in place of the device's.
    pub(super) fn by_way_of(detour: Detour<Self>) -> Self {
        let (mac, pool) = (detour.device().mac, detour.device().stock.pool());
        Self::without_offloads(mac, Queues::Detour(Box::new(detour)), pool)
    }

    fn without_offloads(mac: [u8; 6], queues: Queues, pool: Mempool) -> Self {
        Self {
            mac,
            queues,
            stock: Stock::new(pool),
            offloads: Offloads { rx_checksum: false, tx_checksum: false, tso: false },
            max_chain: 1,
            sums_ipv4: false,
            pending: ArrayVec::new(),
            chained: 0,
            refusals: Refusals::default(),
            stalled: false,
            stride: Stride::NEW,
            received: 0,
            has_sent: false,
        }
    }

    /// Whether other shards send through this one.
    pub fn has_guests(&self) -> bool {
        match &self.queues {
            Queues::Detour(detour) => detour.device().has_guests(),
            queues => matches!(queues, Queues::Own(_, _, Some(_))),
        }
    }

    /// The buffers that are not the device's, and hold no frame but one that waits for it.
    pub fn free_buffers(&self) -> usize {
        let waiting = self.pending.iter().map(|packet| usize::from(packet.buffers()));
        let elsewhere = match &self.queues {
            Queues::Detour(detour) => detour.device().free_buffers(),
            _ => self.stock.pool().available(),
        };
        elsewhere + self.stock.count() + waiting.sum::<usize>()
    }

    pub(super) fn fill_in(&self, stats: &mut CoreStats) {
        stats.free_buffers = self.free_buffers();
        if let Queues::Detour(detour) = &self.queues {
            detour.fill_in(stats);
        }
    }

    pub(super) fn activity(&mut self) -> Activity {
        let has_moved = std::mem::take(&mut self.has_sent) || self.received > 0;
        match &mut self.queues {
            Queues::Detour(detour) => {
                let beyond = detour.activity(Self::activity);
                Activity { is_blocked: beyond.is_blocked || !self.pending.is_empty(), ..beyond }
            }
            _ => Activity { has_moved, is_blocked: !self.pending.is_empty(), next_due: None },
        }
    }

    #[cold]
    #[inline(never)]
    fn receive_by_copy(&mut self, now: Instant, burst: &mut Packets) {
        burst.list.drain(..).for_each(|packet| self.stock.recycle(packet));
        match &mut self.queues {
            Queues::Detour(detour) => {
                detour.receive(now, &mut self.stock, &mut burst.list);
                self.stride.frames = detour.device().stride.frames;
            }
            Queues::Split(splitter, tx) => {
                let lost = splitter.receive(&mut self.stock, &mut burst.list, self.stride.frames);
                self.received = burst.list.len();
                if lost > 0 {
                    tx.port().count_missed(lost);
                }
            }
            Queues::Own(..) | Queues::Guest(_) => {}
        }
    }

    fn send(&mut self) {
        let offered = self.pending.len();
        match &mut self.queues {
            Queues::Own(_, tx, guests) => {
                tx.send(
                    &mut self.pending,
                    self.chained > 0 || (guests.is_some() && self.offloads.tso),
                );
                if self.pending.len() < offered {
                    self.refusals.note_progress();
                }
            }
            Queues::Split(_, tx) => {
                tx.send(&mut self.pending, false);
                if self.pending.len() < offered {
                    self.refusals.note_progress();
                }
            }
            Queues::Detour(detour) => detour.send(&mut self.stock, &mut self.pending),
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
        self.has_sent |= self.pending.len() < offered;
        if self.chained > 0 {
            let before = self.count_chained();
            self.refusals.has_cut |= self.chained < before;
        }
    }

    /// Brings the count up to date, and returns what it was.
    fn count_chained(&mut self) -> usize {
        let chained = self.pending.iter().map(|packet| usize::from(packet.buffers()) - 1).sum();
        std::mem::replace(&mut self.chained, chained)
    }

    #[cold]
    #[inline(never)]
    fn consider_refusal(&mut self, now: Instant) {
        if let Queues::Own(_, tx, _) | Queues::Split(_, tx) = &mut self.queues {
            self.offloads.tso &= !self.refusals.consider(now, tx, &mut self.pending);
            self.count_chained();
        }
    }

    #[cold]
    #[inline(never)]
    fn make_room(&mut self) -> bool {
        if self.pending.is_full() && !self.stalled {
            self.send();
            self.stalled = self.pending.is_full();
        }
        !self.pending.is_full() && (self.stock.count() > 0 || self.stock.refill())
    }
}

impl Link for DpdkLink {
    type Burst = Packets;

    fn mac(&self) -> [u8; 6] {
        self.mac
    }

    #[inline]
    fn receive(&mut self, now: Instant, burst: &mut Packets) {
        let Queues::Own(rx, _, guests) = &mut self.queues else {
            return self.receive_by_copy(now, burst);
        };
        burst.list.drain(..).for_each(|packet| self.stock.recycle(packet));
        rx.receive(&mut burst.list, self.stride.frames);
        self.received = burst.list.len();
        burst.are_checked = self.offloads.rx_checksum;
        // A NIC writes frames to memory or to the last cache, not to the core's own.
        burst.frames().for_each(|frame| cpu::prefetch(frame));
        // The guests' packets go first, or a busy host would never leave them room.
        if let Some(guests) = guests {
            let room = self.pending.remaining_capacity().div_ceil(2);
            self.pending.extend(std::iter::from_fn(|| guests.pop()).take(room));
        }
    }

    #[inline(always)]
    fn buffer(&mut self) -> Option<&mut [u8]> {
        if (self.pending.is_full() || self.stock.count() == 0) && !self.make_room() {
            return None;
        }
        self.stock.top()
    }

    #[inline(always)]
    fn ready_buffer(&mut self) -> Option<&mut [u8]> {
        if self.pending.is_full() { None } else { self.stock.top() }
    }

    #[inline(always)]
    fn commit(&mut self, len: usize) {
        self.pending.push(self.stock.take(len));
    }

    #[inline(always)]
    fn consume<H, N>(
        host: &mut H,
        link_of: impl Fn(&mut H) -> &mut Self,
        burst: &mut Packets,
        notes: &[N],
        take: impl Fn(&mut H, &[u8], &N) -> bool,
        otherwise: impl Fn(&mut H, &[u8], &N),
    ) {
        dpdk_ffi::take_each(
            &mut burst.list,
            notes,
            #[inline(always)]
            |packet, note| {
                // Or else it would be kept in memory, to be freed after a panic.
                let packet = ManuallyDrop::new(packet);
                if !take(host, packet.frame(), note) {
                    // The frame is looked up again, so that no register is kept for it.
                    crate::cpu::apart(|| otherwise(host, packet.frame(), note));
                }
                link_of(host).stock.recycle(ManuallyDrop::into_inner(packet));
            },
        );
    }

    #[inline]
    fn full_burst(&self) -> usize {
        self.stride.frames
    }

    #[inline]
    fn flush(&mut self, now: Instant) {
        self.stride.note(now, self.received);
        self.stalled = false;
        if !self.pending.is_empty() {
            self.send();
            if !self.pending.is_empty() {
                self.consider_refusal(now);
            }
        }
        if let Queues::Detour(detour) = &mut self.queues {
            detour.flush(now);
        }
    }

    #[inline(always)]
    fn offload(&mut self) -> Option<&mut impl Offload> {
        self.offloads.tx_checksum.then_some(self)
    }
}

impl Offload for DpdkLink {
    #[inline(always)]
    fn push_unsummed(&mut self, len: usize, layout: Layout) -> Option<&mut [u8]> {
        let [link, ip, tcp] = [layout.link as u8, layout.ip as u8, layout.tcp as u8];
        let layout = dpdk_ffi::Layout { link, ip, tcp, is_ipv6: layout.is_ipv6() };
        self.stock.push_unsummed(&mut self.pending, len, layout)
    }

    #[inline(always)]
    fn has_tso(&self) -> bool {
        self.offloads.tso
    }

    #[inline(never)]
    fn extend(&mut self, train: Train<'_>, mut copy: impl FnMut(usize, &mut [u8])) -> u32 {
        if train.mss < LEAST_MSS {
            return 0;
        }
        let Self { stock, pending, .. } = self;
        let (packet, mss) = (pending.last_mut().expect("one was committed"), train.mss.into());
        let most = train.most.min(usize::from(u16::MAX) - packet.total_len());
        let shared = train.shared.filter(|&(.., len)| len >= mss).and_then(|(payload, at, len)| {
            let bytes = payload.for_device(stock, most.min(len), MAX_PART)?;
            Some((bytes, payload.bytes().len(), at, len))
        });
        let (part, most) =
            shared.map_or((stock.room(), most), |(.., len)| (MAX_PART, most.min(len)));
        if stock.count() * part < most {
            stock.refill();
        }
        let buffers = stock.count().min(usize::from(self.max_chain).saturating_sub(1));
        let segments = most.min(buffers.min(MAX_CHAINED.saturating_sub(self.chained)) * part) / mss;
        if segments == 0 {
            return 0;
        }
        for done in (0..segments * mss).step_by(part) {
            let len = part.min(segments * mss - done);
            if let Some((bytes, period, offset, _)) = shared {
                packet.append_shared(stock, bytes, (offset + done) % period, len as u16);
            } else {
                copy(done, &mut stock.top().expect("they were counted")[..len]);
                packet.append(stock.take(len));
            }
        }
        let len = packet.total_len();
        train.layout.set_length(packet.frame_mut(), len);
        packet.ask_for_tso(train.mss, self.sums_ipv4 && !train.layout.is_ipv6());
        self.chained += usize::from(packet.buffers()) - 1;
        if self.chained > MAX_CHAINED - BURST {
            self.send();
        }
        segments as u32
    }
}

#[cfg(test)]
#[path = "dpdk_link_tests.rs"]
mod tests;
