//! An ACK on a connection where loss, reordering or congestion has shown itself.

use super::eifel_detection::Trigger;
use super::prr::{self, Prr};
use super::rack::{self, Delivery};
use super::{Ack, DUP_THRESH, Phase, Recovery, dsack, early_retransmit, newreno};
use crate::TcpEvent;
use crate::memory::Recycle;
use crate::tcp::congestion::MAX_CWND;
use crate::tcp::sent_log::{Marks, Sent};
use crate::tcp::timers::Timer;
use crate::tcp::{Env, Flags, Tcb};
use crate::time::Micros;
use crate::wire::parse::Segment;
use crate::wire::{Control, Seq, SeqRange};

impl Tcb {
    /// `repeats` says that the segment is a duplicate ACK by RFC 5681 §2, or would be if data were
    /// outstanding.
    #[inline(never)]
    pub(in crate::tcp) fn recover_on_ack(
        &mut self,
        segment: &Segment<'_>,
        blocks: &[SeqRange],
        repeats: bool,
        env: &mut Env,
    ) {
        self.with_recovery(env, |tcb, recovery, env| {
            tcb.check_sack(recovery, blocks, repeats, env);
            let blocks = if tcb.has(Flags::SACK) { blocks } else { &[] };
            let had_sacks = !recovery.scoreboard.is_empty();
            let ack = tcb.take_in(recovery, segment, blocks, repeats, env);
            let spurious = tcb.detect_spurious(recovery, &ack, had_sacks, env);
            // RFC 4015 §3.4: after a reversal, this ACK changes the window no further.
            let is_reversed =
                spurious.is_some_and(|spurious| tcb.respond(recovery, spurious, &ack, env));
            let restarts_timer =
                ack.acked() > 0 && tcb.make_progress(recovery, &ack, is_reversed, env);
            if recovery.phase == Phase::Open {
                tcb.restore_ssthresh(recovery);
            }
            if recovery.tlp.on_ack(&ack) {
                tcb.signal_congestion(recovery, TcpEvent::TailRepair, env);
            }
            if ack.ecn_echo {
                tcb.signal_congestion(recovery, TcpEvent::EcnReduction, env);
            }
            if ack.is_duplicate {
                tcb.count_duplicate(recovery);
            }
            let wait = tcb.detect_loss(recovery, env);
            if ack.delivered > 0 || ack.is_duplicate {
                tcb.pace_reduction(recovery, ack.delivered);
            }
            tcb.flags.set(Flags::REPAIRING, recovery.is_repairing());
            if restarts_timer && recovery.resend_now {
                // RTO Restart counts from a segment's last sending, which for this one is now.
                tcb.start_timer(Timer::Retransmit, tcb.rto(env), env);
            } else if restarts_timer {
                tcb.restart_retransmit_timer(env);
            }
            tcb.settle_timer(recovery, wait, env);
            if recovery.phase == Phase::Open {
                let (now, patience) = (env.clock.stamp(), tcb.rto(env).saturating_mul(2));
                recovery.dsack.expire(now, patience);
                // What waits for new data would wait for ever on a connection that now only receives.
                let is_quiet = tcb.flight_size() == 0
                    && tcb.idle_time(env).is_none_or(|idle| idle.as_micros() > patience.into());
                if is_quiet && !recovery.held && !ack.ecn_echo {
                    recovery.recycle();
                }
            }
        });
    }

    /// Applies the ACK to the sent log, the scoreboard and the RTT estimate.
    fn take_in(
        &mut self,
        recovery: &mut Recovery,
        segment: &Segment<'_>,
        blocks: &[SeqRange],
        repeats: bool,
        env: &mut Env,
    ) -> Ack {
        let (previous, number, now) = (self.snd_una, segment.ack, env.clock.stamp());
        let echo =
            segment.timestamps.filter(|_| self.has(Flags::TIMESTAMPS)).map(|stamps| stamps.echo);
        let (flight, min_rtt, uses_rack) =
            (SeqRange::new(number, self.snd_nxt), self.rtt.min(), self.uses_rack(env));
        let log = self.log();
        let (outstanding, sacked_before) =
            (log.len() as u32, log.sacked_bytes() + recovery.guessed_sacked);
        let (mut delivery, mut oldest, mut newly_sacked) = (Delivery::default(), None, None);
        let mut deliver = |segment: &Sent, echo| {
            if uses_rack {
                delivery.add(segment, echo, min_rtt, now);
            }
        };
        log.acknowledge(number, |segment| {
            oldest.get_or_insert(*segment);
            if !segment.is(Marks::SACKED) {
                deliver(segment, echo);
            }
        });
        recovery.scoreboard.update(blocks, flight, log, |segment| {
            let end = segment.range.end;
            newly_sacked = Some(newly_sacked.map_or(end, |highest: Seq| highest.later(end)));
            // The echo is that of the last segment in order, so it says nothing of this one.
            deliver(segment, None);
        });
        if number != previous {
            (self.snd_una, self.cold.retries) = (number, 0);
            (recovery.dupacks, recovery.blind_dupacks) = (0, 0);
            self.trim_queue(env);
        }
        let timed = oldest
            .filter(|oldest| !oldest.is(Marks::SACKED))
            .and_then(|oldest| Some((oldest.range.start, now.since(oldest.sent_for(echo)?))));
        if let Some((seq, sample)) = timed {
            self.take_sample(recovery, seq, sample, outstanding);
            self.review_usual(env);
        }
        let dsack = dsack::find(number, blocks);
        if uses_rack {
            recovery.rack.on_delivery(delivery, &mut self.cold.reorder_window, now);
            recovery.rack.adapt(
                &mut self.cold.reorder_window,
                dsack.is_some(),
                number,
                self.snd_nxt,
            );
        }
        let (has_sack, acked) = (self.has(Flags::SACK), number - previous);
        let is_duplicate =
            if has_sack { newly_sacked.is_some() } else { repeats && flight.len() > 0 };
        if !has_sack && (is_duplicate || acked > 0) {
            recovery.guessed_sacked =
                newreno::guess_sacked(recovery.guessed_sacked, acked, flight.len(), self.mss());
        }
        let sacked = self.log().sacked_bytes() + recovery.guessed_sacked;
        Ack {
            previous,
            number,
            is_duplicate,
            delivered: (acked + sacked).saturating_sub(sacked_before),
            is_bare_duplicate: repeats && blocks.is_empty(),
            newly_sacked,
            dsack,
            echo,
            rtt: timed.map(|(_, sample)| sample),
            ecn_echo: self.has(Flags::ECN) && segment.has(Control::ECE),
        }
    }

    fn take_sample(&mut self, recovery: &mut Recovery, seq: Seq, sample: Micros, outstanding: u32) {
        self.backoff = 0;
        recovery.tlp.on_rtt_sample();
        self.rtt.sample(sample, outstanding);
        if let Some((srtt, rttvar)) =
            recovery.adaptation.and_then(|adaptation| adaptation.on_sample(seq, sample))
        {
            self.rtt.set(srtt, rttvar);
            recovery.adaptation = None;
        }
    }

    /// The ACK is for new data. Returns whether it restarts the retransmission timer.
    fn make_progress(
        &mut self,
        recovery: &mut Recovery,
        ack: &Ack,
        is_reversed: bool,
        env: &mut Env,
    ) -> bool {
        let (mss, acked, has_sack) = (self.mss(), ack.acked(), self.has(Flags::SACK));
        let is_partial = recovery.recover.is_some_and(|recover| ack.number.before(recover));
        let mut restarts_timer = true;
        match recovery.phase {
            Phase::Fast if has_sack => {}
            Phase::Fast if is_partial => {
                self.cwnd = newreno::after_partial_ack(self.cwnd, acked, mss);
                self.log().mark_lost(0);
                recovery.resend_now = true;
                // RFC 6582 §3.2 (3): only the first does, so that many losses end in a timeout and
                // do not take a round trip each.
                restarts_timer = !std::mem::replace(&mut recovery.had_partial_ack, true);
            }
            Phase::Fast => {
                self.cwnd = newreno::after_full_ack(self.cold.ssthresh, self.flight_size(), mss)
            }
            // RFC 3168 §6.1.2.
            _ if is_reversed || ack.ecn_echo => {}
            // An ACK may cover much that had arrived long before, so it counts as one segment.
            Phase::Timeout => self.grow_window(acked.min(mss), None, env),
            Phase::Open if self.has(Flags::CWND_LIMITED) => self.grow_window(acked, ack.rtt, env),
            Phase::Open => {}
        }
        if !is_partial && recovery.phase != Phase::Open {
            if recovery.phase == Phase::Fast && recovery.kept_ssthresh.is_none() {
                self.begin_avoidance(env);
            }
            (recovery.phase, recovery.resend_now) = (Phase::Open, false);
            self.cold.reorder_window.on_recovery_end();
        }
        recovery.recover.take_if(|recover| ack.number.after(*recover));
        recovery.reduced_at.take_if(|reduced_at| ack.number.after(*reduced_at));
        if recovery.phase != Phase::Fast {
            recovery.guessed_sacked = 0;
        }
        restarts_timer
    }

    /// Has PRR say what may be sent, now that `delivered` more bytes have arrived.
    pub(super) fn pace_reduction(&mut self, recovery: &mut Recovery, delivered: u32) {
        if let Some(prr) = &mut recovery.prr {
            let flight_size = self.flight_size();
            let pipe = self.log().pipe(flight_size).saturating_sub(recovery.guessed_sacked);
            prr.on_ack(
                delivered,
                prr::Sender { pipe, ssthresh: self.cold.ssthresh, mss: self.mss() },
            );
        }
    }

    /// Congestion with nothing to send again. RFC 3168 §6.1.2: one reduction for each window of data.
    fn signal_congestion(&mut self, recovery: &mut Recovery, event: TcpEvent, env: &mut Env) {
        if recovery.reduced_at.is_some() || self.obeys_icn(env) {
            return;
        }
        env.counters.count(event);
        recovery.held = self.cwnd <= self.mss() && event == TcpEvent::EcnReduction;
        self.cwnd = self.lower_ssthresh(self.cwnd, env).max(self.mss());
        // Going back to an earlier state would now undo real congestion too.
        (recovery.reduced_at, recovery.saved) = (Some(self.snd_nxt), None);
    }

    fn count_duplicate(&mut self, recovery: &mut Recovery) {
        if recovery.dupacks == 0 {
            recovery.first_dupack_at = self.snd_nxt;
        }
        recovery.dupacks = recovery.dupacks.saturating_add(1);
        if recovery.phase == Phase::Fast && !self.has(Flags::SACK) {
            // No more can have left the network than went into it, whatever the peer claims.
            let limit = (self.cold.ssthresh.saturating_add(self.flight_size())).min(MAX_CWND);
            self.cwnd = newreno::inflated(self.cwnd, 1, self.mss()).min(limit.max(self.cwnd));
        }
    }

    /// Marks what is lost, and begins a fast recovery if there is cause. Returns how long RACK
    /// wants to wait before it judges the next segment.
    pub(super) fn detect_loss(&mut self, recovery: &mut Recovery, env: &mut Env) -> Option<Micros> {
        let (mut wait, mss) = (None, self.mss());
        let lost_again = if self.uses_rack(env) {
            let (rack, reo_wnd, now) =
                (recovery.rack, self.reorder_window(recovery), env.clock.stamp());
            let mut is_lost = |order| match rack.remaining(order, reo_wnd, now) {
                Some(0) => true,
                remaining => {
                    wait = [wait, remaining].into_iter().flatten().min();
                    false
                }
            };
            let log = self.log();
            let is_judged = |segment: &Sent| segment.is(Marks::SACKED | Marks::LOST);
            let count = recovery.scoreboard.judge_originals(log, |segment| {
                is_judged(segment) || is_lost((segment.first_sent, segment.range.end))
            });
            (0..count).for_each(|_| env.counters.count(TcpEvent::RackLoss));
            // A tie in time is broken by what had been sent by then, not by the segment's own place.
            recovery
                .scoreboard
                .judge_retransmissions(log, |resent| is_lost((resent.at, resent.snd_nxt)))
        } else {
            if let Some(limit) = recovery.scoreboard.lost_below(mss) {
                recovery
                    .scoreboard
                    .judge_originals(self.log(), |segment| !segment.range.end.after(limit));
            }
            recovery.scoreboard.overtaken_retransmissions(self.log())
        };

        if let Some(resent) = lost_again {
            env.counters.count(TcpEvent::LostRetransmit);
            recovery.dsack.clear();
            // RFC 5681 §4.3: a lost retransmission is a second sign of congestion. Those that were
            // sent before the window was reduced for it count as one.
            if recovery.phase == Phase::Fast
                && !self.obeys_icn(env)
                && recovery.reduced_at.is_none_or(|at| !resent.snd_nxt.before(at))
            {
                self.lower_ssthresh(self.cwnd, env);
                self.cwnd = self.cold.ssthresh;
                (recovery.reduced_at, recovery.saved) = (Some(self.snd_nxt + 1), None);
            }
        }
        if recovery.phase == Phase::Open && self.flight_size() > 0 && self.sees_loss(recovery, env)
        {
            self.enter_fast_recovery(recovery, env);
        }
        wait
    }

    pub(super) fn reorder_window(&mut self, recovery: &Recovery) -> Micros {
        let segs_sacked = self.log().sacked_segments();
        let (min_rtt, srtt) = (self.rtt.min(), self.rtt.smoothed().unwrap_or(0));
        self.cold.reorder_window.span(rack::Path {
            min_rtt,
            srtt,
            in_recovery: recovery.phase != Phase::Open,
            segs_sacked,
        })
    }

    fn sees_loss(&mut self, recovery: &Recovery, env: &mut Env) -> bool {
        let (has_sack, can_send_new) = (self.has(Flags::SACK), self.can_send_new());
        if !has_sack && !newreno::may_enter(self.snd_una, recovery.recover) {
            return false;
        }
        let (uses_rack, is_early_on) = (self.uses_rack(env), env.config(self).early_retransmit);
        let log = self.log();
        // RFC 6675 §5 (2) and (1).
        if log.has_lost() || uses_rack || recovery.dupacks >= DUP_THRESH {
            return log.has_lost() || !uses_rack;
        }
        let arrived = if has_sack { log.sacked_segments() } else { recovery.dupacks };
        let is_early =
            is_early_on && early_retransmit::applies(log.len() as u32, can_send_new, arrived);
        if is_early {
            env.counters.count(TcpEvent::EarlyRetransmit);
        }
        is_early
    }

    /// RFC 6675 §5 (4), and RFC 5681 §3.2 (2) and (3).
    fn enter_fast_recovery(&mut self, recovery: &mut Recovery, env: &mut Env) {
        env.counters.count(TcpEvent::FastRetransmit);
        self.begin_episode(recovery, Trigger::FastRetransmit { dupacks: recovery.dupacks }, env);
        if self.obeys_icn(env) {
            self.keep_window(recovery);
        } else if recovery.reduced_at.is_some_and(|reduced_at| self.snd_una.before(reduced_at)) {
            // RFC 3168 §6.1.2: ECN has already reduced the window for this flight.
            recovery.saved = None;
        } else {
            let before_limited_transmit =
                if recovery.dupacks > 0 { recovery.first_dupack_at } else { self.snd_nxt };
            self.lower_ssthresh(before_limited_transmit - self.snd_una, env);
        }
        let left_network = if self.has(Flags::SACK) { 0 } else { recovery.dupacks.min(DUP_THRESH) };
        self.cwnd = newreno::inflated(self.cold.ssthresh, left_network, self.mss());
        (recovery.recover, recovery.reduced_at) = (Some(self.snd_nxt), Some(self.snd_nxt));
        (recovery.phase, recovery.had_partial_ack) = (Phase::Fast, false);
        recovery.prr = env.config(self).prr.then(|| Prr::begin(self.flight_size()));
        recovery.tlp.reset();
        let log = self.log();
        if let Some(&first) = log.first().filter(|first| !first.is(Marks::RESENT)) {
            log.mark_lost(0);
            recovery.scoreboard.begin(first.range.end);
        }
        recovery.resend_now = log.next_lost().is_some();
    }

    /// Chooses among the timers that recovery adds (RFC 8985 §8).
    pub(super) fn settle_timer(
        &mut self,
        recovery: &Recovery,
        rack_wait: Option<Micros>,
        env: &mut Env,
    ) {
        let until_rto = self.until_timeout(env);
        match (self.timer, rack_wait) {
            (Timer::Persist, _) => {}
            (_, Some(wait)) if wait < until_rto => self.start_timer(Timer::Reorder, wait, env),
            (Timer::Reorder, _) => self.start_timer(Timer::Retransmit, until_rto, env),
            (Timer::Probe, _) if recovery.is_repairing() => {
                self.start_timer(Timer::Retransmit, until_rto, env)
            }
            _ => {}
        }
    }
}
