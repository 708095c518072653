//! Requests that share a connection, and end in any order and each by itself.

use maar_engine::{Conn, State};

use super::answer::SMALL_PART;
use super::ledger::Completion;
use super::phase::{Phase, Step};
use super::requests::Ticket;
use super::session::Session;
use super::timeline::GRACE;
use super::{Carrier, Generator, Protocol};
use crate::protocol::{Event, Loss};
use crate::stats::Cause;

impl<P: Protocol, T: Carrier> Generator<P, T> {
    #[inline(never)]
    pub(super) fn read_streams(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        bytes: &[u8],
    ) {
        if matches!(session.phase(), Phase::Closing | Phase::Retired) {
            return;
        }
        let (mut rest, now, mut has_ended, mut is_amid) = (bytes, conn.now(), false, true);
        loop {
            let event = self.protocol.read(
                &mut self.transport.stream(conn),
                &mut session.protocol,
                None,
                &mut rest,
            );
            match event {
                Event::Stream { place, body, end: None } => {
                    let (ticket, first_byte) = session.hear(place, now);
                    if body > 0 {
                        self.ledger.receive(ticket, body, first_byte, now);
                    }
                    is_amid = true;
                }
                Event::Stream { place, body, end: Some(answer) } => {
                    let (ticket, first_byte) = session.remove(place);
                    let (first_byte, sent) =
                        (first_byte.unwrap_or(now), self.protocol.inline_size(ticket.pick()));
                    if let Some(code) = answer.grpc_status() {
                        self.ledger.count_grpc_status(ticket, code);
                    }
                    if let Some(cause) = answer.fault() {
                        self.ledger.receive(ticket, body, first_byte, now);
                        self.ledger.deliver(ticket, sent, now);
                        self.ledger.fail(ticket, cause, answer.status, conn);
                    } else {
                        let completion = Completion {
                            status: answer.status,
                            first_byte: Some(first_byte),
                            received: body,
                            sent,
                        };
                        self.ledger.complete(ticket, completion, conn);
                    }
                    (has_ended, is_amid) = (true, false);
                }
                Event::Lost { place, loss, status } => {
                    self.lose(conn, session.remove(place).0, loss, status);
                    has_ended = true;
                }
                Event::Skipped => break,
                _ => return self.break_off(conn, session, event),
            }
        }
        // A server that uses Nagle's algorithm holds the rest back until this is acknowledged.
        if is_amid && bytes.len() < SMALL_PART {
            conn.acknowledge();
        }
        self.go_on_with_streams(conn, session, has_ended);
    }

    #[cold]
    fn lose(&mut self, conn: &Conn<'_>, ticket: Ticket, loss: Loss, status: u16) {
        // A server that answers others is only shedding load or closing, however late the schedule is.
        let is_answering =
            self.ledger.tally.completed > 0 && conn.now() < self.ledger.progressed + self.timeout;
        match loss {
            // RFC 9113 §8.7, whatever its method.
            Loss::Refused if is_answering || conn.now() < ticket.due + self.timeout => {
                self.ledger.retry(ticket);
                self.pool.retries.push_back(ticket);
            }
            Loss::Refused | Loss::Reset => {
                self.ledger.fail(ticket, Cause::StreamReset, status, conn)
            }
            Loss::Malformed => self.ledger.fail(ticket, Cause::Malformed, status, conn),
        }
    }

    /// The connection is closed and not reset, so that the server hears why.
    #[cold]
    fn break_off(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>, event: Event) {
        if matches!(event, Event::OtherProtocol) {
            self.ledger.tally.other_protocol += 1;
            self.pool.note_down(conn.now());
        }
        self.flush(conn, session);
        self.abandon(conn, session, Cause::Malformed, false);
        session.step(Step::Close);
        conn.set_timer_in(GRACE);
        crate::protocol::Stream::close(&mut self.transport.stream(conn));
    }

    /// Cancels the requests whose time is up. The others on the connection go on.
    #[cold]
    pub(super) fn time_out_streams(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if let Some(until) = self.timeline.excuse(conn.now(), self.timeout) {
            return conn.set_timer(until);
        }
        while session.first_deadline().is_some_and(|deadline| deadline <= conn.now()) {
            let status = session.status_at(0);
            self.protocol.cancel_oldest(&mut session.protocol);
            self.ledger.fail(session.remove(0).0, Cause::Timeout, status, conn);
        }
        self.go_on_with_streams(conn, session, true);
    }

    #[inline(always)]
    fn go_on_with_streams(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session<P, T>,
        has_ended: bool,
    ) {
        let (terms, is_idle) = (&self.pool.terms, session.first().is_none());
        let is_used_up = terms.requests != 0 && session.requests >= terms.requests;
        if P::is_spent(&session.protocol) || is_used_up || conn.state() != State::Established {
            // One that was thinking keeps the time that it had.
            if has_ended || session.phase() != Phase::Thinking {
                self.leave(conn, session, true)
            } else if !self.stays(conn, session) {
                self.close(conn, session)
            }
        } else if terms.thinks && has_ended && is_idle && self.pool.retries.is_empty() {
            self.think(conn, session);
        } else if session.phase() != Phase::Thinking {
            self.fill_pipeline(conn, session);
        }
        if session.first().is_none() {
            self.put_back(session);
        }
        self.flush(conn, session);
    }

    /// Has a protocol that multiplexes send what it has written, and sets the timer for its requests.
    #[inline(always)]
    pub(super) fn flush(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if !P::MULTIPLEXES {
            return;
        }
        let (now, first, ledger) = (conn.now(), session.first(), &mut self.ledger);
        let behind = session.transfer.as_ref().map(|transfer| &transfer.behind);
        let on_upload = |place: usize, bytes| {
            let ticket =
                place.checked_sub(1).map_or(first, |place| Some(behind?.get(place)?.ticket));
            ticket.into_iter().for_each(|ticket| ledger.deliver(ticket, bytes, now));
        };
        let wake = self.protocol.flush(
            &mut self.transport.stream(conn),
            &mut session.protocol,
            now,
            on_upload,
        );
        if let Some(deadline) = session.first_deadline() {
            conn.set_timer(wake.map_or(deadline, |wake| wake.min(deadline)));
        }
    }
}
