//! Connections that arrive on the schedule. Each sends its requests, with the think time after each, and closes.

use maar_engine::{Conn, State};

use super::phase::Phase;
use super::session::Session;
use super::timeline::{GRACE, Stage};
use super::{Carrier, Generator, Protocol};

impl<P: Protocol, T: Carrier> Generator<P, T> {
    /// Sends the requests that may follow now, or closes if none is left.
    #[inline(never)]
    pub(super) fn go_on_with_visit(&mut self, conn: &mut Conn<'_>, session: &mut Session<P, T>) {
        // One that is under way at the end is finished, unless that would take think times.
        let may_go_on = match self.timeline.stage {
            Stage::Draining { .. } => !self.pool.terms.thinks,
            stage => stage == Stage::Running,
        };
        while may_go_on && self.has_room(session) {
            let ticket = self.ticket(conn.now());
            self.append(conn, session, ticket);
        }
        if session.first().is_none() {
            conn.set_timer_in(GRACE);
            self.close(conn, session);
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
