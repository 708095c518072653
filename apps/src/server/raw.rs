//! The services that have no protocol above TCP.

use std::time::Duration;

use maar_engine::{Instant, Payload};

use super::service::{self, Connection, Event, Service};
use crate::plan::{Behaviour, Closing, Site};
use crate::stats::{Cause, Tally};

/// How often the progress of a connection that has bytes on their way is counted.
const TICK: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Session {
    behaviour: Behaviour,
    /// For a reply: what has been read of the request, and what is queued of the answer, if it has begun.
    read: u64,
    sent: Option<u64>,
    delivered: u32,
    /// When a byte last arrived or was acknowledged.
    active: Instant,
    is_ticking: bool,
    peer_closed: bool,
}

pub struct Raw {
    pattern: Payload,
    request_size: u64,
    response_size: u64,
    idle_timeout: Duration,
    closing: Closing,
    tally: Tally,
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
    fn count_delivered(&mut self, conn: &impl Connection, session: &mut Session) {
        if let Some(delivered) = conn.delivered()
            && let gain @ 1.. = delivered.wrapping_sub(session.delivered) as i32
        {
            self.tally.body_tx += gain as u64;
            (session.delivered, session.active) = (delivered, conn.now());
        }
    }

    /// Queues what fits of an answer or of the source's stream.
    fn send(&mut self, conn: &mut impl Connection, session: &mut Session) {
        let Some(sent) = &mut session.sent else { return };
        let end =
            if session.behaviour == Behaviour::Source { u64::MAX } else { self.response_size };
        *sent += conn.send_shared(&self.pattern, *sent..end);
        if *sent == end {
            self.tally.complete(0);
            session.sent = None;
            if session.peer_closed {
                service::close(conn, self.closing);
            }
        }
    }

    fn keep_time(&mut self, conn: &mut impl Connection, session: &mut Session) {
        self.count_delivered(conn, session);
        if !std::mem::replace(&mut session.is_ticking, true) {
            conn.set_timer_in(TICK);
        }
    }

    fn reply(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        arrived: usize,
    ) -> usize {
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

    /// Fails the request that is in flight, if one is.
    fn abandon(&mut self, session: &mut Session, cause: Cause) {
        if session.behaviour == Behaviour::Reply && (session.read > 0 || session.sent.is_some()) {
            self.tally.fail(cause);
            (session.read, session.sent) = (0, None);
        }
    }

    pub fn connected(&mut self, conn: &mut impl Connection, behaviour: Behaviour) -> Session {
        let mut session = Session {
            behaviour,
            sent: (behaviour == Behaviour::Source).then_some(0),
            delivered: conn.delivered().unwrap_or(0),
            active: conn.now(),
            ..Session::default()
        };
        self.writable(conn, &mut session);
        session
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Session) {
        self.send(conn, session);
        self.keep_time(conn, session);
        conn.resume_reading();
    }

    /// A peer may close its direction and go on reading.
    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Session) {
        session.peer_closed = true;
        if session.sent.is_none() {
            self.abandon(session, Cause::Truncated);
            service::close(conn, self.closing);
        }
    }

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Session) {
        self.count_delivered(conn, session);
        let deadline = session.active + self.idle_timeout;
        session.is_ticking = conn.backlog() > 0;
        if conn.now() >= deadline {
            self.abandon(session, Cause::Timeout);
            conn.abort();
        } else {
            conn.set_timer(if session.is_ticking { conn.now() + TICK } else { deadline });
        }
    }

    fn closed(&mut self, conn: &mut impl Connection, session: &mut Session, cause: Option<Cause>) {
        self.count_delivered(conn, session);
        if let Some(cause) = cause {
            self.abandon(session, cause);
        }
    }
}

impl Service for Raw {
    type Session = Session;

    fn data(&mut self, conn: &mut impl Connection, session: &mut Session, bytes: &[u8]) -> usize {
        let taken = match session.behaviour {
            // Taking only what can be sent closes the window on a peer that does not read.
            Behaviour::Echo => conn.send(bytes),
            Behaviour::Reply => self.reply(conn, session, bytes.len()),
            _ => bytes.len(),
        };
        if matches!(session.behaviour, Behaviour::Discard | Behaviour::Source) {
            // There is no answer for the ACK to ride on, and an upload ends with it.
            conn.acknowledge();
        }
        self.tally.body_rx += taken as u64;
        session.active = conn.now();
        self.keep_time(conn, session);
        taken
    }

    #[inline(always)]
    fn on_event(&mut self, conn: &mut impl Connection, session: &mut Session, event: Event) {
        match event {
            Event::Writable => self.writable(conn, session),
            Event::PeerClosed => self.peer_closed(conn, session),
            Event::Timer => self.timer(conn, session),
            Event::Stop => self.count_delivered(conn, session),
            Event::Closed(cause) => self.closed(conn, session, cause),
        }
    }

    fn tally(&self) -> &Tally {
        &self.tally
    }
}
