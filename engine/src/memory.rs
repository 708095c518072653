//! Storage that keeps the allocator off the per-packet path.

/// An empty vector with room for `capacity` items. The pages are not touched, so memory follows use
/// while growth never has to copy. Under a cap such as `ulimit -v`, it takes at most a sixteenth of
/// what is left, since threads and buffers need the rest.
pub(crate) fn reserved<T>(mut capacity: usize) -> Vec<T> {
    let mut items = Vec::new();
    if items.try_reserve_exact(capacity).is_err() {
        while Vec::<T>::new().try_reserve_exact(capacity).is_err() {
            capacity /= 2;
        }
        items.reserve_exact(capacity / 16);
    }
    // Millions of connections in random order would otherwise miss the TLB on every packet.
    #[cfg(feature = "dpdk")]
    dpdk_ffi::prefer_hugepages(items.spare_capacity_mut());
    items
}

/// A record that connections borrow for a while.
pub(crate) trait Recycle: Default {
    /// Makes the record as good as new, keeping a modest amount of its capacity.
    fn recycle(&mut self);
}

/// Returned records, kept for the next connection that needs one.
#[derive(Debug, Default)]
pub(crate) struct Pool<T> {
    spare: Vec<Box<T>>,
    lent: usize,
}

impl<T: Recycle> Pool<T> {
    /// Beyond this many, returned records go back to the allocator.
    const MAX_SPARE: usize = 16 * 1024;

    #[inline]
    pub fn take(&mut self) -> Box<T> {
        self.lent += 1;
        self.spare.pop().unwrap_or_default()
    }

    #[inline(never)]
    pub fn put(&mut self, mut record: Box<T>) {
        self.lent -= 1;
        if self.spare.len() < Self::MAX_SPARE {
            record.recycle();
            self.spare.push(record);
        }
    }

    pub fn lent(&self) -> usize {
        self.lent
    }
}
