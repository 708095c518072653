//! Ethernet ports and their queues.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrayvec::ArrayVec;
use dpdk_sys as sys;

use crate::error::check;
use crate::{Eal, Error, Mbuf, Mempool};

/// A port that DPDK has found and that has not been started.
#[derive(Debug)]
pub struct PortId(pub(crate) u16);

/// How to set a port up.
#[derive(Clone, Copy, Debug)]
pub struct PortConfig {
    /// The largest IP packet.
    pub mtu: u16,
    /// The length of each ring, which the driver may adjust.
    pub descriptors: u16,
    /// How many buffers each queue pair has beyond those that its rings can hold.
    pub spare_buffers: u32,
}

/// The device's own counters.
#[derive(Clone, Copy, Debug, Default)]
pub struct PortStats {
    /// Frames dropped because a receive ring was full.
    pub missed: u64,
    /// Frames received with errors.
    pub rx_errors: u64,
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
}

impl Drop for Open {
    fn drop(&mut self) {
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
    /// Sets the port up with one queue pair and its pool, and starts it.
    pub fn start(
        eal: Eal,
        id: PortId,
        config: PortConfig,
    ) -> Result<(Self, RxQueue, TxQueue), Error> {
        let id = id.0;
        if !open_ports().insert(id) {
            return Err(Error::new("opening the port", rustix::io::Errno::BUSY.raw_os_error()));
        }
        let port = Self(Arc::new(Open { eal, id }));
        let (mut rx_slots, mut tx_slots) = (config.descriptors, config.descriptors);
        let mut settings = sys::rte_eth_conf::default();
        settings.rxmode.mtu = config.mtu.into();
        // SAFETY: the pointers are valid for each call, and DPDK checks the port id.
        let node = eal.control(|| unsafe {
            check("configuring the port", sys::rte_eth_dev_configure(id, 1, 1, &settings))?;
            check(
                "sizing the rings",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx_slots, &mut tx_slots),
            )?;
            Ok(sys::rte_eth_dev_socket_id(id))
        })?;
        let buffers = u32::from(rx_slots) + u32::from(tx_slots) + config.spare_buffers;
        let pool = Mempool::new(eal, buffers, frame_room(config.mtu), node.try_into().ok())?;
        let (node, null) = (node as u32, std::ptr::null());
        // SAFETY: the pool is valid for good, and null asks for the driver's own queue settings.
        eal.control(|| unsafe {
            check(
                "setting up a queue",
                sys::rte_eth_rx_queue_setup(id, 0, rx_slots, node, null, pool.0.as_ptr()),
            )?;
            check(
                "setting up a queue",
                sys::rte_eth_tx_queue_setup(id, 0, tx_slots, node, null.cast()),
            )?;
            check("starting the port", sys::rte_eth_dev_start(id))
        })?;
        let queue = || Queue { id, index: 0, _port: port.clone() };
        let (rx, tx) = (RxQueue(queue()), TxQueue { queue: queue(), pool });
        Ok((port, rx, tx))
    }

    /// The port's Ethernet address.
    pub fn mac(&self) -> Result<[u8; 6], Error> {
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: the port is open, and the pointer is valid for the call.
        check("reading the address", unsafe { sys::rte_eth_macaddr_get(self.0.id, &mut address) })?;
        Ok(address.addr_bytes)
    }

    /// Whether the link is up. A driver that cannot tell counts as up.
    pub fn is_up(&self) -> bool {
        let mut link = sys::rte_eth_link::default();
        // SAFETY: the port is open, and the pointer is valid for both calls.
        unsafe {
            sys::rte_eth_link_get_nowait(self.0.id, &mut link) < 0 || sys::maar_link_is_up(&link)
        }
    }

    /// The device's own counters; zero where the driver keeps none.
    pub fn stats(&self) -> PortStats {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open, and the pointer is valid for the call. On failure the counters stay zero.
        unsafe { sys::rte_eth_stats_get(self.0.id, &mut stats) };
        PortStats { missed: stats.imissed, rx_errors: stats.ierrors, no_buffer: stats.rx_nombuf }
    }
}

/// Room for a frame with two VLAN tags and its checksum. NICs size their buffers in whole kilobytes.
fn frame_room(mtu: u16) -> u16 {
    mtu.saturating_add(26).next_multiple_of(1024).max(2048)
}

#[derive(Debug)]
struct Queue {
    id: u16,
    index: u16,
    _port: Port,
}

/// The only handle to a receive queue.
#[derive(Debug)]
pub struct RxQueue(Queue);

impl RxQueue {
    /// Appends the packets that have arrived to `list`, as many as it has room for.
    #[inline]
    pub fn receive<const N: usize>(&mut self, list: &mut ArrayVec<Mbuf, N>) {
        let (len, room) = (list.len(), list.remaining_capacity() as u16);
        // SAFETY: `&mut self` keeps other threads off the queue. The driver writes at most `room`
        // packets, which become ours.
        unsafe {
            let count = sys::rte_eth_rx_burst(
                self.0.id,
                self.0.index,
                list.as_mut_ptr().add(len).cast(),
                room,
            );
            list.set_len(len + usize::from(count));
        }
    }
}

/// The only handle to a transmit queue.
#[derive(Debug)]
pub struct TxQueue {
    queue: Queue,
    pool: Mempool,
}

impl TxQueue {
    /// The queue pair's pool.
    #[inline]
    pub fn pool(&self) -> &Mempool {
        &self.pool
    }

    /// Sends packets from the front of `list`. Those that do not fit stay in it.
    #[inline]
    pub fn send<const N: usize>(&mut self, list: &mut ArrayVec<Mbuf, N>) {
        let (len, first) = (list.len(), list.as_mut_ptr());
        // SAFETY: `&mut self` keeps other threads off the queue. The driver takes over the first
        // `sent` packets, so they are overwritten without being dropped.
        unsafe {
            let sent = usize::from(sys::rte_eth_tx_burst(
                self.queue.id,
                self.queue.index,
                first.cast(),
                len as u16,
            ));
            if sent < len {
                std::ptr::copy(first.add(sent), first, len - sent);
            }
            list.set_len(len - sent);
        }
    }
}
