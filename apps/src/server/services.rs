//! A connection's state, and the services that have it once its PROXY header and handshake are done.

use super::http1::{self, Http1};
use super::http2::{self, Http2};
use super::raw::{self, Raw};
use super::routes::Routes;
use super::service::{Connection, Event, Service};
use crate::plan::{Behaviour, Site};
use crate::protocol::http2::PREFACE;
use crate::protocol::proxy;
use crate::protocol::tls::Channel;
use crate::stats::Tally;

/// Only plain HTTP/1.1 is inline, so the others cost it no memory.
pub enum Session {
    Http1(http1::Session),
    /// HTTP, in a version that is not known yet. The client has sent only this many bytes of HTTP/2's preface.
    Undecided(u8),
    Http2(Box<http2::Session>),
    Raw(Box<raw::Session>),
    /// The PROXY header is still to come, or has come in part.
    Proxy(Option<Box<proxy::Reader>>),
    Tls(Box<Secure>),
    /// No service has the connection: its TLS handshake is in progress, or a layer has failed.
    Unserved,
}

const _: () = assert!(size_of::<Session>() <= 16);

impl Default for Session {
    fn default() -> Self {
        Self::Undecided(0)
    }
}

impl Session {
    /// The state of plain HTTP/1.1, if the connection speaks that, or shows by these first `bytes` that it does.
    #[inline(always)]
    pub fn as_http1(&mut self, bytes: &[u8]) -> Option<&mut http1::Session> {
        if !matches!(self, Self::Http1(_)) {
            if !matches!(self, Self::Undecided(0)) || bytes.first() == PREFACE.first() {
                return None;
            }
            // There is nothing to drop, and an assignment would call the code that finds that out.
            std::mem::forget(std::mem::replace(self, Self::Http1(http1::Session::default())));
        }
        if let Self::Http1(session) = self { Some(session) } else { None }
    }

    pub fn is_http2(&self) -> bool {
        match self {
            Self::Tls(secure) => secure.inner.is_http2(),
            session => matches!(session, Self::Http2(_)),
        }
    }
}

pub struct Secure {
    pub channel: Channel,
    /// The service that gets the connection after the handshake.
    pub behaviour: Behaviour,
    /// The state of the connection inside TLS.
    pub inner: Session,
}

pub struct Services {
    pub http1: Http1,
    http2: Http2,
    raw: Raw,
}

impl Services {
    pub fn new(site: &Site) -> Self {
        let routes = Routes::of(site);
        Self {
            http1: Http1::new(routes.clone(), site),
            http2: Http2::new(routes, site),
            raw: Raw::new(site),
        }
    }

    /// Hands a connection to a service, and returns its state.
    #[inline(always)]
    pub fn connected(&mut self, conn: &mut impl Connection, behaviour: Behaviour) -> Session {
        if behaviour == Behaviour::Http {
            self.http1.connected(conn);
            Session::Undecided(0)
        } else {
            Session::Raw(Box::new(self.raw.connected(conn, behaviour)))
        }
    }

    /// Returns how many of `bytes` the connection's service took.
    #[inline(always)]
    pub fn data(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        bytes: &[u8],
    ) -> usize {
        match session {
            Session::Http1(session) => self.http1.data(conn, session, bytes),
            Session::Http2(session) => self.http2.data(conn, session, bytes),
            Session::Raw(session) => self.raw.data(conn, session, bytes),
            &mut Session::Undecided(seen) => self.find_version(conn, session, seen.into(), bytes),
            Session::Proxy(_) | Session::Tls(_) | Session::Unserved => bytes.len(),
        }
    }

    /// Tells HTTP/2 from HTTP/1.1 by the preface, of which `seen` bytes came earlier.
    #[inline(never)]
    fn find_version(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        seen: usize,
        bytes: &[u8],
    ) -> usize {
        if let Some(rest) = bytes.strip_prefix(&PREFACE[seen..]) {
            let mut http2 = Box::default();
            self.http2.connected(conn, &mut http2);
            let taken = self.http2.data(conn, &mut http2, rest);
            *session = Session::Http2(http2);
            return bytes.len() - rest.len() + taken;
        }
        if PREFACE[seen..].starts_with(bytes) {
            *session = Session::Undecided((seen + bytes.len()) as u8);
            conn.acknowledge();
            return bytes.len();
        }
        let mut http1 = http1::Session::default();
        let [_, taken] = [&PREFACE[..seen], bytes]
            .map(|part| if part.is_empty() { 0 } else { self.http1.data(conn, &mut http1, part) });
        *session = Session::Http1(http1);
        taken
    }

    #[inline(always)]
    pub fn on_event(&mut self, conn: &mut impl Connection, session: &mut Session, event: Event) {
        if matches!(session, Session::Undecided(_)) {
            *session = Session::Http1(http1::Session::default());
        }
        match session {
            Session::Http1(session) => self.http1.on_event(conn, session, event),
            Session::Http2(session) => self.http2.on_event(conn, session, event),
            Session::Raw(session) => self.raw.on_event(conn, session, event),
            Session::Undecided(_) | Session::Proxy(_) | Session::Tls(_) | Session::Unserved => {
                match event {
                    Event::PeerClosed => conn.close(),
                    Event::Timer => conn.abort(),
                    Event::Writable | Event::Stop | Event::Closed(_) => {}
                }
            }
        }
    }

    #[inline(always)]
    pub fn tallies(&self) -> [&Tally; 3] {
        [self.http1.tally(), self.http2.tally(), self.raw.tally()]
    }

    /// How many requests the services have answered.
    #[inline]
    pub fn completed(&self) -> u64 {
        self.tallies().iter().map(|tally| tally.completed).sum()
    }
}
