//! Loss recovery: after a timeout (RFC 5681 §3.1), and NewReno's fast recovery (RFC 6582).

use super::flight::Flight;
use super::sent_log::Marks;
use super::timers::Timer;
use super::{Env, Flags, Tcb};
use crate::TcpEvent;
use crate::memory::Recycle;
use crate::wire::parse::Segment;
use crate::wire::{Seq, SeqRange};

const DUP_THRESH: u32 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    /// Duplicate ACKs have come, but too few.
    #[default]
    Open,
    Fast,
    Timeout,
}

/// Attached from the first sign of loss until it is repaired.
#[derive(Debug, Default)]
pub(super) struct Recovery {
    phase: Phase,
    dupacks: u32,
    /// SND.NXT when the recovery began.
    recover: Seq,
    /// The first lost segment goes out whatever the congestion window says.
    resend_now: bool,
}

impl Recycle for Recovery {
    fn recycle(&mut self) {
        *self = Self::default();
    }
}

impl Tcb {
    fn take_recovery(&mut self, env: &mut Env) -> Box<Recovery> {
        self.flags |= Flags::RECOVERY;
        self.cold.recovery.take().unwrap_or_else(|| env.recoveries.take())
    }

    pub(super) fn drop_recovery(&mut self, env: &mut Env) {
        if self.has(Flags::RECOVERY) {
            let recovery = self.take_recovery(env);
            env.recoveries.put(recovery);
            self.flags -= Flags::RECOVERY;
        }
    }

    pub(super) fn recover_on_ack(
        &mut self,
        segment: &Segment<'_>,
        is_duplicate: bool,
        env: &mut Env,
    ) {
        let mut recovery = self.take_recovery(env);
        let (mss, acked) = (self.mss(), segment.ack - self.snd_una);
        if is_duplicate {
            recovery.dupacks += 1;
            match recovery.phase {
                Phase::Open if recovery.dupacks == DUP_THRESH => {
                    env.counters.count(TcpEvent::FastRetransmit);
                    self.lower_ssthresh(self.flight_size(), env);
                    self.cwnd = self.cold.congestion.ssthresh + DUP_THRESH * mss;
                    self.sent_log(env).mark_lost(0);
                    (recovery.phase, recovery.recover, recovery.resend_now) =
                        (Phase::Fast, self.snd_nxt, true);
                }
                Phase::Fast => self.cwnd = self.cwnd.saturating_add(mss),
                _ => {}
            }
        } else if acked > 0 {
            let (echo, mut sent, mut first) =
                (segment.timestamps.map(|stamps| stamps.echo), None, true);
            self.sent_log(env).acknowledge(segment.ack, |segment| {
                if std::mem::take(&mut first) {
                    sent = segment.sent_for(echo);
                }
            });
            if let Some(sent) = sent {
                self.rtt.sample(env.clock.stamp().since(sent), 1);
                self.backoff = 0;
            }
            (self.snd_una, self.cold.retries, recovery.dupacks) = (segment.ack, 0, 0);
            self.trim_queue(env);
            let is_partial = segment.ack.before(recovery.recover);
            match recovery.phase {
                Phase::Fast if is_partial => {
                    self.cwnd = (self.cwnd.saturating_sub(acked)
                        + if acked >= mss { mss } else { 0 })
                    .max(mss);
                    self.sent_log(env).mark_lost(0);
                    recovery.resend_now = true;
                }
                Phase::Fast => {
                    self.cwnd = self.cold.congestion.ssthresh.min(self.flight_size().max(mss) + mss)
                }
                _ => self.grow_window(acked.min(mss), env),
            }
            if !is_partial {
                recovery.phase = Phase::Open;
            }
            self.restart_retransmit_timer(env);
        }
        let is_over = recovery.phase == Phase::Open && recovery.dupacks == 0;
        self.cold.recovery = Some(recovery);
        if is_over {
            self.drop_recovery(env);
            if self.flight_size() == 0 {
                self.clear_flight(env);
            }
        }
    }

    pub(super) fn recover_on_timeout(&mut self, env: &mut Env) {
        let mut recovery = self.take_recovery(env);
        env.counters.count(TcpEvent::Timeout);
        if self.cold.retries == 1 {
            self.lower_ssthresh(self.flight_size(), env);
        }
        self.cwnd = self.mss();
        let log = self.sent_log(env);
        (0..log.len()).for_each(|at| log.mark_lost(at));
        *recovery =
            Recovery { phase: Phase::Timeout, dupacks: 0, recover: self.snd_nxt, resend_now: true };
        self.cold.recovery = Some(recovery);
        self.start_timer(Timer::Retransmit, self.rto(env), env);
    }

    pub(super) fn next_in_recovery(&mut self, env: &mut Env) -> Option<SeqRange> {
        let (flight_size, edge, timestamp) =
            (self.flight_size(), self.snd_una + self.snd_wnd, self.timestamp(env));
        self.sent_log(env);
        let (Flight::Many(log), Some(recovery)) = (&mut self.flight, &mut self.cold.recovery)
        else {
            return None;
        };
        let room = self.cwnd.saturating_sub(log.pipe(flight_size));
        let Some(at) = log.next_lost() else { return self.next_new(room, env) };
        let range = log.get(at)?.range;
        let len = range.len().min(edge.past(range.start));
        if len == 0 || (len > room && !recovery.resend_now) {
            return None;
        }
        recovery.resend_now = false;
        if len < range.len() {
            log.split(at, len);
        }
        log.update(at, |segment| {
            segment.marks |= Marks::RESENT | Marks::EVER_RESENT;
            (segment.last_sent, segment.last_timestamp) = (env.clock.stamp(), timestamp);
        });
        env.counters.count(TcpEvent::Retransmit);
        Some(SeqRange::new(range.start, range.start + len))
    }
}
