//! The empty buffers that one thread has at hand.

use arrayvec::ArrayVec;
use dpdk_sys as sys;

use crate::mbuf::LEAST_ROOM;
use crate::{Layout, Mbuf, Mempool};

/// How many buffers come from the pool, or go back to it, at a time.
const BATCH: usize = 64;
const HEADROOM: u16 = sys::RTE_PKTMBUF_HEADROOM as u16;

/// A stack of empty buffers. A received packet goes on top, so the next frame is written to memory
/// that is still in cache, and the pool is seldom asked.
#[derive(Debug)]
pub struct Stock {
    pool: Mempool,
    room: usize,
    /// Each is a single buffer of `pool`, with no other user, and with the usual headroom.
    list: ArrayVec<Mbuf, { 2 * BATCH }>,
}

// One load reads both.
const _: () = assert!(sys::MAAR_MBUF_NB_SEGS == sys::MAAR_MBUF_REFCNT + 2);

impl Stock {
    /// An empty stock that draws on `pool`.
    pub fn new(pool: Mempool) -> Self {
        // SAFETY: the pool is valid for good.
        let size = unsafe { sys::rte_pktmbuf_data_room_size(pool.0.as_ptr()) };
        assert!(size - HEADROOM >= LEAST_ROOM, "every pool is made with that room");
        Self { pool, room: (size - HEADROOM).into(), list: ArrayVec::new() }
    }

    /// The pool.
    pub fn pool(&self) -> Mempool {
        self.pool
    }

    /// How many buffers it has.
    #[inline(always)]
    pub fn count(&self) -> usize {
        self.list.len()
    }

    /// The room for a frame in each.
    #[inline(always)]
    pub fn room(&self) -> usize {
        self.room
    }

    /// Takes a batch from the pool, if that has one and there is room for it.
    pub fn refill(&mut self) -> bool {
        self.pool.take(&mut self.list, BATCH)
    }

    /// The room in the top buffer.
    #[inline(always)]
    pub fn top(&mut self) -> Option<&mut [u8]> {
        let packet = self.list.last_mut()?;
        // SAFETY: the buffer is ours and has this room. Pools are made of mapped pages, so the
        // bytes are initialised. `new` has checked the least room.
        unsafe {
            std::hint::assert_unchecked(self.room >= LEAST_ROOM.into());
            let start = (*packet.field::<*mut u8>(sys::MAAR_MBUF_BUF_ADDR)).add(HEADROOM.into());
            Some(std::slice::from_raw_parts_mut(start, self.room))
        }
    }

    /// The top buffer, of which there must be one, as a packet of its first `len` bytes.
    #[inline(always)]
    pub fn take(&mut self, len: usize) -> Mbuf {
        assert!(len <= self.room);
        let packet = self.list.pop().expect("a buffer was asked for first");
        // SAFETY: `wrapper.h` checks the fields' sizes, and the length is within the buffer.
        unsafe {
            *packet.field(sys::MAAR_MBUF_OL_FLAGS) = 0u64;
            *packet.field(sys::MAAR_MBUF_PACKET_TYPE) = 0u32;
            *packet.field(sys::MAAR_MBUF_PKT_LEN) = len as u32;
            *packet.field(sys::MAAR_MBUF_DATA_LEN) = len as u16;
        }
        packet
    }

    /// Adds the top buffer to `packets` as a TCP frame of `len` bytes, whose checksum the device is to
    /// fill in. Returns the room to write the frame in, unless there is no buffer or `packets` is full.
    #[inline(always)]
    pub fn push_unsummed<'a, const N: usize>(
        &mut self,
        packets: &'a mut ArrayVec<Mbuf, N>,
        len: usize,
        layout: Layout,
    ) -> Option<&'a mut [u8]> {
        if packets.is_full() {
            return None;
        }
        let room = std::ptr::from_mut(self.top()?);
        let mut packet = self.take(len);
        packet.ask_for_checksum(layout);
        // SAFETY: the list is not full. It owns the room from here on, and is borrowed as long as that is.
        unsafe {
            packets.push_unchecked(packet);
            Some(&mut *room)
        }
    }

    /// Keeps the buffer of a packet that is no longer needed. One that is not plainly ours is freed.
    #[inline(always)]
    pub fn recycle(&mut self, packet: Mbuf) {
        // SAFETY: `wrapper.h` checks the fields' sizes. While its count is one, no other thread has the packet.
        unsafe {
            if *packet.field::<*mut sys::rte_mempool>(sys::MAAR_MBUF_POOL) != self.pool.0.as_ptr()
                || *packet.field::<u64>(sys::MAAR_MBUF_OL_FLAGS) & sys::MAAR_BORROWED != 0
                || packet.field::<u32>(sys::MAAR_MBUF_REFCNT).read_unaligned() != 0x0001_0001
            {
                return free(packet);
            }
            *packet.field(sys::MAAR_MBUF_DATA_OFF) = HEADROOM;
        }
        if self.list.is_full() {
            self.give_back();
        }
        // SAFETY: the list is not full.
        unsafe { self.list.push_unchecked(packet) }
    }

    /// Halves a full stock.
    #[cold]
    #[inline(never)]
    fn give_back(&mut self) {
        // SAFETY: the buffers are in the state that their pool expects, and the list forgets them.
        unsafe {
            let upper = self.list.as_mut_ptr().add(BATCH);
            sys::rte_mempool_put_bulk(self.pool.0.as_ptr(), upper.cast(), BATCH as u32);
            self.list.set_len(BATCH);
        }
    }
}

#[cold]
#[inline(never)]
fn free(_: Mbuf) {}
