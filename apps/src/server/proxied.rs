//! A service behind a load balancer that begins each connection with a PROXY header.

use std::time::Duration;

use maar_engine::{ConnId, Instant};

use super::service::{Connection, Service};
use crate::protocol::proxy;
use crate::stats::{Cause, Tally};

pub struct Proxied<S> {
    inner: S,
    timeout: Option<Duration>,
    /// Connections that began with something else.
    missing: u64,
}

#[derive(Debug)]
pub enum Session<S> {
    Served(S),
    /// Its header is still to come, or has come in part.
    Awaited(Option<Box<proxy::Reader>>),
}

impl<S: Default> Default for Session<S> {
    fn default() -> Self {
        Self::Served(S::default())
    }
}

impl<S: Service> Proxied<S> {
    /// The header may take `timeout`. Without one, none is expected.
    pub fn new(inner: S, timeout: Option<Duration>) -> Self {
        Self { inner, timeout, missing: 0 }
    }

    #[inline(never)]
    fn read_header(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session<S::Session>,
        bytes: &[u8],
    ) -> usize {
        let mut reader = match std::mem::take(session) {
            Session::Awaited(Some(reader)) => *reader,
            _ => proxy::Reader::default(),
        };
        match reader.feed(bytes) {
            Ok(Some(rest)) => {
                let mut served = S::Session::default();
                self.inner.connected(conn, &mut served);
                let taken =
                    if rest.is_empty() { 0 } else { self.inner.data(conn, &mut served, rest) };
                *session = Session::Served(served);
                return bytes.len() - rest.len() + taken;
            }
            Ok(None) => *session = Session::Awaited(Some(Box::new(reader))),
            Err(proxy::NoHeader) => {
                self.missing += 1;
                conn.abort();
            }
        }
        bytes.len()
    }
}

impl<S: Service> Service for Proxied<S> {
    type Session = Session<S::Session>;

    #[inline]
    fn connected(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        if let Some(timeout) = self.timeout {
            *session = Session::Awaited(None);
            conn.set_timer_in(timeout);
        } else if let Session::Served(session) = session {
            self.inner.connected(conn, session);
        }
    }

    #[inline(always)]
    fn data(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Self::Session,
        bytes: &[u8],
    ) -> usize {
        match session {
            Session::Served(session) => self.inner.data(conn, session, bytes),
            Session::Awaited(_) => self.read_header(conn, session, bytes),
        }
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        if let Session::Served(session) = session {
            self.inner.writable(conn, session);
        }
    }

    #[inline]
    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        match session {
            Session::Served(session) => self.inner.peer_closed(conn, session),
            Session::Awaited(_) => conn.close(),
        }
    }

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        match session {
            Session::Served(session) => self.inner.timer(conn, session),
            Session::Awaited(_) => conn.abort(),
        }
    }

    #[inline]
    fn closed(&mut self, conn: &mut impl Connection, session: Self::Session, cause: Option<Cause>) {
        if let Session::Served(session) = session {
            self.inner.closed(conn, session, cause);
        }
    }

    fn stopping(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        if let Session::Served(session) = session {
            self.inner.stopping(conn, session);
        }
    }

    #[inline(always)]
    fn has_turns(&self) -> bool {
        self.inner.has_turns()
    }

    fn next_turn(&mut self, now: Instant, is_pressed: bool) -> Option<ConnId> {
        self.inner.next_turn(now, is_pressed)
    }

    fn take_turn(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        if let Session::Served(session) = session {
            self.inner.take_turn(conn, session);
        }
    }

    #[inline]
    fn completed(&self) -> u64 {
        self.inner.completed()
    }

    fn count(&self, total: &mut Tally) {
        self.inner.count(total);
        total.started += self.missing;
        total.missing_proxy_headers += self.missing;
        total.errors[Cause::Malformed as usize] += self.missing;
    }
}
