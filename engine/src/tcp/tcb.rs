//! The state of one connection, in two cache lines.

use super::Payload;
use super::cold::Cold;
use super::flags::{Flags, Notes};
use super::rtt::Rtt;
use super::timers::Timer;
use crate::cpu::all_usually;
use crate::net::paths::PathId;
use crate::time::{Deadline, Stamp};
use crate::wire::envelope::Ends;
use crate::wire::{Ports, RawWindow, Seq};

/// A connection's state, as in RFC 9293 §3.3.2. Listeners are kept apart from connections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are the specification's")]
pub enum State {
    #[default]
    Closed,
    SynSent,
    SynReceived,
    Established,
    FinWait1,
    FinWait2,
    CloseWait,
    Closing,
    LastAck,
    TimeWait,
}

impl State {
    #[inline]
    pub(crate) fn is_opening(self) -> bool {
        matches!(self, Self::SynSent | Self::SynReceived)
    }

    /// Whether the handshake is done and our FIN is not yet sent.
    #[inline]
    pub(crate) fn sends_data(self) -> bool {
        matches!(self, Self::Established | Self::CloseWait)
    }

    /// Whether the handshake is done and the peer's FIN is still to come.
    #[inline]
    pub(crate) fn receives_data(self) -> bool {
        matches!(self, Self::Established | Self::FinWait1 | Self::FinWait2)
    }
}

/// The transmission control block.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(crate) struct Tcb {
    pub ends: Ends,
    pub path: PathId,
    pub ports: Ports,
    pub flags: Flags,
    pub state: State,
    pub(super) timer: Timer,
    /// Which of the shard's sets of settings applies.
    pub(super) profile: u8,
    pub(super) snd_shift: u8,

    pub(super) snd_una: Seq,
    /// The next sequence number never sent before. It does not move back after a timeout, so it
    /// is also RFC 4015's SND.MAX; what is to be sent again is marked in the sent log.
    pub(super) snd_nxt: Seq,
    /// The end of the data that the application has queued.
    pub(super) snd_end: Seq,
    pub(super) snd_wnd: u32,
    /// SND.WL2 is not kept: only ACKs at or after SND.UNA reach the window update, and they all pass its test.
    pub(super) snd_wl1: Seq,
    pub(super) cwnd: u32,
    pub(super) rcv_nxt: Seq,
    /// RFC 7323's Last.ACK.sent.
    pub(super) rcv_acked: Seq,
    pub(super) ts_recent: u32,
    pub(super) ts_offset: u32,
    /// The most payload that a segment carries, the timestamps option already taken off.
    pub(super) mss: u16,
    /// The clock's period when `ts_recent` was set.
    pub(super) ts_recent_period: u8,
    /// How many times the retransmission timeout has been doubled.
    pub(super) backoff: u8,
    pub(super) rtt: Rtt,

    pub(super) timer_at: Deadline,
    pub(super) delayed_ack_at: Deadline,
    pub(super) app_timer_at: Deadline,
    /// Where the connection's wheel entry is.
    pub(super) armed_at: Deadline,

    /// What is queued, if that is one shared payload. Its first byte would be at `payload_base`.
    pub(super) payload: Option<Payload>,
    pub(super) cold: Cold,
    pub(super) payload_base: Seq,
    /// When the outstanding segments were sent, and how many they are: see [`flight`](super::flight).
    pub(super) run_sent: Stamp,
    pub(super) generation: u32,
    /// The largest window field so far.
    pub(super) max_window: RawWindow,
    pub(super) run: u8,
    pub(super) notes: Notes,
}

const _: () = assert!(size_of::<Tcb>() == 128);

impl Tcb {
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Whether it has the shard's own settings, has had no timeout, and has none of the pooled records.
    #[inline(always)]
    pub(super) fn is_healthy(&self) -> bool {
        let troubles = Flags::RECOVERY
            | Flags::REASSEMBLY
            | Flags::PIECES
            | Flags::CONGESTION
            | Flags::CWND_LIMITED
            | Flags::REPAIRING
            | Flags::WATCHED
            | Flags::PAUSED
            | Flags::WANTS_WRITABLE
            | Flags::WANTS_DELIVERED;
        all_usually!(
            !self.has(troubles),
            self.profile == 0,
            self.backoff == 0,
            !self.cold.is_attached()
        )
    }

    /// Whether it may have [`Flags::USUAL`].
    #[inline(always)]
    pub(super) fn is_usual(&self, env: &super::Env) -> bool {
        let agreed = Flags::TIMESTAMPS | Flags::SCALING;
        self.flags.contains(agreed)
            && self.profile == 0
            && self.backoff == 0
            && self.rtt.smoothed().is_some()
            && env.shard_config().sends_plainly
    }

    /// Brings that flag up to date.
    #[inline(always)]
    pub(super) fn review_usual(&mut self, env: &super::Env) {
        self.flags.set(Flags::USUAL, self.is_usual(env));
    }

    /// Tells this connection from earlier ones in the same slot.
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// RFC 5961's MAX.SND.WND.
    #[inline]
    pub(super) fn max_snd_wnd(&self) -> u32 {
        self.max_window.bytes(self.snd_shift).max(self.snd_wnd)
    }

    /// Starts loading the lines that an in-order segment touches.
    #[inline]
    pub fn prefetch(&self) {
        crate::cpu::prefetch(&self.path);
        crate::cpu::prefetch(&self.run);
    }

    /// RFC 5681's FlightSize.
    #[inline]
    pub(super) fn flight_size(&self) -> u32 {
        self.snd_nxt - self.snd_una
    }

    /// Bytes queued and never sent.
    #[inline]
    pub(super) fn unsent(&self) -> u32 {
        self.snd_end.past(self.snd_nxt)
    }

    #[inline]
    pub fn mss(&self) -> u32 {
        self.mss.into()
    }

    /// Whether the shard has something to do for this connection.
    #[inline(always)]
    pub fn needs_service(&self) -> bool {
        self.has(Flags::NOTIFY | Flags::REARM | Flags::REARM_FOR_ACK) || self.may_send()
    }

    pub fn info(&self, env: &super::Env) -> crate::TcpInfo {
        let span = |micros: u32| std::time::Duration::from_micros(micros.into());
        crate::TcpInfo {
            state: self.state,
            mss: self.mss(),
            cwnd: self.cwnd,
            ssthresh: self.cold.ssthresh,
            flight_size: self.flight_size(),
            unsent: self.unsent(),
            srtt: self.rtt.smoothed().map(span),
            rttvar: span(self.rtt.variation()),
            rto: span(self.rto(env)),
        }
    }
}
