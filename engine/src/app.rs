//! The application's side of a shard: callbacks on byte streams, and the handle they act through.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use crate::cpu::cold_path;
use crate::net::paths::Path;
use crate::tcp::{Env, Flags, Tcb};
use crate::{
    CloseReason, ConfigError, Context, Instant, Payload, Rejection, State, TcpConfig, Wait,
};

/// What runs on top of TCP. Each shard has its own instance, and calls it on its own core, so a
/// callback must not block.
///
/// What a callback queues is sent when it has returned, so a reply, its FIN and the ACK of the
/// request share a segment.
#[allow(unused_variables, reason = "the defaults name their arguments for the documentation")]
pub trait App {
    /// What the application keeps for each connection. An accepted one starts with the default.
    type State: Default;

    /// Called once a poll step, to start work that no packet prompts. Do a bounded amount.
    fn poll(&mut self, cx: &mut Context<'_, Self::State>) {}

    /// When [`poll`](Self::poll) next has work. A core that spins polls all the time, but one that
    /// sleeps when idle needs to know, and so does a simulation.
    fn next_poll(&self) -> Option<Instant> {
        None
    }

    /// The handshake is complete, for an outgoing or an accepted connection.
    fn connected(&mut self, conn: &mut Conn<'_>, state: &mut Self::State) {}

    /// The next bytes of the stream, lent from the receive buffer. Returns how many were taken.
    ///
    /// Taking fewer than all pauses reading: the rest is kept, the window closes as more arrives,
    /// and it is all offered again after [`Conn::resume_reading`].
    fn data(&mut self, conn: &mut Conn<'_>, state: &mut Self::State, bytes: &[u8]) -> usize;

    /// There is room to send again, after a short send or [`Conn::notify_writable`].
    fn writable(&mut self, conn: &mut Conn<'_>, state: &mut Self::State) {}

    /// The peer has acknowledged all that was queued, after [`Conn::notify_delivered`].
    fn delivered(&mut self, conn: &mut Conn<'_>, state: &mut Self::State) {}

    /// The peer has closed its direction, and all its bytes are taken. By default, we close ours.
    fn peer_closed(&mut self, conn: &mut Conn<'_>, state: &mut Self::State) {
        conn.close();
    }

    /// The time given to [`Conn::set_timer`] has come.
    fn timer(&mut self, conn: &mut Conn<'_>, state: &mut Self::State) {}

    /// The last callback, for every connection that was accepted or asked for.
    fn closed(&mut self, conn: &mut Conn<'_>, state: Self::State, reason: CloseReason) {}

    /// [`closed`](Self::closed), with a `state` that has to be left as the default. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    fn closed_in_place(
        &mut self,
        conn: &mut Conn<'_>,
        state: &mut Self::State,
        reason: CloseReason,
    ) {
        self.closed(conn, std::mem::take(state), reason);
    }
}

/// Names a connection within its shard. It never names a later one by mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnId {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

impl ConnId {
    /// A small number that no other connection of the shard has meanwhile. Not part of the stable API.
    #[doc(hidden)]
    pub fn slot(self) -> usize {
        self.index as usize
    }
}

/// A connection's protocol state at one moment. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TcpInfo {
    /// Where it is in its life.
    pub state: State,
    /// The payload of a full segment.
    pub mss: u32,
    /// The congestion window.
    pub cwnd: u32,
    /// The slow-start threshold; `u32::MAX` until the first congestion event.
    pub ssthresh: u32,
    /// Sent and not yet acknowledged.
    pub flight_size: u32,
    /// Queued and not yet sent.
    pub unsent: u32,
    /// The smoothed round-trip time, once there has been a sample.
    pub srtt: Option<Duration>,
    /// The round-trip time's variation.
    pub rttvar: Duration,
    /// The retransmission timeout, with any backoff.
    pub rto: Duration,
}

/// A connection, for the length of a callback.
#[derive(Debug)]
pub struct Conn<'a> {
    pub(crate) index: u32,
    pub(crate) tcb: &'a mut Tcb,
    pub(crate) env: &'a mut Env,
    pub(crate) path: &'a Path,
}

impl Conn<'_> {
    /// The same connection, to pass to a function that is seldom called. `self` can then stay in
    /// registers. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    pub fn reborrow(&mut self) -> Conn<'_> {
        Conn { index: self.index, tcb: self.tcb, env: self.env, path: self.path }
    }

    /// The name by which [`Context::conn`] finds it later.
    #[inline]
    pub fn id(&self) -> ConnId {
        ConnId { index: self.index, generation: self.tcb.generation() }
    }

    /// The time at the start of this poll step.
    #[inline]
    pub fn now(&self) -> Instant {
        self.env.clock.now
    }

    /// Whether the shard's connections are queueing for the link. What is sent now waits behind
    /// them, and so does the ACK that would have gone with it.
    #[inline]
    pub fn is_backlogged(&self) -> bool {
        self.env.backlogged
    }

    /// Our end.
    #[inline]
    pub fn local_addr(&self) -> SocketAddr {
        SocketAddr::new(self.path.addresses(self.tcb.ends).local, self.tcb.ports.local())
    }

    /// The peer's end.
    #[inline]
    pub fn peer_addr(&self) -> SocketAddr {
        SocketAddr::new(self.path.addresses(self.tcb.ends).remote, self.tcb.ports.remote())
    }

    /// [`local_addr`](Self::local_addr), in a form that is quick to get and to compare. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    pub fn local_key(&self) -> (u128, u16) {
        (
            self.path.local_prefix | u128::from((self.tcb.ends.0 >> 32) as u32),
            self.tcb.ports.local(),
        )
    }

    /// Where the connection is in its life.
    #[inline]
    pub fn state(&self) -> State {
        self.tcb.state
    }

    /// In [`App::closed`] with [`CloseReason::Rejected`], who rejected it and why.
    pub fn rejection(&self) -> Option<Rejection> {
        self.env.rejection.filter(|_| self.tcb.ending() == Some(CloseReason::Rejected))
    }

    /// The protocol's variables.
    pub fn info(&self) -> TcpInfo {
        self.tcb.info(self.env)
    }

    /// The settings in force.
    pub fn tcp(&self) -> TcpConfig {
        *self.env.config(self.tcb)
    }

    /// Gives this connection its own settings. Those that the handshake negotiates take effect
    /// only on a connection that [`Context::connect`] has just returned.
    pub fn set_tcp(&mut self, config: &TcpConfig) -> Result<(), ConfigError> {
        self.env.configure(self.tcb, config)
    }

    /// Queues a copy of `bytes`, and returns how many there was room for. After a short send,
    /// [`App::writable`] is called when there is room again.
    pub fn send(&mut self, bytes: &[u8]) -> usize {
        let queued = self.tcb.queue_copy(bytes, self.env) as usize;
        if queued < bytes.len() {
            self.notify_writable();
        }
        queued
    }

    /// How many bytes [`send_made`](Self::send_made) should be given, or how far beyond that the queue is. Not part of the stable API.
    #[doc(hidden)]
    #[inline]
    pub fn room(&self) -> i64 {
        self.tcb.paced_room(self.env)
    }

    /// Queues the bytes that `fill` writes to a room of `most`, and whose number it returns, for a caller that bounds them itself. The connection is then
    /// writable only while it has little that is unsent. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    pub fn send_made(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) {
        self.tcb.queue_made(most, self.env, fill);
    }

    /// At most how many of the bytes that have not been sent are copies. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    pub fn unsent_copies(&self) -> u32 {
        self.tcb.unsent_copies()
    }

    /// False once it has been aborted or reset. Not part of the stable API.
    #[doc(hidden)]
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.tcb.is_wanted()
    }

    /// Queues `range` of `payload` by reference, and returns how many bytes there was room for, as
    /// [`send`](Self::send) does. The payload repeats without end, so the range may go past it.
    #[inline(always)]
    pub fn send_shared(&mut self, payload: &Payload, range: Range<u64>) -> u64 {
        let wanted = range.end.saturating_sub(range.start);
        let queued = self.tcb.queue_shared(payload, range, self.env);
        if queued < wanted && !payload.bytes().is_empty() {
            cold_path();
            self.notify_writable();
        }
        queued
    }

    /// Whether at least half of the send queue is free. Then 500 sends fit, with 512 MiB in all.
    /// Of that, half of [`Config::send_buffer`](crate::Config::send_buffer) may be copied, or at
    /// most 16 KiB once the shard's [`send_memory`](crate::Config::send_memory) is used up.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.tcb.is_writable(self.env)
    }

    /// Asks for one call of [`App::writable`], as soon as [`is_writable`](Self::is_writable) holds.
    #[inline]
    pub fn notify_writable(&mut self) {
        self.tcb.flags |= Flags::WANTS_WRITABLE | Flags::NOTIFY;
    }

    /// Asks for one call of [`App::delivered`], as soon as the peer has acknowledged all that is queued.
    #[inline]
    pub fn notify_delivered(&mut self) {
        self.tcb.flags |= Flags::WANTS_DELIVERED | Flags::NOTIFY;
    }

    /// How far the peer has acknowledged, to compare with a later reading.
    pub fn delivery_mark(&self) -> DeliveryMark {
        DeliveryMark(self.tcb.delivered_end().0)
    }

    /// Has the bytes that [`App::data`] left offered again.
    pub fn resume_reading(&mut self) {
        if self.tcb.has(Flags::PAUSED) {
            self.tcb.flags.change(Flags::PAUSED, Flags::NOTIFY);
        }
    }

    /// Acknowledges what has arrived without the usual delay, for a peer that may be waiting to.
    #[inline]
    pub fn acknowledge(&mut self) {
        self.tcb.hasten_ack();
    }

    /// Has [`App::timer`] called at `at`, in place of any time set before. A time more than 25 days
    /// off counts as 25 days.
    #[inline]
    pub fn set_timer(&mut self, at: Instant) {
        if self.tcb.has(Flags::OWNED) {
            self.tcb.start_app_timer(at, self.env);
        }
    }

    /// The same for a time that is `wait` from now. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    pub fn set_timer_in(&mut self, wait: impl Into<Wait>) {
        let wait = wait.into();
        match self.env.clock.within_hours(wait) {
            Some(at) if self.tcb.has(Flags::OWNED) => self.tcb.start_near_app_timer(at),
            _ => {
                cold_path();
                self.reborrow().set_any_timer_in(wait.span());
            }
        }
    }

    #[inline(never)]
    fn set_any_timer_in(mut self, wait: Duration) {
        self.set_timer(self.now() + wait);
    }

    /// The time that the timer was last set for, also in [`App::timer`] and [`App::closed`]. Not part of the stable API.
    #[doc(hidden)]
    pub fn timer_set_for(&self) -> Instant {
        self.tcb.app_timer_set_for(self.env)
    }

    /// Stops the timer.
    #[inline]
    pub fn cancel_timer(&mut self) {
        self.tcb.flags.lower(Flags::APP_TIMER);
    }

    /// Closes our direction after the queued bytes. The peer's bytes still arrive until it closes
    /// too, or until it has been silent for five minutes.
    #[inline]
    pub fn close(&mut self) {
        self.tcb.close();
    }

    /// Ends the connection at once with a reset, dropping whatever is queued or unread.
    #[inline]
    pub fn abort(&mut self) {
        self.tcb.abort(self.env);
    }
}

/// A reading of [`Conn::delivery_mark`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeliveryMark(u32);

impl DeliveryMark {
    /// How many bytes the peer acknowledged after `earlier`, if that is less than 4 GiB.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.wrapping_sub(earlier.0).into()
    }
}
