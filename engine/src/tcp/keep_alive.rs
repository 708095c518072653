//! Keep-alive probes (RFC 9293 §3.8.4).
//!
//! They cost a busy connection nothing. Its wheel entry fires now and then in any case, and the idle
//! time starts when that finds no timer running. Header prediction takes no segment while the idle
//! time runs, so the first one ends it. A probe is thus never early, and late by at most an RTO.

use super::timers::Timer;
use super::{CloseReason, Env, Flags, Tcb};
use crate::cpu::rarely;
use crate::time::Micros;

/// How long header prediction has the connection to itself after a segment has ended the idle time.
const REST: Micros = 50_000;

impl Tcb {
    /// Starts the idle time, if probes are on and there is nothing else to wait for.
    #[inline(always)]
    pub(super) fn watch_for_silence(&mut self, env: &Env) {
        if rarely(env.config(self).keep_alive.is_some()) {
            self.start_idle_time(env);
        }
    }

    #[inline(never)]
    fn start_idle_time(&mut self, env: &Env) {
        if let Some(idle) = env.config(self).keep_alive
            && self.timer == Timer::Off
            && self.state.sends_data()
        {
            self.cold.attached().into_iter().for_each(|cold| cold.probes = 0);
            self.start_long_timer(Timer::KeepAlive, idle, env);
        }
    }

    /// The peer has been heard, or the settings have changed.
    #[inline]
    pub(super) fn end_silence(&mut self, env: &Env) {
        if self.timer == Timer::KeepAlive {
            self.flags -= Flags::SEND_PROBE;
            self.start_timer(Timer::Rest, REST, env);
        }
    }

    pub(super) fn on_keep_alive_timer(&mut self, env: &mut Env) {
        let config = env.config(self);
        let Some(idle) = config.keep_alive else { return };
        if self.cold.probes >= config.keep_alive_probes {
            return self.finish(CloseReason::TimedOut, env);
        }
        self.cold.probes += 1;
        self.flags |= Flags::SEND_PROBE;
        self.start_long_timer(Timer::KeepAlive, config.keep_alive_interval.min(idle), env);
    }
}
