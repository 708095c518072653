//! Choosing the next segment to send.

use super::config::Eifel;
use super::timers::Timer;
use super::{Env, Flags, State, Tcb};
use crate::TcpEvent;
use crate::wire::build::Header;
use crate::wire::headers::TimestampOption;
use crate::wire::options::{self, Encoded};
use crate::wire::{Control, RawWindow, Seq, SeqRange, Timestamps};

/// A segment to put on the link, with `len` queued bytes from its sequence number on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outgoing {
    pub header: Header,
    pub len: u32,
}

impl Tcb {
    /// A quick test that is true whenever [`next_segment`](Self::next_segment) has work.
    #[inline(always)]
    pub fn may_send(&self) -> bool {
        let pending = Flags::ACK_NOW
            | Flags::SEND_SYN
            | Flags::SEND_RST
            | Flags::SEND_PROBE
            | Flags::RECOVERY;
        self.has(pending) || self.snd_end.after(self.snd_nxt) || self.owes_fin()
    }

    #[inline]
    pub(super) fn owes_fin(&self) -> bool {
        self.has(Flags::FIN_QUEUED) && self.state.sends_data()
    }

    /// The next segment, which counts as sent. Options other than timestamps go into `options`.
    #[inline(always)]
    pub fn next_segment(&mut self, options: &mut Encoded, env: &mut Env) -> Option<Outgoing> {
        let unusual = Flags::SEND_SYN
            | Flags::SEND_RST
            | Flags::SEND_PROBE
            | Flags::RECOVERY
            | Flags::REASSEMBLY
            | Flags::WATCHED;
        if self.has(unusual) {
            return self.next_unusual(options, env);
        }
        let range = self.next_new(self.cwnd.saturating_sub(self.flight_size()), env);
        let range = range.or_else(|| self.bare_ack())?;
        Some(self.describe(range, true, self.full_window(env), env))
    }

    #[inline(never)]
    fn next_unusual(&mut self, options: &mut Encoded, env: &mut Env) -> Option<Outgoing> {
        if self.has(Flags::SEND_RST) {
            self.flags -= Flags::SEND_RST;
            env.counters.count(TcpEvent::ResetSent);
            let header = self.header(self.acceptable_seq(), Control::RST | Control::ACK, 0, env);
            return Some(Outgoing { header, len: 0 });
        }
        if self.has(Flags::SEND_SYN) {
            return Some(self.syn(options, env));
        }

        if self.has(Flags::WATCHED) {
            self.watch_time(env);
        }
        // SACK blocks travel with data only where they cost it no room, so that a segment is the
        // same size when it is sent again. An ACK that has to carry them goes first, by itself.
        let blocks = self
            .cold
            .reassembly
            .as_ref()
            .filter(|_| self.has(Flags::SACK))
            .map(|held| held.sack_blocks());
        let (blocks, snd_nxt) = (blocks.unwrap_or_default(), self.snd_nxt);
        let range = if !blocks.is_empty() && self.has(Flags::ACK_NOW) {
            self.bare_ack()
        } else if self.has(Flags::RECOVERY) {
            self.next_in_recovery(env)
        } else {
            self.next_new(self.cwnd.saturating_sub(self.flight_size()), env)
        };
        let range = range.or_else(|| self.window_probe(env)).or_else(|| self.bare_ack())?;
        let outgoing = self.describe(range, range.start == snd_nxt, self.receive_window(env), env);
        let option_room =
            options.capacity() - if self.has(Flags::TIMESTAMPS) { TimestampOption::LEN } else { 0 };
        options::encode_sack(
            &blocks,
            option_room.min((self.mss() - outgoing.len) as usize),
            options,
        );
        if self.cold.reassembly.as_mut().is_some_and(|held| held.duplicate.take().is_some()) {
            self.open_window(env);
        }
        if self.has(Flags::WATCHED) {
            self.watch_sent(&outgoing, env);
        }
        Some(outgoing)
    }

    fn syn(&mut self, options: &mut Encoded, env: &mut Env) -> Outgoing {
        self.syn_options(env).encode(options);
        let mut header = self.header(self.snd_una, Control::SYN | Control::ACK, 0, env);
        // RFC 7323 §2.2: the window of a SYN is never scaled.
        header.window = RawWindow::from_bytes(env.receive_window, 0);
        if self.state == State::SynSent {
            header.control = Control::SYN;
            let offer = Timestamps { value: self.timestamp(env), echo: 0 };
            header.timestamps = env.config(self).timestamps.then_some(offer);
        }
        header.control |= self.ecn_setup(env);
        self.syn_sent(env);
        Outgoing { header, len: 0 }
    }

    /// Takes the next stretch of unsent data, with the FIN if it is the last, if the peer's window
    /// and `cwnd_room` allow one.
    #[inline(always)]
    pub(super) fn next_new(&mut self, cwnd_room: u32, env: &mut Env) -> Option<SeqRange> {
        let (unsent, mss) = (self.unsent(), self.mss());
        if !self.state.sends_data() || (unsent == 0 && !self.has(Flags::FIN_QUEUED)) {
            return None;
        }
        let usable = (self.snd_una + self.snd_wnd).past(self.snd_nxt);
        let len = unsent.min(mss).min(usable);
        if len > cwnd_room {
            self.flags |= Flags::CWND_LIMITED;
            return None;
        }
        let is_all = len == unsent && usable > 0 && !env.config(self).nagle;
        if len < mss && !is_all && !self.is_worth_sending(len, usable, env) {
            return None;
        }
        let fin = self.has(Flags::FIN_QUEUED) && len == unsent && usable > len;
        let range = SeqRange::new(self.snd_nxt, self.snd_nxt + len + u32::from(fin));
        self.flags.set(Flags::CWND_LIMITED, cwnd_room - len < mss);
        if env.config(self).eifel == Eifel::Safe {
            self.make_timestamp_unique(env);
        }
        self.record_sent(range.end, env);
        if fin {
            self.fin_sent();
        }
        if self.has(Flags::VALIDATING) {
            self.validate_window(env);
        }
        self.time_new_data(env);
        Some(range)
    }

    /// RFC 3522 §3.4: the safe variant needs each original's timestamp to be kept, and to be one
    /// that the receiver has not seen on another segment.
    #[cold]
    fn make_timestamp_unique(&mut self, env: &mut Env) {
        self.sent_log(env);
        self.ts_offset = self.ts_offset.wrapping_add(1);
    }

    /// RFC 9293 §3.8.6.2.1: whether a segment shorter than the MSS is sent. If not, and no ACK is
    /// on its way to change that, the persist timer starts.
    #[cold]
    fn is_worth_sending(&mut self, len: u32, usable: u32, env: &Env) -> bool {
        let is_idle = self.flight_size() == 0;
        // RFC 9293 §3.7.4.
        let nagle_allows = is_idle || !env.config(self).nagle || self.has(Flags::FIN_QUEUED);
        let is_large = len == self.unsent() || len >= self.cold.max_snd_wnd / 2;
        if usable > 0 && ((is_large && nagle_allows) || self.has(Flags::SEND_PROBE)) {
            self.flags -= Flags::SEND_PROBE;
            return true;
        }
        if is_idle && self.timer != Timer::Persist {
            self.start_timer(Timer::Persist, self.rto(env), env);
        }
        false
    }

    /// An empty segment just below the window, which a peer must answer with its window. Unlike a
    /// byte beyond the window, it leaves nothing to be sent again.
    fn window_probe(&mut self, env: &mut Env) -> Option<SeqRange> {
        self.has(Flags::SEND_PROBE).then(|| {
            self.flags -= Flags::SEND_PROBE;
            env.counters.count(TcpEvent::WindowProbe);
            SeqRange::new(self.snd_una - 1, self.snd_una - 1)
        })
    }

    #[inline(always)]
    fn bare_ack(&self) -> Option<SeqRange> {
        let seq = self.acceptable_seq();
        self.has(Flags::ACK_NOW).then_some(SeqRange::new(seq, seq))
    }

    /// SND.NXT, unless the peer's window has shrunk to before it.
    #[inline(always)]
    fn acceptable_seq(&self) -> Seq {
        let edge = self.snd_una + self.snd_wnd;
        // Scaling alone can pull the edge back by less than one unit (RFC 7323 §2.4).
        if self.snd_nxt.past(edge) > 1 << self.snd_shift { edge } else { self.snd_nxt }
    }

    #[inline(always)]
    fn describe(&mut self, range: SeqRange, is_new: bool, window: u32, env: &Env) -> Outgoing {
        let (mut control, mut len) = (Control::ACK, range.len());
        if len > 0 && !range.end.before(self.snd_end) {
            if range.end != self.snd_end {
                control |= Control::FIN;
                len -= 1;
            }
            control.set(Control::PSH, len > 0);
        }
        self.flags -= Flags::ACK_NOW | Flags::DELAYED_ACK | Flags::REARM_FOR_ACK;
        self.rcv_acked = self.rcv_nxt;
        let mut header = self.header(range.start, control, window, env);
        if self.has(Flags::ECN) {
            self.mark_outgoing(&mut header, is_new && len > 0);
        }
        Outgoing { header, len }
    }

    #[inline(always)]
    fn header(&self, seq: Seq, control: Control, window: u32, env: &Env) -> Header {
        let shift = if self.has(Flags::SCALING) { env.receive_shift } else { 0 };
        let timestamps = Timestamps { value: self.timestamp(env), echo: self.ts_recent };
        Header {
            ports: self.ports,
            seq,
            ack: self.rcv_nxt,
            control,
            window: RawWindow::from_bytes(window, shift),
            timestamps: self.has(Flags::TIMESTAMPS).then_some(timestamps),
            ecn_capable: false,
        }
    }

    /// The timestamp value of a segment sent now.
    #[inline(always)]
    pub(super) fn timestamp(&self, env: &Env) -> u32 {
        env.clock.timestamp.wrapping_add(self.ts_offset)
    }
}
