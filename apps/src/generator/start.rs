//! Starting requests, and finding or opening a connection for each.

use std::time::Duration;

use maar_engine::{Conn, Context, Instant};

use super::phase::{Phase, Step};
use super::requests::Ticket;
use super::session::{Flight, Session};
use super::timeline::GRACE;
use super::upload::Upload;
use super::{Carrier, Generator, Protocol};
use crate::plan::Closing;
use crate::protocol::Serial;

/// The engine's default.
const ACK_DELAY: Duration = Duration::from_millis(40);

impl<P: Protocol, T: Carrier> Generator<P, T> {
    #[inline]
    fn has_work(&self, now: Instant) -> bool {
        self.timeline.is_running() && self.schedule.is_due(now)
    }

    /// Takes the request that is due.
    #[inline(always)]
    fn take(&mut self, now: Instant) -> Ticket {
        let due = self.schedule.take(now);
        self.ticket(due)
    }

    #[inline(always)]
    pub(super) fn ticket(&mut self, due: Instant) -> Ticket {
        let kind = self.requests.pick();
        let ticket = Ticket {
            due,
            kind,
            serial: if P::Serial::IS_KEPT { self.requests.number(kind) } else { 0 },
        };
        self.ledger.start(ticket);
        ticket
    }

    /// Queues a request whose timeout runs from `started`.
    #[inline(always)]
    pub(super) fn send(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        ticket: Ticket,
        started: Instant,
    ) {
        session.requests = session.requests.saturating_add(1);
        let is_last = session.requests == self.pool.terms.requests;
        let is_upload = self.protocol.shape(ticket.kind).upload.is_some();
        self.protocol.send(
            &mut self.transport.stream(conn),
            &mut session.protocol,
            ticket.pick(),
            is_last,
        );
        if P::MULTIPLEXES && session.in_flight() == 1 {
            session.transfer.get_or_insert_with(|| self.transfers.take()).deadline =
                started + self.timeout;
        }
        if is_upload {
            self.begin_upload(conn, session, ticket, started);
        }
    }

    #[cold]
    fn begin_upload(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        ticket: Ticket,
        started: Instant,
    ) {
        session.transfer.get_or_insert_with(|| self.transfers.take()).upload =
            Upload::new(conn, self.protocol.shape(ticket.kind), started + self.timeout);
        self.advance_upload(conn, session);
    }

    /// Starts the request that is due on a connection that has none.
    #[inline(always)]
    fn start_request(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>, has_timer: bool) {
        let (now, ticket) = (conn.now(), self.take(conn.now()));
        session.set_first(ticket);
        // An earlier timer will do if the ticket tells the deadline: it is set again when it fires.
        if !has_timer || ticket.due != now {
            conn.set_timer_in(self.timeout);
        }
        self.send(conn, session, ticket, now);
    }

    /// Sends a request on a connection that may have others in flight.
    pub(super) fn append(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        ticket: Ticket,
    ) {
        let deadline = conn.now() + self.timeout;
        if session.first().is_some() {
            let transfer = session.transfer.get_or_insert_with(|| self.transfers.take());
            transfer.behind.push_back(Flight { ticket, deadline, first_byte: None });
        } else {
            session.set_first(ticket);
            conn.set_timer(deadline);
        }
        self.send(conn, session, ticket, conn.now());
    }

    #[inline(always)]
    pub(super) fn pipelines(&self, session: &Session<P, T>) -> bool {
        P::MULTIPLEXES || self.protocol.depth(&session.protocol) > 1
    }

    pub(super) fn has_room(&self, session: &Session<P, T>) -> bool {
        let limit = self.pool.terms.requests;
        session.in_flight() < self.protocol.depth(&session.protocol)
            && (limit == 0 || session.requests < limit)
    }

    /// Whether a connection may go straight on. Others may be waiting for the link.
    #[inline(always)]
    fn is_next(&self, conn: &Conn<'_>) -> bool {
        self.pool.lets_go_on(conn.now()) && !conn.is_backlogged() && self.has_work(conn.now())
    }

    /// The connection has no request in flight. Its timer still runs for the last one, or the handshake.
    #[inline(always)]
    pub(super) fn carry_on(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if self.is_next(conn) {
            self.start_request(conn, session, true);
        } else {
            self.rest(conn, session);
        }
    }

    pub(super) fn fill_pipeline(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if self.pool.terms.visits {
            return self.go_on_with_visit(conn, session);
        }
        while self.has_room(session) {
            let ticket = match self.pool.retries.pop_front() {
                Some(ticket) => ticket,
                None if self.is_next(conn) => self.take(conn.now()),
                None => return self.rest(conn, session),
            };
            self.append(conn, session, ticket);
        }
    }

    /// Has the connection wait for a request.
    #[inline(never)]
    pub(super) fn rest(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if self.pool.has_surplus() {
            return self.retire(conn, session);
        }
        if session.first().is_none() {
            conn.cancel_timer();
            session.think_until(conn.now());
            // No request will come in time to carry the ACK, and a timer would cost more than it does.
            if self.pool.is_queue_slow {
                conn.acknowledge();
            }
        }
        // Once all requests are started, the queue would only take memory.
        if self.schedule.left() > 0 && session.phase() == Phase::Open {
            session.step(Step::List);
            self.pool.list(conn.id());
        }
    }

    /// Closes a connection that is one too many, once its requests are answered.
    #[cold]
    pub(super) fn retire(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if session.first().is_none() {
            session.step(Step::Retire);
            self.pool.note_retired();
            conn.set_timer_in(GRACE);
            self.close(conn, session);
        }
    }

    /// Ends a connection that has no request in flight.
    #[inline]
    pub(super) fn close(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        session.step(Step::Close);
        match self.pool.terms.closing {
            Closing::Fin => {
                self.protocol.close(&mut self.transport.stream(conn), &mut session.protocol)
            }
            Closing::Rst => conn.abort(),
        }
    }

    pub(super) fn start_work(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        let now = cx.now();
        for _ in 0..cx.headroom() {
            let has_work = self.has_work(now);
            if self.pool.wants_new(has_work, now) && self.open(cx) {
                continue;
            }
            let Some(id) = has_work.then(|| self.pool.next_idle()).flatten() else { return };
            let Some((mut conn, session)) =
                cx.conn(id).filter(|(_, session)| session.phase() == Phase::Listed)
            else {
                continue;
            };
            session.step(Step::Unlist);
            self.pool.is_queue_slow = session.has_rested(now, ACK_DELAY);
            if !self.pipelines(session) {
                self.start_request(&mut conn, session, false);
            } else if self.has_room(session) {
                let ticket = self.take(now);
                self.append(&mut conn, session, ticket);
                self.fill_pipeline(&mut conn, session);
                self.flush(&mut conn, session);
            }
        }
    }

    /// Opens a connection, if one may be, for the request that is waiting, if one is.
    #[inline(always)]
    fn open(&mut self, cx: &mut Context<'_, Session<P, T>>) -> bool {
        let now = cx.now();
        let may_open = self.pool.may_open(now) && self.transport.admits(0, now);
        let Some((mut conn, session)) = may_open.then(|| self.pool.open(cx)).flatten() else {
            return false;
        };
        session.start_connecting(now);
        conn.set_timer_in(self.handshake_timeout);
        if let Some(ticket) = self.pool.retries.pop_front() {
            session.step(Step::Retry);
            session.set_first(ticket);
        } else if self.has_work(now) {
            session.set_first(self.take(now));
        }
        true
    }
}
