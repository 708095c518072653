//! What the HTTP/1.1 service does at each event of a connection.

use super::state::{Http1, Request, Session, Stage, Work, is_prebuilt};
use crate::protocol::http1::Persistence;
use crate::server::service::{Connection, Event, Service};
use crate::stats::{Cause, Tally};
use crate::support::cold_path;

impl Http1 {
    #[inline(always)]
    pub fn connected(&mut self, conn: &mut impl Connection) {
        conn.set_timer_in(self.idle_timeout);
    }

    /// Most requests arrive whole and alone, have no body, and get the one prebuilt answer. Returns
    /// whether `bytes` were such a one.
    #[inline(always)]
    pub fn answer_at_once(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        bytes: &[u8],
    ) -> bool {
        if session.work.is_none()
            && !session.closed
            && let Some((&Some((persistence, is_head)), len)) =
                self.last_head.parse(bytes, |bytes| {
                    let (request, len) =
                        Request::parse_plain(bytes, |target| self.routes.find(target))?;
                    let is_prebuilt = request.body.is_done()
                        && is_prebuilt(request.target, self.routes.root_size);
                    Some((
                        is_prebuilt.then(|| (Persistence::after(&request), request.is_head)),
                        len,
                    ))
                })
            && len == bytes.len()
            && conn.is_writable()
        {
            self.begin(conn);
            self.respond_with_root(conn, session, persistence, is_head);
            return true;
        }
        false
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Session) {
        if let Some(Work { stage: Stage::Sending { body, status, persists }, .. }) =
            session.work.as_deref_mut()
        {
            conn.set_timer_in(self.idle_timeout);
            let (status, persists) = (*status, *persists);
            if !self.send_body(conn, body) {
                return;
            }
            self.finish(conn, session, status, persists);
        }
        conn.resume_reading();
    }

    #[inline]
    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Session) {
        session.peer_closed = true;
        // A client may close its direction and still wait for the answer.
        if !matches!(
            session.work.as_deref(),
            Some(Work { stage: Stage::Delay(_) | Stage::Sending { .. }, .. })
        ) {
            self.abandon(session, Cause::Truncated);
            self.close(conn, session);
        }
    }

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Session) {
        conn.set_timer_in(self.idle_timeout);
        if let Some(&Work { stage: Stage::Delay(request), .. }) = session.work.as_deref() {
            self.respond(conn, session, request);
            return conn.resume_reading();
        }
        let backlog = conn.backlog();
        // A slow reader is not an idle one.
        if backlog > 0 && std::mem::replace(&mut session.backlog, backlog) != backlog {
            return;
        }
        if backlog > 0 || session.closed || session.work.is_some() {
            self.abandon(session, Cause::Timeout);
            conn.abort();
        } else {
            self.close(conn, session);
        }
    }

    #[inline]
    fn closed(&mut self, session: &mut Session, cause: Option<Cause>) {
        match cause {
            Some(cause) => {
                self.tally.routed_resets += u64::from(session.is_routed && cause == Cause::Reset);
                self.abandon(session, cause);
            }
            None => self.put_back(session),
        }
    }
}

impl Service for Http1 {
    type Session = Session;

    #[inline(always)]
    fn data(&mut self, conn: &mut impl Connection, session: &mut Session, bytes: &[u8]) -> usize {
        if self.answer_at_once(conn, session, bytes) {
            return bytes.len();
        }
        cold_path();
        self.read_parts(conn, session, bytes)
    }

    #[inline(always)]
    fn on_event(&mut self, conn: &mut impl Connection, session: &mut Session, event: Event) {
        match event {
            Event::Writable => self.writable(conn, session),
            Event::PeerClosed => self.peer_closed(conn, session),
            Event::Timer => self.timer(conn, session),
            Event::Stop => {}
            Event::Closed(cause) => self.closed(session, cause),
        }
    }

    fn tally(&self) -> &Tally {
        &self.tally
    }
}
