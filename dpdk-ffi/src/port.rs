//! Ethernet ports.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dpdk_sys as sys;

use crate::error::check;
use crate::{Driver, Eal, Error};

/// A port that DPDK has found and that has not been started.
#[derive(Debug)]
pub struct PortId(pub(crate) u16);

/// The device's own counters.
#[derive(Clone, Copy, Debug, Default)]
pub struct PortStats {
    /// Frames dropped because a receive ring was full.
    pub missed: u64,
    /// Frames received with errors.
    pub rx_errors: u64,
    /// Packets that could not be sent.
    pub tx_errors: u64,
    /// Packets that were dropped because the device would never take them.
    pub refused: u64,
    /// Failures to get a receive buffer.
    pub no_buffer: u64,
}

/// A running port. It is stopped and closed when it and all its queues have been dropped.
#[derive(Clone, Debug)]
pub struct Port(Arc<Open>);

#[derive(Debug)]
struct Open {
    eal: Eal,
    id: u16,
    refused: AtomicU64,
    missed: AtomicU64,
    driver: &'static Driver,
    has_started: AtomicBool,
    /// DPDK allows no two calls on one port at a time.
    calling: Mutex<()>,
}

impl Drop for Open {
    fn drop(&mut self) {
        if self.driver.closes_only_if_started && !*self.has_started.get_mut() {
            return;
        }
        // Nothing can be done about a port that will not close.
        let _ = self.eal.control(|| {
            // SAFETY: no queue of the port is left. A port that is not running may be stopped.
            unsafe {
                sys::rte_eth_dev_stop(self.id);
                check("closing the port", sys::rte_eth_dev_close(self.id))
            }
        });
        open_ports().remove(&self.id);
    }
}

/// Keeps a second owner from closing a port under the first.
fn open_ports() -> MutexGuard<'static, BTreeSet<u16>> {
    static OPEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Port {
    pub(crate) fn claim(eal: Eal, id: u16, driver: &'static Driver) -> Result<Self, Error> {
        if !open_ports().insert(id) {
            return Err(Error::new("opening the port", rustix::io::Errno::BUSY.raw_os_error()));
        }
        Ok(Self(Arc::new(Open {
            eal,
            id,
            refused: AtomicU64::new(0),
            missed: AtomicU64::new(0),
            driver,
            has_started: AtomicBool::new(false),
            calling: Mutex::new(()),
        })))
    }

    pub(crate) fn note_started(&self) {
        self.0.has_started.store(true, Ordering::Relaxed);
    }

    fn turn(&self) -> MutexGuard<'_, ()> {
        self.0.calling.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes that packets were dropped because the device would never take them.
    #[cold]
    pub fn count_refused(&self, packets: usize) {
        self.0.refused.fetch_add(packets as u64, Ordering::Relaxed);
    }

    /// Notes frames that were lost on their way in, which the driver does not know of.
    #[cold]
    pub fn count_missed(&self, frames: u64) {
        self.0.missed.fetch_add(frames, Ordering::Relaxed);
    }

    /// The port's Ethernet address.
    pub fn mac(&self) -> Result<[u8; 6], Error> {
        let (_turn, mut address) = (self.turn(), sys::rte_ether_addr::default());
        // SAFETY: the port is open, and the pointer is valid for the call.
        check("reading the address", unsafe { sys::rte_eth_macaddr_get(self.0.id, &mut address) })?;
        Ok(address.addr_bytes)
    }

    /// Whether the link is up. A driver that cannot tell counts as up.
    pub fn is_up(&self) -> bool {
        let (_turn, mut link) = (self.turn(), sys::rte_eth_link::default());
        // SAFETY: the port is open, and the pointer is valid for both calls.
        unsafe {
            sys::rte_eth_link_get_nowait(self.0.id, &mut link) < 0 || sys::maar_link_is_up(&link)
        }
    }

    /// The link's speed in bits a second, if it is up and the driver knows.
    pub fn speed(&self) -> Option<u64> {
        let (_turn, mut link) = (self.turn(), sys::rte_eth_link::default());
        // SAFETY: the port is open, and the pointer is valid for both calls. On failure the speed stays zero.
        let megabits = unsafe {
            sys::rte_eth_link_get_nowait(self.0.id, &mut link);
            sys::maar_link_speed(&link)
        };
        (megabits > 0).then_some(u64::from(megabits) * 1_000_000)
    }

    /// The device's own counters; zero where the driver keeps none.
    pub fn stats(&self) -> PortStats {
        // Before DPDK 25.11, AF_XDP writes a counter for every queue into arrays of 16.
        #[repr(C)]
        struct Padded(sys::rte_eth_stats, [u64; 1024]);
        let (_turn, mut padded) = (self.turn(), Padded(Default::default(), [0; _]));
        // SAFETY: the port is open, and the pointer covers the most queues that a port can have. On
        // failure the counters stay zero.
        unsafe { sys::rte_eth_stats_get(self.0.id, (&raw mut padded).cast()) };
        let stats = padded.0;

        PortStats {
            missed: stats.imissed + self.0.missed.load(Ordering::Relaxed),
            rx_errors: stats.ierrors,
            tx_errors: if self.0.driver.counts_unsent { 0 } else { stats.oerrors },
            refused: self.0.refused.load(Ordering::Relaxed),
            no_buffer: stats.rx_nombuf,
        }
    }
}
