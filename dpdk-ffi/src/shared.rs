//! Bytes that packets refer to, in place of holding a copy.

use std::ptr::NonNull;

use dpdk_sys as sys;

use crate::{Mbuf, Stock};

/// The count of users has 16 bits. This leaves room for the longest chain.
const MAX_USERS: u16 = 60_000;

/// Immutable bytes in memory that devices can read. They are freed with the last packet that has them.
#[derive(Debug)]
pub struct SharedBytes {
    start: NonNull<u8>,
    len: usize,
}

impl SharedBytes {
    /// `len` bytes of `period`, repeated. `None` if DPDK has no such room, which `_started` shows it to be asked for.
    pub fn repeating(_started: &Stock, period: &[u8], len: usize) -> Option<Self> {
        assert!(!period.is_empty() && len > 0 && len <= u32::MAX as usize);
        // SAFETY: the EAL is running, since there is a pool.
        let start = NonNull::new(unsafe { sys::maar_shared_new(len) })?;
        for at in (0..len).step_by(period.len()) {
            // SAFETY: the copy ends within the `len` bytes that were just allocated.
            unsafe { start.add(at).as_ptr().copy_from(period.as_ptr(), period.len().min(len - at)) }
        }
        Some(Self { start, len })
    }

    /// Whether a chain of up to 255 more packets may refer to them.
    #[inline]
    pub fn has_room(&self) -> bool {
        // SAFETY: this is one of the users, so the bytes are still there.
        unsafe { sys::maar_shared_users(self.start.as_ptr()) < MAX_USERS }
    }

    /// A packet from `stock` that consists of the `len` bytes at `offset`, and must not be written to.
    #[inline]
    pub(crate) fn part(&self, stock: &mut Stock, offset: usize, len: u16) -> Mbuf {
        assert!(offset <= self.len && usize::from(len) <= self.len - offset);
        let packet = stock.take(0);
        // SAFETY: the part is inside the bytes, and the packet has a buffer of its own so far.
        unsafe { sys::maar_shared_attach(self.start.as_ptr(), offset, len, packet.0.as_ptr()) }
        packet
    }
}

impl Drop for SharedBytes {
    fn drop(&mut self) {
        // SAFETY: this is one of the users, and does not use them again.
        unsafe { sys::maar_shared_release(self.start.as_ptr()) }
    }
}
