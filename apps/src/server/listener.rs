//! The server on one shard: it accepts connections, counts them by address, and hands them to a service.

use std::time::Duration;

use maar_engine::{App, BURST, CloseReason, Conn, Context, Instant};

use super::addresses::Addresses;
use super::service::Service;
use crate::stats::{Breakdown, Measured, Share, Tally};

pub struct Listener<S> {
    service: S,
    /// Only connections are counted here.
    tally: Tally,
    addresses: Addresses,
    began: Instant,
    ended: Option<Instant>,
}

impl<S: Service> Listener<S> {
    pub fn serving(service: S) -> Self {
        let (tally, addresses) = Default::default();
        Self { service, tally, addresses, began: Instant::ZERO, ended: None }
    }

    /// Runs a callback, and counts the requests that it completes for the connection's address.
    #[inline(always)]
    fn counting<R>(
        &mut self,
        conn: &mut Conn<'_>,
        callback: impl FnOnce(&mut S, &mut Conn<'_>) -> R,
    ) -> R {
        let before = self.addresses.are_several().then(|| self.service.completed());
        let result = callback(&mut self.service, conn);
        if let Some(completed @ 1..) = before.map(|before| self.service.completed() - before) {
            self.addresses.count(conn.local_addr(), Share { completed, ..Share::default() });
        }
        result
    }
}

impl<S: Service> App for Listener<S> {
    type State = S::Session;

    #[inline(always)]
    fn poll(&mut self, cx: &mut Context<'_, S::Session>) {
        if self.service.has_turns()
            && let Some(id) = self.service.next_turn(cx.now(), cx.headroom() < BURST)
            && let Some((mut conn, session)) = cx.conn(id)
        {
            self.service.take_turn(&mut conn, session);
        }
    }

    fn next_poll(&self) -> Option<Instant> {
        self.service.has_turns().then_some(Instant::ZERO)
    }

    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut S::Session) {
        self.tally.open_connection();
        self.addresses.count(conn.local_addr(), Share { opened: 1, ..Share::default() });
        self.service.connected(conn, session);
    }

    #[inline(never)]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut S::Session, bytes: &[u8]) -> usize {
        self.counting(
            conn,
            #[inline(always)]
            |service, conn| service.data(conn, session, bytes),
        )
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut S::Session) {
        self.counting(conn, |service, conn| service.writable(conn, session));
    }

    /// Only [`abort_when_delivered`](super::Connection::abort_when_delivered) asks for this.
    fn delivered(&mut self, conn: &mut Conn<'_>, _: &mut S::Session) {
        conn.abort();
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut S::Session) {
        self.service.peer_closed(conn, session);
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut S::Session) {
        self.counting(conn, |service, conn| service.timer(conn, session));
    }

    fn closed(&mut self, conn: &mut Conn<'_>, session: S::Session, reason: CloseReason) {
        self.tally.closed += 1;
        if reason == CloseReason::Rejected
            && let Some(rejection) = conn.rejection()
        {
            self.tally.reject(rejection, 1);
        }
        // The server aborts a request only after it has counted why, or when it stops.
        self.service.closed(conn, session, (reason != CloseReason::Aborted).then(|| reason.into()));
    }
}

impl<S: Service> Measured for Listener<S> {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        let mut tally = self.tally.clone();
        self.service.count(&mut tally);
        (tally, self.ended.unwrap_or(now) - self.began)
    }

    fn take_breakdown(&mut self) -> Breakdown {
        let (completed, opened) = (self.service.completed(), self.tally.opened);
        let whole = Share { completed, opened, ..Share::default() };
        Breakdown {
            addresses: std::mem::take(&mut self.addresses).divide(whole),
            ..Breakdown::default()
        }
    }

    fn start(&mut self, at: Instant) {
        self.began = at;
    }

    /// Clients are reset, so that they need not wait for a timeout to learn that the server is gone.
    fn stop(&mut self, cx: &mut Context<'_, S::Session>) {
        self.ended = Some(cx.now());
        cx.for_each(|conn, session| {
            self.service.stopping(conn, session);
            conn.abort();
        });
    }

    fn is_done(&self) -> bool {
        self.ended.is_some()
    }
}
