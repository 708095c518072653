//! A connection's turn: the callbacks that are due, the segments it may send, and its wheel entry.

use super::Core;
use crate::tcp::Flags;
use crate::{App, Conn, Link, State};

impl<L: Link, A: App> Core<L, A> {
    /// Serves the connection now, unless others are already waiting for the link.
    #[inline]
    pub(super) fn serve_in_turn(&mut self, index: u32) {
        if self.stack.env.backlogged && self.stack.tcbs[index as usize].may_send() {
            self.settle(index);
            self.stack.enqueue(index);
        } else {
            self.serve(index);
        }
    }

    pub(super) fn serve(&mut self, index: u32) {
        if self.stack.tcbs[index as usize].has(Flags::NOTIFY) {
            self.notify(index);
        }
        if self.transmit(index) || self.stack.tcbs[index as usize].has(Flags::NOTIFY) {
            self.stack.enqueue(index);
        }
        self.tidy(index);
    }

    /// All of a turn but the sending.
    fn settle(&mut self, index: u32) {
        if self.stack.tcbs[index as usize].has(Flags::NOTIFY) {
            self.notify(index);
        }
        self.tidy(index);
    }

    /// While the link is full, timeouts must still be armed and endings reported. This goes round
    /// the waiting connections, a few at a step, and leaves their order alone.
    #[cold]
    pub(super) fn serve_without_sending(&mut self) {
        for _ in 0..self.stack.ready.len().min(super::SERVICE_TURNS) {
            self.settle_next = (self.settle_next + 1) % self.stack.ready.len();
            self.settle(self.stack.ready[self.settle_next]);
        }
    }

    /// Frees the slot or moves its wheel entry, if either is called for.
    #[inline(always)]
    pub(super) fn tidy(&mut self, index: u32) {
        let stack = &mut self.stack;
        let tcb = &mut stack.tcbs[index as usize];
        if tcb.state == State::Closed
            && tcb.has(Flags::LIVE)
            && !tcb.has(Flags::OWNED | Flags::SEND_RST)
        {
            stack.release(index);
        } else if tcb.has(Flags::REARM | Flags::REARM_FOR_ACK)
            && let Some(deadline) = tcb.rearm()
        {
            stack.wheel.start(index, stack.env.clock.widen(deadline));
        }
    }

    #[inline(never)]
    fn notify(&mut self, index: u32) {
        let app = &mut self.app;
        let (mut conn, state) = self.stack.conn(index);
        conn.tcb.flags -= Flags::NOTIFY;
        if !conn.tcb.has(Flags::OWNED) {
            return;
        }
        if conn.tcb.has(Flags::WANTS_WRITABLE) && conn.is_writable() {
            conn.tcb.flags -= Flags::WANTS_WRITABLE;
            app.writable(&mut conn, state);
        }
        if conn.tcb.owes_delivered() {
            conn.tcb.flags -= Flags::WANTS_DELIVERED;
            app.delivered(&mut conn, state);
        }
        if conn.tcb.has_unread() {
            let paths = conn.paths;
            conn.tcb.read_held(conn.env, |tcb, env, bytes| {
                app.data(&mut Conn { index, tcb, env, paths }, state, bytes)
            });
        }
        if conn.tcb.has(Flags::EOF_PENDING) && conn.tcb.is_wanted() && !conn.tcb.has_unread() {
            conn.tcb.flags -= Flags::EOF_PENDING;
            app.peer_closed(&mut conn, state);
        }
        if let Some(reason) = conn.tcb.ending() {
            conn.tcb.disown();
            app.closed(&mut conn, std::mem::take(state), reason);
            conn.tcb.flags -= Flags::NOTIFY;
        }
    }
}
