//! The receive and transmit queues of a port.

use arrayvec::ArrayVec;
use dpdk_sys as sys;

use crate::{Mbuf, Port};

#[derive(Debug)]
pub(crate) struct Queue {
    pub id: u16,
    pub index: u16,
    pub _port: Port,
}

/// The only handle to a receive queue.
#[derive(Debug)]
pub struct RxQueue(pub(crate) Queue);

impl RxQueue {
    /// Appends the packets that have arrived to `list`, as many as it has room for and at `most`.
    #[inline]
    pub fn receive<const N: usize>(&mut self, list: &mut ArrayVec<Mbuf, N>, most: usize) {
        let (len, room) = (list.len(), list.remaining_capacity().min(most) as u16);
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
    pub(crate) queue: Queue,
    /// Whether the driver has to prepare a packet that asks only for its checksum.
    pub(crate) prepares_checksums: bool,
}

impl TxQueue {
    /// Has the driver get each packet ready for its offloads. Those it rejects are dropped.
    fn prepare<const N: usize>(&mut self, list: &mut ArrayVec<Mbuf, N>) {
        let Queue { id, index, .. } = self.queue;
        loop {
            // SAFETY: the list holds that many packets, and they stay ours. Preparing one twice
            // does no harm, since the checksum fields are written afresh.
            let good = unsafe {
                sys::rte_eth_tx_prepare(id, index, list.as_mut_ptr().cast(), list.len() as u16)
            };
            if list.pop_at(good.into()).is_none() {
                return;
            }
            self.queue._port.count_rejected();
        }
    }

    /// Sends packets from the front of `list`. Those that do not fit stay in it. `has_tso` says
    /// that some may ask to be cut.
    #[inline]
    pub fn send<const N: usize>(&mut self, list: &mut ArrayVec<Mbuf, N>, has_tso: bool) {
        let Queue { id, index, .. } = self.queue;
        if has_tso || self.prepares_checksums {
            self.prepare(list);
        }
        let (len, first) = (list.len(), list.as_mut_ptr());
        // SAFETY: `&mut self` keeps other threads off the queue. The driver takes over the first
        // `sent` packets, so they are overwritten without being dropped.
        unsafe {
            let sent = usize::from(sys::rte_eth_tx_burst(id, index, first.cast(), len as u16));
            if sent < len {
                std::ptr::copy(first.add(sent), first, len - sent);
            }
            list.set_len(len - sent);
        }
    }
}
