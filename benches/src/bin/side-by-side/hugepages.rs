//! Hugepages for the length of the benchmark.

const POOL: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";

fn read(name: &str) -> u64 {
    let text =
        std::fs::read_to_string(format!("{POOL}/{name}")).expect("the kernel has 2 MB hugepages");
    text.trim().parse().expect("it is a number")
}

fn set_pages(count: u64) {
    std::fs::write(format!("{POOL}/nr_hugepages"), count.to_string())
        .expect("reserving hugepages needs root");
}

/// Puts the earlier number of pages back when dropped.
pub struct Reservation(u64);

impl Reservation {
    /// Sees to it that `pages` are free.
    pub fn of(pages: u64) -> Self {
        let earlier = Self(read("nr_hugepages"));
        set_pages(earlier.0 + pages.saturating_sub(read("free_hugepages")));
        assert!(read("free_hugepages") >= pages, "{pages} hugepages could not be reserved");
        earlier
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        set_pages(self.0);
    }
}
