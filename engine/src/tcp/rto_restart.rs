//! RTO Restart (RFC 7765 §4, which is §4 of draft-ietf-tcpm-rtorestart-08).
//!
//! The standard restarts the timer with a whole RTO on each ACK, so a lost tail segment waits an
//! RTO and a round trip. When too little is left for a fast retransmit, this counts the RTO from
//! when the earliest outstanding segment was sent.

use crate::time::Micros;

/// What is left to deliver when an ACK for new data has been taken in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Remaining {
    /// Segments as they were really cut, a FIN by itself included (§5.3).
    pub outstanding: u32,
    pub unsent_bytes: u32,
    /// A FIN is queued and not sent.
    pub unsent_fin: bool,
    pub mss: u32,
}

impl Remaining {
    /// Whether the outstanding and the previously unsent segments are fewer than `rrthresh`.
    #[inline]
    fn is_below(self, rrthresh: u32) -> bool {
        // A FIN rides on the last of the data, if there is any.
        let prevunsnt = match self.unsent_bytes {
            0 => self.unsent_fin.into(),
            bytes => bytes.div_ceil(self.mss),
        };
        self.outstanding + prevunsnt < rrthresh
    }
}

/// The time until the retransmission timer is to expire, if that is not the whole `rto`.
/// `since_earliest` is the time since the earliest outstanding segment was sent.
#[inline(always)]
pub(super) fn timeout(
    rto: Micros,
    rrthresh: u32,
    remaining: Remaining,
    since_earliest: Micros,
) -> Option<Micros> {
    // RFC 7765 §4 (1) and (2).
    let t_earliest = if remaining.is_below(rrthresh) { since_earliest } else { 0 };
    // RFC 7765 §4 (3).
    (1..rto).contains(&t_earliest).then(|| rto - t_earliest)
}
