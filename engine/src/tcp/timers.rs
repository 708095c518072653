//! A connection's three deadlines, behind one wheel entry.
//!
//! Starting a timer only writes its deadline. The entry moves when a deadline is earlier than it;
//! otherwise it fires for nothing, and is then set to the earliest deadline there is.

use std::time::Duration;

use super::recovery::probe_timeout;
use super::rto_restart::{self, Remaining};
use super::rtt::{GRANULARITY, MAX_RTO};
use super::{CloseReason, Env, Flags, Tcb, TcpConfig};
use crate::cpu::cold_path;
use crate::time::{Deadline, Micros, TICK_NANOS};
use crate::{Instant, TcpEvent};

/// An application's timer that is further off than this many ticks is run in laps.
const LAP: u64 = 1 << 30;

/// What the protocol's own deadline is for. No two of these are ever needed at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Timer {
    #[default]
    Off,
    Retransmit,
    /// RACK's reordering window, in place of the retransmission timer.
    Reorder,
    /// A tail loss probe, in place of the retransmission timer.
    Probe,
    /// ECN has stopped a window of one segment for a while.
    Hold,
    /// Send the SYN again, without taking it for lost.
    Retry,
    /// The end of TIME-WAIT or FIN-WAIT-2.
    Expire,
    /// The idle time before a keep-alive probe starts again after this.
    Rest,
    /// That idle time, and the time between two probes.
    KeepAlive,
    /// The peer's window is closed, or too small to be worth a segment.
    Persist,
}

impl Timer {
    /// Whether any segment from the peer is news to it.
    #[inline(always)]
    pub fn awaits_a_sign(self) -> bool {
        self as u8 >= Self::KeepAlive as u8
    }

    /// Whether it may give way to any other.
    pub fn is_spare(self) -> bool {
        matches!(self, Self::Off | Self::Rest | Self::KeepAlive)
    }
}

/// What the shard has to do after a wheel entry fired.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Expiry {
    pub app_timer: bool,
    /// How often in a row the peer has not answered in time, which puts the next hop in doubt.
    pub silences: u8,
}

/// RFC 6298 (5.5) and (2.5).
pub(super) fn backed_off(rto: Micros, backoff: u8) -> Micros {
    (u64::from(rto) << backoff).min(MAX_RTO.into()) as Micros
}

impl Tcb {
    /// The retransmission timeout, with its backoff.
    #[inline(always)]
    pub(super) fn rto(&self, env: &Env) -> Micros {
        let is_plain = self.backoff == 0 && !self.has(Flags::REPAIRING);
        if is_plain { self.plain_rto(env) } else { self.troubled_rto(env.config(self)) }
    }

    /// The same with no backoff, and no loss being repaired.
    #[inline(always)]
    pub(super) fn plain_rto(&self, env: &Env) -> Micros {
        let config = env.config(self);
        self.rtt.rto(config, config.rto_margin).min(MAX_RTO)
    }

    /// The retransmission timeout of a connection that has [`Flags::USUAL`].
    #[inline(always)]
    pub(super) fn usual_rto(&self, env: &Env) -> Micros {
        let config = env.shard_config();
        let exact = || self.rtt.sampled_rto(config, config.rto_margin).min(MAX_RTO);
        let rto = self.rtt.short_rto(config.short_path, config.rto_margin).unwrap_or_else(exact);
        debug_assert_eq!(rto, exact());
        rto
    }

    #[cold]
    #[inline(never)]
    fn troubled_rto(&self, config: &TcpConfig) -> Micros {
        // RFC 5681 §4.2: a receiver with a gap does not delay its ACKs, so most of the margin is spare.
        let is_prompt = self.backoff == 0 && self.has(Flags::REPAIRING);
        let margin =
            if is_prompt { (config.rto_margin / 4).max(GRANULARITY) } else { config.rto_margin };
        backed_off(self.rtt.rto(config, margin), self.backoff)
    }

    #[inline(always)]
    fn note_deadline(&mut self, at: Deadline) {
        if !self.has(Flags::ARMED) || at.before(self.armed_at) {
            cold_path();
            self.flags |= Flags::REARM;
        }
    }

    #[inline(always)]
    pub(super) fn start_timer(&mut self, timer: Timer, after: Micros, env: &Env) {
        self.start_timer_at(timer, env.clock.after(after));
    }

    #[inline(always)]
    pub(super) fn start_timer_at(&mut self, timer: Timer, at: Deadline) {
        (self.timer, self.timer_at) = (timer, at);
        self.note_deadline(at);
    }

    pub(super) fn start_long_timer(&mut self, timer: Timer, after: Duration, env: &Env) {
        let tick = (env.clock.now + after).as_nanos().div_ceil(TICK_NANOS);
        self.start_timer_at(timer, Deadline(tick as u32));
    }

    #[inline(always)]
    pub(super) fn start_delayed_ack(&mut self, env: &Env) {
        self.flags |= Flags::DELAYED_ACK | Flags::REARM_FOR_ACK;
        self.delayed_ack_at = env.clock.after(env.config(self).delayed_ack);
    }

    #[inline(always)]
    pub fn start_app_timer(&mut self, at: Instant, env: &Env) {
        let tick = at.as_nanos().saturating_add(TICK_NANOS - 1) / TICK_NANOS;
        self.flags.change(Flags::APP_TIMER_FAR, Flags::APP_TIMER);
        self.app_timer_at = Deadline(tick as u32);
        if tick.wrapping_sub(env.clock.tick) >= LAP {
            self.start_in_laps(tick.saturating_sub(env.clock.tick), env);
        }
        self.note_deadline(self.app_timer_at);
    }

    #[inline(always)]
    pub fn start_near_app_timer(&mut self, at: Deadline) {
        self.flags.change(Flags::APP_TIMER_FAR, Flags::APP_TIMER);
        self.app_timer_at = at;
        self.note_deadline(at);
    }

    pub fn app_timer_set_for(&self, env: &Env) -> Instant {
        let laps = if self.has(Flags::APP_TIMER_FAR) { self.cold.app_timer_laps } else { 0 };
        let tick = env.clock.widen(self.app_timer_at) + u64::from(laps) * LAP;
        Instant::from_nanos(tick * TICK_NANOS)
    }

    /// The application's timer is in the past, or too far `ahead` for a deadline.
    #[cold]
    fn start_in_laps(&mut self, ahead: u64, env: &Env) {
        self.app_timer_at = Deadline((env.clock.tick + ahead % LAP) as u32);
        if ahead >= LAP {
            self.flags |= Flags::APP_TIMER_FAR;
            self.cold.app_timer_laps = (ahead / LAP).try_into().unwrap_or(u8::MAX);
        }
    }

    /// RFC 6298 (5.1), after sending new data.
    #[inline(always)]
    pub(super) fn time_new_data(&mut self, env: &Env) {
        if matches!(self.timer, Timer::Retransmit | Timer::Reorder) {
            return;
        }
        if !self.uses_rack(env) || self.has(Flags::REPAIRING) {
            self.start_timer(Timer::Retransmit, self.rto(env), env);
        } else if self.timer != Timer::Probe || self.since_earliest(env) < self.rto(env) {
            // A trickle of new data puts the probe off, but never beyond the retransmission timeout.
            self.start_probe_timer(self.until_timeout(env), env);
        }
    }

    /// RFC 6298 (5.2) and (5.3), after an ACK for new data.
    pub(super) fn restart_retransmit_timer(&mut self, env: &mut Env) {
        match self.segments_in_flight() {
            0 => self.timer = Timer::Off,
            outstanding => self.time_remaining_flight(outstanding, env),
        }
    }

    /// RFC 6298 (5.3), as RTO Restart and tail loss probes amend it.
    #[inline(always)]
    pub(super) fn time_remaining_flight(&mut self, outstanding: u32, env: &mut Env) {
        let rrthresh = env.config(self).restart_below;
        let timeout = self.restart_timeout(self.rto(env), outstanding, rrthresh.into(), env);
        if self.uses_rack(env) && !self.has(Flags::REPAIRING) {
            self.start_probe_timer(timeout, env);
        } else {
            self.start_timer(Timer::Retransmit, timeout, env);
        }
    }

    /// Restarts the timer of a connection that has [`Flags::USUAL`], and so no RACK.
    #[inline(always)]
    pub(super) fn time_usual_flight(&mut self, outstanding: u32, env: &mut Env) {
        let rrthresh = env.shard_config().restart_below;
        let timeout = self.restart_timeout(self.usual_rto(env), outstanding, rrthresh.into(), env);
        self.start_timer(Timer::Retransmit, timeout, env);
    }

    /// `rto`, or what RTO Restart makes of it.
    #[inline(always)]
    fn restart_timeout(
        &self,
        rto: Micros,
        outstanding: u32,
        rrthresh: u32,
        env: &mut Env,
    ) -> Micros {
        if outstanding < rrthresh {
            let (unsent_bytes, unsent_fin) = (self.unsent(), self.owes_fin());
            let remaining = Remaining { outstanding, unsent_bytes, unsent_fin, mss: self.mss() };
            if let Some(shorter) =
                rto_restart::timeout(rto, rrthresh, remaining, self.since_earliest(env))
            {
                env.counters.count(TcpEvent::RtoRestart);
                return shorter;
            }
        }
        rto
    }

    #[inline]
    fn since_earliest(&self, env: &Env) -> Micros {
        self.first_sent().map_or(0, |sent| env.clock.stamp().since(sent))
    }

    /// Where the retransmission timer would be, had another not stood in for it: an RTO after the
    /// earliest outstanding segment was sent.
    pub(super) fn until_timeout(&self, env: &Env) -> Micros {
        let rto = self.rto(env);
        rto.checked_sub(self.since_earliest(env)).filter(|&left| left > 0).unwrap_or(rto)
    }

    #[inline(never)]
    fn start_probe_timer(&mut self, until_rto: Micros, env: &Env) {
        let timeout = probe_timeout(self.rtt.smoothed(), self.segments_in_flight(), until_rto);
        self.start_timer(Timer::Probe, timeout, env);
    }

    /// Where the wheel entry has to move to, if it has to. Asked when a `REARM` flag is set.
    #[inline]
    pub fn rearm(&mut self) -> Option<Deadline> {
        self.flags -= Flags::REARM | Flags::REARM_FOR_ACK;
        let (mut first, mut moves) = (self.armed_at, false);
        let mut consider = |is_running: bool, at: Deadline| {
            if is_running && (at.before(first) || !(moves || self.has(Flags::ARMED))) {
                (first, moves) = (at, true);
            }
        };
        consider(self.timer != Timer::Off, self.timer_at);
        consider(self.has(Flags::DELAYED_ACK), self.delayed_ack_at);
        consider(self.has(Flags::APP_TIMER), self.app_timer_at);
        if !moves {
            return None;
        }
        self.flags |= Flags::ARMED;
        self.armed_at = first;
        Some(first)
    }

    /// Whether it has no wheel entry and needs none before `until`. If so, it asks for none.
    #[inline(always)]
    pub fn can_wait_unarmed(&mut self, until: Deadline, env: &Env) -> bool {
        let can_wait = !self.has(Flags::ARMED | Flags::DELAYED_ACK)
            && (self.timer == Timer::Off || until.before(self.timer_at))
            && (!self.has(Flags::APP_TIMER) || until.before(self.app_timer_at))
            && env.config(self).keep_alive.is_none();
        if can_wait {
            self.flags -= Flags::REARM | Flags::REARM_FOR_ACK;
        }
        can_wait
    }

    /// [`rearm`](Self::rearm) after such a wait, in which anything may have become of the slot.
    #[inline(always)]
    pub fn arm_after_wait(&mut self, env: &Env) -> Option<Deadline> {
        let is_idle = self.timer == Timer::Off && !self.has(Flags::APP_TIMER | Flags::DELAYED_ACK);
        // Only settings of its own can have turned probes on meanwhile.
        if (is_idle && self.profile == 0) || !self.has(Flags::LIVE) {
            return None;
        }
        self.watch_for_silence(env);
        self.rearm()
    }

    /// Gives up the wheel entry if no timer runs and none will start by itself. Returns whether it did.
    #[inline(always)]
    pub fn disarm(&mut self, env: &Env) -> bool {
        let armed = Flags::LIVE | Flags::ARMED;
        let is_needless = self.timer == Timer::Off
            && self.flags & (armed | Flags::DELAYED_ACK | Flags::APP_TIMER) == armed
            && env.config(self).keep_alive.is_none();
        if is_needless {
            self.flags -= Flags::ARMED;
        }
        is_needless
    }

    /// The wheel entry has fired: runs whatever is due.
    pub fn on_timer(&mut self, env: &mut Env) -> Expiry {
        self.flags.change(Flags::ARMED, Flags::REARM);
        let mut expiry = Expiry::default();
        if self.has(Flags::DELAYED_ACK) && env.clock.is_due(self.delayed_ack_at) {
            self.flags.change(Flags::DELAYED_ACK, Flags::ACK_NOW);
        }
        if self.has(Flags::APP_TIMER) && env.clock.is_due(self.app_timer_at) {
            if self.has(Flags::APP_TIMER_FAR) && self.cold.app_timer_laps > 0 {
                self.cold.app_timer_laps -= 1;
                self.app_timer_at.0 = self.app_timer_at.0.wrapping_add(LAP as u32);
            } else {
                self.flags -= Flags::APP_TIMER;
                expiry.app_timer = true;
            }
        }
        if self.timer != Timer::Off && env.clock.is_due(self.timer_at) {
            let timer = std::mem::take(&mut self.timer);
            expiry.silences = match timer {
                Timer::Retransmit => self.cold.retries.saturating_add(1),
                Timer::Persist => self.cold.retries,
                Timer::KeepAlive => self.cold.probes,
                _ => 0,
            };
            self.run_timer(timer, env);
        }
        self.watch_for_silence(env);
        expiry
    }

    fn run_timer(&mut self, timer: Timer, env: &mut Env) {
        match timer {
            Timer::Off | Timer::Rest => {}
            Timer::KeepAlive => self.on_keep_alive_timer(env),
            Timer::Expire => self.expire(env),
            Timer::Reorder => self.on_reorder_timer(env),
            Timer::Probe => self.on_probe_timer(env),
            Timer::Hold => self.on_hold_timer(env),
            Timer::Retry => {
                self.cold.retries = 1;
                self.resend_syn();
            }
            Timer::Retransmit if self.state.is_opening() => self.handshake_timeout(env),
            Timer::Retransmit | Timer::Persist if !self.count_timeout(env.config(self).retries) => {
                self.finish(CloseReason::TimedOut, env);
            }
            Timer::Retransmit if self.snd_wnd > 0 => self.recover_on_timeout(env),
            // RFC 9293 §3.8.6: a window that has shrunk to nothing is probed like any closed one.
            Timer::Retransmit | Timer::Persist => {
                self.flags |= Flags::SEND_PROBE;
                self.start_timer(Timer::Persist, self.rto(env), env);
            }
        }
    }

    /// Backs the timer off (RFC 6298 (5.5)). Returns false if the peer has had its last chance.
    pub(super) fn count_timeout(&mut self, max_retries: u8) -> bool {
        self.backoff = (self.backoff + 1).min(31);
        self.flags -= Flags::USUAL;
        self.cold.retries = self.cold.retries.saturating_add(1);
        self.cold.retries <= max_retries
    }

    #[cold]
    pub(super) fn end_backoff(&mut self, env: &mut Env) {
        self.backoff = 0;
        self.review_usual(env);
        self.cold.clear_retries();
        self.cold.shed(env);
    }

    /// An ACK has come while the window was being probed. RFC 9293 §3.8.6.1: as long as they do,
    /// the connection stays open.
    pub(super) fn probe_answered(&mut self, window_grew: bool, env: &mut Env) {
        self.cold.clear_retries();
        if window_grew {
            self.backoff = 0;
            self.review_usual(env);
            self.flags -= Flags::SEND_PROBE;
            self.restart_retransmit_timer(env);
        }
    }
}
