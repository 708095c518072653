//! Starting work that no packet prompts: finding or opening a connection for each request that is due.

use maar_engine::{BURST, Conn, Context, Instant};

use super::connection::{Connection, Phase};
use super::driver::Driver;
use super::io::Carrier;
use super::retry::Needs;
use super::step::Prompt;
use super::ticket::Destination;
use crate::protocol::Codec;
use crate::support::rarely;

/// The most users that one poll step moves on.
const MAX_RESUMED: usize = 4 * BURST;

type Cx<'a, C> = Context<'a, Connection<<C as Codec>::State>>;

impl<C: Codec, T: Carrier> Driver<C, T> {
    /// Nothing in the retry queue times out if the core `is_excused`.
    #[inline(always)]
    pub fn dispatch(&mut self, cx: &mut Cx<'_, C>, is_excused: impl FnOnce() -> bool) {
        let now = cx.now();
        if self.work.users.next_due().is_some_and(|due| due <= now) {
            self.resume_users(cx);
        }
        // Requests that have started come before new ones.
        let may_open = self.work.retries.is_empty() || self.dispatch_queued(cx, is_excused());
        self.dispatch_arrivals(cx, may_open);
    }

    #[inline(never)]
    fn dispatch_arrivals(&mut self, cx: &mut Cx<'_, C>, may_open: bool) {
        let now = cx.now();
        for _ in 0..cx.headroom() {
            let is_due = self.work.arrivals.is_due(now) && self.work.has_room(&self.pool);
            if self.pool.opens_next(is_due, now) && may_open && self.open_for_arrival(cx, is_due) {
                continue;
            }
            if !is_due || !self.pool.has_idle() {
                return;
            }
            let Some((mut conn, connection)) = self.take_idle(cx) else { continue };
            if connection.record.is_none() {
                self.advance_at_rest(&mut conn, connection, Prompt::Chosen, false);
            } else {
                self.advance(&mut conn, connection, Prompt::Chosen);
            }
        }
    }

    /// Opens a connection for the user that `is_due`, or else ahead of any. Returns whether it could.
    #[inline(always)]
    fn open_for_arrival(&mut self, cx: &mut Cx<'_, C>, is_due: bool) -> bool {
        let now = cx.now();
        let has_users = self.pool.terms().has_users;
        let to = if rarely(has_users) {
            self.work.users.next_destination()
        } else {
            Destination::default()
        };
        let Some((conn, connection)) = self.dial(cx, to) else { return false };
        if rarely(has_users) {
            self.open_for_user(conn, connection);
        } else if is_due {
            let fresh = self.work.start_arrival(now);
            self.open_for(conn, connection, fresh);
        }
        true
    }

    #[inline(never)]
    fn open_for_user(&mut self, conn: Conn<'_>, connection: &mut Connection<C::State>) {
        let fresh = self.work.start_user(conn.now());
        self.open_for(conn, connection, fresh);
    }

    /// Takes the connection that has been listed longest, unless it has left that phase since.
    #[inline(always)]
    fn take_idle<'a>(
        &mut self,
        cx: &'a mut Cx<'_, C>,
    ) -> Option<(Conn<'a>, &'a mut Connection<C::State>)> {
        if let Some(&id) = self.pool.idle_ahead() {
            cx.prefetch(id);
        }
        let (conn, connection) = cx.conn(self.pool.next_idle()?)?;
        let Phase::Listed { sent, since } = connection.phase else { return None };
        connection.phase = Phase::Open { sent };
        self.pool.note_wait(since, conn.now());
        Some((conn, connection))
    }

    #[inline(never)]
    fn resume_users(&mut self, cx: &mut Cx<'_, C>) {
        let now = cx.now();
        for _ in 0..MAX_RESUMED {
            let Some(user) = self.work.users.pop_due(now) else { return };
            match self.work.users.connection(user) {
                None => self.work.resume(user, &mut self.pool, now),
                Some(id) => {
                    if let Some((mut conn, connection)) = cx.conn(id) {
                        self.advance(&mut conn, connection, Prompt::Other);
                    }
                }
            }
        }
    }

    /// Finds connections for the requests in the retry queue. Returns false if some still wait for one.
    #[cold]
    #[inline(never)]
    fn dispatch_queued(&mut self, cx: &mut Cx<'_, C>, is_excused: bool) -> bool {
        self.work.retries.wake(cx.now());
        if !is_excused {
            self.work.expire_queued(cx.now());
        }
        for needs in [Needs::Own, Needs::Any] {
            for _ in 0..cx.headroom() {
                if !self.dispatch_first(cx, needs) {
                    break;
                }
            }
        }
        !self.work.retries.has_ready()
    }

    /// Returns false if there is no such request in the queue, or no connection for it.
    fn dispatch_first(&mut self, cx: &mut Cx<'_, C>, needs: Needs) -> bool {
        let now = cx.now();
        let Some(&ticket) = self.work.retries.peek(needs) else { return false };
        if needs == Needs::Any && self.pool.has_idle() {
            if let Some((mut conn, connection)) = self.take_idle(cx) {
                self.advance(&mut conn, connection, Prompt::Chosen);
            }
            return true;
        }
        let own = ticket.user.and_then(|user| self.work.users.connection(user));
        let opening = self.pool.opens_for_retry(needs == Needs::Own);
        let found = match own {
            Some(id) => cx.conn(id),
            None if opening.is_some_and(|from| from <= now) => {
                let to = ticket.user.map(|user| self.work.users.destination(user));
                self.dial(cx, to.unwrap_or_default())
            }
            None => None,
        };
        let Some((mut conn, connection)) = found else { return false };
        if let Some(user) = ticket.user {
            self.work.users.attach(user, conn.id(), conn.id().slot());
        }
        // The requests that were lost with one connection share the new one.
        let shares = needs == Needs::Own && ticket.user.is_none();
        for _ in 0..if shares { self.pool.terms().depth } else { 1 } {
            let Some(queued) = self.work.retries.pop(needs) else { break };
            self.add_waiting(&conn, connection, queued.ticket);
        }
        self.advance(&mut conn, connection, Prompt::Other);
        true
    }

    /// Closes idle connections that a stage no longer wants.
    pub fn shed(&mut self, cx: &mut Cx<'_, C>) {
        for _ in 0..cx.headroom() {
            if !self.pool.has_surplus() || !self.pool.has_idle() {
                return;
            }
            if let Some((mut conn, connection)) = self.take_idle(cx) {
                self.advance(&mut conn, connection, Prompt::Other);
            }
        }
    }

    /// Whether a user that is due would find no room.
    pub fn is_full(&self) -> bool {
        self.pool.is_exhausted() || !self.work.has_room(&self.pool)
    }

    /// When [`dispatch`](Self::dispatch) next has something to do for the users and requests that have started.
    pub fn next_resumption(&self) -> Option<Instant> {
        let retries = &self.work.retries;
        let has_connection = retries.peek(Needs::Any).is_some() && self.pool.has_idle();
        let opening = if has_connection { Some(Instant::ZERO) } else { self.opens_for_queue() };
        let placed = if retries.has_ready() { opening } else { None };
        [placed, retries.next_event(), self.work.users.next_due()].into_iter().flatten().min()
    }
}
