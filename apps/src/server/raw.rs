//! The services that have no protocol above TCP.

use std::time::Duration;

use maar_engine::{CloseReason, Conn, DeliveryMark, Instant, Payload};

use super::{Service, Site};
use crate::cli::Closing;
use crate::stats::{Cause, Tally};

/// How often the progress of a connection that has bytes on their way is counted.
const TICK: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Session {
    service: Service,
    /// For a reply: what has been read of the request, and what is queued of the answer, if it has begun.
    read: u64,
    sent: Option<u64>,
    mark: DeliveryMark,
    /// When a byte last arrived or was acknowledged.
    active: Instant,
    is_ticking: bool,
    peer_closed: bool,
}

impl Session {
    pub fn new(service: Service, conn: &Conn<'_>) -> Self {
        let (sent, mark) = ((service == Service::Source).then_some(0), conn.delivery_mark());
        Self {
            service,
            read: 0,
            sent,
            mark,
            active: conn.now(),
            is_ticking: false,
            peer_closed: false,
        }
    }
}

pub struct Raw {
    pattern: Payload,
    request_size: u64,
    response_size: u64,
    idle_timeout: Duration,
    closing: Closing,
    pub tally: Tally,
}

impl Raw {
    pub fn new(site: &Site) -> Self {
        Self {
            pattern: crate::protocol::content::pattern(),
            request_size: site.reply.0,
            response_size: site.reply.1,
            idle_timeout: site.idle_timeout,
            closing: site.closing,
            tally: Tally::default(),
        }
    }

    /// A source always has a gigabyte queued, so sent bytes count when they are acknowledged.
    pub fn count_delivered(&mut self, conn: &Conn<'_>, session: &mut Session) {
        let before = std::mem::replace(&mut session.mark, conn.delivery_mark());
        if session.mark != before {
            self.tally.body_tx += session.mark.since(before);
            session.active = conn.now();
        }
    }

    /// Queues what fits of an answer or of the source's stream.
    fn send(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        let Some(sent) = &mut session.sent else { return };
        let end = if session.service == Service::Source { u64::MAX } else { self.response_size };
        *sent += conn.send_shared(&self.pattern, *sent..end);
        if *sent == end {
            self.tally.complete(0);
            session.sent = None;
            if session.peer_closed {
                super::close(conn, self.closing);
            }
        }
    }

    fn keep_time(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.count_delivered(conn, session);
        if !std::mem::replace(&mut session.is_ticking, true) {
            conn.set_timer(conn.now() + TICK);
        }
    }

    pub fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.writable(conn, session);
    }

    pub fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        let taken = match session.service {
            // Taking only what can be sent closes the window on a peer that does not read.
            Service::Echo => conn.send(bytes),
            Service::Reply => self.reply(conn, session, bytes.len()),
            _ => bytes.len(),
        };
        if matches!(session.service, Service::Discard | Service::Source) {
            // There is no answer for the ACK to ride on, and an upload ends with it.
            conn.acknowledge();
        }
        self.tally.body_rx += taken as u64;
        session.active = conn.now();
        self.keep_time(conn, session);
        taken
    }

    fn reply(&mut self, conn: &mut Conn<'_>, session: &mut Session, arrived: usize) -> usize {
        let mut left = arrived as u64;
        while left > 0 && session.sent.is_none() {
            let taken = left.min(self.request_size - session.read);
            self.tally.started += u64::from(session.read == 0);
            (session.read, left) = (session.read + taken, left - taken);
            if session.read == self.request_size {
                (session.read, session.sent) = (0, Some(0));
                self.send(conn, session);
            }
        }
        if session.read > 0 || self.response_size == 0 {
            conn.acknowledge();
        }
        arrived - left as usize
    }

    pub fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.send(conn, session);
        self.keep_time(conn, session);
        conn.resume_reading();
    }

    /// A peer may close its direction and go on reading.
    pub fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        session.peer_closed = true;
        if session.sent.is_none() {
            self.abandon(session, Cause::Truncated);
            super::close(conn, self.closing);
        }
    }

    pub fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.count_delivered(conn, session);
        let (info, deadline) = (conn.info(), session.active + self.idle_timeout);
        session.is_ticking = info.flight_size + info.unsent > 0;
        if conn.now() >= deadline {
            self.abandon(session, Cause::Timeout);
            conn.abort();
        } else {
            conn.set_timer(if session.is_ticking { conn.now() + TICK } else { deadline });
        }
    }

    pub fn closed(&mut self, conn: &Conn<'_>, session: &mut Session, reason: CloseReason) {
        self.count_delivered(conn, session);
        if reason != CloseReason::Aborted {
            self.abandon(session, reason.into());
        }
    }

    /// Fails the request that is under way, if one is.
    fn abandon(&mut self, session: &mut Session, cause: Cause) {
        if session.service == Service::Reply && (session.read > 0 || session.sent.is_some()) {
            self.tally.fail(cause);
            (session.read, session.sent) = (0, None);
        }
    }
}
