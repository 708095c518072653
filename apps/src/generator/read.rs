//! What arrives on a connection: answers, and the end of the stream.

use maar_engine::{Conn, State};

use super::connection::{Closer, Connection, Phase};
use super::driver::Driver;
use super::io::{Carrier, count_uploads, is_overfull, view};
use super::ledger::Completion;
use super::step::Prompt;
use super::ticket::Started;
use super::timeline::GRACE;
use crate::protocol::{Answer, Breach, Codec, Event, Host, Stream};
use crate::stats::{Cause, RetryCause};
use crate::support::{cold_path, rarely};

/// A part of an answer that is shorter than this was not a full segment.
const SMALL_PART: usize = 1000;

/// A connection that bytes have arrived on.
struct Reading<'a, 'c, C: Codec, T> {
    driver: &'a mut Driver<C, T>,
    conn: &'a mut Conn<'c>,
    connection: &'a mut Connection<C::State>,
}

impl<C: Codec, T: Carrier> Host<T> for Reading<'_, '_, C, T> {
    #[inline(always)]
    fn parts(&mut self) -> (&mut T, &mut impl Stream) {
        (&mut self.driver.io.transport, self.conn)
    }

    #[inline(always)]
    fn on_plaintext(&mut self, plaintext: &[u8]) -> usize {
        let Self { driver, conn, connection } = self;
        if connection.record.is_none() {
            // Only keep-alive gains from a copy of the code in the frame's handler.
            if !T::COPIES && conn.state() == State::Established {
                driver.read_alone(conn, connection, plaintext)
            } else {
                driver.read_alone_apart(&mut conn.reborrow(), connection, plaintext)
            }
        } else if driver.read_inside(conn, connection, plaintext) {
            plaintext.len()
        } else {
            driver.read(&mut conn.reborrow(), connection, plaintext)
        }
    }

    fn on_end(&mut self) {
        if matches!(self.connection.phase, Phase::Lingering { .. }) {
            // It goes on waiting for the FIN, so that TIME-WAIT is the server's.
            self.driver.io.transport.answer_close(self.conn);
        } else {
            self.driver.on_end(self.conn, self.connection);
        }
    }

    fn on_fault(&mut self) {
        self.driver.on_fault(self.conn, self.connection);
    }
}

impl<C: Codec, T: Carrier> Driver<C, T> {
    /// Returns how many of `bytes` it took.
    #[inline(always)]
    pub fn on_data(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        bytes: &[u8],
    ) -> usize {
        T::receive(&mut Reading { driver: self, conn, connection }, bytes)
    }

    /// A shortcut past [`read`](Self::read): most answers come whole, to a request that has no record.
    #[inline(always)]
    fn read_alone(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        bytes: &[u8],
    ) -> usize {
        if let Phase::Awaiting { sent, kind, due } = connection.phase
            && let has_body = self.io.codec(conn).shape(kind).inline_size > 0
            && let Some((answer, received)) = self.io.codec(conn).read_alone(kind, bytes)
        {
            let first_byte = Some(conn.now());
            let completion = Completion { status: answer.status, first_byte, received, sent: 0 };
            if rarely(has_body) {
                self.complete_with_body(
                    &conn.reborrow(),
                    Started { due, kind },
                    answer.status,
                    received,
                );
            } else {
                self.work.ledger.complete(Started { due, kind }, completion, conn);
            }
            connection.phase = Phase::Open { sent };
            if rarely(!self.pool.terms().is_plain) {
                self.advance_user(&mut conn.reborrow(), connection, answer.persists);
            } else if answer.persists {
                self.advance_at_rest(conn, connection, Prompt::Ended, true);
            } else {
                self.finish(conn, connection, Closer::Server);
                self.advance_at_rest(conn, connection, Prompt::Ended, true);
            }
            return bytes.len();
        }
        cold_path();
        self.read(&mut conn.reborrow(), connection, bytes)
    }

    #[inline(never)]
    fn read_alone_apart(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        bytes: &[u8],
    ) -> usize {
        self.read_alone(conn, connection, bytes)
    }

    /// Counts such an answer, to a request that had a body.
    #[inline(never)]
    fn complete_with_body(
        &mut self,
        conn: &Conn<'_>,
        request: Started,
        status: u16,
        received: u64,
    ) {
        let sent = if self.work.has_variables() {
            let (serial, user) = self.serial_and_user(conn);
            self.io.codec(conn).body_size(request.kind, self.work.turn(serial, user))
        } else {
            self.io.codec(conn).shape(request.kind).inline_size
        };
        let completion = Completion { status, first_byte: Some(conn.now()), received, sent };
        self.work.ledger.complete(request, completion, conn);
    }

    /// The rest of that shortcut, for a connection that has a user or a think time.
    #[inline(never)]
    fn advance_user(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        persists: bool,
    ) {
        if let Some(user) = self.work.users.owner(conn.id().slot()) {
            self.work.users.end_request(user, Some(conn.id()), conn.now());
        }
        if !persists {
            self.finish(conn, connection, Closer::Server);
        }
        self.advance_at_rest(conn, connection, Prompt::Ended, true);
    }

    /// Another shortcut: takes `bytes` if they are a full segment from the middle of a body.
    #[inline(always)]
    fn read_inside(
        &mut self,
        conn: &Conn<'_>,
        connection: &mut Connection<C::State>,
        bytes: &[u8],
    ) -> bool {
        if let Some(record) = &mut connection.record
            && bytes.len() >= SMALL_PART
            && let Some((request, first_byte)) = record.answering
            && self.io.codec(conn).read_inside(&mut record.codec, request.kind, bytes)
        {
            self.work.ledger.receive(request, bytes.len() as u64, first_byte, conn.now());
            return true;
        }
        false
    }

    /// Acts on each event in `bytes`, and returns how many it took. The next request waits until all
    /// are read, or the rest would be taken for its answer.
    #[inline(never)]
    fn read(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        bytes: &[u8],
    ) -> usize {
        let now = conn.now();
        let mut rest = bytes;
        let mut prompt = Prompt::Other;
        let mut awaits_more = true;
        self.expand(conn, connection);
        loop {
            let record = self.io.record(connection);
            let oldest = record.exchanges.oldest();
            let kept = oldest.is_some_and(|oldest| oldest.keeps_body).then_some(&mut record.body);
            let oldest = oldest.map(|oldest| view(&self.work, oldest.id, &oldest.ticket));
            match self.io.codec(conn).read(&mut record.codec, oldest, kept, &mut rest) {
                Event::Part { id, body, end } => {
                    let Some(exchange) = record.exchanges.get_mut(id) else { continue };
                    let first_byte = *exchange.first_byte.get_or_insert(now);
                    awaits_more = end.is_none();
                    let Some(answer) = end else {
                        let request = exchange.ticket.request;
                        record.answering = (!exchange.keeps_body).then_some((request, first_byte));
                        self.work.ledger.receive(request, body, first_byte, now);
                        continue;
                    };
                    let is_only = record.exchanges.len() == 1;
                    if !rest.is_empty() && is_only && self.io.codec(conn).is_surplus(rest) {
                        self.work.release_user(conn.id().slot(), false, now);
                        self.complete_rarely(conn, connection, id, answer.with_surplus(), body);
                        self.work.ledger.count_surplus(false, now);
                        self.give_up(conn, connection, Cause::Surplus);
                        return bytes.len();
                    }
                    self.complete(conn, connection, id, answer, body);
                    prompt = Prompt::Ended;
                }
                Event::Continue { id } => {
                    record.exchanges.get_mut(id).map(|own| own.first_byte.get_or_insert(now));
                    record
                        .uploads
                        .iter_mut()
                        .filter(|own| own.id == id)
                        .for_each(|own| own.release());
                }
                Event::Refused { id } => {
                    self.retry_unprocessed(conn, record, id, RetryCause::Refused)
                }
                Event::Failed { id, cause, status } => {
                    self.fail(conn, record, id, cause, status);
                    prompt = Prompt::Ended;
                }
                Event::Closing { first_unread } => {
                    record.first_unread =
                        record.first_unread.into_iter().chain([first_unread]).min();
                }
                Event::Ahead if prompt == Prompt::Ended => {
                    self.advance(conn, connection, prompt);
                    self.expand(conn, connection);
                    prompt = Prompt::Other;
                }
                Event::Ahead => return bytes.len() - rest.len(),
                Event::Exhausted => {
                    if record.first_unread.is_some() {
                        self.retry_unread(conn, record);
                    }
                    break;
                }
                Event::Broken(breach) => {
                    self.break_off(conn, connection, breach);
                    return bytes.len();
                }
            }
        }
        // A server that uses Nagle's algorithm holds the rest back until this is acknowledged.
        if awaits_more && bytes.len() < SMALL_PART {
            conn.acknowledge();
        }
        if is_overfull(conn) {
            self.io.flush(conn);
            self.give_up(conn, connection, Cause::Malformed);
        } else {
            self.advance(conn, connection, prompt);
        }
        bytes.len()
    }

    /// [`complete`](Self::complete), without another copy of its code.
    #[inline(never)]
    fn complete_rarely(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        id: u32,
        answer: Answer,
        body: u64,
    ) {
        self.complete(conn, connection, id, answer, body);
    }

    /// The peer has sent what ends the connection.
    #[cold]
    fn break_off(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Connection<C::State>,
        breach: Breach,
    ) {
        let now = conn.now();
        let has_answered = self.io.record(connection).has_answered;
        match breach {
            Breach::Unasked => self.work.ledger.count_surplus(has_answered, now),
            Breach::Farewell => {
                self.work.ledger.count_surplus(false, now);
                self.work.release_user(conn.id().slot(), true, now);
            }
            Breach::OtherProtocol => {
                self.work.ledger.count_other_protocol();
                self.pool.note_down(now);
            }
            Breach::Error(_) => {}
        }
        let cause = if let Breach::Error(cause) = breach { cause } else { Cause::Malformed };
        self.give_up(conn, connection, cause);
    }

    /// The peer has acknowledged all that was queued.
    pub fn on_delivered(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let Some(record) = &mut connection.record else { return };
        count_uploads(conn, record, &mut self.work.ledger);
        if let Some(oldest) = record.exchanges.oldest().copied()
            && record.uploads.is_empty()
            && self.io.codec(conn).shape(oldest.ticket.request.kind).ends_on_delivery
        {
            // Whatever the peer has sent is no answer.
            record.exchanges.get_mut(oldest.id).and_then(|own| own.first_byte.take());
            self.complete_rarely(conn, connection, oldest.id, Answer::PLAIN, 0);
            self.advance(conn, connection, Prompt::Ended);
        }
    }

    /// Whether the connection's request is one that has no answer.
    fn ends_on_delivery(&mut self, conn: &Conn<'_>, connection: &Connection<C::State>) -> bool {
        let oldest = connection.record.as_ref().and_then(|record| record.exchanges.oldest());
        oldest
            .is_some_and(|own| self.io.codec(conn).shape(own.ticket.request.kind).ends_on_delivery)
    }

    /// Handles the server's FIN.
    #[inline(always)]
    pub fn on_peer_closed(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let oldest = connection.record.as_ref().and_then(|record| record.exchanges.oldest());
        let in_message = oldest.is_some_and(|oldest| oldest.first_byte.is_some())
            && !self.ends_on_delivery(conn, connection);
        if !self.io.transport.ends_well(conn, in_message) {
            self.on_fault(&mut conn.reborrow(), connection);
        } else if !matches!(connection.phase, Phase::Closing { .. }) {
            self.on_end(&mut conn.reborrow(), connection);
        }
    }

    /// The server will send no more.
    #[inline(never)]
    fn on_end(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        match connection.phase {
            Phase::Closing { .. } => return,
            Phase::Lingering { .. } => {
                return self.close(conn, connection, self.pool.terms().closing);
            }
            // A sink that has nothing to say may close its direction at once.
            _ if self.ends_on_delivery(conn, connection) => return,
            _ => {}
        }
        let mut prompt = Prompt::Other;
        let record = self.expand(conn, connection);
        if let Some(oldest) = record.exchanges.oldest()
            && let oldest = view(&self.work, oldest.id, &oldest.ticket)
            && let Some(answer) = self.io.codec(conn).read_end(&mut record.codec, oldest)
        {
            self.complete_rarely(conn, connection, oldest.id, answer, 0);
            prompt = Prompt::Ended;
        }
        let needs_reset = !self.io.record(connection).uploads.is_empty()
            || matches!(connection.phase, Phase::Finishing { closer: Closer::Reset, .. });
        self.lose_all(conn, connection, Cause::Truncated, true);
        self.finish(conn, connection, if needs_reset { Closer::Reset } else { Closer::Client });
        self.advance(conn, connection, prompt);
        // The server began this close, so its end is given as long as an answer is.
        conn.set_timer_in(self.work.patience());
    }

    /// The connection's TLS has failed. It is closed and not reset, so that the peer hears why.
    #[cold]
    pub fn on_fault(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        if !self.work.ledger.has_answers() {
            self.pool.note_down(conn.now());
        }
        self.lose_all(conn, connection, Cause::Tls, false);
        self.work.release_user(conn.id().slot(), false, conn.now());
        // Nothing more can be sent, but the codec must not keep it for the next connection.
        self.io.flush(conn);
        connection.phase = connection.phase.closing();
        conn.set_timer_in(GRACE);
        conn.close();
    }
}
