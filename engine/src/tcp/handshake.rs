//! Opening a connection: actively, passively or simultaneously.

use super::config::{Icn, MIN_MSS};
use super::flags::Notes;
use super::input::Verdict;
use super::rtt::Rtt;
use super::timers::{Timer, backed_off};
use super::{CloseReason, Env, Flags, State, Tcb};
use crate::cpu::all_usually;
use crate::net::flow::Flow;
use crate::net::paths::PathId;
use crate::time::Micros;
use crate::wire::headers::TimestampOption;
use crate::wire::options::SynOptions;
use crate::wire::parse::Segment;
use crate::wire::{Control, RawWindow, Seq};
use crate::{DropReason, TcpEvent};

/// RFC 9293 §3.7.1: the MSS of a peer that announces none, over IPv4 and IPv6.
const DEFAULT_MSS: [u16; 2] = [536, 1220];
/// With the default timeout, a SYN-ACK is given up after 63 s.
const SYN_ACK_RETRIES: u8 = 5;
/// RFC 6298 (5.7).
const RTO_AFTER_LOST_SYN: Micros = 3_000_000;
/// How soon a SYN is sent again after we have reset the peer's stale connection.
const RETRY_AFTER_STALE_ACK: Micros = 1000;

/// Where a connection's sequence numbers and timestamps begin.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Origin {
    pub iss: Seq,
    pub ts_offset: u32,
}

impl Origin {
    /// RFC 6528 §3: a clock that ticks every 4 µs, plus a keyed hash of the four-tuple.
    pub fn new(tuple_hash: u64, env: &Env) -> Self {
        Self { iss: Seq(tuple_hash as u32) + env.clock.sequence, ts_offset: env.ts_offset.get() }
    }
}

/// The options of our SYN or SYN-ACK.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub options: SynOptions,
    pub has_timestamps: bool,
}

impl Tcb {
    /// Makes the slot a connection in SYN-SENT. Its SYN waits for [`send_syn`](Self::send_syn).
    #[inline(always)]
    pub fn open(&mut self, path: PathId, flow: Flow, origin: Origin) {
        debug_assert!(!self.has(Flags::RECOVERY | Flags::REASSEMBLY | Flags::WATCHED));
        let kept = self.flags & (Flags::QUEUED | Flags::ARMED);
        let (armed_at, generation) = (self.armed_at, self.generation.wrapping_add(1));
        debug_assert!(self.payload.is_none() && !self.cold.is_attached());
        // There is nothing to drop, which an assignment would check.
        std::mem::forget(std::mem::take(self));
        (self.path, self.ends, self.ports, self.armed_at) = (path, flow.ends, flow.ports, armed_at);
        self.generation = generation;
        self.flags |= kept | Flags::LIVE;
        self.notes.set(Notes::IPV6, flow.is_ipv6());
        self.state = State::SynSent;
        self.ts_offset = origin.ts_offset;
        self.snd_una = origin.iss;
        self.snd_nxt = origin.iss + 1;
        self.snd_end = origin.iss + 1;
    }

    pub(super) fn is_ipv6(&self) -> bool {
        self.notes.contains(Notes::IPV6)
    }

    pub fn send_syn(&mut self) {
        self.flags |= Flags::SEND_SYN;
    }

    pub(super) fn resend_syn(&mut self) {
        self.notes |= Notes::SYN_RESENT;
        self.send_syn();
    }

    /// RFC 9293 §3.10.7.2: answers the SYN that a connection was just opened for.
    #[inline(always)]
    pub fn accept(&mut self, syn: &Segment<'_>, env: &mut Env) {
        self.notes |= Notes::PASSIVE;
        self.take_syn(syn, env);
        (self.state, env.half_open) = (State::SynReceived, env.half_open + 1);
        self.send_syn();
    }

    /// The SYN-ACK has gone out with a cookie, or waits for [`send_syn`](Self::send_syn).
    pub fn skip_syn_ack(&mut self) {
        self.flags -= Flags::SEND_SYN;
    }

    /// RFC 9293 §3.10.7.3.
    #[inline(always)]
    pub(super) fn input_syn_sent<'a>(
        &mut self,
        segment: &Segment<'a>,
        env: &mut Env,
    ) -> Verdict<'a> {
        let has_ack = segment.has(Control::ACK);
        if has_ack && segment.ack != self.snd_nxt {
            // The peer still has an earlier connection, which our reset is about to end.
            if !segment.has(Control::RST)
                && self.timer == Timer::Retransmit
                && self.cold.retries == 0
            {
                self.start_timer(Timer::Retry, RETRY_AFTER_STALE_ACK, env);
            }
            return Verdict::Reset(DropReason::BadAck);
        }
        let mut connected = false;
        if segment.has(Control::RST) && has_ack {
            self.reset_by_peer(env);
        } else if segment.has(Control::RST)
            || !segment.has(Control::SYN)
            || self.timer == Timer::Off
        {
            return Verdict::Drop(DropReason::Unexpected);
        } else if has_ack {
            self.take_syn_ack(segment, false, env);
            connected = true;
        } else {
            self.take_syn(segment, env);
            (self.state, env.half_open) = (State::SynReceived, env.half_open + 1);
            self.resend_syn();
        }
        Verdict::Accept { connected, text: &[] }
    }

    /// Header prediction for a segment with SYN, ACK and no other flag: takes it if it is awaited.
    #[inline(always)]
    pub fn predict_syn_ack(&mut self, segment: &Segment<'_>, env: &mut Env) -> bool {
        let is_awaited = all_usually!(
            self.state == State::SynSent,
            segment.ack == self.snd_nxt,
            self.timer != Timer::Off,
            self.opens_smoothly(env),
        );
        if is_awaited {
            self.take_syn_ack(segment, true, env);
        }
        is_awaited
    }

    /// Whether our SYN or SYN-ACK has gone out once, and nothing but TCP has to see the handshake end.
    #[inline(always)]
    pub(super) fn opens_smoothly(&self, env: &Env) -> bool {
        all_usually!(
            self.is_healthy(),
            !self.notes.contains(Notes::SYN_RESENT),
            self.run == 1,
            env.config(self).icn == Icn::Off,
            !env.has_lowered_mtu,
        )
    }

    /// Header prediction for sending: whether the SYN that is due is the first, and all there is to do.
    #[inline(always)]
    pub fn predicts_syn(&self) -> bool {
        all_usually!(
            self.state == State::SynSent,
            self.flags & (Flags::SEND_SYN | Flags::NOTIFY | Flags::ACK_NOW | Flags::REPAIRING)
                == Flags::SEND_SYN,
            self.profile == 0,
            self.backoff == 0,
            !self.notes.intersects(Notes::SYN_RESENT | Notes::PASSIVE),
        )
    }

    #[inline(always)]
    fn take_syn_ack(&mut self, segment: &Segment<'_>, is_smooth: bool, env: &mut Env) {
        self.take_syn(segment, env);
        self.establish(segment.seq, segment.window.bytes(0), is_smooth, env);
        self.flags |= Flags::ACK_NOW;
    }

    /// Takes the peer's sequence number and options. Text on a SYN is not acknowledged, so the
    /// peer sends it again.
    #[inline(always)]
    fn take_syn(&mut self, syn: &Segment<'_>, env: &mut Env) {
        self.negotiate_ecn(syn, env);
        let options = syn.offer;
        self.rcv_nxt = syn.seq + 1;
        self.rcv_acked = self.rcv_nxt;
        self.mss = options
            .mss
            .unwrap_or(DEFAULT_MSS[usize::from(self.is_ipv6())])
            .min(self.own_mss(env))
            .max(MIN_MSS);
        env.counters.note_mss(self.mss, self.is_ipv6());
        let config = env.config(self);
        let (has_sack, mut agreed) = (config.sack && options.sack_permitted, Flags::empty());
        agreed.set(Flags::SACK, has_sack);
        agreed.set(Flags::SCALING, options.window_shift.is_some());
        self.flags.change(Flags::SACK | Flags::SCALING, agreed);
        self.notes.set(Notes::SACK_AGREED, has_sack);
        self.snd_shift = options.window_shift.unwrap_or(0);
        if let Some(stamps) = syn.timestamps.filter(|_| config.timestamps) {
            self.flags |= Flags::TIMESTAMPS;
            (self.ts_recent, self.ts_recent_period) = (stamps.value, env.clock.period);
            self.mss -= TimestampOption::LEN as u16;
        }
    }

    #[inline(always)]
    fn own_mss(&self, env: &Env) -> u16 {
        env.link_mss[usize::from(self.is_ipv6())].min(env.config(self).mss)
    }

    #[inline(always)]
    pub fn offer(&self, env: &Env) -> Offer {
        let config = env.config(self);
        let [scales, sack_permitted, has_timestamps] = if self.state == State::SynSent {
            [true, config.sack, config.timestamps]
        } else {
            [self.has(Flags::SCALING), self.has(Flags::SACK), self.has(Flags::TIMESTAMPS)]
        };
        let window_shift = scales.then_some(env.receive_shift);
        let options = SynOptions { mss: Some(self.own_mss(env)), window_shift, sack_permitted };
        Offer { options, has_timestamps }
    }

    /// Notes that a SYN or SYN-ACK has gone out.
    #[inline(always)]
    pub(super) fn syn_sent(&mut self, env: &mut Env) {
        self.flags -= Flags::SEND_SYN;
        if self.notes.contains(Notes::SYN_RESENT) {
            env.counters.count(TcpEvent::Retransmit);
        }
        (self.run, self.run_sent) = (1, env.clock.stamp());
        if self.timer == Timer::Off {
            self.start_timer(Timer::Retransmit, self.rto(env).min(self.patience(env)), env);
        }
    }

    /// RFC 9293 §3.8.3: what is left of R2 for our SYN, after the timeouts so far.
    #[inline(always)]
    fn patience(&self, env: &Env) -> Micros {
        let config = env.config(self);
        if self.notes.contains(Notes::PASSIVE) {
            return Micros::MAX;
        }
        let waits = (0..self.backoff).map(|backoff| backed_off(config.initial_rto, backoff));
        waits.fold(config.syn_timeout, Micros::saturating_sub)
    }

    pub(super) fn handshake_timeout(&mut self, env: &mut Env) {
        let passive = self.notes.contains(Notes::PASSIVE);
        let retries = SYN_ACK_RETRIES.min(env.config(self).retries);
        if self.count_timeout(if passive { retries } else { u8::MAX }) && self.patience(env) > 0 {
            env.counters.count(TcpEvent::Timeout);
            self.resend_syn();
        } else {
            self.finish(CloseReason::TimedOut, env);
        }
    }

    /// Our SYN is acknowledged, by a segment that has `seq` and `window`. It `is_smooth` if that is known of
    /// it by [`opens_smoothly`](Self::opens_smoothly).
    #[inline(always)]
    pub(super) fn establish(&mut self, seq: Seq, window: u32, is_smooth: bool, env: &mut Env) {
        let (sent, timed_out) = (self.first_sent(), self.backoff > 0);
        self.clear_flight(env);
        if timed_out || self.notes.contains(Notes::SYN_RESENT) {
            self.end_backoff(env);
        }
        // RFC 6298 §3: no sample from a segment that was sent twice.
        match sent.filter(|_| !self.notes.contains(Notes::SYN_RESENT)) {
            Some(sent) => self.rtt = Rtt::of_handshake(env.clock.stamp().since(sent)),
            None if timed_out => {
                let initial = env.config(self).initial_rto;
                self.backoff =
                    RTO_AFTER_LOST_SYN.div_ceil(initial).next_power_of_two().ilog2() as u8;
            }
            None => {}
        }
        if !is_smooth && env.config(self).icn != Icn::Off {
            self.start_watching(self.rtt.smoothed(), env);
        }
        env.half_open -= usize::from(self.state == State::SynReceived);
        self.state = State::Established;
        self.flags -= Flags::SEND_SYN;
        self.timer = Timer::Off;
        self.snd_una = self.snd_nxt;
        (self.snd_wnd, self.snd_wl1) = (window, seq);
        self.max_window = RawWindow::from_bytes(window, self.snd_shift);
        // RFC 5681 §3.1: after a lost SYN, the initial window is one segment.
        self.cwnd = if timed_out { self.mss() } else { self.initial_window(env) };
        self.review_usual(env);
        self.watch_for_silence(env);
    }
}
