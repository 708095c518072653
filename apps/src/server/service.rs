//! The seam between the listener and a protocol.

use std::time::Duration;

use maar_engine::{Conn, ConnId, DeliveryMark, Instant};

use crate::plan::Closing;
use crate::protocol::Stream;
use crate::stats::{Cause, Tally};

/// An accepted connection: its stream, and what a service needs to time it out and to count.
pub trait Connection: Stream {
    fn now(&self) -> Instant;

    fn set_timer(&mut self, at: Instant);
    fn set_timer_in(&mut self, wait: Duration);

    fn local_port(&self) -> u16;

    /// The bytes that are queued and not yet acknowledged.
    fn backlog(&self) -> u32;

    /// A wrapping count of the bytes that have been acknowledged. It may step back a little, and may be unknown after a failure.
    fn delivered(&self) -> Option<u32>;

    /// Resets it once all that is queued has been acknowledged.
    fn abort_when_delivered(&mut self);

    fn abort(&mut self);
}

impl Connection for Conn<'_> {
    #[inline(always)]
    fn now(&self) -> Instant {
        Conn::now(self)
    }

    #[inline(always)]
    fn set_timer(&mut self, at: Instant) {
        Conn::set_timer(self, at);
    }

    #[inline(always)]
    fn set_timer_in(&mut self, wait: Duration) {
        Conn::set_timer_in(self, wait);
    }

    fn local_port(&self) -> u16 {
        self.local_addr().port()
    }

    fn backlog(&self) -> u32 {
        let info = self.info();
        info.flight_size + info.unsent
    }

    fn delivered(&self) -> Option<u32> {
        Some(self.delivery_mark().since(DeliveryMark::default()) as u32)
    }

    /// The listener does the rest.
    fn abort_when_delivered(&mut self) {
        self.notify_delivered();
    }

    fn abort(&mut self) {
        Conn::abort(self);
    }
}

/// Ends a connection after its queued bytes.
#[inline]
pub fn close(conn: &mut impl Connection, closing: Closing) {
    match closing {
        Closing::Fin => conn.close(),
        Closing::Rst => conn.abort_when_delivered(),
    }
}

/// The server's side of a protocol, on one shard. The callbacks are those of [`maar_engine::App`].
/// A service may wrap another, to read something first or to change the bytes.
pub trait Service: 'static {
    type Session: Default;

    fn connected(&mut self, conn: &mut impl Connection, session: &mut Self::Session);

    /// Returns how many of `bytes` it took.
    fn data(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Self::Session,
        bytes: &[u8],
    ) -> usize;

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Self::Session);

    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Self::Session);

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Self::Session);

    /// A request that is in flight fails with `cause`. There is none if the server itself has aborted.
    fn closed(&mut self, conn: &mut impl Connection, session: Self::Session, cause: Option<Cause>);

    /// The server stops, and this is the last chance to count something for the connection.
    fn stopping(&mut self, _: &mut impl Connection, _: &mut Self::Session) {}

    /// These three are as a [`Transport`](crate::protocol::Transport) has them, for slow work.
    fn has_turns(&self) -> bool {
        false
    }

    fn next_turn(&mut self, _: Instant, _is_pressed: bool) -> Option<ConnId> {
        None
    }

    fn take_turn(&mut self, _: &mut impl Connection, _: &mut Self::Session) {}

    /// How many requests it has answered.
    fn completed(&self) -> u64;

    /// Adds its counts of requests and bytes to `total`.
    fn count(&self, total: &mut Tally);
}
