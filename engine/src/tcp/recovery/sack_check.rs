//! Whether the peer's SACK blocks can be used.
//!
//! A firewall may let SACK be agreed and then strip the blocks, or rewrite the sequence numbers and
//! not those in the blocks. RFC 6675 would then see no duplicate ACK at all, and every loss would
//! wait for the timer. So the sender goes on as if SACK had not been agreed, until a block makes sense.

use super::{DUP_THRESH, Recovery};
use crate::TcpEvent;
use crate::tcp::{Env, Flags, Tcb};
use crate::wire::SeqRange;

impl Tcb {
    /// `repeats` says that the ACK with these `blocks` is a duplicate by RFC 5681 §2.
    pub(super) fn check_sack(
        &mut self,
        recovery: &mut Recovery,
        blocks: &[SeqRange],
        repeats: bool,
        env: &mut Env,
    ) {
        // Our own needless retransmissions bring duplicates too (RFC 6582 §3.2).
        if recovery.is_repairing() || recovery.recover.is_some() {
            return;
        }
        let lies_from = |oldest, block: &SeqRange| {
            block.start.within(oldest, self.snd_nxt) && block.end.within(block.start, self.snd_nxt)
        };
        if blocks.iter().any(|block| lies_from(self.snd_una, block)) {
            self.flags |= Flags::SACK;
            (recovery.blind_dupacks, recovery.guessed_sacked) = (0, 0);
            return;
        }
        let is_dsack =
            blocks.iter().any(|block| lies_from(self.snd_una - self.max_snd_wnd(), block));
        if !self.has(Flags::SACK) || !repeats || is_dsack || self.flight_size() == 0 {
            return;
        }
        recovery.blind_dupacks += 1;
        // A duplicate without blocks may have another cause, such as a network that duplicates.
        if !blocks.is_empty() || recovery.blind_dupacks == DUP_THRESH {
            env.counters.count(TcpEvent::SackFallback);
            self.flags -= Flags::SACK;
            // This one is counted as it is taken in.
            recovery.dupacks = std::mem::take(&mut recovery.blind_dupacks) - 1;
            recovery.first_dupack_at = self.snd_nxt;
            recovery.guessed_sacked = recovery.dupacks * self.mss();
        }
    }
}
