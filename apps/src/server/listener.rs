//! The server on one shard: it gives each connection to the service on its port.

use std::time::Duration;

use maar_engine::{App, CloseReason, Conn, Context, Instant};

use super::addresses::Addresses;
use super::http1::{self as web, Web};
use super::raw::{self, Raw};
use super::{Listener, Service, Site};
use crate::protocol::proxy;
use crate::stats::{Breakdown, Cause, Measured, Share, Tally};

#[derive(Debug)]
pub enum Session {
    Web(web::Session),
    Raw(Box<raw::Session>),
    /// Its PROXY header is still to come, or has come in part.
    Proxied(Option<Box<proxy::Reader>>),
}

const _: () = assert!(size_of::<Session>() <= 16);

impl Default for Session {
    fn default() -> Self {
        Self::Web(web::Session::default())
    }
}

pub struct Server {
    web: Web,
    raw: Raw,
    /// Those that do not speak HTTP.
    raw_listeners: Vec<Listener>,
    /// How long a PROXY header may take, if one is expected.
    proxy_timeout: Option<Duration>,
    /// Only the connections are counted here, and those without their header.
    tally: Tally,
    addresses: Addresses,
    began: Instant,
    ended: Option<Instant>,
}

impl Server {
    pub fn new(site: &Site) -> Self {
        let raw_listeners =
            site.listeners.iter().filter(|listener| listener.service != Service::Http);
        Self {
            web: Web::new(site),
            raw: Raw::new(site),
            raw_listeners: raw_listeners.cloned().collect(),
            proxy_timeout: site.expects_proxy.then_some(site.idle_timeout.min(web::HEAD_TIMEOUT)),
            tally: Tally::default(),
            addresses: Addresses::default(),
            began: Instant::ZERO,
            ended: None,
        }
    }

    fn completed(&self) -> u64 {
        self.web.tally.completed + self.raw.tally.completed
    }

    /// Runs a callback, and counts the requests that it completes for the connection's address.
    #[inline(always)]
    fn counting<R>(
        &mut self,
        conn: &mut Conn<'_>,
        callback: impl FnOnce(&mut Self, &mut Conn<'_>) -> R,
    ) -> R {
        let before = self.addresses.are_several().then(|| self.completed());
        let result = callback(self, conn);
        if let Some(completed @ 1..) = before.map(|before| self.completed() - before) {
            self.addresses.count(conn.local_addr(), Share { completed, ..Share::default() });
        }
        result
    }

    /// Hands the connection to the service on its port.
    #[inline]
    fn begin(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        let has_port = |listener: &&Listener| listener.ports.contains(&conn.local_addr().port());
        if let Some(listener) = self.raw_listeners.iter().find(has_port) {
            let mut raw = raw::Session::new(listener.service, conn);
            self.raw.connected(conn, &mut raw);
            *session = Session::Raw(Box::new(raw));
        } else if let Session::Web(web) = session {
            self.web.connected(conn, web);
        }
    }

    #[inline(never)]
    fn read_proxy_header(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        bytes: &[u8],
    ) -> usize {
        let mut reader = match std::mem::take(session) {
            Session::Proxied(Some(reader)) => *reader,
            _ => proxy::Reader::default(),
        };
        match reader.feed(bytes) {
            Ok(Some(rest)) => {
                self.begin(conn, session);
                let taken = if rest.is_empty() { 0 } else { self.read(conn, session, rest) };
                return bytes.len() - rest.len() + taken;
            }
            Ok(None) => *session = Session::Proxied(Some(Box::new(reader))),
            Err(proxy::NoHeader) => {
                self.tally.started += 1;
                self.tally.missing_proxy_headers += 1;
                self.tally.fail(Cause::Malformed);
                conn.abort();
            }
        }
        bytes.len()
    }
}

/// Calls the same method on the session's service, or if it has none yet does `otherwise`.
macro_rules! pass {
    ($server:ident.$method:ident($conn:ident, $session:ident $(, $more:ident)?), $otherwise:expr) => {
        match $session {
            Session::Web(session) => $server.web.$method($conn, session $(, $more)?),
            Session::Raw(session) => $server.raw.$method($conn, session $(, $more)?),
            Session::Proxied(_) => $otherwise,
        }
    };
}

impl Server {
    #[inline(always)]
    fn read(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        pass!(self.data(conn, session, bytes), self.read_proxy_header(conn, session, bytes))
    }
}

impl App for Server {
    type State = Session;

    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.tally.open_connection();
        self.addresses.count(conn.local_addr(), Share { opened: 1, ..Share::default() });
        if let Some(timeout) = self.proxy_timeout {
            *session = Session::Proxied(None);
            conn.set_timer(conn.now() + timeout);
        } else {
            self.begin(conn, session);
        }
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        self.counting(
            conn,
            #[inline(always)]
            |server, conn| server.read(conn, session, bytes),
        )
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.counting(conn, |server, conn| pass!(server.writable(conn, session), {}));
    }

    /// Only [`close`](super::close) asks for this.
    fn delivered(&mut self, conn: &mut Conn<'_>, _: &mut Session) {
        conn.abort();
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        pass!(self.peer_closed(conn, session), conn.close());
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.counting(conn, |server, conn| pass!(server.timer(conn, session), conn.abort()));
    }

    fn closed(&mut self, conn: &mut Conn<'_>, session: Session, reason: CloseReason) {
        self.tally.closed += 1;
        if reason == CloseReason::Rejected
            && let Some(rejection) = conn.rejection()
        {
            self.tally.reject(rejection, 1);
        }
        match session {
            Session::Web(session) => self.web.closed(conn, session, reason),
            Session::Raw(mut session) => self.raw.closed(conn, &mut session, reason),
            Session::Proxied(_) => {}
        }
    }
}

impl Measured for Server {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        let mut tally = self.tally.clone();
        tally.add(&self.web.tally);
        tally.add(&self.raw.tally);
        (tally, self.ended.unwrap_or(now) - self.began)
    }

    fn take_breakdown(&mut self) -> Breakdown {
        let whole =
            Share { completed: self.completed(), opened: self.tally.opened, ..Share::default() };
        Breakdown {
            addresses: std::mem::take(&mut self.addresses).divide(whole),
            ..Breakdown::default()
        }
    }

    fn start(&mut self, at: Instant) {
        self.began = at;
    }

    /// Clients are reset, so that they need not wait for a timeout to learn that the server is gone.
    fn stop(&mut self, cx: &mut Context<'_, Session>) {
        self.ended = Some(cx.now());
        cx.for_each(|conn, session| {
            if let Session::Raw(session) = session {
                self.raw.count_delivered(conn, session);
            }
            conn.abort();
        });
    }

    fn is_done(&self) -> bool {
        self.ended.is_some()
    }
}
