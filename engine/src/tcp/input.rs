//! A segment arrives: header prediction, then the checks of RFC 9293 §3.10.7.4 in their order.

use super::timers::Timer;
use super::{CloseReason, Env, Flags, State, Tcb};
use crate::cpu::{all_usually, usually};
use crate::wire::build::Header;
use crate::wire::parse::Segment;
use crate::wire::usual::Plain;
use crate::wire::{Control, RawWindow, Seq, SeqRange, ts_before};
use crate::{DropReason, TcpEvent};

/// RFC 7323 §5.5: `TS.Recent` is no longer valid after 24 days, which is this many clock periods.
const TS_RECENT_PERIODS: u8 = 29;

/// With any of these, header prediction takes no segment.
const DISORDER: Flags =
    Flags::RECOVERY.union(Flags::REASSEMBLY).union(Flags::PAUSED).union(Flags::WATCHED);
/// With any of these, an ACK calls for more than a sample of the round-trip time.
const CHORES: Flags = Flags::WANTS_WRITABLE
    .union(Flags::WANTS_DELIVERED)
    .union(Flags::PIECES)
    .union(Flags::CWND_LIMITED);

/// What the shard has to do about a segment.
#[derive(Debug)]
pub(crate) enum Verdict<'a> {
    /// Tell the application if the handshake has just ended, and lend it the text.
    Accept {
        connected: bool,
        text: &'a [u8],
    },
    Drop(DropReason),
    /// Drop it, and answer with [`reset_for`] it.
    Reset(DropReason),
    /// It is a SYN that may take this connection's place.
    Reopen,
}

/// The reset that answers `segment` (RFC 9293 §3.10.7.1). A reset is never answered.
pub(crate) fn reset_for(segment: &Segment<'_>) -> Option<Header> {
    let header = Header { ports: segment.ports, ..Header::default() };
    if segment.has(Control::RST) {
        None
    } else if segment.has(Control::ACK) {
        Some(Header { seq: segment.ack, control: Control::RST, ..header })
    } else {
        Some(Header {
            ack: segment.seq + segment.len(),
            control: Control::RST | Control::ACK,
            ..header
        })
    }
}

impl Tcb {
    /// Header prediction in SYN-RECEIVED: takes the segment if it ends the handshake. Its payload
    /// calls for [`owe_ack`](Self::owe_ack) or a reply at once.
    #[inline(always)]
    pub fn predict_opening(&mut self, segment: &Plain, env: &mut Env) -> bool {
        let is_taken = all_usually!(
            self.state == State::SynReceived,
            segment.ack == self.snd_nxt,
            self.opens_smoothly(env),
            self.is_next(segment, env),
            self.take_timestamp(segment, env),
        );
        if is_taken {
            self.rcv_nxt += segment.len;
            self.establish(segment.seq, segment.window.bytes(self.snd_shift), true, env);
        }
        is_taken
    }

    /// Header prediction for a FIN in ESTABLISHED.
    #[inline(always)]
    pub fn predict_first_fin(&mut self, segment: &Plain, env: &mut Env) -> bool {
        let is_taken = self.predict(segment, env);
        if is_taken {
            self.receive_fin_in(State::Established, env);
        }
        is_taken
    }

    /// Header prediction for a bare FIN in FIN-WAIT-1 or FIN-WAIT-2, if ours is acknowledged by then. The
    /// application is then owed just the two callbacks for that and for the end.
    #[inline(always)]
    pub fn predict_second_fin(&mut self, segment: &Plain, env: &mut Env) -> bool {
        let is_taken = usually(matches!(self.state, State::FinWait1 | State::FinWait2))
            && self.take_last(segment, env);
        if is_taken {
            self.receive_fin_in(State::FinWait2, env);
        }
        is_taken
    }

    /// Header prediction for the ACK of our FIN in LAST-ACK. The application is then owed just the end.
    #[inline(always)]
    pub fn predict_last_ack(&mut self, segment: &Plain, env: &mut Env) -> bool {
        let is_taken = usually(self.state == State::LastAck) && self.take_last(segment, env);
        if is_taken {
            self.finish(CloseReason::Finished, env);
        }
        is_taken
    }

    /// Takes a segment without payload that acknowledges all that a healthy connection will ever
    /// send. So its window and its round-trip time are of no more use.
    #[inline(always)]
    fn take_last(&mut self, segment: &Plain, env: &mut Env) -> bool {
        let is_taken = all_usually!(
            segment.len == 0,
            segment.ack == self.snd_nxt,
            self.is_healthy(),
            self.flags & (Flags::OWNED | Flags::EOF_PENDING) == Flags::OWNED,
            self.is_next(segment, env),
            self.take_timestamp(segment, env),
        );
        if is_taken {
            // Without a cold record, there is no log.
            self.run = 0;
            self.snd_una = self.snd_nxt;
            self.trim_payload(env);
        }
        is_taken
    }

    /// Header prediction for any other segment in FIN-WAIT-1 or FIN-WAIT-2.
    #[inline(always)]
    pub fn predict_closing(&mut self, segment: &Plain, env: &mut Env) -> bool {
        let (has_text, has_fin) = (segment.len > 0, segment.has_fin);
        if !matches!(self.state, State::FinWait1 | State::FinWait2) || !self.predict(segment, env) {
            return false;
        }
        if self.state != State::FinWait2 && self.snd_una.after(self.snd_end) {
            self.fin_acknowledged(env);
        }
        if has_fin {
            self.receive_fin(env);
        } else if has_text {
            self.owe_ack(env);
            self.keep_waiting_for_fin(env);
        }
        true
    }

    /// Header prediction: takes the segment if it is the next one of an untroubled connection. Its
    /// text is then the application's, and calls for [`owe_ack`](Self::owe_ack) or a reply at once.
    #[inline(always)]
    pub fn predict(&mut self, segment: &Plain, env: &mut Env) -> bool {
        // A request or an answer acknowledges all of the last one, and has its own copy of the code.
        if let Some(timestamp) = segment.timestamp
            && self.flags & (Flags::USUAL | DISORDER | CHORES) == Flags::USUAL
            && segment.ack == self.snd_nxt
            && all_usually!(
                self.is_short_run(),
                self.is_next(segment, env),
                !ts_before(timestamp, self.ts_recent),
            )
        {
            debug_assert!(self.is_usual(env));
            self.note_timestamp(segment.seq, timestamp, env);
            self.take_window(segment.seq, segment.window, true);
            self.rcv_nxt = segment.seq + segment.len;
            self.advance_over_short_run(env);
            return true;
        }
        if !self.is_next(segment, env) {
            return false;
        }
        if segment.ack == self.snd_una {
            let is_news = segment.len > 0 || segment.has_fin;
            return all_usually!(is_news, !self.timer.awaits_a_sign())
                && self.take_next(segment, false, env);
        }
        let is_taken = usually(segment.ack.within(self.snd_una, self.snd_nxt))
            && self.take_next(segment, true, env);
        if is_taken {
            self.advance(segment.ack, env);
        }
        is_taken
    }

    /// Header prediction for a bare ACK of a part of what was sent at one time.
    #[inline(always)]
    pub fn predict_partial_ack(&mut self, segment: &Plain, env: &mut Env) -> bool {
        let troubles = DISORDER | CHORES | Flags::REPAIRING;
        if let Some(timestamp) = segment.timestamp
            && all_usually!(
                segment.len == 0,
                self.flags & (Flags::USUAL | troubles) == Flags::USUAL,
                self.is_next(segment, env),
                !ts_before(timestamp, self.ts_recent),
            )
            && let Some(left) = self.run_left_after(segment.ack)
        {
            self.note_timestamp(segment.seq, timestamp, env);
            self.take_window(segment.seq, segment.window, true);
            self.advance_within_run(segment.ack, left, env);
            return true;
        }
        false
    }

    /// Takes all of the next segment but its ACK, if its timestamp allows.
    #[inline(always)]
    fn take_next(&mut self, segment: &Plain, acks_more: bool, env: &Env) -> bool {
        if !usually(self.take_timestamp(segment, env)) {
            return false;
        }
        self.take_window(segment.seq, segment.window, acks_more);
        self.rcv_nxt = segment.seq + segment.len;
        true
    }

    #[inline(always)]
    fn is_next(&self, segment: &Plain, env: &Env) -> bool {
        all_usually!(
            !self.has(DISORDER),
            segment.seq == self.rcv_nxt,
            segment.len <= env.receive_window
        )
    }

    /// Notes the segment's timestamp. False if it should have one, and that is missing or old.
    #[inline(always)]
    fn take_timestamp(&mut self, segment: &Plain, env: &Env) -> bool {
        match segment.timestamp {
            _ if !self.has(Flags::TIMESTAMPS) => {}
            Some(value) if usually(!ts_before(value, self.ts_recent)) => {
                self.note_timestamp(segment.seq, value, env)
            }
            _ => return false,
        }
        true
    }

    /// Whether `segment` is near enough to both ends' numbers to be the peer's, new or repeated, or
    /// else the SYN of a peer that has lost the connection.
    pub fn is_from_peer(&self, segment: &Segment<'_>, env: &Env) -> bool {
        let window = self.full_window(env);
        match segment.control & (Control::SYN | Control::ACK) {
            Control::ACK => {
                segment.seq.within(self.rcv_nxt - window, self.rcv_nxt + window)
                    && segment.ack.within(self.snd_una - self.max_snd_wnd(), self.snd_nxt)
            }
            kind => kind == Control::SYN,
        }
    }

    /// Handles any segment.
    #[inline(always)]
    pub fn input<'a>(&mut self, segment: &Segment<'a>, env: &mut Env) -> Verdict<'a> {
        if self.state == State::SynSent {
            return self.input_syn_sent(segment, env);
        }
        if segment.has(Control::SYN) {
            env.count_syn(segment.control);
            let is_replaceable = self.state == State::TimeWait && !self.has(Flags::OWNED);
            if is_replaceable && self.time_wait().admits(segment, env) {
                return Verdict::Reopen;
            }
            if self.state == State::SynReceived && segment.seq + 1 == self.rcv_nxt {
                return self.input_repeated_syn(segment, env);
            }
        }
        if self.state == State::Closed {
            return Verdict::Reset(DropReason::NoConnection);
        }
        self.input_synchronized(segment, env).unwrap_or_else(Verdict::Drop)
    }

    #[cold]
    fn input_repeated_syn<'a>(&mut self, syn: &Segment<'a>, env: &mut Env) -> Verdict<'a> {
        if !syn.has(Control::ACK | Control::RST) {
            // Our SYN-ACK seems to be lost. The peer may have withdrawn ECN meanwhile.
            self.negotiate_ecn(syn, env);
            self.resend_syn();
            return Verdict::Drop(DropReason::Duplicate);
        }
        // RFC 9293 appendix A.2: in a simultaneous open, the peer's SYN-ACK repeats its SYN, and
        // its ACK must still count.
        let window = RawWindow::from_bytes(syn.window.bytes(0), self.snd_shift);
        let rest =
            Segment { seq: syn.seq + 1, control: syn.control - Control::SYN, window, ..*syn };
        self.input_synchronized(&rest, env).unwrap_or_else(Verdict::Drop)
    }

    #[inline(always)]
    fn input_synchronized<'a>(
        &mut self,
        segment: &Segment<'a>,
        env: &mut Env,
    ) -> Result<Verdict<'a>, DropReason> {
        if segment.has(Control::RST) {
            return self.input_reset(segment, env);
        }
        if segment.has(Control::SYN) {
            // RFC 5961 §4.2: whatever its sequence number, a SYN gets a challenge. A peer that has
            // restarted answers it with a reset that we can believe.
            self.challenge(env);
            return Err(DropReason::Unexpected);
        }
        self.check_timestamp(segment, env)?;
        if segment.seq != self.rcv_nxt {
            self.check_sequence(segment, env)?;
        }
        if !segment.has(Control::ACK) {
            return Err(DropReason::Unexpected);
        }

        self.end_silence(env);
        let connected = self.state == State::SynReceived;
        if connected {
            if segment.ack != self.snd_nxt {
                return Ok(Verdict::Reset(DropReason::BadAck));
            }
            self.establish(segment.seq, segment.window.bytes(self.snd_shift), false, env);
        } else if segment.ack == self.snd_nxt
            || segment.ack.within(self.snd_una - self.max_snd_wnd(), self.snd_nxt)
        {
            self.input_ack(segment, env);
        } else {
            // RFC 5961 §5.2.
            self.challenge(env);
            return Err(DropReason::BadAck);
        }
        if let Some(stamps) = segment.timestamps
            && self.has(Flags::TIMESTAMPS)
        {
            self.note_timestamp(segment.seq, stamps.value, env);
        }
        self.note_congestion_mark(segment, env);

        // The urgent pointer is ignored, so urgent data stays in line (RFC 6093).
        let mut text: &[u8] = &[];
        if self.state.receives_data() && (!segment.payload.is_empty() || segment.has(Control::FIN))
        {
            let parts = (segment.seq, segment.payload, segment.has(Control::FIN));
            match self.receive_text(parts, env) {
                Ok(direct) => text = direct,
                Err(reason) => env.counters.count_drop(reason),
            }
            self.keep_waiting_for_fin(env);
        }
        Ok(Verdict::Accept { connected, text })
    }

    /// RFC 5961 §3.2.
    fn input_reset<'a>(
        &mut self,
        segment: &Segment<'a>,
        env: &mut Env,
    ) -> Result<Verdict<'a>, DropReason> {
        if segment.seq == self.rcv_nxt {
            self.reset_by_peer(env);
            Ok(Verdict::Accept { connected: false, text: &[] })
        } else if segment.seq - self.rcv_nxt < self.receive_window(env) {
            self.challenge(env);
            Err(DropReason::Unexpected)
        } else {
            Err(DropReason::OutOfWindow)
        }
    }

    pub(super) fn reset_by_peer(&mut self, env: &mut Env) {
        let reason = match self.state {
            State::SynSent | State::SynReceived => CloseReason::Refused,
            State::TimeWait => return self.finish(CloseReason::Finished, env),
            _ => CloseReason::Reset,
        };
        env.counters.count(TcpEvent::ResetReceived);
        self.finish(reason, env);
    }

    /// RFC 5961 §3.2, §4.2 and §5.2.
    pub fn challenge(&mut self, env: &mut Env) {
        if self.may_provoke(env) {
            env.counters.count(TcpEvent::ChallengeAck);
            self.flags |= Flags::ACK_NOW;
        }
    }

    /// Whether one more ACK may answer a segment that was not taken.
    fn may_provoke(&mut self, env: &mut Env) -> bool {
        let may = self.cold.challenges.take(env.clock.now);
        if !may {
            env.counters.count(TcpEvent::ChallengeWithheld);
        }
        may
    }

    /// RFC 7323 §5.3 R1.
    #[inline(always)]
    fn check_timestamp(&mut self, segment: &Segment<'_>, env: &mut Env) -> Result<(), DropReason> {
        if !self.has(Flags::TIMESTAMPS) {
            return Ok(());
        }
        // RFC 7323 §3.2 would drop it, and with it every connection through a firewall that strips
        // the option one way.
        let Some(stamps) = segment.timestamps else {
            env.counters.count(TcpEvent::MissingTimestamp);
            return Ok(());
        };
        if !ts_before(stamps.value, self.ts_recent) {
            return Ok(());
        }
        if env.clock.period.wrapping_sub(self.ts_recent_period) >= TS_RECENT_PERIODS {
            self.ts_recent = stamps.value;
            return Ok(());
        }
        // A bare ACK that was overtaken is not answered: the peer would take the answer for a
        // duplicate ACK.
        if segment.len() > 0 || segment.seq.before(self.rcv_nxt) {
            self.acknowledge_unacceptable(segment, env);
        }
        Err(DropReason::OldTimestamp)
    }

    /// RFC 7323 §4.3 (2), for a segment that has passed PAWS.
    #[inline(always)]
    fn note_timestamp(&mut self, seq: Seq, value: u32, env: &Env) {
        if !seq.after(self.rcv_acked) {
            self.ts_recent = value;
            self.ts_recent_period = env.clock.period;
        }
    }

    /// RFC 9293 §3.10.7.4, first check. A segment right at the window's edge passes, for the sake
    /// of its ACK; its text is trimmed away later.
    fn check_sequence(&mut self, segment: &Segment<'_>, env: &mut Env) -> Result<(), DropReason> {
        let edge = self.rcv_nxt + self.receive_window(env);
        let spans_next = self.rcv_nxt - segment.seq < segment.len();
        if segment.seq.within(self.rcv_nxt, edge) || spans_next {
            return Ok(());
        }
        if self.state == State::TimeWait
            && segment.has(Control::FIN)
            && segment.seq + segment.len() == self.rcv_nxt
        {
            self.start_timer(Timer::Expire, env.config(self).time_wait, env);
        }
        self.acknowledge_unacceptable(segment, env);
        Err(if segment.seq.before(self.rcv_nxt) {
            DropReason::Duplicate
        } else {
            DropReason::OutOfWindow
        })
    }

    fn acknowledge_unacceptable(&mut self, segment: &Segment<'_>, env: &mut Env) {
        // Two ends that are out of each other's window would trade bare ACKs without end.
        if segment.len() == 0 && !self.may_provoke(env) {
            return;
        }
        let old = self.rcv_nxt.past(segment.seq).min(segment.len());
        self.report_duplicate(SeqRange::new(segment.seq, segment.seq + old), env);
    }
}
