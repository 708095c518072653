//! Closing a connection: FINs in both directions, resets and giving up.

use std::fmt;

use super::timers::Timer;
use super::{Env, Flags, State, Tcb};
use crate::cpu::all_usually;
use crate::time::Micros;
use crate::{Rejection, TcpEvent};

/// How long a peer may stay silent in FIN-WAIT-2. It may still be sending, so this has to outlast
/// several of its longest retransmission timeouts.
const FIN_WAIT_TIMEOUT: Micros = 300_000_000;

/// Why a connection ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CloseReason {
    /// Both sides closed, and every byte was delivered.
    #[default]
    Finished,
    /// The peer answered the SYN with a reset.
    Refused,
    /// The peer reset the connection.
    Reset,
    /// The peer stopped answering.
    TimedOut,
    /// The next hop did not answer ARP or neighbour discovery.
    Unreachable,
    /// The application called [`Conn::abort`](crate::Conn::abort).
    Aborted,
    /// A firewall or router said so by ICMP; [`Conn::rejection`](crate::Conn::rejection) tells which.
    Rejected,
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Finished => "finished",
            Self::Refused => "refused",
            Self::Reset => "reset by the peer",
            Self::TimedOut => "timed out",
            Self::Unreachable => "unreachable",
            Self::Aborted => "aborted",
            Self::Rejected => "rejected",
        })
    }
}

impl Tcb {
    /// Closes our direction once the queued data is sent.
    #[inline]
    pub fn close(&mut self) {
        self.flags.raise(Flags::FIN_QUEUED);
    }

    /// RFC 9293 §3.10.5.
    pub fn abort(&mut self, env: &mut Env) {
        if matches!(self.state, State::Closed | State::TimeWait) {
            // Only unread bytes kept the connection from ending.
            self.cold.close_reason = CloseReason::Aborted;
            self.flags |= Flags::NOTIFY;
            return;
        }
        let peer_knows = self.state != State::SynSent;
        self.finish(CloseReason::Aborted, env);
        self.flags.set(Flags::SEND_RST, peer_knows);
    }

    /// RFC 9293 §3.9.2.2, for an ICMP error about a segment in flight. A soft one ends only our own
    /// attempt to connect, as it does on most systems.
    pub fn on_rejection(&mut self, rejection: Rejection, env: &mut Env) {
        env.counters.count(TcpEvent::IcmpError);
        if rejection.is_hard() || self.state == State::SynSent {
            env.rejection = Some(rejection);
            self.finish(CloseReason::Rejected, env);
        }
    }

    pub(super) fn fin_sent(&mut self) {
        self.state = if self.state == State::CloseWait { State::LastAck } else { State::FinWait1 };
    }

    #[inline(always)]
    pub(super) fn fin_acknowledged(&mut self, env: &mut Env) {
        match self.state {
            State::FinWait1 => {
                self.state = State::FinWait2;
                self.drop_sender(env);
                self.keep_waiting_for_fin(env);
            }
            State::Closing => self.enter_time_wait(env),
            State::LastAck => self.finish(CloseReason::Finished, env),
            _ => {}
        }
    }

    pub(super) fn keep_waiting_for_fin(&mut self, env: &Env) {
        if self.state == State::FinWait2 {
            self.start_timer(Timer::Expire, FIN_WAIT_TIMEOUT, env);
        }
    }

    /// RFC 9293 §3.10.7.4, eighth check.
    #[inline(always)]
    pub(super) fn receive_fin(&mut self, env: &mut Env) {
        self.receive_fin_in(self.state, env);
    }

    /// Takes the peer's FIN on a connection that the segment's ACK has left in `state`.
    #[inline(always)]
    pub(super) fn receive_fin_in(&mut self, state: State, env: &mut Env) {
        self.rcv_nxt += 1;
        self.flags |= Flags::ACK_NOW | Flags::EOF_PENDING | Flags::NOTIFY;
        match state {
            State::FinWait1 => self.state = State::Closing,
            State::FinWait2 => self.enter_time_wait(env),
            _ => self.state = State::CloseWait,
        }
    }

    /// TIME-WAIT is over, or the peer never sent its FIN.
    pub(super) fn expire(&mut self, env: &mut Env) {
        match self.state {
            // The peer is not silent by choice while our window is closed.
            State::FinWait2 if self.has(Flags::PAUSED) => self.keep_waiting_for_fin(env),
            State::FinWait2 => self.finish(CloseReason::TimedOut, env),
            // The ACK of the peer's FIN is still waiting for room on the link.
            _ if self.has(Flags::ACK_NOW) => self.start_timer(Timer::Expire, 1000, env),
            _ => self.finish(CloseReason::Finished, env),
        }
    }

    /// Enters CLOSED. The slot is freed once the application has been told.
    #[inline(always)]
    pub fn finish(&mut self, reason: CloseReason, env: &mut Env) {
        env.half_open -= usize::from(self.state == State::SynReceived);
        if self.state == State::TimeWait {
            env.time_wait -= 1;
        } else if reason != self.cold.close_reason {
            self.cold.attach(env).close_reason = reason;
        }
        self.state = State::Closed;
        self.timer = Timer::Off;
        self.flags -= Flags::ACK_NOW | Flags::DELAYED_ACK | Flags::SEND_SYN | Flags::SEND_PROBE;
        self.flags |= Flags::NOTIFY;
        self.snd_end = self.snd_nxt;
        self.drop_sender(env);
    }

    #[inline(always)]
    pub(super) fn drop_sender(&mut self, env: &mut Env) {
        env.ts_offset.raise_to(self.ts_offset);
        self.payload = None;
        if self.has(Flags::PIECES | Flags::RECOVERY | Flags::WATCHED | Flags::CONGESTION)
            || !self.has_no_flight()
        {
            self.drop_sender_records(env);
        }
    }

    #[inline(never)]
    fn drop_sender_records(&mut self, env: &mut Env) {
        self.clear_queue(env);
        self.drop_recovery(env);
        self.drop_congestion(env);
        self.clear_flight(env);
    }

    /// Whether what has been received is still of use to the application.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        !matches!(self.state, State::Closed | State::TimeWait)
            || self.cold.close_reason == CloseReason::Finished
    }

    /// Why the connection ended, once there is nothing else to tell the application.
    pub fn ending(&self) -> Option<CloseReason> {
        let over = matches!(self.state, State::Closed | State::TimeWait);
        (over && !(self.is_wanted() && self.has(Flags::EOF_PENDING)))
            .then_some(self.cold.close_reason)
    }

    /// Whether the peer's FIN is all that the application has yet to be told of.
    #[inline(always)]
    pub fn owes_only_eof(&self) -> bool {
        let others = Flags::WANTS_WRITABLE | Flags::WANTS_DELIVERED | Flags::REASSEMBLY;
        all_usually!(self.state == State::CloseWait, !self.has(others))
    }

    /// The application is about to be told of the end. Returns its reason.
    #[inline(always)]
    pub fn disown(&mut self) -> CloseReason {
        self.flags -=
            Flags::OWNED | Flags::APP_TIMER | Flags::WANTS_WRITABLE | Flags::WANTS_DELIVERED;
        self.cold.close_reason
    }

    /// Whether the slot is to be freed.
    #[inline(always)]
    pub fn is_over(&self) -> bool {
        self.state == State::Closed
            && self.has(Flags::LIVE)
            && !self.has(Flags::OWNED | Flags::SEND_RST)
    }

    /// Empties the slot, which keeps its places in the ready queue and in the wheel.
    #[inline(always)]
    pub fn release(&mut self, env: &mut Env) {
        if self.has(Flags::REASSEMBLY) {
            self.drop_reassembly(env);
        }
        self.cold.clear(env);
        self.flags -= !(Flags::QUEUED | Flags::ARMED);
    }
}
