//! The congestion window: slow start, congestion avoidance and the reduction after a loss.

use super::{Env, Tcb};

/// Keeps window arithmetic inside 32 bits. A peer's window is never larger.
const MAX_CWND: u32 = 1 << 30;
/// RFC 9406 §4.3's L for a sender that does not pace: the most segments that one ACK adds in slow
/// start. Counting bytes keeps growth the same when a receiver coalesces its ACKs.
const SLOW_START_LIMIT: u32 = 8;

#[derive(Clone, Copy, Debug)]
pub(super) struct Congestion {
    pub ssthresh: u32,
}

impl Default for Congestion {
    fn default() -> Self {
        Self { ssthresh: u32::MAX }
    }
}

impl Tcb {
    #[inline]
    pub(super) fn initial_window(&self, env: &Env) -> u32 {
        env.config(self).initial_window * self.mss()
    }

    /// Opens the window for `acked` bytes.
    pub(super) fn grow_window(&mut self, acked: u32, _env: &Env) {
        let (mss, ssthresh) = (self.mss(), self.cold.congestion.ssthresh);
        let increase = if self.cwnd < ssthresh {
            acked.min(SLOW_START_LIMIT * mss).min(ssthresh - self.cwnd)
        } else {
            // RFC 5681 (3), counting bytes: one segment for each window that is acknowledged.
            ((u64::from(mss) * u64::from(acked.min(self.cwnd)) / u64::from(self.cwnd)) as u32)
                .max(1)
        };
        self.cwnd = (self.cwnd + increase).min(MAX_CWND);
    }

    /// Lowers ssthresh for a congestion event, with `flight_size` bytes outstanding.
    pub(super) fn lower_ssthresh(&mut self, flight_size: u32, _env: &Env) {
        // RFC 5681 (4).
        self.cold.congestion.ssthresh = (flight_size / 2).max(2 * self.mss());
    }
}
