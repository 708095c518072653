//! Packet buffers and their pools.

use std::ptr::NonNull;

use arrayvec::ArrayVec;
use dpdk_sys as sys;

use crate::eal::unique_name;
use crate::{Eal, Error};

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
            room.saturating_add(sys::RTE_PKTMBUF_HEADROOM as u16),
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

    /// Empties `used`. As many of its buffers as fit go to `empty` as good as new, which saves
    /// freeing one and allocating another; the rest are freed.
    #[inline]
    pub fn recycle<const N: usize, const M: usize>(
        &self,
        used: &mut ArrayVec<Mbuf, N>,
        empty: &mut ArrayVec<Mbuf, M>,
    ) {
        let (len, count) = (used.len(), used.len().min(empty.remaining_capacity()));
        if count > 0 {
            // SAFETY: `used` owns its packets. The last `renewed` of them move to `empty`, which has
            // room for them, and `used` forgets them.
            unsafe {
                let renewed = sys::maar_renew(
                    used.as_mut_ptr().add(len - count).cast(),
                    count as u32,
                    self.0.as_ptr(),
                ) as usize;
                std::ptr::copy_nonoverlapping(
                    used.as_ptr().add(len - renewed),
                    empty.as_mut_ptr().add(empty.len()),
                    renewed,
                );
                used.set_len(len - renewed);
                empty.set_len(empty.len() + renewed);
            }
        }
        Mbuf::free_all(used);
    }
}

/// The lengths of a TCP frame's headers.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// Ethernet, with any tag.
    pub link: usize,
    /// IP.
    pub ip: usize,
    /// TCP, with its options.
    pub tcp: usize,
    /// Which IP it is.
    pub is_ipv6: bool,
}

/// A packet that owns its buffer, and frees it when dropped.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: nothing else refers to the buffer, and any thread may free it.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    /// `offset` must be that of a field of type `T`.
    #[inline(always)]
    unsafe fn field<T>(&self, offset: usize) -> *mut T {
        // SAFETY: the field lies inside the mbuf.
        unsafe { self.0.as_ptr().byte_add(offset).cast() }
    }

    /// The start of the frame, and the room from there to the end of the buffer.
    #[inline(always)]
    fn span(&self) -> (*mut u8, usize) {
        // SAFETY: `wrapper.h` checks the fields' sizes, and DPDK keeps `data_off` within `buf_len`.
        unsafe {
            let offset = usize::from(*self.field::<u16>(sys::MAAR_MBUF_DATA_OFF));
            let size = usize::from(*self.field::<u16>(sys::MAAR_MBUF_BUF_LEN));
            ((*self.field::<*mut u8>(sys::MAAR_MBUF_BUF_ADDR)).add(offset), size - offset)
        }
    }

    /// The frame. Of a chain of buffers, only the first one's part.
    #[inline(always)]
    pub fn frame(&self) -> &[u8] {
        // SAFETY: `data_len` bytes from the start are inside the buffer, which this owns.
        unsafe {
            std::slice::from_raw_parts(
                self.span().0,
                (*self.field::<u16>(sys::MAAR_MBUF_DATA_LEN)).into(),
            )
        }
    }

    /// All the room that there is for a frame.
    #[inline(always)]
    pub fn room(&mut self) -> &mut [u8] {
        let (start, len) = self.span();
        // SAFETY: the bytes are inside the buffer, which this owns. Pools are made of mapped
        // pages, so they are initialised.
        unsafe { std::slice::from_raw_parts_mut(start, len) }
    }

    /// Makes the first `len` bytes of the room the whole packet.
    #[inline(always)]
    pub fn set_len(&mut self, len: usize) {
        assert!(len <= self.span().1);
        // SAFETY: `wrapper.h` checks the fields' sizes, and the length is within the buffer.
        unsafe {
            *self.field(sys::MAAR_MBUF_DATA_LEN) = len as u16;
            *self.field(sys::MAAR_MBUF_PKT_LEN) = len as u32;
        }
    }

    /// Whether the device vouches for the TCP checksum of a received packet.
    #[inline(always)]
    pub fn is_verified(&self) -> bool {
        // SAFETY: `wrapper.h` checks the field's size.
        unsafe { *self.field::<u64>(sys::MAAR_MBUF_OL_FLAGS) & sys::MAAR_RX_L4_INTACT != 0 }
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

    /// Has the device fill in the TCP checksum.
    #[inline]
    pub fn ask_for_checksum(&mut self, Layout { link, ip, tcp, is_ipv6 }: Layout) {
        assert!(
            link < 128
                && ip >= if is_ipv6 { 40 } else { 20 }
                && tcp >= 20
                && link + ip + tcp <= self.frame().len()
        );
        // SAFETY: the headers that this reads and writes are inside the frame.
        unsafe {
            sys::maar_ask_for_checksum(self.0.as_ptr(), link as u16, ip as u16, tcp as u16, is_ipv6)
        }
    }

    /// Chains `more` to a packet that has asked for its checksum, to be cut into segments of `mss`.
    #[inline]
    pub fn extend_for_tso(&mut self, more: Self, mss: u16, sum_ipv4: bool) {
        // SAFETY: both packets are ours. On success the chain owns `more`, which is then forgotten.
        if unsafe { sys::maar_extend_for_tso(self.0.as_ptr(), more.0.as_ptr(), mss, sum_ipv4) } == 0
        {
            std::mem::forget(more);
        }
    }

    /// Empties `list`, freeing all its packets in one call.
    #[inline]
    pub fn free_all<const N: usize>(list: &mut ArrayVec<Self, N>) {
        if !list.is_empty() {
            // SAFETY: the list owns the packets, and forgets them without dropping them again.
            unsafe {
                sys::rte_pktmbuf_free_bulk(list.as_mut_ptr().cast(), list.len() as u32);
                list.set_len(0);
            }
        }
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: this owns the packet.
        unsafe { sys::rte_pktmbuf_free(self.0.as_ptr()) }
    }
}
