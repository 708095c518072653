//! Segment-based Early Retransmit (RFC 5827 §3.2): a lower threshold for a flight that is too small
//! to bring three duplicate ACKs.

/// Whether to retransmit. `arrived` counts the SACKed segments, or the duplicate ACKs without SACK.
pub(super) fn applies(outstanding: u32, can_send_new: bool, arrived: u32) -> bool {
    // RFC 5827 §3.2 (3.a), (3.b) and (2). Nothing can have arrived beyond a lone segment.
    (2..4).contains(&outstanding) && !can_send_new && arrived + 1 >= outstanding
}
