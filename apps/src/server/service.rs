//! The seam between the listener and a protocol.

use maar_engine::{Conn, DeliveryMark, Instant, Wait};

use crate::plan::Closing;
use crate::protocol::Stream;
use crate::protocol::tls::Sealed;
use crate::stats::{Cause, Tally};

/// An accepted connection: its stream, and what a service needs to time it out and to count.
pub trait Connection: Stream {
    fn now(&self) -> Instant;

    fn set_timer(&mut self, at: Instant);
    fn set_timer_in(&mut self, wait: impl Into<Wait>);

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
    fn set_timer_in(&mut self, wait: impl Into<Wait>) {
        Conn::set_timer_in(self, wait);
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

impl<C: Connection> Connection for Sealed<'_, C> {
    #[inline(always)]
    fn now(&self) -> Instant {
        self.wire.now()
    }

    fn set_timer(&mut self, at: Instant) {
        self.wire.set_timer(at);
    }

    #[inline(always)]
    fn set_timer_in(&mut self, wait: impl Into<Wait>) {
        self.wire.set_timer_in(wait);
    }

    fn backlog(&self) -> u32 {
        self.wire.backlog()
    }

    /// The backlog has the records' framing too, so this is a little behind until that is empty.
    fn delivered(&self) -> Option<u32> {
        Some(self.sent()?.saturating_sub(self.backlog().into()) as u32)
    }

    fn abort_when_delivered(&mut self) {
        self.wire.abort_when_delivered();
    }

    fn abort(&mut self) {
        self.wire.abort();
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

/// What happens to a connection, other than bytes arriving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Writable,
    PeerClosed,
    Timer,
    /// The server stops, and this is the last chance to send or count something.
    Stop,
    /// The last event. A request in flight fails with this cause, of which there is none if the
    /// server itself has aborted.
    Closed(Option<Cause>),
}

/// The server's side of a protocol, on one core. No method has a default, so none can be forgotten.
pub trait Service {
    type Session;

    /// Returns how many of `bytes` it took.
    fn data(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Self::Session,
        bytes: &[u8],
    ) -> usize;

    fn on_event(&mut self, conn: &mut impl Connection, session: &mut Self::Session, event: Event);

    /// Its counts of requests and bytes.
    fn tally(&self) -> &Tally;
}
