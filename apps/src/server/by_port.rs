//! Two services side by side, chosen by the port that a client connects to.

use std::ops::RangeInclusive;

use super::service::{Connection, Service};
use crate::stats::{Cause, Tally};

pub struct ByPort<A, B> {
    pub usual: A,
    pub other: B,
    pub other_ports: Vec<RangeInclusive<u16>>,
}

/// The other is boxed, so that it costs the usual connection no memory.
#[derive(Debug)]
pub enum Session<A, B> {
    Usual(A),
    Other(Box<B>),
}

impl<A: Default, B> Default for Session<A, B> {
    fn default() -> Self {
        Self::Usual(A::default())
    }
}

/// Calls the same method on the session's service.
macro_rules! pass {
    ($both:ident.$method:ident($conn:ident, $session:ident $(, $more:ident)?)) => {
        match $session {
            Session::Usual(session) => $both.usual.$method($conn, session $(, $more)?),
            Session::Other(session) => $both.other.$method($conn, session $(, $more)?),
        }
    };
}

impl<A: Service, B: Service> Service for ByPort<A, B> {
    type Session = Session<A::Session, B::Session>;

    #[inline(always)]
    fn connected(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        if !self.other_ports.is_empty()
            && self.other_ports.iter().any(|ports| ports.contains(&conn.local_port()))
        {
            *session = Session::Other(Box::default());
        }
        pass!(self.connected(conn, session));
    }

    #[inline(always)]
    fn data(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Self::Session,
        bytes: &[u8],
    ) -> usize {
        pass!(self.data(conn, session, bytes))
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
            Session::Usual(session) => self.usual.closed(conn, session, cause),
            Session::Other(session) => self.other.closed(conn, *session, cause),
        }
    }

    fn stopping(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        pass!(self.stopping(conn, session));
    }

    #[inline]
    fn completed(&self) -> u64 {
        self.usual.completed() + self.other.completed()
    }

    fn count(&self, total: &mut Tally) {
        self.usual.count(total);
        self.other.count(total);
    }
}
