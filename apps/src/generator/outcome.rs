//! How a connection's exchanges end: answered, failed, or left to the retry policy.

use maar_engine::{Conn, State};

use super::connection::{Closer, Connection, Record};
use super::driver::Driver;
use super::exchanges::InFlight;
use super::io::{Carrier, count_uploads};
use super::ledger::Completion;
use super::step::Prompt;
use super::work::Loss;
use crate::plan::Closing;
use crate::protocol::{Answer, Codec, ExchangeId, MAX_INLINE};
use crate::stats::{Cause, RetryCause};

impl<C: Codec, T: Carrier> Driver<C, T> {
    /// Ends an exchange with its `answer`, whose last part had `body` bytes.
    #[inline(always)]
    pub fn complete(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        id: ExchangeId,
        answer: Answer,
        body: u64,
    ) {
        let record = self.io.record(connection);
        let Some(exchange) = record.exchanges.remove(id) else { return };
        let InFlight { ref ticket, first_byte, .. } = exchange;
        record.has_answered = true;
        record.answering = None;
        let (sent, needs_reset) = if exchange.has_upload {
            self.end_upload(conn, record, id, answer.persists)
        } else {
            let turn = self.work.turn(ticket.serial, ticket.user);
            (self.io.codec(conn).body_size(ticket.request.kind, turn), false)
        };
        if let Some(code) = answer.grpc_status() {
            self.work.ledger.count_grpc_status(ticket.request, code);
        }
        let mut fault = answer.fault();
        if exchange.keeps_body {
            let has_values =
                ticket.user.is_some_and(|user| self.work.users.extract(user, &record.body));
            fault = fault.or((!has_values).then_some(Cause::WrongBody));
            record.forget_body();
        }
        if let Some(cause) = fault {
            let now = conn.now();
            self.work.ledger.receive(ticket.request, body, first_byte.unwrap_or(now), now);
            self.work.ledger.deliver(ticket.request, sent, now);
            self.work.fail(ticket, cause, answer.status, conn);
        } else {
            let completion = Completion { status: answer.status, first_byte, received: body, sent };
            self.work.complete(ticket, completion, conn);
        }
        if !answer.persists || needs_reset {
            // RFC 9112 §9.6: a server that closes has left the later requests alone.
            record.first_unread = Some(id + 1);
            self.retry_unread(conn, record);
            self.finish(conn, connection, if needs_reset { Closer::Reset } else { Closer::Server });
        }
    }

    /// An upload has been answered. Returns the bytes that count now, and whether the connection has to be reset.
    #[inline(never)]
    fn end_upload(
        &mut self,
        conn: &Conn<'_>,
        record: &mut Record<C::State>,
        id: ExchangeId,
        persists: bool,
    ) -> (u64, bool) {
        let Some(mut upload) = record.take_upload(id) else { return (0, false) };
        // RFC 9112 §9.5: the answer came early, and the rest of the body is not wanted.
        let is_cut_off = !upload.is_queued() && !self.io.codec(conn).cancel(&mut record.codec, id);
        let needs_reset = is_cut_off || (!persists && conn.info().unsent > 0);
        let acknowledged = upload.progress(conn);
        // A short rest counts with the answer, as a body does that is sent with its head.
        let counts_rest = !needs_reset && upload.uncounted() <= MAX_INLINE;
        (acknowledged + if counts_rest { upload.uncounted() } else { 0 }, needs_reset)
    }

    /// Takes out an exchange that gets no answer.
    #[inline(never)]
    fn take_unanswered(
        &mut self,
        conn: &Conn<'_>,
        record: &mut Record<C::State>,
        id: ExchangeId,
    ) -> Option<InFlight> {
        let exchange = record.exchanges.remove(id)?;
        if let Some(bytes @ 1..) = record.take_upload(id).map(|mut upload| upload.progress(conn)) {
            self.work.ledger.deliver(exchange.ticket.request, bytes, conn.now());
        }
        record.answering = None;
        record.forget_body();
        Some(exchange)
    }

    /// Fails one exchange of a connection that can go on.
    #[cold]
    pub fn fail(
        &mut self,
        conn: &Conn<'_>,
        record: &mut Record<C::State>,
        id: ExchangeId,
        cause: Cause,
        status: u16,
    ) {
        if let Some(exchange) = self.take_unanswered(conn, record, id) {
            self.work.fail(&exchange.ticket, cause, status, conn);
        }
    }

    /// The server has said that it did not process an exchange.
    #[cold]
    pub fn retry_unprocessed(
        &mut self,
        conn: &Conn<'_>,
        record: &mut Record<C::State>,
        id: ExchangeId,
        retry: RetryCause,
    ) {
        if let Some(exchange) = self.take_unanswered(conn, record, id) {
            // Only its deadline keeps an unread request from another try.
            let cause =
                if retry == RetryCause::Unread { Cause::Timeout } else { Cause::RefusedStream };
            let spares_connection = record.first_unread.is_none();
            let loss = Loss {
                retry: Some(retry),
                is_idempotent: false,
                cause,
                status: 0,
                spares_connection,
            };
            self.work.lose(exchange.ticket, loss, conn);
        }
    }

    /// Leaves the exchanges that a closing server has not read to the retry policy. If that server has
    /// answered nothing and may yet do so, they wait: only an answer tells a close from a refusal.
    #[inline(never)]
    pub fn retry_unread(&mut self, conn: &Conn<'_>, record: &mut Record<C::State>) {
        let Some(first_unread) = record.first_unread else { return };
        let may_answer = record.exchanges.oldest().is_some_and(|oldest| oldest.id < first_unread);
        let retry = match (record.has_answered, may_answer) {
            (true, _) => RetryCause::Unread,
            (false, false) => RetryCause::Refused,
            (false, true) => return,
        };
        while let Some(id) = record.exchanges.first_from(first_unread) {
            self.retry_unprocessed(conn, record, id, retry);
        }
    }

    /// The connection is lost, with all its requests. If the server `has_closed` it, some may be sent again.
    ///
    /// RFC 9112 §9.3.1: a server may close an idle connection while a request is on its way. Linux
    /// then sends a FIN, or a reset if the request had arrived unread.
    #[cold]
    pub fn lose_all(
        &mut self,
        conn: &Conn<'_>,
        connection: &mut Connection<C::State>,
        cause: Cause,
        has_closed: bool,
    ) {
        let was_opening = connection.phase.is_opening();
        let record = self.expand(conn, connection);
        if was_opening && record.waiting.is_empty() {
            self.work.ledger.count_unusable();
        }
        let is_silent = record.exchanges.iter().all(|exchange| exchange.first_byte.is_none());
        // A server that has announced its close has said that it read these requests.
        let was_idle = record.has_answered && is_silent && record.first_unread.is_none();
        let retry = (has_closed && was_idle).then_some(RetryCause::IdleClose);
        let is_read = |id: &ExchangeId| record.first_unread.is_none_or(|unread| *id < unread);
        let read: Vec<_> =
            record.exchanges.iter().map(|exchange| exchange.id).filter(is_read).collect();
        if retry.is_some() && !read.is_empty() {
            self.work.release_user(conn.id().slot(), true, conn.now());
        }
        for id in read {
            let status = self.io.codec(conn).status(&record.codec, id);
            let Some(InFlight { ticket, first_byte, .. }) = self.take_unanswered(conn, record, id)
            else {
                continue;
            };
            let is_idempotent = self.io.codec(conn).shape(ticket.request.kind).is_idempotent;
            let is_unanswered = cause == Cause::Truncated && first_byte.is_none();
            let cause = if is_unanswered { Cause::Closed } else { cause };
            let loss = Loss { retry, is_idempotent, cause, status, spares_connection: false };
            self.work.lose(ticket, loss, conn);
        }
        self.retry_unread(conn, record);
        for ticket in record.waiting.drain(..) {
            if was_opening {
                self.work.fail_journey(&ticket, cause, 0, conn);
            } else {
                self.work.requeue(ticket, conn);
            }
        }
    }

    /// Ends a connection that is of no more use, and fails its requests with `cause`.
    #[cold]
    pub fn give_up(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        cause: Cause,
    ) {
        self.lose_all(conn, connection, cause, false);
        self.work.release_user(conn.id().slot(), false, conn.now());
        // A reset would drop what the codec has to say about why.
        let closing = if self.io.flush(conn) { Closing::Fin } else { Closing::Rst };
        self.close(conn, connection, closing);
    }

    /// Fails the requests whose deadlines have passed. Where the codec can cancel one, the others go on.
    #[inline(never)]
    pub fn time_out(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let now = conn.now();
        let record = self.expand(conn, connection);
        let mut prompt = Prompt::Other;
        while let Some(id) = record.exchanges.expired(now) {
            let codec = self.io.codec(conn);
            let status = codec.status(&record.codec, id);
            if !codec.cancel(&mut record.codec, id) {
                return self.give_up(conn, connection, Cause::Timeout);
            }
            // A connection that has gone silent is lost to an error, and not closed in good order.
            if codec.is_spent(&record.codec) {
                self.work.release_user(conn.id().slot(), false, now);
            }
            self.fail(conn, record, id, Cause::Timeout, status);
            prompt = Prompt::Ended;
        }
        self.time_out_waiting(conn, record);
        self.retry_unread(conn, record);
        self.advance(conn, connection, prompt);
    }

    /// Fails the requests that the connection has yet to send, and whose deadlines have passed.
    pub fn time_out_waiting(&mut self, conn: &Conn<'_>, record: &mut Record<C::State>) {
        record.waiting.retain(|ticket| {
            let has_time = ticket.deadline > conn.now();
            if !has_time {
                self.work.fail(ticket, Cause::Timeout, 0, conn);
            }
            has_time
        });
    }

    /// The run is over. What is still in flight is unfinished, not failed.
    pub fn end_with_run(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let was_opening = connection.phase.is_opening();
        let record = self.expand(conn, connection);
        let had_requests = record.has_requests();
        let ledger = &mut self.work.ledger;
        count_uploads(conn, record, ledger);
        for InFlight { id, ticket, .. } in record.exchanges.iter() {
            let status = self.io.codec(conn).status(&record.codec, *id);
            ledger.leave_unfinished(ticket.request, status, conn);
        }
        record
            .waiting
            .drain(..)
            .for_each(|ticket| ledger.leave_unfinished(ticket.request, 0, conn));
        record.exchanges.clear();
        record.uploads.clear();
        record.forget_body();
        if conn.state() == State::SynSent {
            ledger.leave_unopened(conn);
        } else if was_opening && !had_requests {
            ledger.count_unusable();
        }
        let closing =
            if had_requests || was_opening { Closing::Rst } else { self.pool.terms().closing };
        self.close(conn, connection, closing);
        // The run's own deadline takes over.
        conn.cancel_timer();
        self.io.put_back_if_at_rest(conn, connection);
    }
}
