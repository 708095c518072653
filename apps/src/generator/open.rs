//! A connection's handshakes: TCP's, and then its transport's.

use maar_engine::{BURST, Conn, Context, Instant};

use super::phase::Step;
use super::session::{ONLY_A_RETRY, Session};
use super::timeline::GRACE;
use super::{Carrier, Generator, Protocol};
use crate::protocol::{Progress, proxy};
use crate::stats::Cause;

impl<P: Protocol, T: Carrier> Generator<P, T> {
    #[inline(always)]
    pub(super) fn on_connected(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        let (now, took) = (conn.now(), session.connected(conn.now()));
        let opened = Instant::from_nanos(now.as_nanos().saturating_sub(took));
        self.ledger.connect(took, conn);
        if let Some(version) = self.pool.terms.proxy {
            conn.send(&proxy::header(version, conn.local_addr(), conn.peer_addr()));
        }
        if self.timeout != self.handshake_timeout && session.first().is_some() {
            conn.set_timer(opened + self.timeout);
        }
        let target = conn.peer_addr();
        if self.transport.open(conn, 0, target) {
            self.begin(conn, session, opened);
        } else {
            session.step(Step::Secure);
            session.start_connecting(now);
        }
    }

    /// Puts a connection to work. Its first request's timeout runs from `opened`.
    #[inline(always)]
    fn begin(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>, opened: Instant) {
        let is_retry = session.is_opening_for_retry();
        self.note_if_only_a_retry(session);
        session.step(Step::Establish);
        self.protocol.open(&mut self.transport.stream(conn), &mut session.protocol);
        if let Some(ticket) = session.first() {
            self.send(conn, session, ticket, opened);
        }
        // RFC 9112 §9.3.2: a request that is sent again goes alone.
        if self.pipelines(session) && !is_retry {
            self.fill_pipeline(conn, session);
        } else if session.first().is_none() {
            self.carry_on(conn, session);
        }
        self.flush(conn, session);
    }

    /// The handshakes are over. A connection that was opened to retry a visit's request is no visit of its own.
    #[inline(always)]
    fn note_if_only_a_retry(&self, session: &mut Session<P, T>) {
        if session.is_opening_for_retry() && self.pool.terms.visits {
            session.requests = ONLY_A_RETRY;
        }
    }

    /// Gives one of the transport's handshakes its turn, if one is due.
    #[inline(always)]
    pub(super) fn secure_some(&mut self, cx: &mut Context<'_, Session<P, T>>) {
        if !self.transport.has_handshakes() {
            return;
        }
        let now = cx.now();
        self.ledger.time_handshake(now);
        let id = self.transport.next_handshake(now, cx.headroom() < BURST);
        let Some((mut conn, session)) =
            id.and_then(|id| cx.conn(id)).filter(|(_, session)| session.phase().is_securing())
        else {
            return;
        };
        match self.transport.advance_handshake(&mut conn) {
            Progress::Waiting => {}
            Progress::Ready { is_resumed, .. } => {
                let began =
                    Instant::from_nanos(now.as_nanos().saturating_sub(session.connected(now)));
                self.ledger.secure(began, is_resumed);
                self.begin(&mut conn, session, began);
            }
            Progress::Failed => self.on_fault(&mut conn, session),
        }
    }

    /// A connection is failing. If it is in a handshake and has no request, no failed request shows that.
    pub(super) fn count_if_unusable(&mut self, session: &Session<P, T>) {
        let is_unused = session.phase().is_opening() && session.first().is_none();
        self.ledger.tally.unusable += u64::from(is_unused);
    }

    /// The transport has failed. The connection is closed and not reset, so that the peer hears why.
    #[cold]
    pub(super) fn on_fault(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        if self.ledger.answered == Instant::ZERO && self.ledger.tally.completed == 0 {
            self.pool.note_down(conn.now());
        }
        self.count_if_unusable(session);
        if session.phase().is_opening() {
            // This ends the timing of the handshake, and leaves the count of requests at zero.
            session.connected(conn.now());
            self.note_if_only_a_retry(session);
        }
        self.abandon(conn, session, Cause::Tls, false);
        conn.set_timer_in(GRACE);
        session.step(Step::Close);
        conn.close();
    }
}
