//! A connection's handshakes, its timer, and its end.

use maar_engine::{BURST, CloseReason, Conn, Context, Instant};

use super::connection::{Connection, Phase, Stamp};
use super::driver::Driver;
use super::io::Carrier;
use super::retry::Needs;
use super::step::Prompt;
use super::ticket::{Destination, Fresh, Started, Ticket};
use super::timeline::GRACE;
use crate::plan::Closing;
use crate::protocol::{Codec, Progress, proxy};
use crate::stats::Cause;

#[cold]
#[inline(never)]
fn send_proxy_header(mut conn: Conn<'_>, version: proxy::Version) {
    conn.send(&proxy::header(version, conn.local_addr(), conn.peer_addr()));
}

impl<C: Codec, T: Carrier> Driver<C, T> {
    /// Opens a connection if its origin's transport and the source ports allow.
    #[inline(always)]
    pub fn dial<'a>(
        &mut self,
        cx: &'a mut Context<'_, Connection<C::State>>,
        to: Destination,
    ) -> Option<(Conn<'a>, &'a mut Connection<C::State>)> {
        let now = cx.now();
        if !self.io.transport.admits(to.origin, now) {
            return None;
        }
        let Ok((mut conn, connection)) = cx.open(self.pool.next_target(to)) else {
            self.pool.note_ports_busy(now);
            return None;
        };
        self.pool.note_opened();
        self.io.codecs.assign(conn.id().slot(), to.origin, None);
        connection.phase = Phase::Connecting { since: now };
        conn.set_timer_in(self.work.patience());
        Some((conn, connection))
    }

    /// Gives a connection that has just been dialled a request that has just started.
    #[inline(always)]
    pub fn open_for(
        &mut self,
        conn: Conn<'_>,
        connection: &mut Connection<C::State>,
        fresh: Fresh,
    ) {
        let Fresh { request: Started { due, kind }, serial, user } = fresh;
        if let Some(user) = user {
            self.work.users.attach(user, conn.id(), conn.id().slot());
        }
        if self.needs_no_record(user) && self.work.timeout().as_secs() < Stamp::RANGE.as_secs() {
            connection.phase = Phase::ConnectingFor { since: Stamp::of(conn.now()), kind, due };
            self.keep_serial(&conn, serial);
        } else {
            let ticket = self.work.ticket(fresh, conn.now());
            self.add_waiting(&{ conn }, connection, ticket);
        }
    }

    /// Has the connection send a request once it has room.
    #[inline(never)]
    pub fn add_waiting(
        &mut self,
        conn: &Conn<'_>,
        connection: &mut Connection<C::State>,
        ticket: Ticket,
    ) {
        self.expand(conn, connection).waiting.push_back(ticket);
    }

    #[inline(always)]
    pub fn on_connected(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let now = conn.now();
        let syn = match connection.phase {
            Phase::ConnectingFor { since, .. } => since.instant(now),
            Phase::Connecting { since } => since,
            _ => now,
        };
        self.work.ledger.connect(syn, conn);
        if let Some(version) = self.pool.terms().proxy {
            send_proxy_header(conn.reborrow(), version);
        }
        let origin = self.io.codecs.origin(conn.id().slot());
        let is_ready = self.io.transport.open(conn, origin);
        if let Phase::ConnectingFor { kind, due, .. } = connection.phase
            && is_ready
            && let (serial, user) = self.serial_and_user(conn)
            && let is_last = self.is_last(0, 0, user)
            && self.io.send_alone(conn, kind, self.work.turn(serial, user), is_last)
        {
            connection.phase = Phase::Awaiting { sent: 1, kind, due };
        } else {
            self.begin_or_secure(&mut conn.reborrow(), connection, is_ready);
        }
    }

    #[inline(never)]
    fn begin_or_secure(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        is_ready: bool,
    ) {
        self.expand(conn, connection);
        if is_ready {
            self.begin(conn, connection);
        } else {
            connection.phase = Phase::Securing { since: conn.now() };
        }
    }

    /// Puts a connection to work, once its handshakes are done.
    fn begin(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        connection.phase = Phase::Open { sent: 0 };
        self.io.open(conn, connection);
        self.advance(conn, connection, Prompt::Other);
    }

    /// Processes one flight of one of the TLS handshakes that are queued.
    #[inline(never)]
    pub fn advance_handshake(&mut self, cx: &mut Context<'_, Connection<C::State>>) {
        let now = cx.now();
        self.work.ledger.time_handshake(now);
        let id = self.io.transport.next_handshake(now, cx.headroom() < BURST);
        let Some((mut conn, connection)) = id.and_then(|id| cx.conn(id)) else { return };
        let Phase::Securing { since } = connection.phase else { return };
        match self.io.transport.advance_handshake(&mut conn) {
            Progress::Waiting => {}
            Progress::Ready { is_resumed, protocol } => {
                let slot = conn.id().slot();
                self.io.codecs.assign(slot, self.io.codecs.origin(slot), protocol.as_deref());
                self.work.ledger.secure(since, is_resumed);
                self.begin(&mut conn, connection);
            }
            Progress::Failed => self.on_fault(&mut conn, connection),
        }
    }

    /// The phase's deadline has come. Nothing times out before `excused_until`.
    pub fn on_timer(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        excused_until: Option<Instant>,
    ) {
        match (connection.phase, excused_until) {
            (Phase::Thinking { sent, .. }, _) => {
                self.pool.end_think_time();
                connection.phase = Phase::Open { sent };
                self.advance(conn, connection, Prompt::Other);
            }
            (Phase::Lingering { has_acknowledged: false, think_until }, _) => {
                connection.phase = Phase::Lingering { has_acknowledged: true, think_until };
                conn.acknowledge();
                let is_urgent = self.is_place_wanted();
                conn.set_timer_in(if is_urgent {
                    GRACE.min(self.work.timeout() / 8)
                } else {
                    GRACE
                });
            }
            (Phase::Lingering { .. }, _) if self.is_place_wanted() => {
                self.close(conn, connection, Closing::Rst);
            }
            (Phase::Lingering { .. }, _) => self.close(conn, connection, self.pool.terms().closing),
            (_, Some(until)) => conn.set_timer(until),
            (Phase::Closing { .. }, None) => self.close(conn, connection, Closing::Rst),
            (Phase::Connecting { since }, None) if conn.now() < since + self.work.timeout() => {
                self.outlast_waiting(conn, connection, since);
            }
            (Phase::Securing { since }, None)
                if conn.now() < since + self.work.timeout() && connection.has_waiting_retry() =>
            {
                self.outlast_waiting(conn, connection, since);
            }
            (Phase::Connecting { .. } | Phase::ConnectingFor { .. }, None) => {
                self.work.ledger.fail_handshake(CloseReason::TimedOut, conn);
                self.give_up(conn, connection, Cause::Timeout);
            }
            (Phase::Securing { .. }, None) => {
                self.io.transport.release(conn, CloseReason::TimedOut);
                self.give_up(conn, connection, Cause::Timeout);
            }
            (
                Phase::Awaiting { .. }
                | Phase::Open { .. }
                | Phase::Listed { .. }
                | Phase::Finishing { .. },
                None,
            ) => self.time_out(conn, connection),
        }
    }

    /// From when a connection may be opened for the retry queue, if there is room for one.
    pub fn opens_for_queue(&self) -> Option<Instant> {
        self.pool.opens_for_retry(self.work.retries.peek(Needs::Own).is_some())
    }

    /// Whether a request that has started waits for a connection to close, while its timeout runs.
    fn is_place_wanted(&self) -> bool {
        self.work.retries.has_ready() && self.opens_for_queue().is_none()
    }

    /// A request that is older than the handshake it waits for has timed out. The handshake, which
    /// began at `since`, goes on.
    #[cold]
    fn outlast_waiting(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        since: Instant,
    ) {
        let record = self.expand(conn, connection);
        self.time_out_waiting(conn, record);
        let deadlines = record.waiting.iter().map(|ticket| ticket.deadline);
        conn.set_timer(deadlines.fold(since + self.work.timeout(), Instant::min));
    }

    #[inline(always)]
    pub fn on_closed(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        reason: CloseReason,
    ) {
        if let Phase::Closing { is_retired, think_until } = connection.phase
            && reason != CloseReason::Rejected
            && connection.record.is_none()
        {
            self.pool.note_closed(is_retired, think_until.get(), conn.now());
            self.work.ledger.close(reason);
        } else {
            self.on_closed_otherwise(&mut conn.reborrow(), connection, reason);
        }
    }

    #[inline(never)]
    fn on_closed_otherwise(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        reason: CloseReason,
    ) {
        let now = conn.now();
        let phase = connection.phase;
        // The generator has dealt with its requests before it aborts.
        if reason != CloseReason::Aborted {
            let is_reset = reason == CloseReason::Reset;
            let is_securing = matches!(phase, Phase::Securing { .. });
            let cause = if is_reset && is_securing { Cause::Tls } else { reason.into() };
            self.lose_all(conn, connection, cause, is_reset);
        }
        self.work.release_user(conn.id().slot(), false, now);
        self.io.put_back(connection);
        self.pool.note_closed(phase.is_retired(), phase.think_until(), now);
        let ledger = &mut self.work.ledger;
        conn.rejection().into_iter().for_each(|rejection| ledger.count_rejection(rejection));
        if !phase.is_connecting() {
            ledger.close(reason);
        } else if reason != CloseReason::Aborted {
            ledger.fail_handshake(reason, conn);
            if ledger.open_connections() == 0 {
                self.pool.note_down(now);
            }
        }
    }
}
