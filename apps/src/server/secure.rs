//! A connection whose service is inside TLS.

use std::time::Duration;

use maar_engine::{CloseReason, Conn};

use super::service::Event;
use super::services::{Secure, Services, Session};
use crate::protocol::tls::{Channel, Layer};
use crate::protocol::{Host, Progress, Stream, Transport};
use crate::stats::Cause;

/// How long a connection that has failed may take to close.
const LINGER: Duration = Duration::from_secs(2);

/// One secure connection, for the length of a callback.
pub struct Serving<'a, 'c> {
    pub services: &'a mut Services,
    pub layer: &'a mut Layer,
    pub conn: &'a mut Conn<'c>,
    pub secure: &'a mut Secure,
}

impl Serving<'_, '_> {
    #[inline(never)]
    pub fn data(&mut self, bytes: &[u8]) -> usize {
        Layer::receive(self, bytes)
    }

    #[inline(never)]
    pub fn on_event(&mut self, event: Event) {
        let channel = &mut self.secure.channel;
        match event {
            // The service has heard of the end from close_notify.
            Event::PeerClosed if channel.has_ended() => {}
            Event::PeerClosed => {
                if self.layer.ends_well(self.conn, channel, false) {
                    self.on_end();
                } else {
                    self.on_fault();
                }
            }
            Event::Timer if matches!(self.secure.inner, Session::Unserved) => {
                self.layer.release(self.conn, channel, CloseReason::TimedOut);
                self.conn.abort();
            }
            Event::Writable | Event::Timer | Event::Stop => self.tell_service(event),
            Event::Closed(cause) => {
                self.tell_service(event);
                let reason = cause.map_or(CloseReason::Aborted, |_| CloseReason::Reset);
                self.layer.release(self.conn, &mut self.secure.channel, reason);
            }
        }
    }

    /// Processes one flight of the handshake.
    pub fn advance_handshake(&mut self) {
        let Secure { channel, behaviour, inner } = self.secure;
        match self.layer.take_turn(self.conn, channel) {
            Progress::Waiting => {}
            Progress::Ready { .. } => {
                *inner =
                    self.services.connected(&mut self.layer.seal(self.conn, channel), *behaviour);
            }
            Progress::Failed => self.on_fault(),
        }
    }

    fn tell_service(&mut self, event: Event) {
        let Secure { channel, inner, .. } = self.secure;
        self.services.on_event(&mut self.layer.seal(self.conn, channel), inner, event);
    }
}

impl Host<Layer> for Serving<'_, '_> {
    #[inline(always)]
    fn parts(&mut self) -> (&mut Layer, &mut Channel, &mut impl Stream) {
        (self.layer, &mut self.secure.channel, self.conn)
    }

    #[inline(always)]
    fn on_plaintext(&mut self, plaintext: &[u8]) -> usize {
        let Secure { channel, inner, .. } = self.secure;
        self.services.data(&mut self.layer.seal(self.conn, channel), inner, plaintext)
    }

    fn on_end(&mut self) {
        self.tell_service(Event::PeerClosed);
    }

    fn on_fault(&mut self) {
        self.tell_service(Event::Closed(Some(Cause::Tls)));
        self.secure.inner = Session::Unserved;
        self.conn.close();
        self.conn.set_timer_in(LINGER);
    }
}
