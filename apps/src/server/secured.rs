//! A service that is inside TLS on some ports.

use std::ops::RangeInclusive;
use std::time::Duration;

use maar_engine::{CloseReason, ConnId, Instant};

use super::service::{Connection, Service};
use crate::plan::{Behaviour, Site};
use crate::protocol::tls::{Channel, Layer, Sealed};
use crate::protocol::{Host, Progress, Stream, Transport};
use crate::stats::{Cause, Tally};

/// How long a connection that has failed may take to close.
const LINGER: Duration = Duration::from_secs(2);

pub struct Secured<S> {
    inner: S,
    layer: Option<Box<Layer>>,
    /// With whether they serve HTTP.
    ports: Vec<(RangeInclusive<u16>, bool)>,
    handshake_timeout: Duration,
}

pub enum Session<S> {
    Plain(S),
    Secure(Box<Secure<S>>),
}

pub struct Secure<S> {
    channel: Channel,
    /// From the end of the handshake until a fault.
    inner: Option<S>,
}

impl<S: Default> Default for Session<S> {
    fn default() -> Self {
        Self::Plain(S::default())
    }
}

/// One secure connection, for the length of a callback.
struct Serving<'a, S: Service, C> {
    service: &'a mut S,
    layer: &'a mut Layer,
    conn: &'a mut C,
    session: &'a mut Secure<S::Session>,
}

impl<S: Service, C: Connection> Serving<'_, S, C> {
    /// Runs a callback of the service's, if that has the connection.
    #[inline(always)]
    fn pass<R>(
        &mut self,
        callback: impl FnOnce(&mut S, &mut Sealed<'_, C>, &mut S::Session) -> R,
    ) -> Option<R> {
        let Secure { channel, inner } = self.session;
        Some(callback(self.service, &mut self.layer.seal(self.conn, channel), inner.as_mut()?))
    }

    fn dismiss(&mut self, cause: Option<Cause>) {
        if let Some(inner) = self.session.inner.take() {
            self.service.closed(
                &mut self.layer.seal(self.conn, &mut self.session.channel),
                inner,
                cause,
            );
        }
    }

    fn release(&mut self, reason: CloseReason) {
        self.layer.release(self.conn, &mut self.session.channel, reason);
    }
}

impl<S: Service, C: Connection> Host<Layer> for Serving<'_, S, C> {
    #[inline(always)]
    fn parts(&mut self) -> (&mut Layer, &mut Channel, &mut impl Stream) {
        (self.layer, &mut self.session.channel, self.conn)
    }

    #[inline(always)]
    fn on_plaintext(&mut self, text: &[u8]) -> usize {
        self.pass(|service, conn, session| service.data(conn, session, text)).unwrap_or(text.len())
    }

    fn on_end(&mut self) {
        self.pass(|service, conn, session| service.peer_closed(conn, session));
    }

    fn on_fault(&mut self) {
        self.dismiss(Some(Cause::Tls));
        self.conn.close();
        self.conn.set_timer_in(LINGER);
    }
}

impl<S: Service> Secured<S> {
    pub fn new(inner: S, site: &Site, handshake_timeout: Duration) -> Self {
        let layer = site.tls.as_ref().map(|setup| Box::new(Layer::server(setup, site.held_limit)));
        let secure = site.listeners.iter().filter(|listen| listen.is_secure);
        let ports =
            secure.map(|listen| (listen.ports.clone(), listen.behaviour == Behaviour::Http));
        Self { inner, layer, ports: ports.collect(), handshake_timeout }
    }

    #[inline(always)]
    fn serving<'a, C>(
        &'a mut self,
        conn: &'a mut C,
        session: &'a mut Secure<S::Session>,
    ) -> Serving<'a, S, C> {
        let layer = self.layer.as_deref_mut().expect("a site with secure ports has TLS");
        Serving { service: &mut self.inner, layer, conn, session }
    }

    #[inline(never)]
    fn accept(&mut self, conn: &mut impl Connection) -> Option<Session<S::Session>> {
        let &(_, is_http) =
            self.ports.iter().find(|(ports, _)| ports.contains(&conn.local_port()))?;
        let mut channel = Channel::default();
        self.layer.as_mut()?.accept(&mut channel, is_http);
        conn.set_timer_in(self.handshake_timeout);
        Some(Session::Secure(Box::new(Secure { channel, inner: None })))
    }

    #[inline(never)]
    fn receive(
        &mut self,
        conn: &mut impl Connection,
        secure: &mut Secure<S::Session>,
        bytes: &[u8],
    ) -> usize {
        Layer::receive(&mut self.serving(conn, secure), bytes)
    }
}

impl<S: Service> Service for Secured<S> {
    type Session = Session<S::Session>;

    #[inline(always)]
    fn connected(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        if self.layer.is_some()
            && let Some(secure) = self.accept(conn)
        {
            *session = secure;
        } else if let Session::Plain(session) = session {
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
            Session::Plain(session) => self.inner.data(conn, session, bytes),
            Session::Secure(secure) => self.receive(conn, secure, bytes),
        }
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        match session {
            Session::Plain(session) => self.inner.writable(conn, session),
            Session::Secure(secure) => {
                _ = self
                    .serving(conn, secure)
                    .pass(|service, conn, session| service.writable(conn, session))
            }
        }
    }

    #[inline]
    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        match session {
            Session::Plain(session) => self.inner.peer_closed(conn, session),
            Session::Secure(secure) if secure.channel.has_ended() => {}
            Session::Secure(secure) => {
                let mut serving = self.serving(conn, secure);
                if serving.layer.ends_well(serving.conn, &mut serving.session.channel, false) {
                    serving.on_end()
                } else {
                    serving.on_fault()
                }
            }
        }
    }

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        match session {
            Session::Plain(session) => self.inner.timer(conn, session),
            Session::Secure(secure) => {
                let mut serving = self.serving(conn, secure);
                if serving.pass(|service, conn, session| service.timer(conn, session)).is_none() {
                    serving.release(CloseReason::TimedOut);
                    conn.abort();
                }
            }
        }
    }

    #[inline]
    fn closed(&mut self, conn: &mut impl Connection, session: Self::Session, cause: Option<Cause>) {
        match session {
            Session::Plain(session) => self.inner.closed(conn, session, cause),
            Session::Secure(mut secure) => {
                let mut serving = self.serving(conn, &mut secure);
                serving.dismiss(cause);
                serving.release(if cause.is_some() {
                    CloseReason::Reset
                } else {
                    CloseReason::Aborted
                });
            }
        }
    }

    fn stopping(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        match session {
            Session::Plain(session) => self.inner.stopping(conn, session),
            Session::Secure(secure) => {
                _ = self
                    .serving(conn, secure)
                    .pass(|service, conn, session| service.stopping(conn, session))
            }
        }
    }

    #[inline(always)]
    fn has_turns(&self) -> bool {
        self.layer.as_ref().is_some_and(|layer| layer.has_turns())
    }

    fn next_turn(&mut self, now: Instant, is_pressed: bool) -> Option<ConnId> {
        self.layer.as_mut()?.next_turn(now, is_pressed)
    }

    fn take_turn(&mut self, conn: &mut impl Connection, session: &mut Self::Session) {
        let Session::Secure(secure) = session else { return };
        let mut serving = self.serving(conn, secure);
        match serving.layer.take_turn(serving.conn, &mut serving.session.channel) {
            Progress::Waiting => {}
            Progress::Ready { .. } => {
                serving.session.inner = Some(S::Session::default());
                serving.pass(|service, conn, session| service.connected(conn, session));
            }
            Progress::Failed => serving.on_fault(),
        }
    }

    #[inline]
    fn completed(&self) -> u64 {
        self.inner.completed()
    }

    fn count(&self, total: &mut Tally) {
        self.inner.count(total);
        self.layer.iter().for_each(|layer| layer.count(total));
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
    fn set_timer_in(&mut self, wait: Duration) {
        self.wire.set_timer_in(wait);
    }

    fn local_port(&self) -> u16 {
        self.wire.local_port()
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
