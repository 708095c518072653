//! What the generator does at each of the engine's callbacks.

use maar_engine::{App, CloseReason, Conn, Context, Instant, State};

use super::phase::{Phase, Step};
use super::session::Session;
use super::timeline::{GRACE, Stage};
use super::{Carrier, Generator, Protocol};
use crate::protocol::{Host, Stream};
use crate::stats::Cause;

/// A connection that bytes have arrived on.
struct Reading<'a, 'c, P: Protocol, T: Carrier> {
    generator: &'a mut Generator<P, T>,
    conn: &'a mut Conn<'c>,
    session: &'a mut Session<P, T>,
}

impl<P: Protocol, T: Carrier> Host<T> for Reading<'_, '_, P, T> {
    #[inline(always)]
    fn parts(&mut self) -> (&mut T, &mut impl Stream) {
        (&mut self.generator.transport, self.conn)
    }

    #[inline(always)]
    fn on_plaintext(&mut self, text: &[u8]) -> usize {
        let Self { generator, conn, session } = self;
        if P::MULTIPLEXES {
            generator.read_streams(conn, session, text);
            text.len()
        } else if session.transfer.is_none() {
            generator.read_first(conn, session, text)
        } else if generator.read_inside(conn.now(), session, text) {
            text.len()
        } else {
            generator.read(conn, session, text)
        }
    }

    fn on_end(&mut self) {
        // One that lingers goes on waiting for the FIN, so that TIME-WAIT is the server's.
        if matches!(self.session.phase(), Phase::Lingering | Phase::Lingered) {
            self.generator.transport.answer_close(self.conn);
        } else {
            self.generator.on_end(self.conn, self.session);
        }
    }

    fn on_fault(&mut self) {
        self.generator.on_fault(self.conn, self.session);
    }
}

impl<P: Protocol, T: Carrier> App for Generator<P, T> {
    type State = Session<P, T>;

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        if matches!(self.timeline.stage, Stage::Running | Stage::Draining { .. }) {
            self.start_work(cx);
        }
        self.secure_some(cx);
        self.steer(cx);
    }

    fn next_poll(&self) -> Option<Instant> {
        if self.transport.has_handshakes() { Some(Instant::ZERO) } else { self.next_event() }
    }

    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        self.on_connected(conn, session);
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>, bytes: &[u8]) -> usize {
        T::receive(&mut Reading { generator: self, conn, session }, bytes)
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        self.advance_upload(conn, session);
        self.flush(conn, session);
    }

    fn delivered(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        self.upload_delivered(conn, session);
    }

    #[inline(always)]
    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        let in_message = !session.is_between_answers() && !self.ends_on_delivery(session);
        if self.transport.ends_well(conn, in_message) {
            self.on_end(conn, session);
        } else {
            self.on_fault(conn, session);
        }
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        let (now, phase) = (conn.now(), session.phase());
        session.step(Step::Wake);
        match phase {
            Phase::Thinking if self.pool.terms.visits => {
                self.go_on_with_visit(conn, session);
                self.flush(conn, session);
            }
            Phase::Thinking => self.rest(conn, session),
            Phase::Lingering => {
                conn.acknowledge();
                conn.set_timer_in(GRACE);
            }
            // If both ends have closed by now, our FIN has had its time.
            Phase::Lingered if conn.state() != State::LastAck => {
                self.close(conn, session);
                conn.set_timer_in(GRACE);
            }
            Phase::Open | Phase::Listed if P::MULTIPLEXES && session.first().is_some() => {
                self.time_out_streams(conn, session)
            }
            _ if session.upload().is_some_and(|upload| !upload.has_timed_out(now)) => {
                self.advance_upload(conn, session);
            }
            _ => {
                let deadline = session.first().map(|ticket| ticket.due + self.timeout);
                let is_early = |&deadline: &Instant| now < deadline && !phase.is_opening();
                if let Some(until) =
                    deadline.filter(is_early).or_else(|| self.timeline.excuse(now, self.timeout))
                {
                    return conn.set_timer(until);
                }
                if phase.is_connecting() {
                    self.ledger.fail_handshake(conn);
                }
                if phase.is_securing() {
                    self.transport.release(conn, CloseReason::TimedOut);
                }
                self.count_if_unusable(session);
                self.give_up(conn, session, Cause::Timeout);
            }
        }
    }

    #[inline(always)]
    fn closed(&mut self, conn: &mut Conn<'_>, mut session: Session<P, T>, reason: CloseReason) {
        let is_securing = session.phase().is_securing();
        self.transport.release(conn, if is_securing { reason } else { CloseReason::Aborted });
        if matches!(self.timeline.stage, Stage::Waiting | Stage::Done) {
            return;
        }
        self.end_visit(conn.now(), &session);
        if !matches!(reason, CloseReason::Finished | CloseReason::Aborted) {
            self.count_if_unusable(&session);
        }
        let thinks_until = session.thinks_until(conn.now()).filter(|_| self.timeline.is_running());
        self.pool.note_closed(session.phase(), thinks_until);
        if session.first().is_some() {
            let is_reset = reason == CloseReason::Reset;
            let cause = if is_reset && is_securing { Cause::Tls } else { reason.into() };
            self.abandon(conn, &mut session, cause, is_reset);
        }
        self.put_back(&mut session);
        let tally = &mut self.ledger.tally;
        if reason == CloseReason::Rejected
            && let Some(rejection) = conn.rejection()
        {
            tally.reject(rejection, 1);
        }
        if !session.phase().is_connecting() {
            tally.closed += 1;
            tally.broken += u64::from(reason != CloseReason::Finished);
        } else if reason != CloseReason::Aborted {
            tally.unreachable += u64::from(reason == CloseReason::Unreachable);
            if tally.open() == 0 {
                self.pool.note_down(conn.now());
            }
            self.ledger.fail_handshake(conn);
        }
    }
}
