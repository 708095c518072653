//! Packet buffers and their pools.

use std::ptr::NonNull;

use arrayvec::ArrayVec;
use dpdk_sys as sys;

use crate::eal::unique_name;
use crate::{Eal, Error, SharedBytes, Stock};

/// More than the headers of any [`Layout`].
pub(crate) const LEAST_ROOM: u16 = 1024;

/// A pool of packet buffers. It is never freed, so no buffer can outlive it.
#[derive(Clone, Copy, Debug)]
pub struct Mempool(pub(crate) NonNull<sys::rte_mempool>);

// SAFETY: a pool's ring takes many producers and consumers, and each of its caches belongs to the
// one thread with that lcore id.
unsafe impl Send for Mempool {}
// SAFETY: as above.
unsafe impl Sync for Mempool {}

impl Mempool {
    /// Makes `count` buffers, each with `room` bytes for a frame, on NUMA node `node` if given.
    pub fn new(eal: Eal, count: u32, room: u16, node: Option<u32>) -> Result<Self, Error> {
        let cache = sys::RTE_MEMPOOL_CACHE_MAX_SIZE.min(count / 2);
        let (size, node) = (
            room.max(LEAST_ROOM).saturating_add(sys::RTE_PKTMBUF_HEADROOM as u16),
            node.map_or(-1, |node| node as i32),
        );
        eal.control(|| {
            // SAFETY: the name is terminated and is copied; DPDK checks the numbers.
            let pool = unsafe {
                sys::rte_pktmbuf_pool_create(unique_name().as_ptr(), count, cache, 0, size, node)
            };
            NonNull::new(pool).map(Self).ok_or_else(|| Error::last("creating the buffer pool"))
        })
    }

    /// The same for AF_XDP: each buffer is a page of 4 KiB, of which over 3,500 bytes are for a frame.
    pub fn paged(eal: Eal, count: u32, node: Option<u32>) -> Result<Self, Error> {
        let cache = sys::RTE_MEMPOOL_CACHE_MAX_SIZE.min(count / 2);
        let node = node.map_or(-1, |node| node as i32);
        eal.control(|| {
            // SAFETY: the name is terminated and is copied; DPDK checks the numbers.
            let pool = unsafe { sys::maar_paged_pool(unique_name().as_ptr(), count, cache, node) };
            NonNull::new(pool).map(Self).ok_or_else(|| Error::last("creating the buffer pool"))
        })
    }

    /// How many buffers are free, those in the threads' caches included.
    pub fn available(&self) -> usize {
        // SAFETY: the pool is valid for good, and this only reads its counts.
        unsafe { sys::rte_mempool_avail_count(self.0.as_ptr()) as usize }
    }

    /// Appends `count` empty buffers to `list`, or none if the pool or the list has too little.
    #[inline]
    pub fn take<const N: usize>(&self, list: &mut ArrayVec<Mbuf, N>, count: usize) -> bool {
        let len = list.len();
        // SAFETY: the list has room for `count` pointers after `len`, and `Mbuf` is one. The call
        // writes all of them, or fails and takes nothing.
        unsafe {
            let taken = count <= list.remaining_capacity()
                && sys::rte_pktmbuf_alloc_bulk(
                    self.0.as_ptr(),
                    list.as_mut_ptr().add(len).cast(),
                    count as u32,
                ) == 0;
            if taken {
                list.set_len(len + count);
            }
            taken
        }
    }
}

/// The lengths of a TCP frame's headers.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// Ethernet, with any tag.
    pub link: u8,
    /// IP.
    pub ip: u8,
    /// TCP, with its options.
    pub tcp: u8,
    /// Which IP it is.
    pub is_ipv6: bool,
}

/// A packet that owns its buffer, and frees it when dropped.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(pub(crate) NonNull<sys::rte_mbuf>);

// SAFETY: nothing else refers to the buffer, and any thread may free it.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    /// `offset` must be that of a field of type `T`.
    #[inline(always)]
    pub(crate) unsafe fn field<T>(&self, offset: usize) -> *mut T {
        // SAFETY: the field lies inside the mbuf.
        unsafe { self.0.as_ptr().byte_add(offset).cast() }
    }

    /// Where the frame starts, and its length in the first buffer.
    #[inline(always)]
    fn span(&self) -> (*mut u8, usize) {
        // SAFETY: `wrapper.h` checks the fields' sizes, and DPDK keeps `data_off` within the buffer.
        unsafe {
            let offset = *self.field::<u16>(sys::MAAR_MBUF_DATA_OFF);
            let start = (*self.field::<*mut u8>(sys::MAAR_MBUF_BUF_ADDR)).add(offset.into());
            (start, (*self.field::<u16>(sys::MAAR_MBUF_DATA_LEN)).into())
        }
    }

    /// The frame. Of a chain of buffers, only the first one's part.
    #[inline(always)]
    pub fn frame(&self) -> &[u8] {
        let (start, len) = self.span();
        // SAFETY: the bytes are inside the buffer, which this owns.
        unsafe { std::slice::from_raw_parts(start, len) }
    }

    /// The same, to change.
    #[inline(always)]
    pub fn frame_mut(&mut self) -> &mut [u8] {
        let (start, len) = self.span();
        // SAFETY: as above. Shared bytes are never the first buffer.
        unsafe { std::slice::from_raw_parts_mut(start, len) }
    }

    /// Whether the device has found the TCP checksum of a received packet correct.
    #[inline(always)]
    pub fn is_verified(&self) -> bool {
        // SAFETY: `wrapper.h` checks the field's size.
        unsafe { *self.field::<u64>(sys::MAAR_MBUF_OL_FLAGS) & sys::MAAR_RX_L4_INTACT != 0 }
    }

    /// Whether the device has found the IPv4 header's checksum of a received packet correct.
    #[inline(always)]
    pub fn is_ip_verified(&self) -> bool {
        // SAFETY: `wrapper.h` checks the field's size.
        unsafe { *self.field::<u64>(sys::MAAR_MBUF_OL_FLAGS) & sys::MAAR_RX_IP_INTACT != 0 }
    }

    /// How many buffers are chained in the packet.
    #[inline]
    pub fn buffers(&self) -> u16 {
        // SAFETY: `wrapper.h` checks the field's size.
        unsafe { *self.field(sys::MAAR_MBUF_NB_SEGS) }
    }

    /// The bytes in all of them.
    #[inline]
    pub fn total_len(&self) -> usize {
        // SAFETY: `wrapper.h` checks the field's size.
        unsafe { *self.field::<u32>(sys::MAAR_MBUF_PKT_LEN) as usize }
    }

    /// Has the device fill in the TCP checksum, whose field holds the pseudo-header's sum.
    #[inline(always)]
    pub fn ask_for_checksum(&mut self, Layout { link, ip, tcp, is_ipv6 }: Layout) {
        let lengths = u64::from(link & 0x7f) << sys::MAAR_L2_LEN_SHIFT
            | u64::from(ip) << sys::MAAR_L3_LEN_SHIFT
            | u64::from(tcp) << sys::MAAR_L4_LEN_SHIFT;
        // SAFETY: `wrapper.h` checks the fields' sizes. Any such lengths end inside the buffer.
        unsafe {
            *self.field(sys::MAAR_MBUF_TX_OFFLOAD) = lengths;
            *self.field(sys::MAAR_MBUF_OL_FLAGS) =
                if is_ipv6 { sys::MAAR_SUM_TCP_IN_IPV6 } else { sys::MAAR_SUM_TCP_IN_IPV4 };
        }
    }

    /// Has the device also cut the packet into segments of `mss`. Its IP header gives the whole length.
    #[inline]
    pub fn ask_for_tso(&mut self, mss: u16, sum_ipv4: bool) {
        // SAFETY: the packet is ours, and DPDK checks that its first buffer has the headers.
        unsafe { sys::maar_ask_for_tso(self.0.as_ptr(), mss, sum_ipv4) }
    }

    /// Chains `more` to the packet.
    #[inline]
    pub fn append(&mut self, more: Self) {
        // SAFETY: both packets are ours. On success the chain owns `more`, which is then forgotten.
        if unsafe { sys::rte_pktmbuf_chain(self.0.as_ptr(), more.0.as_ptr()) } == 0 {
            std::mem::forget(more);
        }
    }

    /// Chains the `len` bytes at `offset` of `bytes`, by reference. That takes a buffer of `stock`.
    #[inline]
    pub fn append_shared(
        &mut self,
        stock: &mut Stock,
        bytes: &SharedBytes,
        offset: usize,
        len: u16,
    ) {
        self.append(bytes.part(stock, offset, len));
    }
}

/// Empties `list`, and gives its packets to `take` with their `notes`, of which there are as many.
/// Unlike a `Drain`, it keeps nothing in memory for a panic, which leaks the rest.
#[inline(always)]
pub fn take_each<T, const N: usize>(
    list: &mut ArrayVec<Mbuf, N>,
    notes: &[T],
    mut take: impl FnMut(Mbuf, &T),
) {
    assert_eq!(list.len(), notes.len());
    // SAFETY: the list forgets its packets first, and each is then read once.
    unsafe {
        list.set_len(0);
        let mut next = list.as_ptr();
        for note in notes {
            take(next.read(), note);
            next = next.add(1);
        }
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: this owns the packet.
        unsafe { sys::rte_pktmbuf_free(self.0.as_ptr()) }
    }
}
