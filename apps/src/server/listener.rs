//! Accepting connections, counting them by address, and taking each through its port's layers.

use std::time::Duration;

use maar_engine::{App, BURST, CloseReason, Conn, Context, Instant};

use super::addresses::Addresses;
use super::http1::HEAD_TIMEOUT;
use super::ports::{Port, Ports};
use super::secure::Serving;
use super::service::{Event, Service};
use super::services::{Secure, Services, Session};
use crate::plan::{Behaviour, Site};
use crate::protocol::proxy;
use crate::protocol::tls::{Channel, Layer};
use crate::stats::{Breakdown, Cause, Measured, Share, Tally};
use crate::support::{cold_path, rarely};

/// When the server stops, connections of HTTP/2 get this long to close before they are reset.
const LAST_CLOSES: Duration = Duration::from_millis(100);

/// The server of `maar serve`, on one core.
pub struct Server {
    ports: Ports,
    tls: Option<Box<Layer>>,
    services: Services,
    /// How long a PROXY header may take, and then a TLS handshake.
    opening_timeout: Duration,
    /// The services count the requests.
    tally: Tally,
    addresses: Addresses,
    began: Instant,
    ended: Option<Instant>,
    /// The end of the wait for the last closes.
    reset_at: Option<Instant>,
}

impl Server {
    pub fn new(site: &Site) -> Self {
        Self {
            ports: Ports::of(site),
            tls: site.tls.as_ref().map(|setup| Box::new(Layer::server(setup, site.held_limit))),
            services: Services::new(site),
            opening_timeout: site.idle_timeout.min(HEAD_TIMEOUT),
            tally: Tally::default(),
            addresses: Addresses::default(),
            began: Instant::ZERO,
            ended: None,
            reset_at: None,
        }
    }

    /// The state of a connection that has yet to go through the layers of `port`.
    #[inline(never)]
    fn enter(&mut self, conn: &mut Conn<'_>, port: Port) -> Session {
        if port.expects_proxy {
            conn.set_timer_in(self.opening_timeout);
            return Session::Proxy(None);
        }
        match &mut self.tls {
            Some(layer) if port.is_secure => {
                let mut channel = Channel::default();
                layer.accept(&mut channel, port.behaviour == Behaviour::Http);
                conn.set_timer_in(self.opening_timeout);
                let behaviour = port.behaviour;
                Session::Tls(Box::new(Secure { channel, behaviour, inner: Session::Unserved }))
            }
            _ => self.services.connected(conn, port.behaviour),
        }
    }

    #[inline(never)]
    fn enter_own_port(&mut self, conn: &mut Conn<'_>) -> Session {
        self.enter(conn, self.ports.get(conn.local_addr().port()))
    }

    fn serving<'a, 'c>(
        &'a mut self,
        conn: &'a mut Conn<'c>,
        secure: &'a mut Secure,
    ) -> Serving<'a, 'c> {
        let layer = self.tls.as_deref_mut().expect("only a server with TLS has such a connection");
        Serving::new(&mut self.services, layer, conn, secure)
    }

    /// Returns how many of `bytes` were taken.
    #[inline(never)]
    fn receive(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        self.counting(conn, |server, conn| match session {
            Session::Http1(session) => server.services.http1.read_parts(conn, session, bytes),
            _ => server.receive_other(conn, session, bytes),
        })
    }

    #[inline(never)]
    fn receive_other(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        match session {
            Session::Proxy(_) => self.read_proxy_header(conn, session, bytes),
            Session::Tls(secure) => self.serving(conn, secure).data(bytes),
            _ => self.services.data(conn, session, bytes),
        }
    }

    #[cold]
    #[inline(never)]
    fn read_proxy_header(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        bytes: &[u8],
    ) -> usize {
        let mut reader = match std::mem::replace(session, Session::Unserved) {
            Session::Proxy(Some(reader)) => *reader,
            _ => proxy::Reader::default(),
        };
        match reader.feed(bytes) {
            Ok(Some(rest)) => {
                let port = self.ports.get(conn.local_addr().port());
                *session = self.enter(conn, Port { expects_proxy: false, ..port });
                let taken =
                    if rest.is_empty() { 0 } else { self.receive_other(conn, session, rest) };
                return bytes.len() - rest.len() + taken;
            }
            Ok(None) => *session = Session::Proxy(Some(Box::new(reader))),
            Err(proxy::NoHeader) => {
                self.tally.started += 1;
                self.tally.missing_proxy_headers += 1;
                self.tally.fail(Cause::Malformed);
                conn.abort();
            }
        }
        bytes.len()
    }

    #[inline(always)]
    fn on_event(&mut self, conn: &mut Conn<'_>, session: &mut Session, event: Event) {
        match session {
            Session::Http1(session) => self.services.http1.on_event(conn, session, event),
            _ => self.on_other_event(&mut conn.reborrow(), session, event),
        }
    }

    #[inline(never)]
    fn on_other_event(&mut self, conn: &mut Conn<'_>, session: &mut Session, event: Event) {
        match session {
            Session::Tls(secure) => self.serving(conn, secure).on_event(event),
            _ => self.services.on_event(conn, session, event),
        }
    }

    /// Runs a callback, and counts the requests that it completes for the connection's address.
    #[inline(always)]
    fn counting<R>(
        &mut self,
        conn: &mut Conn<'_>,
        callback: impl FnOnce(&mut Self, &mut Conn<'_>) -> R,
    ) -> R {
        let before = self.addresses.are_several().then(|| self.services.completed());
        let result = callback(self, conn);
        if let Some(completed @ 1..) = before.map(|before| self.services.completed() - before) {
            self.addresses.count_completed(conn, completed);
        }
        result
    }

    #[inline(always)]
    fn has_handshakes(&self) -> bool {
        self.tls.as_ref().is_some_and(|layer| layer.has_handshakes())
    }

    /// Processes one flight of one of the TLS handshakes that are queued.
    fn advance_handshake(&mut self, cx: &mut Context<'_, Session>) {
        if let Some(layer) = &mut self.tls
            && let Some(id) = layer.next_handshake(cx.now(), cx.headroom() < BURST)
            && let Some((mut conn, Session::Tls(secure))) = cx.conn(id)
        {
            self.serving(&mut conn, secure).advance_handshake();
        }
    }
}

impl App for Server {
    type State = Session;

    #[inline(always)]
    fn poll(&mut self, cx: &mut Context<'_, Session>) {
        if self.has_handshakes() {
            self.advance_handshake(cx);
        }
        if self.reset_at.take_if(|at| cx.now() >= *at || self.tally.open() == 0).is_some() {
            cx.for_each(|conn, _| conn.abort());
        }
    }

    fn next_poll(&self) -> Option<Instant> {
        self.has_handshakes().then_some(Instant::ZERO).or(self.reset_at)
    }

    #[inline(always)]
    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.tally.open_connection();
        self.addresses.count_opened(conn);
        if self.ports.are_all_plain_http() {
            // The session is the default one already.
            self.services.http1.connected(conn);
        } else {
            cold_path();
            *session = self.enter_own_port(&mut conn.reborrow());
        }
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        if let Some(session) = session.as_http1(bytes)
            && self.services.http1.answer_at_once(conn, session, bytes)
        {
            if rarely(self.addresses.are_several()) {
                self.addresses.count_completed(conn, 1);
            }
            return bytes.len();
        }
        cold_path();
        self.receive(&mut conn.reborrow(), session, bytes)
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.counting(conn, |server, conn| server.on_event(conn, session, Event::Writable));
    }

    /// Only a service that ends its connection with a reset asks for this callback.
    fn delivered(&mut self, conn: &mut Conn<'_>, _: &mut Session) {
        conn.abort();
    }

    #[inline(always)]
    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.on_event(conn, session, Event::PeerClosed);
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.counting(conn, |server, conn| server.on_event(conn, session, Event::Timer));
    }

    fn closed(&mut self, conn: &mut Conn<'_>, mut session: Session, reason: CloseReason) {
        self.tally.closed += 1;
        if reason == CloseReason::Rejected
            && let Some(rejection) = conn.rejection()
        {
            self.tally.reject(rejection, 1);
        }
        // The server aborts a request only after it has counted why, or when it stops.
        let event = Event::Closed((reason != CloseReason::Aborted).then(|| reason.into()));
        self.on_event(conn, &mut session, event);
    }

    #[inline(always)]
    fn closed_in_place(&mut self, conn: &mut Conn<'_>, session: &mut Session, reason: CloseReason) {
        if reason == CloseReason::Finished
            && matches!(session, Session::Http1(own) if own.is_idle())
        {
            self.tally.closed += 1;
            // There is nothing to drop.
            std::mem::forget(std::mem::take(session));
        } else {
            cold_path();
            self.closed(&mut conn.reborrow(), std::mem::take(session), reason);
        }
    }
}

impl Measured for Server {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        let mut tally = self.tally.clone();
        self.services.tallies().into_iter().for_each(|part| tally.add(part));
        self.tls.iter().for_each(|layer| layer.count(&mut tally));
        (tally, self.ended.unwrap_or(now) - self.began)
    }

    fn take_breakdown(&mut self) -> Breakdown {
        let completed = self.services.completed();
        let whole = Share { completed, opened: self.tally.opened, ..Share::default() };
        Breakdown {
            addresses: std::mem::take(&mut self.addresses).divide(whole),
            ..Breakdown::default()
        }
    }

    fn start(&mut self, at: Instant) {
        self.began = at;
    }

    /// Clients of HTTP/2 get GOAWAY and a FIN. The others are reset, so that they need not wait for a
    /// timeout to learn that the server is gone. A second call resets all.
    fn stop(&mut self, cx: &mut Context<'_, Session>) {
        let is_first = self.ended.replace(cx.now()).is_none();
        self.reset_at = None;
        cx.for_each(|conn, session| {
            self.on_event(conn, session, Event::Stop);
            if is_first && session.is_http2() {
                self.reset_at = Some(conn.now() + LAST_CLOSES);
            } else {
                conn.abort();
            }
        });
    }

    fn is_done(&self) -> bool {
        self.ended.is_some() && self.reset_at.is_none()
    }
}
