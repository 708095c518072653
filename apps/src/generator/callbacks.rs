//! What the generator does at each of the engine's callbacks.

use maar_engine::{App, CloseReason, Conn, Context, Instant, State};

use super::phase::{Phase, Step};
use super::session::Session;
use super::timeline::{GRACE, Stage};
use super::{Generator, Protocol};
use crate::protocol::proxy;
use crate::stats::Cause;

impl<P: Protocol> App for Generator<P> {
    type State = Session<P>;

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_, Session<P>>) {
        if matches!(self.timeline.stage, Stage::Running | Stage::Draining { .. }) {
            self.start_work(cx);
        }
        self.steer(cx);
    }

    fn next_poll(&self) -> Option<Instant> {
        self.next_event()
    }

    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session<P>) {
        let is_retry = session.phase() == Phase::Reconnecting;
        let (now, took) = (conn.now(), session.connected(conn.now()));
        self.ledger.connect(took, conn);
        if let Some(version) = self.pool.terms.proxy {
            conn.send(&proxy::header(version, conn.local_addr(), conn.peer_addr()));
        }
        self.protocol.open(conn, &mut session.protocol);
        if let Some(ticket) = session.first() {
            let opened = Instant::from_nanos(now.as_nanos().saturating_sub(took));
            if self.timeout != self.handshake_timeout {
                conn.set_timer(opened + self.timeout);
            }
            self.send(conn, session, ticket, opened);
        }
        // RFC 9112 §9.3.2: a request that is sent again goes alone.
        if self.pipelines(session) && !is_retry {
            self.fill_pipeline(conn, session);
        } else if session.first().is_none() {
            self.carry_on(conn, session);
        }
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session<P>, bytes: &[u8]) -> usize {
        if session.transfer.is_none() {
            self.read_first(conn, session, bytes)
        } else if self.read_inside(conn.now(), session, bytes) {
            bytes.len()
        } else {
            self.read(conn, session, bytes)
        }
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session<P>) {
        self.advance_upload(conn, session);
    }

    fn delivered(&mut self, conn: &mut Conn<'_>, session: &mut Session<P>) {
        self.upload_delivered(conn, session);
    }

    #[inline(always)]
    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session<P>) {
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

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session<P>) {
        let (now, phase) = (conn.now(), session.phase());
        session.step(Step::Wake);
        match phase {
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
            _ if session.upload().is_some_and(|upload| !upload.has_timed_out(now)) => {
                self.advance_upload(conn, session);
            }
            _ => {
                let deadline = session.first().map(|ticket| ticket.due + self.timeout);
                let is_early = |&deadline: &Instant| now < deadline && !phase.is_connecting();
                if let Some(until) =
                    deadline.filter(is_early).or_else(|| self.timeline.excuse(now, self.timeout))
                {
                    return conn.set_timer(until);
                }
                if phase.is_connecting() {
                    self.ledger.fail_handshake(conn);
                }
                self.give_up(conn, session, Cause::Timeout);
            }
        }
    }

    #[inline(always)]
    fn closed(&mut self, conn: &mut Conn<'_>, mut session: Session<P>, reason: CloseReason) {
        if matches!(self.timeline.stage, Stage::Waiting | Stage::Done) {
            return;
        }
        let thinks_until = session.thinks_until(conn.now()).filter(|_| self.timeline.is_running());
        self.pool.note_closed(session.phase(), thinks_until);
        if session.first().is_some() {
            self.abandon(conn, &mut session, reason.into(), reason == CloseReason::Reset);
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
        } else if reason != CloseReason::Aborted {
            tally.unreachable += u64::from(reason == CloseReason::Unreachable);
            if tally.open() == 0 {
                self.pool.note_down(conn.now());
            }
            self.ledger.fail_handshake(conn);
        }
    }
}
