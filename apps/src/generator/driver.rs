//! Carrying out a connection's steps.

use std::time::Duration;

use maar_engine::Conn;

use super::connection::{Closer, Connection, Phase, Record, Stamp, ThinkUntil};
use super::exchanges::InFlight;
use super::io::{Carrier, Io, is_overfull};
use super::pool::Pool;
use super::retry::Needs;
use super::step::{Occupancy, Prompt, Source, Step, next_step};
use super::ticket::{Fresh, Started, Ticket, UserId};
use super::timeline::GRACE;
use super::work::Work;
use crate::plan::Closing;
use crate::protocol::Codec;
use crate::stats::Cause;
use crate::support::by_slot::BySlot;
use crate::support::{cold_path, rarely};

/// A FIN that comes this soon after the answer shares the answer's ACK.
const PROMPT_CLOSE: Duration = Duration::from_micros(500);

/// The parts that a connection's callbacks pass events between.
pub struct Driver<C: Codec, T> {
    pub work: Work,
    pub pool: Pool,
    pub io: Io<C, T>,
    /// In a run with variables, the serial number of each request that has no record.
    serials: BySlot<u64>,
}

impl<C: Codec, T: Carrier> Driver<C, T> {
    pub fn new(work: Work, pool: Pool, io: Io<C, T>) -> Self {
        Self { work, pool, io, serials: BySlot::default() }
    }

    /// Takes steps until the connection has to wait.
    #[inline(never)]
    pub fn advance(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        mut prompt: Prompt,
    ) {
        self.io.put_back_if_at_rest(conn, connection);
        loop {
            let occupancy = self.io.occupancy(conn, connection);
            let step = next_step(&self.work, &self.pool, conn, connection.phase, occupancy, prompt);
            if !self.take_step(conn, connection, step, prompt, false) {
                break;
            }
            if step != Step::Finish {
                prompt = Prompt::Other;
            }
        }
        if let Some(record) = &mut connection.record {
            self.io.settle(conn, record, &mut self.work);
        }
    }

    /// [`advance`](Self::advance) for a connection without a record, whose first step is usually its
    /// last. It `has_timer` if that still runs for its last request.
    #[inline(always)]
    pub fn advance_at_rest(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        prompt: Prompt,
        has_timer: bool,
    ) {
        let phase = connection.phase;
        let step = next_step(&self.work, &self.pool, conn, phase, Occupancy::AT_REST, prompt);
        if self.take_step(conn, connection, step, prompt, has_timer) {
            cold_path();
            self.advance(
                &mut conn.reborrow(),
                connection,
                if step == Step::Finish { prompt } else { Prompt::Other },
            );
        }
    }

    /// Returns whether another step follows.
    #[inline(always)]
    fn take_step(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        step: Step,
        prompt: Prompt,
        has_timer: bool,
    ) -> bool {
        match step {
            Step::Wait => {}
            Step::WaitForRoom => conn.notify_writable(),
            Step::Send(Source::Arrival) => {
                let now = conn.now();
                let fresh = self.work.start_arrival(now);
                // An earlier timer will do if the due time tells the deadline.
                let keeps_timer = has_timer && fresh.request.due == now;
                return self.send(conn, connection, fresh, keeps_timer);
            }
            Step::Send(Source::User(user)) => {
                return self.send_for(&mut conn.reborrow(), connection, user);
            }
            Step::Send(source @ (Source::RetryQueue | Source::Waiting)) => {
                self.send_started(&mut conn.reborrow(), connection, source);
                return true;
            }
            Step::Think { until } => {
                if let Phase::Open { sent } | Phase::Listed { sent, .. } = connection.phase
                    && let Some(until) = until.or_else(|| self.pool.begin_think_time(conn.now()))
                {
                    connection.phase = Phase::Thinking { sent, until };
                    conn.set_timer(until);
                }
            }
            Step::List => self.list(&mut conn.reborrow(), connection),
            Step::Finish => {
                self.finish(conn, connection, Closer::Client);
                return true;
            }
            Step::Linger => {
                let think_until = self.think_until(conn, connection, prompt);
                connection.phase = Phase::Lingering { has_acknowledged: false, think_until };
                conn.set_timer_in(PROMPT_CLOSE);
            }
            Step::Close(closing) => {
                let think_until = self.think_until(conn, connection, prompt);
                connection.phase = Phase::Closing { is_retired: false, think_until };
                self.send_close(conn, connection, closing);
            }
            Step::Retire => self.retire(&mut conn.reborrow(), connection),
        }
        false
    }

    /// Sends a request that has been waiting for a connection.
    #[inline(never)]
    fn send_started(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        source: Source,
    ) {
        let ticket = match source {
            Source::Waiting => self.io.record(connection).waiting.pop_front(),
            _ => self.work.retries.pop(Needs::Any).map(|queued| queued.ticket),
        };
        let ticket = ticket.expect("the step was chosen for it");
        // Timers fire after the frames of a poll step have been handled.
        if ticket.tries.is_retry && ticket.deadline <= conn.now() {
            self.work.fail(&ticket, Cause::Timeout, 0, conn);
        } else {
            self.send_with_record(conn, connection, ticket);
        }
    }

    #[inline(never)]
    fn send_for(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        user: UserId,
    ) -> bool {
        let fresh = self.work.start_request_of(user, conn.now());
        self.send(conn, connection, fresh, false)
    }

    /// Whether the request that this `user` has just started can do without a record, as far as the generator goes.
    #[inline(always)]
    pub fn needs_no_record(&self, user: Option<UserId>) -> bool {
        user.is_none_or(|user| self.work.users.step(user).extracts.is_empty())
    }

    /// Whether no request will follow the one that is sent after `sent` others, of which some are `in_flight`.
    #[inline(always)]
    pub fn is_last(&self, sent: u32, in_flight: usize, user: Option<UserId>) -> bool {
        sent + 1 == self.pool.terms().requests
            || user.is_some_and(|user| self.work.users.is_at_last_request(user, in_flight))
    }

    /// Sends a request that has just started. Returns whether another step follows. Only a connection
    /// without a record `keeps_timer`.
    #[inline(always)]
    fn send(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        fresh: Fresh,
        keeps_timer: bool,
    ) -> bool {
        let Fresh { request: Started { due, kind }, serial, user } = fresh;
        if let Phase::Open { sent } | Phase::Listed { sent, .. } = connection.phase
            && (keeps_timer || connection.record.is_none())
            && self.needs_no_record(user)
        {
            // All this comes first, so that nothing has to be kept in registers while the codec writes.
            connection.phase = Phase::Awaiting { sent: sent + 1, kind, due };
            self.keep_serial(conn, serial);
            if !keeps_timer {
                conn.set_timer_in(self.work.patience());
            }
            let is_last = self.is_last(sent, 0, user);
            // A target that answers without reading must not make copies pile up.
            let makes_copies = T::COPIES || rarely(self.work.has_variables());
            if !(makes_copies && is_overfull(conn))
                && self.io.send_alone(conn, kind, self.work.turn(serial, user), is_last)
            {
                return false;
            }
            cold_path();
            self.send_declined(&mut conn.reborrow(), connection);
        } else {
            let ticket = self.work.ticket(fresh, conn.now());
            self.send_with_record(&mut conn.reborrow(), connection, ticket);
        }
        true
    }

    /// Sends the request that the connection's phase has, for which its codec needs a record after all.
    #[inline(never)]
    fn send_declined(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let Phase::Awaiting { sent, kind, due } = connection.phase else { return };
        let (serial, user) = self.serial_and_user(conn);
        connection.phase = Phase::Open { sent: sent - 1 };
        let fresh = Fresh { request: Started { due, kind }, serial, user };
        self.send_with_record(conn, connection, self.work.ticket(fresh, conn.now()));
    }

    #[inline(never)]
    fn send_with_record(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        ticket: Ticket,
    ) {
        let in_flight = self.io.record(connection).exchanges.len();
        let (Phase::Open { sent } | Phase::Listed { sent, .. }) = &mut connection.phase else {
            unreachable!("only an open connection sends");
        };
        let id = std::mem::replace(sent, *sent + 1);
        let is_last = self.is_last(id, in_flight, ticket.user);
        let record = self.io.record(connection);
        self.io.send(conn, record, &self.work, (id, ticket), is_last);
    }

    #[inline(always)]
    pub fn keep_serial(&mut self, conn: &Conn<'_>, serial: u64) {
        if rarely(self.work.has_variables()) {
            self.serials.set(conn.id().slot(), serial);
        }
    }

    /// The serial number and the user of the connection's request that has no record.
    #[inline(always)]
    pub fn serial_and_user(&self, conn: &Conn<'_>) -> (u64, Option<UserId>) {
        let slot = conn.id().slot();
        (self.serials.get(slot), self.work.users.owner(slot))
    }

    /// The connection's record, with any request that was kept in its phase moved there. All but the
    /// shortcuts begin with this.
    #[inline(always)]
    pub fn expand<'a>(
        &mut self,
        conn: &Conn<'_>,
        connection: &'a mut Connection<C::State>,
    ) -> &'a mut Record<C::State> {
        if let Phase::Awaiting { kind, due, .. } | Phase::ConnectingFor { kind, due, .. } =
            connection.phase
        {
            self.move_to_record(conn, connection, Started { due, kind });
        }
        self.io.record(connection)
    }

    #[inline(never)]
    fn move_to_record(
        &mut self,
        conn: &Conn<'_>,
        connection: &mut Connection<C::State>,
        request: Started,
    ) {
        let (serial, user) = self.serial_and_user(conn);
        // The timer holds the deadline of a request that started late.
        let deadline = conn.timer_set_for().max(request.due + self.work.timeout());
        let ticket = Fresh { request, serial, user }.until(deadline);
        let phase = connection.phase;
        let record = self.io.record(connection);
        if let Phase::Awaiting { sent, .. } = phase {
            let id = sent - 1;
            let exchange =
                InFlight { id, ticket, first_byte: None, has_upload: false, keeps_body: false };
            record.exchanges.push(exchange);
            connection.phase = Phase::Open { sent };
        } else if let Phase::ConnectingFor { since, .. } = phase {
            record.waiting.push_back(ticket);
            connection.phase = Phase::Connecting { since: Stamp::instant(since, conn.now()) };
        }
    }

    /// Has the connection wait in the pool's queue.
    #[inline(never)]
    fn list(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        if connection.record.as_ref().is_none_or(|record| !record.has_requests()) {
            conn.cancel_timer();
            // A timer for the ACK would cost more than the ACK does.
            if self.pool.is_queue_slow() {
                conn.acknowledge();
            }
        }
        // Once there is nothing left to send, the queue would only take memory. But a connection
        // with several requests may yet give some up, and keep its place while it waits for the rest.
        if let Phase::Open { sent } = connection.phase
            && (self.work.arrivals.left() > 0
                || !self.work.retries.is_empty()
                || self.pool.terms().depth > 1)
        {
            connection.phase = Phase::Listed { sent, since: conn.now() };
            self.pool.list(conn.id());
        }
    }

    /// The connection takes no more requests. Its user, and the requests that wait for it, go elsewhere.
    #[inline(always)]
    pub fn finish(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        closer: Closer,
    ) {
        if let Some(record) = &mut connection.record {
            cold_path();
            self.release_waiting(&conn.reborrow(), record, connection.phase);
        }
        let think_until = ThinkUntil::new(connection.phase.think_until());
        connection.phase = Phase::Finishing { closer, think_until };
        if rarely(self.pool.terms().has_users) {
            self.work.release_user(conn.id().slot(), true, conn.now());
        }
    }

    /// If the server has closed before any request was sent, the waiting requests fail. Otherwise
    /// they could go through new connections until their deadlines.
    #[inline(never)]
    fn release_waiting(&mut self, conn: &Conn<'_>, record: &mut Record<C::State>, phase: Phase) {
        for ticket in record.waiting.drain(..) {
            if phase == (Phase::Open { sent: 0 }) {
                self.work.fail_journey(&ticket, Cause::Closed, 0, conn);
            } else {
                self.work.requeue(ticket, conn);
            }
        }
    }

    /// The think time that outlasts a connection which is about to end.
    #[inline(always)]
    fn think_until(
        &mut self,
        conn: &Conn<'_>,
        connection: &Connection<C::State>,
        prompt: Prompt,
    ) -> ThinkUntil {
        ThinkUntil::new(match prompt {
            Prompt::Ended => self.pool.begin_think_time(conn.now()),
            Prompt::Chosen | Prompt::Other => connection.phase.think_until(),
        })
    }

    #[cold]
    pub fn retire(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        connection.phase = Phase::Closing { is_retired: true, think_until: ThinkUntil::default() };
        self.pool.note_retired();
        self.send_close(conn, connection, self.pool.terms().closing);
    }

    /// Ends a connection that has no request, whatever its phase.
    pub fn close(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        closing: Closing,
    ) {
        // `closed` has to know that it was never established.
        if connection.phase.is_connecting() {
            return conn.abort();
        }
        connection.phase = connection.phase.closing();
        self.send_close(conn, connection, closing);
    }

    #[inline(always)]
    fn send_close(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        closing: Closing,
    ) {
        conn.set_timer_in(GRACE);
        match closing {
            Closing::Fin => self.io.close(conn, connection),
            Closing::Rst => conn.abort(),
        }
    }
}
