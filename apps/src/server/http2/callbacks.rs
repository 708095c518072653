//! What the HTTP/2 service does at each event of a connection.

use super::state::{Exchange, Http2, MAX_STREAMS, Session, Stage};
use crate::protocol::http2::Code;
use crate::server::service::{Connection, Event, Service};
use crate::stats::{Cause, Tally};

impl Http2 {
    /// Ends each callback: sends what can be, counts the memory and sets the timer.
    #[inline(always)]
    fn settle(&mut self, conn: &mut impl Connection, session: &mut Session) {
        let wake =
            if session.exchanges.is_empty() { None } else { self.send_bodies(conn, session) };
        self.writer.flush(conn);
        let held = session.link.memory()
            + session.exchanges.capacity() * size_of::<Exchange>()
            + session.echoed;
        let before = std::mem::replace(&mut session.held, held);
        self.held = self.held + held - before;
        // A body for `/echo` is refused earlier, and by itself.
        if held > before && self.held > 2 * self.held_limit {
            self.go_away(conn, session, Code::EnhanceYourCalm);
        } else if session.peer_closed && session.exchanges.is_empty() {
            self.go_away(conn, session, Code::NoError);
        } else {
            conn.set_timer(wake.unwrap_or(session.active + self.idle_timeout));
        }
    }

    /// The client's preface has come. [`Service::data`] follows at once, and sends what this writes.
    pub fn connected(&mut self, conn: &mut impl Connection, session: &mut Session) {
        session.link.open(&mut self.writer, Some(MAX_STREAMS as u32));
        session.active = conn.now();
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Session) {
        if !session.closed {
            self.settle(conn, session);
        }
        conn.resume_reading();
    }

    /// A client may close its direction and still wait for its answers.
    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Session) {
        if !session.closed {
            session.peer_closed = true;
            self.abandon(session, Cause::Truncated, |stage| {
                matches!(stage, Stage::Receiving { .. })
            });
            self.settle(conn, session);
        }
    }

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Session) {
        let (now, backlog) = (conn.now(), conn.backlog());
        let is_delayed =
            session.exchanges.iter().any(|exchange| matches!(exchange.stage, Stage::Delayed(_)));
        // A slow reader is not an idle one.
        if is_delayed
            || (backlog > 0 && std::mem::replace(&mut session.backlog, backlog) != backlog)
        {
            session.active = now;
        }
        if session.closed {
            if session.active == now { conn.set_timer_in(self.idle_timeout) } else { conn.abort() }
        } else if now < session.active + self.idle_timeout {
            self.settle(conn, session);
        } else if backlog > 0 || !session.exchanges.is_empty() {
            self.abandon(session, Cause::Timeout, |_| true);
            conn.abort();
        } else {
            self.go_away(conn, session, Code::NoError);
        }
    }

    /// RFC 9113 §6.8: GOAWAY tells the client which of its requests may have been processed. Those
    /// in flight stay unfinished.
    fn stop(&mut self, conn: &mut impl Connection, session: &mut Session) {
        if !std::mem::replace(&mut session.closed, true) {
            session.exchanges.clear();
            self.writer.go_away(session.last_stream, Code::NoError);
            self.writer.flush(conn);
            conn.close();
        }
    }

    fn closed(&mut self, session: &mut Session, cause: Option<Cause>) {
        self.held -= session.held;
        if let Some(cause) = cause {
            self.tally.routed_resets += u64::from(session.is_routed && cause == Cause::Reset);
            self.abandon(session, cause, |_| true);
        }
    }
}

impl Service for Http2 {
    type Session = Session;

    #[inline(never)]
    fn data(&mut self, conn: &mut impl Connection, session: &mut Session, bytes: &[u8]) -> usize {
        if session.closed {
            return bytes.len();
        }
        let mut rest = bytes;
        match self.read(conn, session, &mut rest) {
            Ok(()) => self.settle(conn, session),
            Err(code) => self.go_away(conn, session, code),
        }
        if session.closed { bytes.len() } else { bytes.len() - rest.len() }
    }

    #[inline(always)]
    fn on_event(&mut self, conn: &mut impl Connection, session: &mut Session, event: Event) {
        match event {
            Event::Writable => self.writable(conn, session),
            Event::PeerClosed => self.peer_closed(conn, session),
            Event::Timer => self.timer(conn, session),
            Event::Stop => self.stop(conn, session),
            Event::Closed(cause) => self.closed(session, cause),
        }
    }

    fn tally(&self) -> &Tally {
        &self.tally
    }
}
