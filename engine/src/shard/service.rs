//! A connection's turn: the callbacks that are due, the segments it may send, and its wheel entry.

use super::Core;
use super::outbound::send_any_syn;
use super::stack::Stack;
use crate::cpu::rarely;
use crate::net::paths::Path;
use crate::tcp::{Env, Flags, Tcb};
use crate::{App, Conn, Link};

/// One connection and all that its turn needs, so that its slot is looked up once.
pub(super) struct Turn<'a, L, A: App> {
    pub index: u32,
    pub tcb: &'a mut Tcb,
    pub state: &'a mut A::State,
    pub env: &'a mut Env,
    pub path: &'a Path,
    pub app: &'a mut A,
    pub link: &'a mut L,
}

impl<L: Link, A: App> Core<L, A> {
    #[inline(always)]
    pub(super) fn turn(&mut self, index: u32) -> Turn<'_, L, A> {
        self.try_turn(index).expect("the slot exists")
    }

    #[inline(always)]
    pub(super) fn try_turn(&mut self, index: u32) -> Option<Turn<'_, L, A>> {
        let Self { link, app, stack: Stack { tcbs, states, env, paths, .. }, .. } = self;
        let (tcb, state) = (tcbs.get_mut(index as usize)?, states.get_mut(index as usize)?);
        Some(Turn { index, path: &paths[tcb.path], tcb, state, env, app, link })
    }

    /// Serves the connection now, unless others are already waiting for the link.
    #[inline(always)]
    pub(super) fn serve_in_turn(&mut self, index: u32) {
        if self.stack.env.backlogged && self.stack.tcbs[index as usize].may_send() {
            self.settle(index);
            self.stack.enqueue(index);
        } else {
            self.serve(index);
        }
    }

    #[inline(never)]
    pub(super) fn serve(&mut self, index: u32) {
        let mut turn = self.turn(index);
        turn.notify();
        let mut has_more = false;
        if turn.tcb.has(Flags::SEND_SYN) {
            if turn.link.buffer().is_some() {
                send_any_syn(turn.link, turn.tcb, turn.env, &turn.path.template);
            }
            has_more = turn.tcb.has(Flags::SEND_SYN | Flags::ACK_NOW);
        } else if turn.tcb.may_send() && !turn.send_predicted() && !turn.send_predicted_ack() {
            has_more = self.transmit(index);
            turn = self.turn(index);
            turn.tcb.note_room(turn.env);
        }
        if has_more || turn.tcb.has(Flags::NOTIFY) {
            self.stack.enqueue(index);
        }
        self.tidy(index);
    }

    /// All of a turn but the sending.
    #[inline(never)]
    fn settle(&mut self, index: u32) {
        self.turn(index).notify();
        self.tidy(index);
    }

    /// Frees the slot, or moves its wheel entry, if that is called for.
    #[inline(always)]
    pub(super) fn tidy(&mut self, index: u32) {
        let is_crowded = self.stack.is_crowded();
        let keeps_records = self.stack.takes_shortcuts();
        let tcb = &mut self.stack.tcbs[index as usize];
        if tcb.only_waits() && !keeps_records {
            tcb.skip_time_wait(&mut self.stack.env);
        }
        if tcb.is_over() || (tcb.only_waits() && keeps_records) {
            return self.stack.retire(index);
        }
        // Left to fire for nothing, the entry would bring the connection back into cache.
        if is_crowded && tcb.disarm(&self.stack.env) {
            self.stack.wheel.cancel(index);
        }
        if rarely(tcb.has(Flags::REARM | Flags::REARM_FOR_ACK)) {
            self.stack.rearm(index);
        }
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
}

impl<L: Link, A: App> Turn<'_, L, A> {
    /// What a callback takes.
    #[inline(always)]
    fn parts(&mut self) -> (&mut A, Conn<'_>, &mut A::State) {
        let conn = Conn { index: self.index, tcb: self.tcb, env: self.env, path: self.path };
        (self.app, conn, self.state)
    }

    #[inline(always)]
    pub fn announce(&mut self) {
        self.tcb.flags |= Flags::OWNED;
        let (app, mut conn, state) = self.parts();
        app.connected(&mut conn, state);
    }

    #[inline(always)]
    pub fn deliver(&mut self, text: &[u8]) {
        let (app, mut conn, state) = self.parts();
        let taken = app.data(&mut conn, state, text);
        if taken < text.len() && self.tcb.is_wanted() {
            self.tcb.hold_unread(&text[taken..], self.env);
        }
    }

    #[inline(always)]
    pub fn notify(&mut self) {
        if !self.tcb.has(Flags::NOTIFY) {
            return;
        }
        self.tcb.flags -= Flags::NOTIFY;
        if !self.tcb.has(Flags::OWNED) {
            return;
        }
        if self.tcb.has(Flags::WANTS_WRITABLE | Flags::WANTS_DELIVERED | Flags::REASSEMBLY) {
            let (app, conn, state) = self.parts();
            notify_of_stream(app, conn, state);
        }
        if self.tcb.has(Flags::EOF_PENDING) && self.tcb.is_wanted() && !self.tcb.has_unread() {
            self.tell_of_eof();
        }
        if self.tcb.ending().is_some() {
            self.tell_of_end();
        }
    }

    #[inline(always)]
    pub fn tell_of_eof(&mut self) {
        self.tcb.flags -= Flags::EOF_PENDING;
        let (app, mut conn, state) = self.parts();
        app.peer_closed(&mut conn, state);
    }

    #[inline(always)]
    pub fn tell_of_end(&mut self) {
        let reason = self.tcb.disown();
        let (app, mut conn, state) = self.parts();
        app.closed_in_place(&mut conn, state, reason);
        self.tcb.flags -= Flags::NOTIFY;
    }
}

#[inline(never)]
fn notify_of_stream<A: App>(app: &mut A, mut conn: Conn<'_>, state: &mut A::State) {
    if conn.tcb.has(Flags::WANTS_WRITABLE) && conn.is_writable() {
        conn.tcb.flags -= Flags::WANTS_WRITABLE;
        app.writable(&mut conn, state);
    }
    if conn.tcb.owes_delivered() {
        conn.tcb.flags -= Flags::WANTS_DELIVERED;
        app.delivered(&mut conn, state);
    }
    if conn.tcb.has_unread() {
        let Conn { index, path, .. } = conn;
        conn.tcb.read_held(conn.env, |tcb, env, bytes| {
            app.data(&mut Conn { index, tcb, env, path }, state, bytes)
        });
    }
}
