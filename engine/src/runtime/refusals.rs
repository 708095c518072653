//! Telling a frame that a device will never take from a device that is full for now.
//!
//! DPDK's drivers leave both with the sender. But a device that takes a later frame was not full.

use std::time::Duration;

use arrayvec::ArrayVec;
use dpdk_ffi::{Mbuf, TxQueue};

use crate::{BURST, Instant};

/// A device that has taken nothing for this long is offered the frames behind the first.
const DOUBT: Duration = Duration::from_millis(20);
/// After this long, what it still refuses is dropped, so that other frames can try.
const DESPAIR: Duration = Duration::from_millis(500);
/// So many tries at least, since the thread may have lost its core for all that time.
const TRIES: u32 = 16;
/// Every link carries a frame of this length, so one that is refused says nothing about longer ones.
const SAFE_LEN: usize = 576;

#[derive(Debug, Default)]
pub struct Refusals {
    /// Since when the device has taken nothing, when it was last asked for every frame, and how often
    /// it has been tried since.
    stall: Option<(Instant, Instant, u32)>,
    /// The shortest frame that it has refused while it had room. Such frames need no new proof.
    too_long: Option<usize>,
    /// It has taken a TSO packet, so a chain that it refuses may only be too long for the room left.
    pub has_cut: bool,
}

/// A chain is a TSO packet.
fn is_chain(packet: &Mbuf) -> bool {
    packet.buffers() > 1
}

impl Refusals {
    #[inline]
    pub fn note_progress(&mut self) {
        self.stall = None;
    }

    /// The device has just left `pending` with us. Returns whether it turns out to have no TSO.
    #[cold]
    pub fn consider(
        &mut self,
        now: Instant,
        tx: &mut TxQueue,
        pending: &mut ArrayVec<Mbuf, BURST>,
    ) -> bool {
        let first = &pending[0];
        let is_known = self.is_too_long(first);
        let (since, sifted, tries) = self.stall.get_or_insert((now, now, 0));
        *tries += 1;
        let despairs = now - *since >= DESPAIR;
        let doubts = now - *sifted >= DOUBT && *tries >= TRIES;
        let may_be_full = is_chain(first) && self.has_cut && !despairs;
        if !is_known && (!doubts || may_be_full) {
            return false;
        }
        (*sifted, *tries) = (now, 0);
        if !is_known && !tx.port().is_up() {
            *since = now;
            return false;
        }

        // Each is offered by itself. Those before one that is taken get a second try, since the
        // device may have been full until then.
        let (mut doomed, mut waiting) = (Vec::new(), Vec::new());
        for packet in pending.drain(..) {
            match self.offer(tx, packet) {
                Some(packet) if self.is_too_long(&packet) => doomed.push(packet),
                Some(packet) => waiting.push(packet),
                None => {
                    doomed.extend(waiting.drain(..).filter_map(|packet| self.offer(tx, packet)));
                    self.stall = None;
                }
            }
        }
        let lacks_tso = !self.has_cut && doomed.iter().any(is_chain);
        let singles = doomed.iter().filter(|packet| !is_chain(packet)).map(Mbuf::total_len);
        self.too_long = singles.filter(|&len| len > SAFE_LEN).chain(self.too_long).min();
        if despairs {
            doomed.append(&mut waiting);
            self.stall = None;
        }
        tx.port().count_refused(doomed.len());
        pending.extend(waiting);
        lacks_tso || (despairs && !self.has_cut && doomed.iter().all(is_chain))
    }

    fn is_too_long(&self, packet: &Mbuf) -> bool {
        !is_chain(packet) && self.too_long.is_some_and(|len| packet.total_len() >= len)
    }

    /// Returns the packet if it is refused.
    fn offer(&mut self, tx: &mut TxQueue, packet: Mbuf) -> Option<Mbuf> {
        let (is_chain, was_too_long) = (is_chain(&packet), self.is_too_long(&packet));
        let mut one = ArrayVec::from([packet]);
        tx.send(&mut one, is_chain);
        self.has_cut |= one.is_empty() && is_chain;
        self.too_long.take_if(|_| one.is_empty() && was_too_long);
        one.pop()
    }
}
