//! Hugepages, outside DPDK's own allocator.

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// Whether this process can have `bytes` of hugepages now. Trying it the way that the EAL will
/// takes in what no counter shows: other processes' reservations, cgroup limits and permissions.
pub fn hugepages_available(bytes: usize) -> bool {
    [(MemfdFlags::HUGE_2MB, 2 << 20), (MemfdFlags::HUGE_1GB, 1 << 30)].into_iter().any(
        |(size, page)| {
            let len = bytes.next_multiple_of(page);
            let Ok(file) =
                memfd_create("maar-probe", MemfdFlags::CLOEXEC | MemfdFlags::HUGETLB | size)
            else {
                return false;
            };
            let access = ProtFlags::READ | ProtFlags::WRITE;
            // SAFETY: the kernel chooses the address, and the mapping is removed without being used.
            unsafe {
                mmap(std::ptr::null_mut(), len, access, MapFlags::SHARED, file, 0)
                    .and_then(|at| munmap(at, len))
            }
            .is_ok()
        },
    )
}
