//! Announcing the endpoint's addresses (RFC 5227 §2.3, RFC 4861 §7.2.6), so that neighbours drop the
//! Ethernet address that another device had for them.

use std::ops::Range;
use std::time::Duration;

use crate::Instant;

/// The pause before each round but the first. The last is for a link that is slow to come up.
const PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(8)];
/// 8,000 a second, since switches and routers handle these in software.
const BATCH: u64 = 8;
const BATCH_PAUSE: Duration = Duration::from_millis(1);
/// More than the table of any neighbour holds.
const MAX_ADDRESSES: u64 = 1 << 16;

#[derive(Debug)]
pub(crate) struct Announcer {
    addresses: u64,
    next: u64,
    round: usize,
    due: Option<Instant>,
}

impl Announcer {
    /// One for this many addresses, which may be none.
    pub fn new(addresses: u64) -> Self {
        Self {
            addresses: addresses.min(MAX_ADDRESSES),
            next: 0,
            round: 0,
            due: (addresses > 0).then_some(Instant::ZERO),
        }
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        self.due
    }

    /// Whether some address has yet to be announced for the first time.
    pub fn is_in_first_round(&self) -> bool {
        self.due.is_some() && self.round == 0
    }

    /// The positions of the addresses to announce `now`, which is when they are due.
    pub fn take(&mut self, now: Instant) -> Range<u64> {
        let batch = self.next..self.addresses.min(self.next + BATCH);
        (self.next, self.due) = (batch.end, Some(now + BATCH_PAUSE));
        if batch.end == self.addresses {
            self.due = PAUSES.get(self.round).map(|&pause| now + pause);
            (self.next, self.round) = (0, self.round + 1);
        }
        batch
    }
}
