//! Choosing the next segment while a recovery record is attached.

use super::frto::Frto;
use super::scoreboard::Resent;
use super::{Phase, Recovery, newreno};
use crate::TcpEvent;
use crate::tcp::sent_log::Marks;
use crate::tcp::timers::Timer;
use crate::tcp::{Env, Flags, Tcb};
use crate::wire::SeqRange;

impl Tcb {
    /// Whether there is unsent data, and the peer's window has room for a segment of it.
    pub(super) fn can_send_new(&self) -> bool {
        let usable = (self.snd_una + self.snd_wnd).past(self.snd_nxt);
        self.unsent() > 0 && usable >= self.unsent().min(self.mss())
    }

    /// RFC 6675 §5 (C) and NextSeg(), which also serve without SACK and after a timeout.
    pub(in crate::tcp) fn next_in_recovery(&mut self, env: &mut Env) -> Option<SeqRange> {
        self.with_recovery(env, |tcb, recovery, env| {
            let range = tcb.choose(recovery, env)?;
            if let Some(prr) = &mut recovery.prr {
                prr.on_sent(range.len());
            }
            Some(range)
        })
    }

    fn choose(&mut self, recovery: &mut Recovery, env: &mut Env) -> Option<SeqRange> {
        if std::mem::take(&mut recovery.tlp.is_due) {
            return self.tail_probe(recovery, env);
        }
        // RFC 5682 §2.1 (1): one segment, however small, or the next ACK would prove nothing.
        if matches!(recovery.frto, Frto::AwaitingFirstAck { .. }) && !recovery.resend_now {
            return None;
        }
        if let Frto::AwaitingSecondAck { new_segments, .. } = &mut recovery.frto {
            *new_segments = new_segments.checked_sub(1)?;
            return self.next_new(u32::MAX, env);
        }
        let flight_size = self.flight_size();
        let room = match &recovery.prr {
            Some(prr) => prr.room(),
            None => self.cwnd.saturating_sub(self.log().pipe(flight_size)),
        };
        if let Some(at) = self.log().next_lost() {
            return self.resend(
                recovery,
                at,
                if recovery.resend_now { u32::MAX } else { room },
                env,
            );
        }
        if recovery.held {
            if self.timer.is_spare() {
                self.start_timer(Timer::Hold, self.rto(env), env);
            }
            return None;
        }
        if recovery.phase == Phase::Open {
            return self.next_before_recovery(recovery, room, env);
        }
        let has_last_resort =
            recovery.phase == Phase::Fast && self.has(Flags::SACK) && !self.uses_rack(env);
        if has_last_resort && !self.can_send_new() && room >= self.mss() {
            let snd_una = self.snd_una;
            if let Some(at) = recovery.scoreboard.last_resort(self.log(), snd_una) {
                return self.resend(recovery, at, room, env);
            }
        }
        self.next_new(room, env)
    }

    /// Limited Transmit: RFC 6675 §5 (3) with SACK, where `room` already allows for it, and RFC 3042 without.
    fn next_before_recovery(
        &mut self,
        recovery: &Recovery,
        room: u32,
        env: &mut Env,
    ) -> Option<SeqRange> {
        let room = match (env.config(self).limited_transmit, self.has(Flags::SACK)) {
            (true, true) => room,
            (true, false) => (self.cwnd + newreno::limited_transmit(recovery.dupacks, self.mss()))
                .saturating_sub(self.flight_size()),
            (false, _) => self.cwnd.saturating_sub(self.flight_size()),
        };
        let range = self.next_new(room, env)?;
        if self.flight_size() > self.cwnd {
            env.counters.count(TcpEvent::LimitedTransmit);
        }
        Some(range)
    }

    /// RFC 8985 §7.3: new data if there is any, or else the last segment again.
    fn tail_probe(&mut self, recovery: &mut Recovery, env: &mut Env) -> Option<SeqRange> {
        let last = self.log().len().checked_sub(1)?;
        let new = self.next_new(u32::MAX, env);
        let range = new.or_else(|| self.resend(recovery, last, u32::MAX, env))?;
        env.counters.count(TcpEvent::TailProbe);
        recovery.tlp.on_probe(self.snd_nxt, new.is_none());
        self.start_timer(Timer::Retransmit, self.rto(env), env);
        Some(range)
    }

    /// Sends the segment at position `at` again, or what fits of it, if there is `room`.
    fn resend(
        &mut self,
        recovery: &mut Recovery,
        at: usize,
        room: u32,
        env: &mut Env,
    ) -> Option<SeqRange> {
        let (now, timestamp) = (env.clock.stamp(), self.timestamp(env));
        let whole = self.log().get(at)?.range;
        // A FIN takes no room in the segment.
        let fits = if self.snd_end.past(whole.start) <= self.mss() {
            whole.len()
        } else {
            whole.len().min(self.mss())
        };
        let len = fits.min((self.snd_una + self.snd_wnd).past(whole.start));
        if len == 0 || len > room {
            return None;
        }
        let (range, log) = (SeqRange::new(whole.start, whole.start + len), self.log());
        if len < whole.len() {
            log.split(at, len);
        }
        log.update(at, |segment| {
            segment.marks |= Marks::RESENT | Marks::EVER_RESENT;
            (segment.last_sent, segment.last_timestamp) = (now, timestamp);
        });
        env.counters.count(TcpEvent::Retransmit);
        recovery.resend_now = false;
        recovery.dsack.on_retransmit(range, now);
        if self.has(Flags::SACK) {
            recovery.scoreboard.on_retransmit(Resent {
                start: range.start,
                at: now,
                snd_nxt: self.snd_nxt,
            });
        }
        self.note_sending(env);
        // RFC 6298 §5: no segment is sent again sooner than an RTO after its last sending. The one
        // exception is NewReno's, whose timer runs from the first partial ACK.
        let is_impatient = recovery.phase == Phase::Fast && recovery.had_partial_ack;
        if at == 0 && self.timer != Timer::Reorder && !is_impatient {
            self.start_timer(Timer::Retransmit, self.rto(env), env);
        }
        Some(range)
    }
}
