//! The congestion window in fast recovery without SACK: NewReno (RFC 6582 §3.2), and Limited
//! Transmit (RFC 3042 §2) before it.

use crate::wire::Seq;

/// RFC 6582 §3.2 (2): duplicate ACKs that do not pass `recover` come from our own needless
/// retransmissions, and show no new loss.
pub(super) fn may_enter(ack: Seq, recover: Option<Seq>) -> bool {
    recover.is_none_or(|recover| ack.after(recover))
}

/// RFC 5681 §3.2 (3) and (4): each duplicate ACK is a segment that has left the network.
pub(super) fn inflated(cwnd: u32, dupacks: u32, mss: u32) -> u32 {
    cwnd + dupacks * mss
}

/// RFC 6582 §3.2 (3), partial acknowledgments.
pub(super) fn after_partial_ack(cwnd: u32, acked: u32, mss: u32) -> u32 {
    (cwnd.saturating_sub(acked) + if acked >= mss { mss } else { 0 }).max(mss)
}

/// RFC 6582 §3.2 (3), full acknowledgments: the first choice, which allows no burst.
pub(super) fn after_full_ack(ssthresh: u32, flight_size: u32, mss: u32) -> u32 {
    ssthresh.min(flight_size.max(mss) + mss)
}

/// RFC 3042 §2: what may be sent beyond the window, a segment for each of the first two duplicates.
pub(super) fn limited_transmit(dupacks: u32, mss: u32) -> u32 {
    dupacks.min(2) * mss
}

/// RFC 6937 §2: the estimate of SACKd without SACK, after an ACK for `acked` bytes or, if there are
/// none, a duplicate. The first segment of the `flight` that is left cannot have arrived.
pub(super) fn guess_sacked(before: u32, acked: u32, flight: u32, mss: u32) -> u32 {
    let guess =
        if acked == 0 { before + mss } else { before.saturating_sub(acked.saturating_sub(mss)) };
    guess.min(flight.saturating_sub(mss))
}
