//! A connection whose service is inside TLS.

use std::time::Duration;

use maar_engine::{CloseReason, Conn, ConnId};

use super::service::Event;
use super::services::{Secure, Services, Session};
use crate::plan::Behaviour;
use crate::protocol::tls::{Channel, Channels, Layer};
use crate::protocol::{Host, Progress, Stream};
use crate::stats::Cause;

/// How long a connection that has failed may take to close.
const LINGER: Duration = Duration::from_secs(2);

struct Tls<'a> {
    layer: &'a mut Layer,
    channel: &'a mut Channel,
}

impl Channels for Tls<'_> {
    #[inline(always)]
    fn channel(&mut self, _: ConnId) -> (&mut Layer, &mut Channel) {
        (self.layer, self.channel)
    }
}

/// One secure connection, for the length of a callback.
pub struct Serving<'a, 'c> {
    services: &'a mut Services,
    conn: &'a mut Conn<'c>,
    tls: Tls<'a>,
    behaviour: Behaviour,
    inner: &'a mut Session,
}

impl<'a, 'c> Serving<'a, 'c> {
    pub fn new(
        services: &'a mut Services,
        layer: &'a mut Layer,
        conn: &'a mut Conn<'c>,
        Secure { channel, behaviour, inner }: &'a mut Secure,
    ) -> Self {
        Self { services, conn, tls: Tls { layer, channel }, behaviour: *behaviour, inner }
    }

    pub fn data(&mut self, bytes: &[u8]) -> usize {
        Layer::receive(self, bytes)
    }

    #[inline(never)]
    pub fn on_event(&mut self, event: Event) {
        let Tls { layer, channel } = &mut self.tls;
        match event {
            // The service has heard of the end from close_notify.
            Event::PeerClosed if channel.has_ended() => {}
            Event::PeerClosed => {
                if layer.ends_well(self.conn, channel, false) {
                    self.on_end();
                } else {
                    self.on_fault();
                }
            }
            Event::Timer if matches!(self.inner, Session::Unserved) => {
                layer.release(self.conn, channel, CloseReason::TimedOut);
                self.conn.abort();
            }
            Event::Writable | Event::Timer | Event::Stop => self.tell_service(event),
            Event::Closed(cause) => {
                self.tell_service(event);
                let reason = cause.map_or(CloseReason::Aborted, |_| CloseReason::Reset);
                self.tls.layer.release(self.conn, self.tls.channel, reason);
            }
        }
    }

    /// Processes one flight of the handshake.
    pub fn advance_handshake(&mut self) {
        let Tls { layer, channel } = &mut self.tls;
        match layer.advance_handshake(self.conn, channel) {
            Progress::Waiting => {}
            Progress::Ready { .. } => {
                let conn = &mut layer.seal(self.conn, channel);
                *self.inner = self.services.connected(conn, self.behaviour);
            }
            Progress::Failed => self.on_fault(),
        }
    }

    fn tell_service(&mut self, event: Event) {
        let conn = &mut self.tls.layer.seal(self.conn, self.tls.channel);
        self.services.on_event(conn, self.inner, event);
    }
}

impl<'a> Host<Tls<'a>> for Serving<'a, '_> {
    #[inline(always)]
    fn parts(&mut self) -> (&mut Tls<'a>, &mut impl Stream) {
        (&mut self.tls, self.conn)
    }

    #[inline(always)]
    fn on_plaintext(&mut self, plaintext: &[u8]) -> usize {
        let conn = &mut self.tls.layer.seal(self.conn, self.tls.channel);
        self.services.data(conn, self.inner, plaintext)
    }

    fn on_end(&mut self) {
        self.tell_service(Event::PeerClosed);
    }

    fn on_fault(&mut self) {
        self.tell_service(Event::Closed(Some(Cause::Tls)));
        *self.inner = Session::Unserved;
        self.conn.close();
        self.conn.set_timer_in(LINGER);
    }
}
