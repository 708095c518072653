//! HTTP/1.1 and HTTP/2 on one port, told apart by a connection's first bytes.

use super::service::{Connection, Service};
use crate::protocol::http2::PREFACE;
use crate::stats::{Cause, Tally};

pub struct Versions<A, B> {
    pub first: A,
    /// It gets what follows the preface.
    pub second: B,
}

#[derive(Debug)]
pub enum Session<A, B> {
    First(A),
    /// So far it has sent this much of the preface, and nothing else.
    Fresh(u8),
    Second(Box<B>),
}

impl<A: Default, B> Default for Session<A, B> {
    fn default() -> Self {
        Self::First(A::default())
    }
}

/// Calls the same method on the session's service. One that is still fresh becomes the first's.
macro_rules! pass {
    ($both:ident.$method:ident($conn:ident, $session:ident)) => {{
        if let Session::Fresh(_) = $session {
            *$session = Session::default();
        }
        match $session {
            Session::First(session) => $both.first.$method($conn, session),
            Session::Second(session) => $both.second.$method($conn, session),
            Session::Fresh(_) => {}
        }
    }};
}

impl<A: Service, B: Service> Versions<A, B> {
    #[inline(never)]
    fn tell_apart(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session<A::Session, B::Session>,
        bytes: &[u8],
    ) -> usize {
        let seen = if let Session::Fresh(seen) = *session { usize::from(seen) } else { 0 };
        if let Some(rest) = bytes.strip_prefix(&PREFACE[seen..]) {
            let mut second = Box::default();
            self.second.connected(conn, &mut second);
            let taken = self.second.data(conn, &mut second, rest);
            *session = Session::Second(second);
            return bytes.len() - rest.len() + taken;
        }
        if PREFACE[seen..].starts_with(bytes) {
            *session = Session::Fresh((seen + bytes.len()) as u8);
            conn.acknowledge();
            return bytes.len();
        }
        let mut first = A::Session::default();
        let parts = [&PREFACE[..seen], bytes]
            .map(|part| if part.is_empty() { 0 } else { self.first.data(conn, &mut first, part) });
        *session = Session::First(first);
        parts[1]
    }
}

impl<A: Service, B: Service> Service for Versions<A, B> {
    type Session = Session<A::Session, B::Session>;

    #[inline(always)]
    fn connected(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        self.first.connected(conn, &mut A::Session::default());
        *session = Session::Fresh(0);
    }

    #[inline(always)]
    fn data(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Self::Session,
        bytes: &[u8],
    ) -> usize {
        if matches!(session, Session::Fresh(0)) && bytes.first() != PREFACE.first() {
            *session = Session::default();
        }
        match session {
            Session::First(session) => self.first.data(conn, session, bytes),
            Session::Second(session) => self.second.data(conn, session, bytes),
            Session::Fresh(_) => self.tell_apart(conn, session, bytes),
        }
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        pass!(self.writable(conn, session));
    }

    #[inline]
    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        pass!(self.peer_closed(conn, session));
    }

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        pass!(self.timer(conn, session));
    }

    #[inline]
    fn closed(&mut self, conn: &mut impl Connection, session: Self::Session, cause: Option<Cause>) {
        match session {
            Session::First(session) => self.first.closed(conn, session, cause),
            Session::Second(session) => self.second.closed(conn, *session, cause),
            Session::Fresh(_) => {}
        }
    }

    #[inline]
    fn completed(&self) -> u64 {
        self.first.completed() + self.second.completed()
    }

    fn count(&self, total: &mut Tally) {
        self.first.count(total);
        self.second.count(total);
    }
}
