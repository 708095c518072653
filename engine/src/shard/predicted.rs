//! One straight handler for each frame of a healthy connection's life.
//!
//! A handler does the input, the application's callbacks, the reply and the timer. It is built from
//! the general path's own rules. It first checks that the connection has had no trouble, and the
//! compiler then leaves out all that those rules say about trouble.
//!
//! Each handler takes the parts of a turn as arguments of their own. Only so does the compiler know
//! that a store to one changes no other, and it keeps the connection's fields in registers.

use super::Core;
use super::outbound::{send_predicted, send_syn};
use super::service::Turn;
use super::sort::{Kind, Sorted};
use super::stack::Stack;
use crate::cpu::{all_usually, cold_path, rarely, usually};
use crate::net::flow::Flow;
use crate::net::paths::{Path, PathId};
use crate::tcp::{Env, Flags, Origin, State, Tcb};
use crate::wire::Control;
use crate::wire::usual::UsualSyn;
use crate::{App, Link};

/// What a handler leaves to be done.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rest {
    Nothing,
    /// The frame is not the one that it expects, and it has changed nothing.
    Everything,
    /// The wheel entry has to move.
    Rearm,
    /// The application has left more to do than one segment, or the link is full.
    Turn,
    /// The application has asked for an ACK, and waits for nothing that could share it.
    Ack,
    /// It needs a turn after the burst, so that one segment can answer all that came in it.
    LaterTurn,
    /// The slot is to be freed.
    Release,
    /// The slot is to be freed, and a record of its TIME-WAIT kept.
    Retire,
}

/// Defines a function that makes a [`Turn`] of its arguments.
macro_rules! handler {
    ($(#[$attribute:meta])* fn $name:ident($turn:ident, $sorted:ident, $rest:ident) $body:block) => {
        $(#[$attribute])*
        #[allow(clippy::too_many_arguments, reason = "see the top of the file")]
        fn $name<L: Link, A: App>(
            tcb: &mut Tcb,
            env: &mut Env,
            link: &mut L,
            app: &mut A,
            state: &mut A::State,
            path: &Path,
            $sorted: &Sorted,
            $rest: &[u8],
        ) -> Rest {
            let mut $turn = Turn { index: $sorted.slot, tcb, state, env, path, app, link };
            $body
        }
    };
}

impl<L: Link, A: App> Core<L, A> {
    /// Returns whether a handler has taken the frame.
    #[inline(always)]
    pub(super) fn on_predicted(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        let kind = sorted.kind;
        if rarely(kind >= Kind::Syn) {
            return kind == Kind::Syn && self.on_syn(frame, sorted);
        }
        let Some(Turn { tcb, state, env, path, app, link, .. }) = self.try_turn(sorted.slot) else {
            return false;
        };
        // A slot that has been freed since the guess is closed, so nothing is predicted for it.
        let is_its = all_usually!(
            tcb.ends == sorted.flow.ends,
            tcb.ports == sorted.flow.ports,
            path.prefixes == sorted.flow.prefixes,
            !path.is_left_by(frame),
        );
        if !is_its {
            return false;
        }
        let bytes = sorted.rest(frame);
        macro_rules! call {
            ($handler:ident) => {
                $handler(tcb, env, link, app, state, path, sorted, bytes)
            };
        }
        #[cfg(test)]
        let shortcut = (tcb.state, kind.has_fin());
        let rest = if usually(kind == Kind::Usual && tcb.state == State::Established) {
            call!(on_data)
        } else if kind.has_fin() {
            if tcb.state == State::Established { call!(on_first_fin) } else { call!(on_second_fin) }
        } else if kind == Kind::SynAck {
            call!(on_syn_ack)
        } else if tcb.state == State::SynReceived {
            call!(on_handshake_ack)
        } else if tcb.state == State::LastAck {
            call!(on_last_ack)
        } else {
            call!(on_other_ack)
        };
        #[cfg(test)]
        self.stack.shortcuts_taken.extend((rest != Rest::Everything).then_some(shortcut));
        match rest {
            Rest::Nothing => {}
            Rest::Release => self.stack.release_sorted(sorted),
            _ => return self.finish_sorted(sorted, rest),
        }
        true
    }

    #[inline(never)]
    fn acknowledge(&mut self, index: u32) {
        let mut turn = self.turn(index);
        if usually(!turn.env.backlogged) && turn.send_predicted_ack() {
            self.tidy(index);
        } else {
            self.serve_after_all(index);
        }
    }

    /// The slot's number is read again here, so that no register is kept for it.
    #[inline(never)]
    fn finish_sorted(&mut self, sorted: &Sorted, rest: Rest) -> bool {
        match rest {
            Rest::Retire => self.stack.retire_sorted(sorted),
            Rest::Ack => self.acknowledge(sorted.slot),
            _ => return self.finish(sorted.slot, rest),
        }
        true
    }

    /// Returns whether the frame has been taken.
    #[inline(never)]
    fn finish(&mut self, index: u32, rest: Rest) -> bool {
        match rest {
            Rest::Everything => return false,
            Rest::LaterTurn => self.stack.enqueue(index),
            Rest::Rearm => self.stack.rearm(index),
            _ => self.serve_after_all(index),
        }
        true
    }

    #[inline(never)]
    fn serve_after_all(&mut self, index: u32) {
        self.serve_in_turn(index);
    }

    /// Sends the SYNs of the connections that the application has just opened, and returns how many.
    #[inline(never)]
    pub(super) fn send_syns(&mut self) -> usize {
        let mut dialled = std::mem::take(&mut self.stack.dialled);
        // They do not jump a queue for the link, and a step stays short.
        let waits = self.stack.env.backlogged || !self.stack.takes_shortcuts();
        let most = if waits { 0 } else { super::SERVICE_TURNS };
        let (now, later) = dialled.split_at(dialled.len().min(most));
        for &index in now {
            let Stack { tcbs, env, paths, .. } = &mut self.stack;
            let tcb = &mut tcbs[index as usize];
            let path = &paths[tcb.path];
            match send_first_syn(tcb, env, &mut self.link, path) {
                Rest::Nothing => {}
                Rest::Rearm => self.stack.rearm(index),
                _ => self.stack.enqueue(index),
            }
        }
        later.iter().for_each(|&index| self.stack.enqueue(index));
        let count = now.len();
        dialled.clear();
        self.stack.dialled = dialled;
        count
    }

    /// Gives a connection that has left the ready queue its turn. The link has a buffer.
    #[inline(always)]
    pub(super) fn serve_queued(&mut self, index: u32) {
        let Turn { tcb, env, link, path, .. } = self.turn(index);
        match send_queued(tcb, env, link, path) {
            Rest::Nothing => {}
            Rest::Rearm => self.stack.rearm(index),
            _ => self.serve(index),
        }
    }

    #[inline(never)]
    fn on_syn(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        let Some(syn) = UsualSyn::new(sorted.rest(frame)) else { return false };
        let Some((index, path, origin)) = self.stack.admit(frame, sorted, syn) else {
            return false;
        };
        #[cfg(test)]
        self.stack.shortcuts_taken.push((State::Closed, false));
        let Stack { tcbs, env, paths, .. } = &mut self.stack;
        let (tcb, link) = (&mut tcbs[index as usize], &mut self.link);
        let rest = accept(tcb, env, link, (path, &paths[path]), &sorted.flow, origin, syn);
        usually(rest == Rest::Nothing) || self.finish(index, rest)
    }
}

/// Opens a connection in `tcb` for `syn`, and answers it.
#[inline]
fn accept<L: Link>(
    tcb: &mut Tcb,
    env: &mut Env,
    link: &mut L,
    (id, path): (PathId, &Path),
    flow: &Flow,
    origin: Origin,
    syn: UsualSyn<'_>,
) -> Rest {
    tcb.open(id, *flow, origin);
    tcb.accept(&syn.segment(Control::SYN), env);
    let is_sent = usually(!env.backlogged) && send_syn(link, tcb, env, path);
    after_sending(tcb, is_sent)
}

/// Sends the SYN of a connection that the application has just opened.
#[inline]
fn send_first_syn(tcb: &mut Tcb, env: &mut Env, link: &mut impl Link, path: &Path) -> Rest {
    let is_sent = link.buffer().is_some() && tcb.predicts_syn() && send_syn(link, tcb, env, path);
    after_sending(tcb, is_sent)
}

/// Sends the request that the application has queued outside any callback.
#[inline]
fn send_queued(tcb: &mut Tcb, env: &mut Env, link: &mut impl Link, path: &Path) -> Rest {
    tcb.flags.lower(Flags::QUEUED);
    let is_sent = send_predicted(link, tcb, env, path);
    after_sending(tcb, is_sent)
}

#[inline(always)]
fn after_sending(tcb: &Tcb, is_sent: bool) -> Rest {
    if rarely(!is_sent) {
        Rest::Turn
    } else if rarely(tcb.has(Flags::REARM | Flags::REARM_FOR_ACK)) {
        Rest::Rearm
    } else {
        Rest::Nothing
    }
}

handler! {
    #[inline(never)]
    fn on_syn_ack(turn, _sorted, tcp) {
        let Some(syn) = UsualSyn::new(tcp) else { return Rest::Everything };
        if !turn.tcb.predict_syn_ack(&syn.segment(Control::SYN | Control::ACK), turn.env) {
            return Rest::Everything;
        }
        turn.announce();
        turn.reply()
    }
}

handler! {
    /// The ACK that ends a passive handshake, which may bring the request.
    #[inline(never)]
    fn on_handshake_ack(turn, sorted, payload) {
        if !turn.tcb.predict_opening(&sorted.plain(sorted.is_stamped(), false), turn.env) {
            return Rest::Everything;
        }
        turn.announce();
        if payload.is_empty() {
            return if turn.tcb.needs_service() { Rest::Turn } else { Rest::Nothing };
        }
        if usually(turn.tcb.is_wanted()) {
            turn.deliver(payload);
        }
        let rest = turn.reply();
        if rarely(rest == Rest::Turn) && turn.tcb.state != State::Closed {
            turn.tcb.owe_ack(turn.env);
        }
        rest
    }
}

handler! {
    /// A request, an answer or an ACK in ESTABLISHED.
    #[inline]
    fn on_data(turn, sorted, payload) {
        if payload.is_empty() && turn.tcb.predict_partial_ack(&sorted.plain(true, false), turn.env) {
            return turn.after_burst();
        }
        turn.on_data(sorted, payload, true)
    }
}

handler! {
    /// The peer closes first, perhaps with its answer. Our FIN is the reply.
    #[inline(never)]
    fn on_first_fin(turn, sorted, payload) {
        if !turn.tcb.predict_first_fin(&sorted.plain(sorted.is_stamped(), true), turn.env) {
            return Rest::Everything;
        }
        if !payload.is_empty() {
            turn.deliver(payload);
        }
        if !turn.tcb.owes_only_eof() {
            return Rest::Turn;
        }
        turn.tcb.flags -= Flags::NOTIFY;
        turn.tell_of_eof();
        turn.reply()
    }
}

handler! {
    /// The peer's FIN follows ours, and TIME-WAIT begins.
    #[inline(never)]
    fn on_second_fin(turn, sorted, payload) {
        if !turn.tcb.predict_second_fin(&sorted.plain(sorted.is_stamped(), true), turn.env) {
            return turn.on_closing(sorted, payload);
        }
        turn.tell_of_eof();
        turn.tell_of_end();
        let is_over = usually(!turn.env.backlogged) && turn.send_predicted_ack();
        if rarely(!is_over) {
            Rest::Turn
        } else if turn.tcb.skip_time_wait(turn.env) {
            Rest::Release
        } else {
            Rest::Retire
        }
    }
}

handler! {
    #[inline(never)]
    fn on_last_ack(turn, sorted, _payload) {
        if !turn.tcb.predict_last_ack(&sorted.plain(sorted.is_stamped(), false), turn.env) {
            return Rest::Everything;
        }
        turn.tell_of_end();
        if usually(turn.tcb.is_over()) { Rest::Release } else { Rest::Turn }
    }
}

handler! {
    /// A segment without timestamps in ESTABLISHED, or one that follows our FIN.
    #[inline(never)]
    fn on_other_ack(turn, sorted, payload) {
        if turn.tcb.state == State::Established {
            turn.on_data(sorted, payload, false)
        } else {
            turn.on_closing(sorted, payload)
        }
    }
}

impl<L: Link, A: App> Turn<'_, L, A> {
    #[inline(always)]
    fn on_data(&mut self, sorted: &Sorted, payload: &[u8], is_stamped: bool) -> Rest {
        if !self.tcb.predict(&sorted.plain(is_stamped, false), self.env) {
            return Rest::Everything;
        }
        if !payload.is_empty() {
            self.deliver(payload);
            match self.reply() {
                Rest::Turn => cold_path(),
                rest => return rest,
            }
            if self.tcb.flags & (Flags::ACK_NOW | Flags::QUEUED | Flags::APP_TIMER)
                == Flags::ACK_NOW
            {
                return Rest::Ack;
            }
            if self.tcb.state != State::Closed && self.tcb.owe_ack(self.env) {
                return Rest::Turn;
            }
        }
        self.after_burst()
    }

    #[inline(always)]
    fn after_burst(&self) -> Rest {
        let is_done =
            self.tcb.owes_nothing() || self.tcb.has(Flags::QUEUED) || !self.tcb.needs_service();
        if is_done { Rest::Nothing } else { Rest::LaterTurn }
    }

    #[inline(always)]
    fn on_closing(&mut self, sorted: &Sorted, payload: &[u8]) -> Rest {
        let plain = sorted.plain(sorted.is_stamped(), sorted.kind.has_fin());
        if !self.tcb.predict_closing(&plain, self.env) {
            return Rest::Everything;
        }
        if !payload.is_empty() {
            self.deliver(payload);
        }
        if self.tcb.needs_service() { Rest::Turn } else { Rest::Nothing }
    }

    /// Sends what the application has queued, if that is all that is left of the turn.
    #[inline(always)]
    fn reply(&mut self) -> Rest {
        let is_sent = usually(!self.env.backlogged) && self.send_predicted();
        after_sending(self.tcb, is_sent)
    }
}
