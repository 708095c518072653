//! Starting requests, and finding or opening a connection for each.

use std::time::Duration;

use maar_engine::{Conn, Context, Instant};

use super::{Client, GRACE, Stage};
use crate::generator::session::{LONGEST_HANDSHAKE, Phase, Session, Ticket};
use crate::generator::upload::Upload;
use crate::plan::Slice;

impl Client {
    #[inline]
    pub(super) fn has_work(&self, now: Instant) -> bool {
        self.stage == Stage::Running && self.pacer.is_due(now)
    }

    /// Takes the request that is due.
    #[inline(always)]
    fn take(&mut self, now: Instant) -> Ticket {
        let ticket = Ticket { due: self.pacer.take(now), kind: self.mix.pick() };
        self.ledger.start(ticket);
        ticket
    }

    /// Queues a request whose timeout runs from `started`.
    #[inline(always)]
    pub(super) fn send(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        ticket: Ticket,
        started: Instant,
    ) {
        session.requests = session.requests.saturating_add(1);
        let form = self.mix.form(ticket.kind);
        let opening = &form.openings[usize::from(session.requests == self.requests_per_connection)];
        let size = opening.bytes().len() as u64;
        conn.send_shared(opening, 0..size);
        if form.upload.is_some() {
            self.begin_upload(conn, session, ticket, started);
        }
    }

    #[cold]
    fn begin_upload(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        ticket: Ticket,
        started: Instant,
    ) {
        session.transfer.get_or_insert_with(|| self.transfers.take()).upload =
            Upload::new(conn, self.mix.form(ticket.kind), started + self.timeout);
        self.advance_upload(conn, session);
    }

    /// Starts the request that is due on a connection that has none.
    #[inline(always)]
    fn start_request(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        let (now, ticket) = (conn.now(), self.take(conn.now()));
        session.set_first(ticket);
        conn.set_timer(now + self.timeout);
        self.send(conn, session, ticket, now);
    }

    /// Sends a request on a connection that may have others under way.
    fn append(&mut self, conn: &mut Conn<'_>, session: &mut Session, ticket: Ticket) {
        let deadline = conn.now() + self.timeout;
        if session.first().is_some() {
            let transfer = session.transfer.get_or_insert_with(|| self.transfers.take());
            transfer.behind.push_back((ticket, deadline));
        } else {
            session.set_first(ticket);
            conn.set_timer(deadline);
        }
        self.send(conn, session, ticket, conn.now());
    }

    fn has_room(&self, session: &Session) -> bool {
        let limit = self.requests_per_connection;
        session.under_way() < self.pipeline && (limit == 0 || session.requests < limit)
    }

    /// Whether a connection may go straight on. That must not jump a queue: of idle connections,
    /// of those that are still to be opened, or of those that wait for the link.
    #[inline(always)]
    fn is_next(&self, conn: &Conn<'_>) -> bool {
        let is_complement = self.connections == self.connection_limit
            || !(self.opens_first(conn.now()) || self.has_surplus());
        self.idle.is_empty() && !conn.is_backlogged() && is_complement && self.has_work(conn.now())
    }

    /// The connection has no request under way.
    #[inline(always)]
    pub(super) fn carry_on(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if self.is_next(conn) {
            self.start_request(conn, session);
        } else {
            self.rest(conn, session);
        }
    }

    pub(super) fn fill_pipeline(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        while self.has_room(session) {
            let ticket = match self.retries.pop_front() {
                Some(ticket) => ticket,
                None if self.is_next(conn) => self.take(conn.now()),
                None => return self.rest(conn, session),
            };
            self.append(conn, session, ticket);
        }
    }

    /// Has the connection wait for a request.
    pub(super) fn rest(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if self.has_surplus() {
            return self.retire(conn, session);
        }
        if session.first().is_none() {
            conn.cancel_timer();
        }
        // Once all requests are started, the queue would only take memory.
        if self.pacer.left() > 0 && session.phase == Phase::Open {
            session.phase = Phase::Listed;
            self.idle.push_back(conn.id());
        }
    }

    #[inline]
    pub(super) fn has_surplus(&self) -> bool {
        self.connections - self.retired > self.connection_limit
    }

    /// Closes a connection that is one too many, once its requests are answered.
    pub(super) fn retire(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if session.first().is_none() {
            (session.phase, self.retired) = (Phase::Retired, self.retired + 1);
            conn.set_timer(conn.now() + GRACE);
            self.close(conn, session);
        }
    }

    /// Takes this core's part of `level` connections.
    pub(super) fn set_limit(&mut self, level: f64, [machine, core]: [Slice; 2]) {
        // A core's part of a schedule is its own, so it keeps a connection for that.
        let least = u64::from(self.pacer.is_scheduled() && core.index < core.count);
        let limit = core.of(machine.of(level.ceil() as u64)).max(least);
        if self.pacer.is_scheduled() && self.requests_per_connection != 1 {
            let more = (self.to_preopen + limit).saturating_sub(self.connection_limit);
            self.to_preopen = more.min(self.pacer.left());
        }
        self.connection_limit = limit;
    }

    /// Without a schedule, the number of connections is the load, so it is made up first.
    #[inline(always)]
    fn opens_first(&self, now: Instant) -> bool {
        self.connections < self.connection_limit
            && !self.pacer.is_scheduled()
            && now >= self.connect_after
    }

    pub(super) fn start_work(&mut self, cx: &mut Context<'_, Session>) {
        let now = cx.now();
        for _ in 0..cx.headroom() {
            let has_work = self.has_work(now);
            let wants_new = !self.retries.is_empty()
                || if has_work {
                    self.idle.is_empty() || self.opens_first(now)
                } else {
                    self.to_preopen > 0
                };
            if wants_new && self.open(cx) {
                continue;
            }
            let Some(id) = has_work.then(|| self.idle.pop_front()).flatten() else { return };
            let Some((mut conn, session)) =
                cx.conn(id).filter(|(_, session)| session.phase == Phase::Listed)
            else {
                continue;
            };
            session.phase = Phase::Open;
            if self.pipeline == 1 {
                self.start_request(&mut conn, session);
                if self.is_download {
                    conn.resume_reading();
                }
            } else if self.has_room(session) {
                let ticket = self.take(now);
                self.append(&mut conn, session, ticket);
                self.fill_pipeline(&mut conn, session);
            }
        }
    }

    /// Opens a connection, if one may be.
    fn open(&mut self, cx: &mut Context<'_, Session>) -> bool {
        let now = cx.now();
        // After a stage has lowered the limit, a retry would otherwise wait for ever.
        let may_exceed = self.staged_connections.is_some() && !self.retries.is_empty();
        if (self.connections >= self.connection_limit && !may_exceed) || now < self.connect_after {
            return false;
        }
        let target = self.targets[self.next_target];
        self.next_target =
            if self.next_target + 1 < self.targets.len() { self.next_target + 1 } else { 0 };
        let Ok(id) = cx.connect(target, Session::default()).map(|conn| conn.id()) else {
            // Every port that was tried is in use; some will be free soon.
            self.connect_after = now + Duration::from_micros(50);
            return false;
        };
        let (mut conn, session) = cx.conn(id).expect("it was just opened");
        session.start_connecting(now);
        self.connections += 1;
        self.to_preopen = self.to_preopen.saturating_sub(1);
        conn.set_timer(now + self.timeout.min(LONGEST_HANDSHAKE));
        // Only a new connection is sure not to be closed as idle.
        if let Some(ticket) = self.retries.pop_front() {
            session.transfer = Some(self.transfers.take());
            session.set_first(ticket);
        } else if self.has_work(now) {
            session.set_first(self.take(now));
        }
        true
    }
}
