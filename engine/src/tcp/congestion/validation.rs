//! Congestion window validation (RFC 2861 §3.2): a window that is not used decays.
//!
//! It decays to the initial window, not to one segment as in the RFC's pseudo-code: a connection
//! that has been idle should be no worse off than a new one (RFC 5681 §4.1). So until the window
//! has first changed there is nothing to do, and a request-and-response connection pays nothing.

use std::time::Duration;

use crate::tcp::{Env, Flags, Tcb};
use crate::{Instant, TcpEvent};

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::tcp) struct Validation {
    /// When data was last sent.
    t_last: Instant,
    /// When the window was last full, or last reduced here.
    t_prev: Instant,
    /// The most of it that has been used since.
    w_used: u32,
}

impl Validation {
    pub fn at(now: Instant) -> Self {
        Self { t_last: now, t_prev: now, w_used: 0 }
    }
}

impl Tcb {
    /// The time until now was no idle time.
    pub(in crate::tcp) fn note_sending(&mut self, env: &mut Env) {
        self.congestion(env).validation.t_last = env.clock.now;
    }

    /// For how long nothing has been sent, if that is being watched.
    pub(in crate::tcp) fn idle_time(&self, env: &Env) -> Option<Duration> {
        Some(env.clock.now - self.cold.congestion.as_ref()?.validation.t_last)
    }

    /// After sending a segment of new data.
    #[inline]
    pub(in crate::tcp) fn validate_window(&mut self, env: &mut Env) {
        let now = env.clock.now;
        let t_last = std::mem::replace(&mut self.congestion(env).validation.t_last, now);
        let rtos_since = |tcb: &Self, env: &Env, then: Instant| {
            (now.as_nanos() - then.as_nanos()) / (1000 * u64::from(tcb.rto(env)))
        };
        if t_last != now
            && let halvings @ 1.. = rtos_since(self, env, t_last)
        {
            self.decay(self.cwnd.min(self.max_snd_wnd()) >> halvings.min(31), now - t_last, env);
        }
        if self.has(Flags::CWND_LIMITED) {
            self.congestion(env).validation = Validation::at(now);
        } else if self.unsent() == 0 {
            let flight_size = self.flight_size();
            let validation = &mut self.congestion(env).validation;
            validation.w_used = validation.w_used.max(flight_size);
            let Validation { t_prev, w_used, .. } = *validation;
            if rtos_since(self, env, t_prev) > 0 {
                self.decay(self.cwnd.min(self.max_snd_wnd()).midpoint(w_used), now - t_prev, env);
            }
        }
    }

    #[cold]
    fn decay(&mut self, window: u32, unused: Duration, env: &mut Env) {
        let window = window.max(self.initial_window(env));
        if env.config(self).validation && window < self.cwnd {
            env.counters.count(TcpEvent::WindowDecay);
            self.cold.ssthresh = self.cold.ssthresh.max(self.cwnd / 4 * 3);
            self.cwnd = window;
        }
        let (now, cwnd) = (env.clock.now, self.cwnd);
        let congestion = self.congestion(env);
        congestion.validation = Validation::at(now);
        congestion.cubic.skip(unused, cwnd, now);
    }
}
