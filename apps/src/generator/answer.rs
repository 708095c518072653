//! How requests end: answered, failed, or sent again.

use std::time::Duration;

use maar_engine::{Conn, Instant, State};

use super::ledger::Completion;
use super::phase::{Phase, Step};
use super::session::{Flight, Session, Transfer};
use super::timeline::GRACE;
use super::{Carrier, Generator, Protocol};
use crate::plan::Closing;
use crate::protocol::{Answer, Event};
use crate::stats::Cause;
use crate::support::cold_path;

/// A FIN that comes this soon after the answer shares the answer's ACK.
const PROMPT_CLOSE: Duration = Duration::from_micros(500);

/// A part of an answer that is shorter than this was not a full segment.
pub const SMALL_PART: usize = 1000;

impl<P: Protocol, T: Carrier> Generator<P, T> {
    /// Takes `bytes` if they are a full segment from the middle of a body.
    #[inline(always)]
    pub(super) fn read_inside(
        &mut self,
        now: Instant,
        session: &mut Session<P, T>,
        bytes: &[u8],
    ) -> bool {
        if let Some(ticket) = session.first()
            && let Some(Transfer { reader, first_byte: Some(first_byte), upload: None, .. }) =
                session.transfer.as_deref_mut()
            && bytes.len() >= SMALL_PART
            && self.protocol.read_inside(ticket.kind, reader, bytes)
        {
            self.ledger.receive(ticket, bytes.len() as u64, *first_byte, now);
            return true;
        }
        false
    }

    /// Reads from the start of an answer. Most come whole and alone, and need no reader.
    #[inline(never)]
    pub(super) fn read_first(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        bytes: &[u8],
    ) -> usize {
        if let Some(ticket) = session.first()
            && let sent = self.protocol.inline_size(ticket.pick())
            && let Some((answer, received)) = self.protocol.read_whole(ticket.kind, bytes)
        {
            session.take_first();
            let (status, first_byte) = (answer.status, Some(conn.now()));
            self.ledger.complete(ticket, Completion { status, first_byte, received, sent }, conn);
            self.go_on(conn, session, answer.persists);
            return bytes.len();
        }
        cold_path();
        self.read(conn, session, bytes)
    }
    /// Reads answers that do not come whole and alone, and returns how many bytes it took.
    #[inline(never)]
    pub(super) fn read(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        bytes: &[u8],
    ) -> usize {
        // The next request waits until all is read, or these bytes would be taken for its answer.
        let (mut rest, mut has_room) = (bytes, false);
        while !rest.is_empty() {
            let ticket = session.first();
            let awaited = ticket.map(|ticket| {
                (
                    ticket.pick(),
                    &mut session.transfer.get_or_insert_with(|| self.transfers.take()).reader,
                )
            });
            let event = self.protocol.read(
                &mut self.transport.stream(conn),
                &mut session.protocol,
                awaited,
                &mut rest,
            );
            match (event, ticket.zip(session.transfer.as_deref_mut())) {
                (Event::Part { body, end }, Some((ticket, transfer))) => {
                    let first_byte = *transfer.first_byte.get_or_insert(conn.now());
                    self.ledger.receive(ticket, body, first_byte, conn.now());
                    if let Some(answer) = end {
                        if !rest.is_empty()
                            && transfer.behind.is_empty()
                            && self.protocol.is_surplus(rest)
                        {
                            self.complete(conn, session, answer.with_surplus());
                            self.ledger.tally.surplus += 1;
                            self.give_up(conn, session, Cause::Surplus);
                            return bytes.len();
                        }
                        has_room = self.complete(conn, session, answer);
                        if !has_room {
                            self.go_on(conn, session, false);
                        }
                        continue;
                    }
                    if transfer.upload.is_some() {
                        self.heed_consent(conn, session);
                    }
                    // A server that uses Nagle's algorithm holds the rest back until this is acknowledged.
                    if bytes.len() < SMALL_PART {
                        conn.acknowledge();
                    }
                }
                (Event::Skipped, _) => {}
                (Event::Ahead, _) if std::mem::take(&mut has_room) => {
                    self.go_on(conn, session, true)
                }
                (Event::Ahead, _) => return bytes.len() - rest.len(),
                _ => {
                    let follows_answer = matches!(event, Event::Unasked) && session.requests > 0;
                    let is_measured = conn.now() >= self.ledger.span.began;
                    self.ledger.tally.late_surplus += u64::from(follows_answer && is_measured);
                    self.ledger.tally.surplus += u64::from(ticket.is_none());
                    self.give_up(conn, session, Cause::Malformed);
                    return bytes.len();
                }
            }
        }
        if has_room {
            self.go_on(conn, session, true);
        }
        bytes.len()
    }

    /// The server will send no more.
    #[inline(always)]
    pub(super) fn on_end(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if session.first().is_some() {
            // A sink that has nothing to say may close its direction at once.
            if self.ends_on_delivery(session) {
                return;
            }
            self.read_end(conn, session);
        }
        if matches!(session.phase(), Phase::Open | Phase::Listed | Phase::Thinking) {
            conn.set_timer_in(self.timeout);
        }
        self.close(conn, session);
    }

    /// The same, while a request is in flight.
    #[cold]
    fn read_end(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        let awaited = session.first().zip(session.transfer.as_mut());
        let answer = awaited.and_then(|(ticket, transfer)| {
            self.protocol.read_end(ticket.pick(), &mut transfer.reader)
        });
        if let Some(answer) = answer {
            self.complete(conn, session, answer);
        } else {
            let is_uploading = session.upload().is_some();
            self.abandon(conn, session, Cause::Truncated, true);
            if is_uploading {
                conn.abort();
            }
        }
    }

    /// Releases or withholds a body that waits for the server's word.
    fn heed_consent(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        let consent = session.transfer.as_ref().and_then(|transfer| P::consent(&transfer.reader));
        match (session.upload().filter(|upload| upload.is_held()), consent) {
            (Some(upload), Some(true)) => {
                upload.release();
                self.advance_upload(conn, session);
            }
            (Some(upload), Some(false)) => upload.withhold(),
            _ => {}
        }
    }

    pub(super) fn advance_upload(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        self.count_upload(conn, session);
        let first = session.first();
        let upload = session.transfer.as_mut().and_then(|transfer| transfer.upload.as_mut());
        if let Some((ticket, upload)) = first.zip(upload) {
            upload.advance(conn, |conn, offset| {
                let stream = &mut self.transport.stream(conn);
                self.protocol.send_body(stream, &mut session.protocol, ticket.kind, offset)
            });
        }
    }

    pub(super) fn count_upload(&mut self, conn: &Conn<'_>, session: &mut Session<P, T>) {
        if let (Some(ticket), Some(upload)) = (session.first(), session.upload()) {
            let sent = upload.progress(conn);
            if sent > 0 {
                self.ledger.deliver(ticket, sent, conn.now());
            }
        }
    }

    /// Whether the session's first request is one that has no answer.
    pub(super) fn ends_on_delivery(&self, session: &Session<P, T>) -> bool {
        session.first().is_some_and(|ticket| self.protocol.shape(ticket.kind).ends_on_delivery)
    }

    pub(super) fn upload_delivered(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        self.count_upload(conn, session);
        if self.ends_on_delivery(session)
            && let Some(transfer) = &mut session.transfer
            && transfer.upload.as_ref().is_some_and(|upload| upload.is_queued())
        {
            // Whatever the peer has sent is no answer.
            transfer.first_byte = None;
            let persists = self.complete(conn, session, Answer::PLAIN);
            self.go_on(conn, session, persists);
        }
    }

    /// Ends the session's first request. Returns whether the connection can be used further.
    fn complete(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        answer: Answer,
    ) -> bool {
        self.count_upload(conn, session);
        let (Some(ticket), Some(transfer)) = (session.take_first(), &mut session.transfer) else {
            unreachable!("only a request that is being followed is answered");
        };
        let (first_byte, sent) =
            (transfer.first_byte.take(), self.protocol.inline_size(ticket.pick()));
        if let Some(cause) = answer.fault() {
            self.ledger.deliver(ticket, sent, conn.now());
            self.ledger.fail(ticket, cause, answer.status, conn);
        } else {
            let completion = Completion { status: answer.status, first_byte, received: 0, sent };
            self.ledger.complete(ticket, completion, conn);
        }
        if let Some(upload) = transfer.upload.take() {
            // RFC 9112 §9.5: the answer came early, and the rest of the body is not wanted.
            if !upload.is_queued() || (!answer.persists && conn.info().unsent > 0) {
                conn.abort();
                return false;
            }
        }
        if !answer.persists {
            // RFC 9112 §9.6: a server that closes has left these alone, whatever their method.
            for Flight { ticket, .. } in transfer.behind.drain(..) {
                self.ledger.retry(ticket);
                self.pool.retries.push_back(ticket);
            }
        }
        if let Some(Flight { ticket, deadline, .. }) = transfer.behind.pop_front() {
            session.set_first(ticket);
            conn.set_timer(deadline);
        } else {
            self.put_back(session);
        }
        answer.persists
    }

    /// Finds the connection its next work after an answer.
    #[inline(always)]
    pub(super) fn go_on(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        persists: bool,
    ) {
        let terms = &self.pool.terms;
        if !persists || conn.state() != State::Established || session.requests == terms.requests {
            self.leave(conn, session, persists);
        } else if !self.pipelines(session) && terms.is_plain {
            self.carry_on(conn, session);
        } else {
            self.go_on_otherwise(conn, session);
        }
    }

    #[inline(never)]
    fn go_on_otherwise(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if self.pipelines(session) || !self.pool.terms.thinks {
            return self.fill_pipeline(conn, session);
        }
        self.think(conn, session);
    }

    pub(super) fn think(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        session.step(Step::Think);
        session.think_until(conn.now() + self.pool.terms.think_time);
        conn.set_timer_in(self.pool.terms.think_time);
    }

    /// The connection takes no more requests.
    #[inline(never)]
    pub(super) fn leave(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        persists: bool,
    ) {
        if session.first().is_some() {
            return session.step(Step::Unlist);
        }
        if persists && self.stays(conn, session) {
            return self.think(conn, session);
        }
        session.think_until(conn.now() + self.pool.terms.think_time);
        // Whoever closes first is left with TIME-WAIT, and our ports are the scarce ones.
        if self.pool.terms.closing == Closing::Fin && !persists {
            // If the server's FIN has come with the answer, its callback is next.
            let is_open = conn.state() == State::Established;
            session.step(if is_open { Step::Linger } else { Step::Close });
            conn.set_timer_in(if is_open { PROMPT_CLOSE } else { GRACE });
        } else {
            conn.set_timer_in(GRACE);
            self.close(conn, session);
        }
    }

    /// Fails the session's requests, or if the server `has_closed` sends again those that may be.
    ///
    /// RFC 9112 §9.3.1: a server may close a connection that has served its turn while requests
    /// are on their way. Linux then sends a FIN, or a reset if they had arrived unread.
    #[cold]
    pub(super) fn abandon(
        &mut self,
        conn: &Conn<'_>,
        session: &mut Session<P, T>,
        cause: Cause,
        has_closed: bool,
    ) {
        self.count_upload(conn, session);
        let has_served = !session.phase().is_opening()
            && session.requests as usize > session.in_flight()
            && session.requests != super::session::ONLY_A_RETRY;
        let is_untouched = session.is_between_answers();
        let first = session.take_first().map(|ticket| (ticket, is_untouched));
        for (place, (ticket, is_untouched)) in first.into_iter().chain(session.behind()).enumerate()
        {
            let is_idempotent = self.protocol.shape(ticket.kind).is_idempotent;
            if has_closed && has_served && is_untouched && is_idempotent {
                self.ledger.retry(ticket);
                self.pool.retries.push_back(ticket);
            } else {
                let is_unanswered = cause == Cause::Truncated && is_untouched;
                let cause = if is_unanswered { Cause::Closed } else { cause };
                self.ledger.fail(ticket, cause, session.status_at(place), conn);
            }
        }
        self.put_back(session);
    }

    pub(super) fn give_up(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        cause: Cause,
    ) {
        self.abandon(conn, session, cause, false);
        session.step(Step::Abort);
        conn.abort();
    }

    #[inline(always)]
    pub(super) fn put_back(&mut self, session: &mut Session<P, T>) {
        if let Some(mut transfer) = session.transfer.take() {
            cold_path();
            transfer.clear();
            self.transfers.put(transfer);
        }
    }
}
