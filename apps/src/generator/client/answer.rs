//! How requests end: answered, failed, or sent again.

use std::time::Duration;

use maar_engine::{Conn, State};

use super::{Client, GRACE};
use crate::cli::Closing;
use crate::generator::ledger::Completion;
use crate::generator::reader::Answered;
use crate::generator::session::{Phase, Session};
use crate::plan::Answer;
use crate::stats::Cause;

/// A FIN that comes this soon after the answer shares the answer's ACK.
const PROMPT_CLOSE: Duration = Duration::from_micros(500);

impl Client {
    /// Reads answers that the quick path does not, and returns how many bytes it took.
    #[inline(never)]
    pub(super) fn read(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        bytes: &[u8],
    ) -> usize {
        let (mut rest, mut has_room) = (bytes, false);
        while !rest.is_empty() {
            // RFC 9112 §9.2: line ends between answers are no part of either.
            if self.is_http && matches!(rest[0], b'\r' | b'\n') && session.is_between_answers() {
                rest = &rest[1..];
                continue;
            }
            let Some(ticket) = session.first() else {
                if self.is_download {
                    return bytes.len() - rest.len();
                }
                // Nothing was asked, so the stream is out of step.
                self.ledger.tally.surplus += 1;
                self.give_up(conn, session, Cause::Malformed);
                return bytes.len();
            };
            let request = &self.mix.form(ticket.kind).request;
            let transfer = session.transfer.get_or_insert_with(|| self.transfers.take());
            let Ok(size) = transfer.reader.feed(&mut rest, request, conn.now()) else {
                self.give_up(conn, session, Cause::Malformed);
                return bytes.len();
            };
            self.ledger.receive(
                ticket,
                size,
                transfer.reader.first_byte.unwrap_or(conn.now()),
                conn.now(),
            );
            if let Some(answered) = transfer.reader.finish(request, false) {
                has_room = self.complete(conn, session, answered);
                // A request that starts now can be answered by these bytes only in a download.
                if !has_room || self.is_download {
                    self.go_on(conn, session, std::mem::take(&mut has_room));
                }
                continue;
            }
            if let Some(upload) = transfer.upload.as_mut().filter(|upload| upload.is_held()) {
                if transfer.reader.may_continue {
                    upload.release();
                    upload.advance(conn);
                } else if transfer.reader.has_head() {
                    upload.withhold();
                }
            }
            // A server that uses Nagle's algorithm holds the rest back until this is acknowledged.
            if bytes.len() < 1000 {
                conn.acknowledge();
            }
        }
        if has_room {
            self.go_on(conn, session, true);
        }
        bytes.len()
    }

    /// The server has closed while a request is under way.
    pub(super) fn read_end(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        let answered =
            session.first().zip(session.transfer.as_mut()).and_then(|(ticket, transfer)| {
                transfer.reader.finish(&self.mix.form(ticket.kind).request, true)
            });
        if let Some(answered) = answered {
            self.complete(conn, session, answered);
        } else {
            let is_uploading = session.upload().is_some();
            self.abandon(conn, session, Cause::Truncated, true);
            if is_uploading {
                conn.abort();
            }
        }
    }

    pub(super) fn advance_upload(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.count_upload(conn, session);
        if let Some(upload) = session.upload() {
            upload.advance(conn);
        }
    }

    pub(super) fn count_upload(&mut self, conn: &Conn<'_>, session: &mut Session) {
        if let (Some(ticket), Some(upload)) = (session.first(), session.upload()) {
            let sent = upload.progress(conn);
            if sent > 0 {
                self.ledger.deliver(ticket, sent, conn.now());
            }
        }
    }

    pub(super) fn upload_delivered(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.count_upload(conn, session);
        let answer = session.first().map(|ticket| self.mix.form(ticket.kind).request.answer);
        if answer == Some(Answer::Delivery)
            && session.upload().is_some_and(|upload| upload.is_queued())
        {
            let answered = Answered { status: 0, persists: true, first_byte: None, is_right: true };
            let persists = self.complete(conn, session, answered);
            self.go_on(conn, session, persists);
        }
    }

    /// Ends the session's first request. Returns whether the connection can be used further.
    fn complete(&mut self, conn: &mut Conn<'_>, session: &mut Session, answered: Answered) -> bool {
        self.count_upload(conn, session);
        let (Some(ticket), Some(transfer)) = (session.take_first(), &mut session.transfer) else {
            unreachable!("only a request that is being followed is answered");
        };
        let (now, sent) = (conn.now(), self.mix.form(ticket.kind).inline_size);
        if answered.is_right {
            let Answered { status, first_byte, .. } = answered;
            self.ledger.complete(
                ticket,
                Completion { status, first_byte, received: 0, sent },
                conn,
            );
        } else {
            self.ledger.deliver(ticket, sent, now);
            self.ledger.fail(ticket, Cause::WrongBody, conn);
        }
        if let Some(upload) = transfer.upload.take() {
            // RFC 9112 §9.5: the answer came early, and the rest of the body is not wanted.
            if !upload.is_queued() || (!answered.persists && conn.info().unsent > 0) {
                conn.abort();
                return false;
            }
        }
        if !answered.persists {
            // RFC 9112 §9.6: a server that closes has left these alone, whatever their method.
            for (ticket, _) in transfer.behind.drain(..) {
                self.ledger.retry(ticket);
                self.retries.push_back(ticket);
            }
        }
        if let Some((next, deadline)) = transfer.behind.pop_front() {
            session.set_first(next);
            conn.set_timer(deadline);
        } else if !self.is_download {
            self.put_back(session);
        }
        answered.persists
    }

    /// Finds the connection its next work after an answer.
    #[inline(always)]
    pub(super) fn go_on(&mut self, conn: &mut Conn<'_>, session: &mut Session, persists: bool) {
        let is_reusable = persists
            && conn.state() == State::Established
            && session.requests != self.requests_per_connection;
        if !is_reusable {
            self.leave(conn, session, persists);
        } else if self.pipeline > 1 {
            self.fill_pipeline(conn, session);
        } else if self.think_time.is_zero() {
            self.carry_on(conn, session);
        } else {
            session.phase = Phase::Thinking;
            session.think_until(conn.now() + self.think_time);
            conn.set_timer(conn.now() + self.think_time);
        }
    }

    /// The connection takes no more requests.
    #[inline(always)]
    fn leave(&mut self, conn: &mut Conn<'_>, session: &mut Session, persists: bool) {
        if session.first().is_some() {
            session.phase = Phase::Open;
            return;
        }
        session.think_until(conn.now() + self.think_time);
        // Whoever closes first is left with TIME-WAIT, and our ports are the scarce ones.
        if self.is_http && self.closing == Closing::Fin && !persists {
            session.phase = Phase::Lingering;
            let is_open = conn.state() == State::Established;
            conn.set_timer(conn.now() + if is_open { PROMPT_CLOSE } else { GRACE });
        } else {
            conn.set_timer(conn.now() + GRACE);
            self.close(conn, session);
        }
    }

    /// Fails the session's requests, or if the server `has_closed` sends again those that may be.
    ///
    /// RFC 9112 §9.3.1: a server may close a connection that has served its turn while requests
    /// are on their way. Linux then sends a FIN, or a reset if they had arrived unread.
    pub(super) fn abandon(
        &mut self,
        conn: &Conn<'_>,
        session: &mut Session,
        cause: Cause,
        has_closed: bool,
    ) {
        self.count_upload(conn, session);
        let has_served =
            session.phase != Phase::Connecting && session.requests as usize > session.under_way();
        let is_untouched = session.is_between_answers();
        let first = session.take_first().map(|ticket| (ticket, is_untouched));
        let behind = session.transfer.iter().flat_map(|transfer| &transfer.behind);
        for (ticket, is_untouched) in
            first.into_iter().chain(behind.map(|&(ticket, _)| (ticket, true)))
        {
            let is_idempotent = self.mix.form(ticket.kind).request.is_idempotent;
            if has_closed && has_served && is_untouched && is_idempotent {
                self.ledger.retry(ticket);
                self.retries.push_back(ticket);
            } else {
                let is_unanswered = cause == Cause::Truncated && is_untouched;
                self.ledger.fail(ticket, if is_unanswered { Cause::Closed } else { cause }, conn);
            }
        }
        self.put_back(session);
    }

    pub(super) fn give_up(&mut self, conn: &mut Conn<'_>, session: &mut Session, cause: Cause) {
        self.abandon(conn, session, cause, false);
        if session.phase == Phase::Listed {
            session.phase = Phase::Closing;
        }
        conn.abort();
    }
}
