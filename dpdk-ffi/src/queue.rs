//! The receive and transmit queues of a port.

use arrayvec::ArrayVec;
use dpdk_sys as sys;

use crate::linux::Sender;
use crate::{Mbuf, Port};

/// Vector drivers receive in multiples of up to this, and none has a smaller limit on a burst.
const LEAST_BURST: usize = 16;

#[derive(Debug)]
pub(crate) struct Queue {
    pub id: u16,
    pub index: u16,
    pub port: Port,
}

/// The only handle to a receive queue.
#[derive(Debug)]
pub struct RxQueue {
    pub(crate) queue: Queue,
    /// A frame may come in several buffers, though the first has room for all of it.
    pub(crate) joins_chains: bool,
}

impl RxQueue {
    /// Appends the packets that have arrived to `list`, until that has `most` or is full.
    #[inline]
    pub fn receive<const N: usize>(&mut self, list: &mut ArrayVec<Mbuf, N>, most: usize) {
        // A round number may be the driver's limit, such as ixgbe's 32. A short burst has to mean
        // that nothing waits, or overload would go unnoticed.
        while let (len, room @ 1..) = (list.len(), most.min(N).saturating_sub(list.len())) {
            let Queue { id, index, .. } = self.queue;
            // SAFETY: `&mut self` keeps other threads off the queue. The driver writes at most `room`
            // packets, which become ours.
            let count = unsafe {
                let end = list.as_mut_ptr().add(len).cast();
                let count = usize::from(sys::rte_eth_rx_burst(id, index, end, room as u16));
                list.set_len(len + count);
                count
            };
            if count < LEAST_BURST || !count.is_power_of_two() {
                break;
            }
        }
        if self.joins_chains {
            join_chains(list);
        }
    }
}

#[cold]
fn join_chains(list: &mut [Mbuf]) {
    for packet in list {
        // SAFETY: the packet is ours. One that does not fit stays as it is, and counts as truncated.
        unsafe { sys::rte_pktmbuf_linearize(packet.0.as_ptr()) };
    }
}

/// How packets leave.
#[derive(Debug)]
pub(crate) enum Way {
    Plain,
    /// The driver has to prepare even a packet that asks only for its checksum.
    Prepared,
    Socket(Sender),
}

/// The only handle to a transmit queue.
#[derive(Debug)]
pub struct TxQueue {
    pub(crate) queue: Queue,
    pub(crate) way: Way,
}

impl TxQueue {
    /// The port that it belongs to.
    pub fn port(&self) -> &Port {
        &self.queue.port
    }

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
            self.queue.port.count_refused(1);
        }
    }

    /// Sends packets from the front of `list`. Those that the device does not take stay in it.
    /// `has_tso` says that some may ask to be cut.
    #[inline]
    pub fn send<const N: usize>(&mut self, list: &mut ArrayVec<Mbuf, N>, has_tso: bool) {
        let Queue { id, index, .. } = self.queue;
        match &self.way {
            Way::Plain if !has_tso => {}
            Way::Plain | Way::Prepared => self.prepare(list),
            Way::Socket(sender) => return sender.send(list),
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
