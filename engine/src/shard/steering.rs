//! Shards that share a device.
//!
//! Every flow has one owner, which all shards work out alike from its hash. The hash is computed
//! only for segments that match no connection on this shard. One that belongs elsewhere is copied
//! to its owner's mailbox. With RSS that works, a mailbox carries nothing but news of neighbours.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use crate::net::flow::Flow;
use crate::net::rss::Rss;
use crate::tcp::TimestampOffset;
use crate::wire::Ports;
use crate::wire::envelope::Envelope;

/// How many frames may wait for a shard.
const MAILBOX: usize = 4096;

#[derive(Debug)]
struct Mailbox {
    frames: ArrayQueue<Vec<u8>>,
    /// Buffers that have been read, so that a steady flow allocates nothing.
    spare: ArrayQueue<Vec<u8>>,
}

/// One shard's place among those of a device.
#[derive(Debug)]
pub struct Steering {
    pub(super) shard: usize,
    pub(super) rss: Arc<Rss>,
    mailboxes: Arc<[Mailbox]>,
    pub(super) ts_offset: TimestampOffset,
}

impl Steering {
    /// The places of `shards` shards, among which `rss` divides the flows.
    pub fn group(shards: usize, rss: Rss) -> Vec<Self> {
        let mailbox =
            |_| Mailbox { frames: ArrayQueue::new(MAILBOX), spare: ArrayQueue::new(MAILBOX) };
        let (rss, mailboxes): (_, Arc<[_]>) = (Arc::new(rss), (0..shards).map(mailbox).collect());
        let ts_offset = TimestampOffset::default();
        (0..shards)
            .map(|shard| Self {
                shard,
                rss: rss.clone(),
                mailboxes: mailboxes.clone(),
                ts_offset: ts_offset.clone(),
            })
            .collect()
    }

    pub(super) fn is_first(&self) -> bool {
        self.shard == 0
    }

    fn shards(&self) -> usize {
        self.mailboxes.len()
    }

    /// The flow's owner, unless that is this shard.
    #[inline(always)]
    pub(super) fn other_owner(&self, addresses: &[u8], ports: Ports) -> Option<usize> {
        Some(self.rss.owner(addresses, ports)).filter(|&owner| owner != self.shard)
    }

    /// Whether `frame`, which has `flow`, is this shard's.
    #[inline(never)]
    pub(super) fn owns(&self, frame: &[u8], flow: &Flow) -> bool {
        let other = if flow.is_ipv6() {
            self.other_owner(Envelope(frame).address_bytes(), flow.ports)
        } else {
            self.other_owner(&flow.ends.0.to_le_bytes(), flow.ports)
        };
        other.is_none()
    }

    /// Gives `owner` a copy of `frame`. False if its mailbox is full.
    pub(super) fn post(&self, owner: usize, frame: &[u8]) -> bool {
        let mailbox = &self.mailboxes[owner];
        let mut copy = mailbox.spare.pop().unwrap_or_default();
        frame.clone_into(&mut copy);
        mailbox.frames.push(copy).map_err(|copy| mailbox.spare.push(copy)).is_ok()
    }

    /// Gives every other shard a copy. Returns how many had no room.
    pub(super) fn tell_all(&self, frame: &[u8]) -> usize {
        (0..self.shards()).filter(|&other| other != self.shard && !self.post(other, frame)).count()
    }

    #[inline]
    pub(super) fn has_mail(&self) -> bool {
        !self.mailboxes[self.shard].frames.is_empty()
    }

    pub(super) fn collect(&self) -> Option<Vec<u8>> {
        self.mailboxes[self.shard].frames.pop()
    }

    pub(super) fn give_back(&self, buffer: Vec<u8>) {
        // One too many is simply freed.
        let _ = self.mailboxes[self.shard].spare.push(buffer);
    }
}
