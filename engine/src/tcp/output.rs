//! Choosing the next segment to send.

use super::config::Eifel;
use super::flags::Notes;
use super::handshake::Offer;
use super::timers::Timer;
use super::{Env, Flags, State, Tcb};
use crate::TcpEvent;
use crate::cpu::{all_usually, rarely};
use crate::wire::build::Header;
use crate::wire::headers::{Tcp, TimestampOption};
use crate::wire::options::{self, Encoded};
use crate::wire::usual::STAMPED;
use crate::wire::{Control, RawWindow, Seq, SeqRange, Timestamps};

/// With any of these, a segment is more than the next new data or a plain ACK.
const UNUSUAL: Flags = Flags::SEND_RST
    .union(Flags::SEND_PROBE)
    .union(Flags::RECOVERY)
    .union(Flags::REASSEMBLY)
    .union(Flags::WATCHED);
/// What any segment settles.
const OWED_ACK: Flags = Flags::ACK_NOW.union(Flags::DELAYED_ACK).union(Flags::REARM_FOR_ACK);

/// A segment to put on the link, with `len` queued bytes from its sequence number on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outgoing {
    pub header: Header,
    pub len: u32,
}

/// What may call for a segment although nothing is queued.
const PENDING: Flags = Flags::ACK_NOW
    .union(Flags::SEND_SYN)
    .union(Flags::SEND_RST)
    .union(Flags::SEND_PROBE)
    .union(Flags::RECOVERY);

impl Tcb {
    /// A quick test that is true whenever a SYN is due or [`next_segment`](Self::next_segment) has work.
    #[inline(always)]
    pub fn may_send(&self) -> bool {
        self.has(PENDING) || self.snd_end.after(self.snd_nxt) || self.owes_fin()
    }

    /// Whether it is clear at a glance that it does not [need service](Self::needs_service).
    #[inline(always)]
    pub fn owes_nothing(&self) -> bool {
        let chores = Flags::NOTIFY | Flags::REARM | Flags::REARM_FOR_ACK | Flags::FIN_QUEUED;
        all_usually!(!self.has(PENDING | chores), self.snd_end == self.snd_nxt)
    }

    #[inline]
    pub(super) fn owes_fin(&self) -> bool {
        self.has(Flags::FIN_QUEUED) && self.state.sends_data()
    }

    /// Whether there is new data or a FIN that may be waiting.
    #[inline(always)]
    pub fn has_more_to_say(&self) -> bool {
        self.snd_end != self.snd_nxt || self.has(Flags::FIN_QUEUED)
    }

    /// Header prediction for sending: whether an idle connection has one segment's worth of data,
    /// its FIN or both to send, and nothing else to do. With `is_usual`, it has to have [`Flags::USUAL`].
    #[inline(always)]
    pub fn predicts_segment(&self, is_usual: bool, env: &Env) -> bool {
        let len = self.snd_end - self.snd_nxt;
        let troubles = UNUSUAL
            | Flags::SEND_SYN
            | Flags::CONGESTION
            | Flags::ECN
            | Flags::NOTIFY
            | Flags::REPAIRING;
        debug_assert!(!self.has(Flags::USUAL) || self.is_usual(env));
        all_usually!(
            if is_usual {
                self.flags & (troubles | Flags::USUAL) == Flags::USUAL
            } else {
                !self.has(troubles) && self.backoff == 0 && env.config(self).sends_plainly
            },
            self.state.sends_data(),
            self.has_no_flight(),
            len <= self.mss(),
            len < self.snd_wnd,
            len + self.mss() <= self.cwnd,
            len > 0 || self.has(Flags::FIN_QUEUED),
        )
    }

    /// The lengths of that segment's header and payload.
    #[inline(always)]
    pub fn predicted_lens(&self, is_usual: bool) -> (usize, u32) {
        let has_timestamps = is_usual || self.has(Flags::TIMESTAMPS);
        (if has_timestamps { STAMPED } else { Tcp::LEN }, self.snd_end - self.snd_nxt)
    }

    /// What [`next_segment`](Self::next_segment) would then return.
    #[inline(always)]
    pub fn predicted_segment(&mut self, is_usual: bool, env: &mut Env) -> Outgoing {
        let (seq, len) = (self.snd_nxt, self.snd_end - self.snd_nxt);
        let (mut end, mut control) = (self.snd_end, Control::ACK | Control::PSH);
        if self.has(Flags::FIN_QUEUED) {
            self.fin_sent();
            (end, control) = (end + 1, if len > 0 { control } else { Control::ACK } | Control::FIN);
        }
        self.record_first(end, env);
        self.flags -= OWED_ACK | Flags::CWND_LIMITED;
        let rto = if is_usual { self.usual_rto(env) } else { self.plain_rto(env) };
        self.start_timer(Timer::Retransmit, rto, env);
        Outgoing { header: self.predicted_header(seq, control, is_usual, env), len }
    }

    /// Header prediction for sending an ACK: whether one is due, and the connection has nothing else to send.
    #[inline(always)]
    pub fn predicts_ack(&self) -> bool {
        let troubles = UNUSUAL | Flags::SEND_SYN | Flags::ECN | Flags::NOTIFY;
        self.flags & (troubles | Flags::ACK_NOW) == Flags::ACK_NOW
            && self.snd_una == self.snd_nxt
            && !(self.state.sends_data() && self.has_more_to_say())
    }

    #[inline(always)]
    pub fn predicted_ack(&mut self, is_usual: bool, env: &Env) -> Outgoing {
        self.flags -= OWED_ACK;
        Outgoing {
            header: self.predicted_header(self.snd_nxt, Control::ACK, is_usual, env),
            len: 0,
        }
    }

    #[inline(always)]
    fn predicted_header(
        &mut self,
        seq: Seq,
        control: Control,
        is_usual: bool,
        env: &Env,
    ) -> Header {
        self.rcv_acked = self.rcv_nxt;
        let window = if is_usual { env.window_fields[1] } else { self.full_window_field(env) };
        let header = self.header(seq, control, window, env);
        if is_usual { self.stamped(header, true, env) } else { header }
    }

    /// Whether the next segment can only be new data or a plain ACK.
    #[inline(always)]
    pub fn sends_as_usual(&self) -> bool {
        !self.has(UNUSUAL)
    }

    /// The next segment, which counts as sent. Options other than timestamps go into `options`.
    #[inline(always)]
    pub fn next_segment(&mut self, options: &mut Encoded, env: &mut Env) -> Option<Outgoing> {
        if self.sends_as_usual() { self.next_usual(env) } else { self.next_unusual(options, env) }
    }

    /// The same, where it is known that the connection [`sends_as_usual`](Self::sends_as_usual).
    #[inline(always)]
    pub fn next_usual(&mut self, env: &mut Env) -> Option<Outgoing> {
        let range = self.next_new(self.cwnd.saturating_sub(self.flight_size()), env);
        let range = range.or_else(|| self.bare_ack())?;
        Some(self.describe(range, true, self.full_window_field(env), env))
    }

    #[inline(never)]
    fn next_unusual(&mut self, options: &mut Encoded, env: &mut Env) -> Option<Outgoing> {
        if self.has(Flags::SEND_RST) {
            self.flags -= Flags::SEND_RST;
            env.counters.count(TcpEvent::ResetSent);
            let header =
                self.header(self.acceptable_seq(), Control::RST | Control::ACK, RawWindow(0), env);
            return Some(Outgoing { header, len: 0 });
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
            .filter(|_| self.notes.contains(Notes::SACK_AGREED))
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
        let shift = if self.has(Flags::SCALING) { env.receive_shift } else { 0 };
        let window = RawWindow::from_bytes(self.receive_window(env), shift);
        let outgoing = self.describe(range, range.start == snd_nxt, window, env);
        let option_room =
            Encoded::ROOM - if self.has(Flags::TIMESTAMPS) { TimestampOption::LEN } else { 0 };
        options::encode_sack(
            &blocks,
            option_room.min((self.mss() - outgoing.len) as usize),
            options,
        );
        if self.held().is_some_and(|held| held.duplicate.take().is_some()) {
            self.open_window(env);
        }
        if self.has(Flags::WATCHED) {
            self.watch_sent(&outgoing, env);
        }
        Some(outgoing)
    }

    /// The SYN or SYN-ACK that is due, which counts as sent. It goes before any other segment.
    #[inline(always)]
    pub fn syn(&mut self, offer: Offer, options: &mut Encoded, env: &mut Env) -> Outgoing {
        // RFC 7323 §2.2: the window of a SYN is never scaled.
        let header =
            self.header(self.snd_una, Control::SYN | Control::ACK, env.window_fields[0], env);
        let mut header = self.stamped(header, offer.has_timestamps, env);
        header.timestamps = offer.options.encode(header.timestamps, options);
        if self.state == State::SynSent {
            env.counters.count(TcpEvent::SynSent);
            header.control = Control::SYN;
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
        if self.has(Flags::CONGESTION) {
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
        let is_large = len == self.unsent() || len >= self.max_snd_wnd() / 2;
        if usable > 0 && ((is_large && nagle_allows) || self.has(Flags::SEND_PROBE)) {
            self.flags -= Flags::SEND_PROBE;
            return true;
        }
        if is_idle && self.timer != Timer::Persist {
            self.start_timer(Timer::Persist, self.rto(env), env);
        }
        false
    }

    /// An empty segment just below the window, which a peer must answer. Unlike a
    /// byte beyond the window, it leaves nothing to be sent again.
    fn window_probe(&mut self, env: &mut Env) -> Option<SeqRange> {
        self.has(Flags::SEND_PROBE).then(|| {
            self.flags -= Flags::SEND_PROBE;
            let is_idle = self.timer == Timer::KeepAlive;
            env.counters.count(if is_idle {
                TcpEvent::KeepAliveProbe
            } else {
                TcpEvent::WindowProbe
            });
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
    fn describe(
        &mut self,
        range: SeqRange,
        is_new: bool,
        window: RawWindow,
        env: &Env,
    ) -> Outgoing {
        let (mut control, mut len) = (Control::ACK, range.len());
        if len > 0 && !range.end.before(self.snd_end) {
            if range.end != self.snd_end {
                control |= Control::FIN;
                len -= 1;
            }
            control.set(Control::PSH, len > 0);
        } else if rarely(env.config(self).pushes_all) && len > 0 {
            control |= Control::PSH;
        }
        self.flags -= OWED_ACK;
        self.rcv_acked = self.rcv_nxt;
        let mut header = self.header(range.start, control, window, env);
        if self.has(Flags::ECN) {
            self.mark_outgoing(&mut header, is_new && len > 0);
        }
        Outgoing { header, len }
    }

    #[inline(always)]
    fn full_window_field(&self, env: &Env) -> RawWindow {
        env.window_fields[usize::from(self.has(Flags::SCALING))]
    }

    #[inline(always)]
    fn header(&self, seq: Seq, control: Control, window: RawWindow, env: &Env) -> Header {
        let Self { ports, rcv_nxt: ack, .. } = *self;
        let header = Header { ports, seq, ack, control, window, ..Header::default() };
        self.stamped(header, self.has(Flags::TIMESTAMPS), env)
    }

    #[inline(always)]
    fn stamped(&self, header: Header, has_timestamps: bool, env: &Env) -> Header {
        let timestamps = Timestamps { value: self.timestamp(env), echo: self.ts_recent };
        Header { timestamps: has_timestamps.then_some(timestamps), ..header }
    }

    /// The timestamp value of a segment sent now.
    #[inline(always)]
    pub(super) fn timestamp(&self, env: &Env) -> u32 {
        env.clock.timestamp.wrapping_add(self.ts_offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    /// Each flag is tried by itself and with the usual ones, so a new flag is covered too.
    #[test]
    fn a_predicted_segment_is_the_one_that_the_general_path_sends() {
        let usual = Flags::TIMESTAMPS | Flags::SCALING | Flags::DELAYED_ACK | Flags::REARM_FOR_ACK;
        let flags = (Flags::all() - Flags::USUAL).iter().flat_map(|flag| [flag, flag | usual]);
        let sizes = || [0, 1, 999, 1000, 1001, 1999, 2000].into_iter();
        let cases = flags.flat_map(|flags| sizes().map(move |len| (flags, len)));
        let mut predicted = 0;
        let mut envs = [false, true].map(|nagle| {
            let mut config = Config::new([]);
            config.tcp.nagle = nagle;
            Env::new(&config)
        });
        for (flags, len) in cases {
            for (snd_wnd, cwnd) in
                sizes().flat_map(|window| sizes().map(move |cwnd| (window, cwnd)))
            {
                for env in &mut envs {
                    let [mut quick, mut general] = [(); 2].map(|()| {
                        let mut tcb =
                            Tcb { state: State::Established, snd_wnd, cwnd, ..Tcb::default() };
                        (tcb.mss, tcb.snd_end, tcb.rcv_nxt) = (1000, Seq(len), Seq(7));
                        tcb.flags |= flags;
                        tcb
                    });
                    if quick.predicts_segment(false, env) {
                        let segment = quick.predicted_segment(false, env);
                        let expected = general.next_segment(&mut Encoded::new(), env);
                        assert_eq!(format!("{:?}", Some(segment)), format!("{expected:?}"));
                        assert!(!general.may_send());
                        predicted += 1;
                    }
                    assert_eq!(format!("{quick:?}"), format!("{general:?}"));
                }
            }
        }
        assert!(predicted > 1000);
    }
}
