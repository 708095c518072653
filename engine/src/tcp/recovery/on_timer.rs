//! The expiry of the retransmission timer, and of the timers that stand in for it.

use super::eifel_detection::Trigger;
use super::frto::Frto;
use super::{Phase, Recovery};
use crate::TcpEvent;
use crate::tcp::sent_log::Marks;
use crate::tcp::timers::Timer;
use crate::tcp::{Env, Tcb};

impl Tcb {
    /// RFC 6298 (5.4) and (5.6), RFC 5681 §3.1 and RFC 6675 §5.1. The timer is already backed off.
    pub(in crate::tcp) fn recover_on_timeout(&mut self, env: &mut Env) {
        env.counters.count(TcpEvent::Timeout);
        self.with_recovery(env, |tcb, recovery, env| {
            if std::mem::take(&mut recovery.repairs_mtu) && recovery.phase == Phase::Timeout {
                recovery.phase = Phase::Open;
            }
            match recovery.phase {
                Phase::Open => {
                    tcb.begin_episode(recovery, Trigger::Timeout, env);
                    if tcb.obeys_icn(env) {
                        tcb.keep_window(recovery);
                    } else {
                        tcb.lower_ssthresh(tcb.flight_size(), env);
                    }
                }
                Phase::Fast if tcb.obeys_icn(env) => recovery.saved = None,
                // RFC 3522 §3.2 and RFC 4015 §3.1: neither starts again within a recovery.
                Phase::Fast => {
                    tcb.cwnd = tcb.cold.ssthresh;
                    tcb.lower_ssthresh(tcb.flight_size().min(tcb.cwnd), env);
                    recovery.saved = None;
                }
                // RFC 5682 §2.1 (1): F-RTO starts again only while no ACK has come.
                Phase::Timeout if matches!(recovery.frto, Frto::AwaitingFirstAck { .. }) => {}
                Phase::Timeout => recovery.frto = Frto::Off,
            }
            tcb.cwnd = tcb.mss();
            tcb.congestion(env).cubic.forget_ceiling();
            (recovery.recover, recovery.reduced_at) = (Some(tcb.snd_nxt), Some(tcb.snd_nxt));
            (recovery.phase, recovery.dupacks, recovery.resend_now, recovery.held) =
                (Phase::Timeout, 0, true, false);
            recovery.guessed_sacked = 0;
            recovery.tlp.reset();
            tcb.mark_flight_lost(recovery, env);
        });
        self.start_timer(Timer::Retransmit, self.rto(env), env);
    }

    fn mark_flight_lost(&mut self, recovery: &mut Recovery, env: &mut Env) {
        // RFC 6675 §5.1: SACKs outlast a timeout unless the peer has reneged. It has if the ACK
        // stops at a segment that it had SACKed.
        if self.log().first().is_some_and(|first| first.is(Marks::SACKED)) {
            env.counters.count(TcpEvent::Reneging);
            self.log().unmark(Marks::SACKED);
            recovery.scoreboard.clear();
        }
        let (uses_rack, reo_wnd) = (self.uses_rack(env), self.reorder_window(recovery));
        let (srtt, now) = (self.rtt.smoothed().unwrap_or(0), env.clock.stamp());
        let log = self.log();
        for at in 0..log.len() {
            let is_lost = |segment| recovery.rack.is_lost_at_timeout(segment, srtt, reo_wnd, now);
            if at == 0 || !uses_rack || log.get(at).is_some_and(is_lost) {
                log.mark_lost(at);
            }
        }
    }

    /// RFC 8985 §6.2 step 5.
    pub(in crate::tcp) fn on_reorder_timer(&mut self, env: &mut Env) {
        self.timer = Timer::Reorder;
        self.with_recovery(env, |tcb, recovery, env| {
            let wait = tcb.detect_loss(recovery, env);
            tcb.pace_reduction(recovery, 0);
            tcb.settle_timer(recovery, wait, env);
        });
    }

    /// RFC 8985 §7.3.
    pub(in crate::tcp) fn on_probe_timer(&mut self, env: &mut Env) {
        self.with_recovery(env, |tcb, recovery, _| {
            recovery.tlp.on_timer(tcb.rtt.smoothed().is_some())
        });
        self.start_timer(Timer::Retransmit, self.rto(env), env);
    }

    /// RFC 3168 §6.1.2.
    pub(in crate::tcp) fn on_hold_timer(&mut self, env: &mut Env) {
        self.with_recovery(env, |_, recovery, _| recovery.held = false);
    }
}
