//! The congestion window: slow start, the choice of algorithm for congestion avoidance, and the
//! reduction after a congestion event.

mod cubic;
mod hystart;
mod validation;

pub(super) use cubic::Cubic;
use hystart::{Growth, HyStart};
use validation::Validation;

use super::config::Algorithm;
use super::flags::Notes;
use super::{Env, Flags, Tcb};
use crate::TcpEvent;
use crate::memory::Recycle;
use crate::time::Micros;

/// Keeps window arithmetic inside 32 bits. A peer's window is never larger.
pub(super) const MAX_CWND: u32 = 1 << 30;
/// The most segments that one ACK adds in slow start. Counting bytes keeps the growth the same when
/// a receiver coalesces its ACKs; the limit bounds the burst that follows.
const SLOW_START_LIMIT: u32 = 8;

/// Attached when the window first changes, which for small requests and answers it never does.
#[derive(Debug, Default)]
pub(super) struct Congestion {
    pub cubic: Cubic,
    hystart: HyStart,
    validation: Validation,
}

impl Recycle for Congestion {
    fn recycle(&mut self) {
        *self = Self::default();
    }
}

impl Tcb {
    /// The record, which is attached if need be.
    #[inline]
    pub(super) fn congestion(&mut self, env: &mut Env) -> &mut Congestion {
        self.flags |= Flags::CONGESTION;
        self.cold.attach(env).congestion.get_or_insert_with(|| {
            let mut congestion = env.windows.take();
            congestion.validation = Validation::at(env.clock.now);
            congestion
        })
    }

    #[inline]
    pub(super) fn drop_congestion(&mut self, env: &mut Env) {
        if self.has(Flags::CONGESTION) {
            self.flags -= Flags::CONGESTION;
            self.cold.congestion.take().into_iter().for_each(|record| env.windows.put(record));
            self.cold.shed(env);
        }
    }
    #[inline]
    pub(super) fn initial_window(&self, env: &Env) -> u32 {
        env.config(self).initial_window * self.mss()
    }

    /// Opens the window for `acked` bytes, which took `rtt` if that is known.
    pub(super) fn grow_window(&mut self, acked: u32, rtt: Option<Micros>, env: &mut Env) {
        // RFC 9406 §4.3: only in the first slow start.
        let is_hybrid = self.cold.ssthresh == u32::MAX && env.config(self).hystart;
        let (ack, snd_nxt) = (self.snd_una, self.snd_nxt);
        let hystart = &mut self.congestion(env).hystart;
        let growth = if is_hybrid { hystart.on_ack(ack, snd_nxt, rtt) } else { Growth::SlowStart };
        if growth == Growth::Avoidance {
            env.counters.count(TcpEvent::HyStartExit);
            self.cold.ssthresh = self.cwnd;
        }
        let (mss, cwnd, ssthresh) = (self.mss(), self.cwnd, self.cold.ssthresh);
        let increase = match env.config(self).congestion {
            _ if growth == Growth::Conservative => {
                acked.min(SLOW_START_LIMIT * mss) / hystart::CSS_GROWTH_DIVISOR
            }
            _ if cwnd < ssthresh => acked.min(SLOW_START_LIMIT * mss).min(ssthresh - cwnd),
            // RFC 5681 (3), counting bytes: one segment for each window that is acknowledged.
            Algorithm::NewReno => {
                ((u64::from(mss) * u64::from(acked.min(cwnd)) / u64::from(cwnd)) as u32).max(1)
            }
            Algorithm::Cubic => {
                let (window, now) = (cubic::Window { cwnd, mss }, env.clock.now);
                let rtt = self.rtt.smoothed().unwrap_or_else(|| self.rto(env));
                self.congestion(env).cubic.increase(window, acked, rtt, now)
            }
        };
        self.cwnd = (cwnd + increase).min(MAX_CWND);
    }

    /// A fast recovery has ended. CUBIC's clock starts here and not at the next ACK, which would
    /// cost every cycle a round trip's growth.
    pub(super) fn begin_avoidance(&mut self, env: &mut Env) {
        let (window, now) =
            (cubic::Window { cwnd: self.cold.ssthresh, mss: self.mss() }, env.clock.now);
        self.congestion(env).cubic.begin(window, now);
    }

    /// Lowers ssthresh for a congestion event that finds `flight_size` bytes outstanding. Returns
    /// the lowered window, before the two segments that ssthresh keeps at least.
    pub(super) fn lower_ssthresh(&mut self, flight_size: u32, env: &mut Env) -> u32 {
        env.counters.count(TcpEvent::WindowReduction);
        let (algorithm, cwnd) = (env.config(self).congestion, self.cwnd);
        let cubic = &mut self.congestion(env).cubic;
        let lowered = match algorithm {
            // RFC 5681 (4).
            Algorithm::NewReno => flight_size / 2,
            Algorithm::Cubic => cubic.decrease(cwnd),
        };
        self.cold.ssthresh = lowered.max(2 * self.mss());
        self.notes |= Notes::SEND_CWR;
        lowered
    }
}
