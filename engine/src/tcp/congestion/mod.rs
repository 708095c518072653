//! The congestion window: slow start, the choice of algorithm for congestion avoidance, and the
//! reduction after a congestion event.

mod cubic;
mod validation;

pub(super) use cubic::Cubic;
pub(super) use validation::Validation;

use super::config::Algorithm;
use super::{Env, Flags, Tcb};

/// Keeps window arithmetic inside 32 bits. A peer's window is never larger.
pub(super) const MAX_CWND: u32 = 1 << 30;
/// The most segments that one ACK adds in slow start. Counting bytes keeps the growth the same when
/// a receiver coalesces its ACKs; the limit bounds the burst that follows.
const SLOW_START_LIMIT: u32 = 8;

#[derive(Clone, Copy, Debug)]
pub(super) struct Congestion {
    pub ssthresh: u32,
    pub cubic: Cubic,
    pub validation: Validation,
}

impl Default for Congestion {
    fn default() -> Self {
        Self { ssthresh: u32::MAX, cubic: Cubic::default(), validation: Validation::default() }
    }
}

impl Tcb {
    #[inline]
    pub(super) fn initial_window(&self, env: &Env) -> u32 {
        env.config(self).initial_window * self.mss()
    }

    /// Opens the window for `acked` bytes.
    pub(super) fn grow_window(&mut self, acked: u32, env: &Env) {
        self.start_validating(env);
        let (mss, cwnd, ssthresh) = (self.mss(), self.cwnd, self.cold.congestion.ssthresh);
        let increase = match env.config(self).congestion {
            _ if cwnd < ssthresh => acked.min(SLOW_START_LIMIT * mss).min(ssthresh - cwnd),
            // RFC 5681 (3), counting bytes: one segment for each window that is acknowledged.
            Algorithm::NewReno => {
                ((u64::from(mss) * u64::from(acked.min(cwnd)) / u64::from(cwnd)) as u32).max(1)
            }
            Algorithm::Cubic => {
                let window = cubic::Window { cwnd, ssthresh, mss };
                let rtt = self.rtt.smoothed().unwrap_or_else(|| self.rto(env));
                self.cold.congestion.cubic.increase(window, acked, rtt, env.clock.stamp())
            }
        };
        self.cwnd = (cwnd + increase).min(MAX_CWND);
    }

    /// A fast recovery has ended. CUBIC's clock starts here and not at the next ACK, which would
    /// cost every cycle a round trip's growth.
    pub(super) fn begin_avoidance(&mut self, env: &Env) {
        let ssthresh = self.cold.congestion.ssthresh;
        let window = cubic::Window { cwnd: ssthresh, ssthresh, mss: self.mss() };
        self.cold.congestion.cubic.begin(window, env.clock.stamp());
    }

    /// Lowers ssthresh for a congestion event that finds `flight_size` bytes outstanding. Returns
    /// the lowered window, before the two segments that ssthresh keeps at least.
    pub(super) fn lower_ssthresh(&mut self, flight_size: u32, env: &mut Env) -> u32 {
        env.counters.count(crate::TcpEvent::WindowReduction);
        self.start_validating(env);
        let lowered = match env.config(self).congestion {
            // RFC 5681 (4).
            Algorithm::NewReno => flight_size / 2,
            Algorithm::Cubic => self.cold.congestion.cubic.decrease(self.cwnd),
        };
        self.cold.congestion.ssthresh = lowered.max(2 * self.mss());
        self.flags |= Flags::SEND_CWR;
        lowered
    }
}
