//! Congestion window validation (RFC 2861 §3.2): a window that is not used decays.
//!
//! It decays to the initial window, not to one segment as in the RFC's pseudo-code: a connection
//! that has been idle should be no worse off than a new one (RFC 5681 §4.1). So until the window
//! has first changed there is nothing to do, and a request-and-response connection pays nothing.

use crate::TcpEvent;
use crate::tcp::{Env, Flags, Tcb};
use crate::time::Stamp;

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::tcp) struct Validation {
    /// When data was last sent.
    pub t_last: Stamp,
    /// When the window was last full, or last reduced here.
    t_prev: Stamp,
    /// The most of it that has been used since.
    w_used: u32,
}

impl Tcb {
    #[inline]
    pub(in crate::tcp) fn start_validating(&mut self, env: &Env) {
        if !self.has(Flags::VALIDATING) {
            self.flags |= Flags::VALIDATING;
            let now = env.clock.stamp();
            self.cold.congestion.validation = Validation { t_last: now, t_prev: now, w_used: 0 };
        }
    }

    /// After sending a segment of new data.
    #[inline]
    pub(in crate::tcp) fn validate_window(&mut self, env: &mut Env) {
        let now = env.clock.stamp();
        let t_last = std::mem::replace(&mut self.cold.congestion.validation.t_last, now);
        if t_last != now && now.since(t_last) >= self.rto(env) {
            let idle = now.since(t_last);
            let halvings = (idle / self.rto(env)).min(31);
            self.decay(self.cwnd.min(self.cold.max_snd_wnd) >> halvings, idle, env);
        }
        if self.has(Flags::CWND_LIMITED) {
            self.cold.congestion.validation = Validation { t_last: now, t_prev: now, w_used: 0 };
        } else if self.unsent() == 0 {
            let w_used = self.cold.congestion.validation.w_used.max(self.flight_size());
            self.cold.congestion.validation.w_used = w_used;
            let limited = now.since(self.cold.congestion.validation.t_prev);
            if limited >= self.rto(env) {
                self.decay(self.cwnd.min(self.cold.max_snd_wnd).midpoint(w_used), limited, env);
            }
        }
    }

    #[cold]
    fn decay(&mut self, window: u32, unused: u32, env: &mut Env) {
        let (now, window) = (env.clock.stamp(), window.max(self.initial_window(env)));
        let is_on = env.config(self).validation;
        let congestion = &mut self.cold.congestion;
        congestion.validation = Validation { t_last: now, t_prev: now, w_used: 0 };
        congestion.cubic.skip(unused, now);
        if is_on && window < self.cwnd {
            env.counters.count(TcpEvent::WindowDecay);
            congestion.ssthresh = congestion.ssthresh.max(self.cwnd / 4 * 3);
            self.cwnd = window;
        }
    }
}
