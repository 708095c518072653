//! Hugepages, outside DPDK's own allocator.

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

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

/// Asks for `memory` to be backed by transparent hugepages as it is touched. They need no
/// reservation, and the kernel uses small pages where it has none.
pub fn prefer_hugepages<T>(memory: &mut [T]) {
    const PAGE: usize = 2 << 20;
    let (start, len) = (memory.as_mut_ptr().cast::<u8>(), size_of_val(memory));
    let skip = start.addr().next_multiple_of(PAGE) - start.addr();
    if len >= skip + PAGE {
        // SAFETY: the range is inside `memory`, and this advice changes no contents. It is only a
        // hint, so a kernel that refuses it is no error.
        let _ = unsafe {
            madvise(start.add(skip).cast(), (len - skip) / PAGE * PAGE, Advice::LinuxHugepage)
        };
    }
}
