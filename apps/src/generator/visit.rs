//! Connections that arrive on the schedule. Each sends its requests, with the think time after each, and closes.

use maar_engine::{Conn, Instant, State};

use super::phase::Phase;
use super::session::Session;
use super::timeline::{GRACE, Stage};
use super::{Carrier, Generator, Protocol};

impl<P: Protocol, T: Carrier> Generator<P, T> {
    /// Sends the requests that may follow now, or closes if none is left.
    #[inline(never)]
    pub(super) fn go_on_with_visit(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        while self.lets_visits_go_on() && self.has_room(session) {
            let ticket = self.ticket(conn.now());
            self.append(conn, session, ticket);
        }
        if session.first().is_none() {
            conn.set_timer_in(GRACE);
            self.close(conn, session);
        }
    }

    /// Counts the requests that a visit has not sent, now that its connection ends.
    #[inline(always)]
    pub(super) fn end_visit(&mut self, now: Instant, session: &Session<P, T>) {
        if self.pool.terms.visits {
            self.count_rest_of_visit(now, session);
        }
    }

    #[inline(never)]
    fn count_rest_of_visit(&mut self, now: Instant, session: &Session<P, T>) {
        let terms = &self.pool.terms;
        // Its first request counts as started from the SYN on.
        let started = if session.phase().is_opening() { 1 } else { session.requests.max(1) };
        let rest = u64::from(terms.requests.saturating_sub(started));
        if rest == 0 || session.is_opening_for_retry() || now < self.ledger.span.began {
            return;
        }
        self.ledger.tally.cut_short += 1;
        // Without think times, the rest of a visit was due at once.
        if self.lets_visits_go_on() || !(terms.thinks || self.timeline.is_stopped) {
            self.ledger.tally.abandoned += rest;
        } else {
            self.ledger.tally.cancelled += rest;
        }
    }

    /// A visit that is in progress at the end is finished, unless that would take think times.
    fn lets_visits_go_on(&self) -> bool {
        match self.timeline.stage {
            Stage::Draining { .. } => !self.pool.terms.thinks,
            stage => stage == Stage::Running,
        }
    }

    /// Whether a connection that has had its last answer stays open for another think time.
    #[inline(always)]
    pub(super) fn stays(&self, conn: &Conn<'_>, session: &Session<P, T>) -> bool {
        let terms = &self.pool.terms;
        terms.visits
            && terms.thinks
            && conn.state() == State::Established
            && !P::is_spent(&session.protocol)
            && matches!(session.phase(), Phase::Open | Phase::Thinking)
    }
}
