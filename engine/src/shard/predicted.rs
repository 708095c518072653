//! One straight handler for each frame of a healthy connection's life.
//!
//! A handler does the input, the application's callbacks, the reply and the timer. It is built from
//! the general path's own rules. It returns false, having changed nothing, if the frame is not the
//! one that it expects. If the application leaves more to do than one segment, the connection gets a
//! whole turn after all.

use super::Core;
use super::service::Turn;
use super::sort::{Kind, Sorted};
use crate::cpu::{all_usually, rarely, usually};
use crate::tcp::{Flags, State};
use crate::wire::Control;
use crate::wire::usual::syn;
use crate::{App, Link};

impl<L: Link, A: App> Core<L, A> {
    /// Returns whether a handler has taken the frame.
    #[inline(always)]
    pub(super) fn on_predicted(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        if usually(sorted.kind == Kind::Usual) {
            let Some(turn) = self.turn_for(frame, sorted) else { return false };
            if usually(turn.tcb.state == State::Established) {
                return self.on_data(frame, sorted, true);
            }
            return self.on_ack_at_edge(frame, sorted);
        }
        match sorted.kind {
            Kind::Syn => self.on_syn(frame, sorted),
            Kind::Fin | Kind::UnstampedFin => self.on_fin(frame, sorted),
            Kind::SynAck => self.on_syn_ack(frame, sorted),
            Kind::Unstamped => self.on_unstamped(frame, sorted),
            _ => false,
        }
    }

    /// The turn of the slot that was guessed, if that has the frame's connection. A slot that has
    /// been freed since the guess is closed, so nothing is predicted for it.
    #[inline(always)]
    fn turn_for(&mut self, frame: &[u8], sorted: &Sorted) -> Option<Turn<'_, L, A>> {
        let (flow, turn) = (&sorted.flow, self.try_turn(sorted.slot)?);
        let is_its = all_usually!(
            turn.tcb.ends == flow.ends,
            turn.tcb.ports == flow.ports,
            turn.path.prefixes == flow.prefixes,
            !turn.path.is_left_by(frame),
        );
        is_its.then_some(turn)
    }

    #[inline(never)]
    fn on_unstamped(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        match self.turn_for(frame, sorted).map(|turn| turn.tcb.state) {
            Some(State::Established) => self.on_data(frame, sorted, false),
            Some(_) => self.on_ack_at_edge(frame, sorted),
            None => false,
        }
    }

    /// A request, an answer or an ACK in ESTABLISHED.
    #[inline(always)]
    fn on_data(&mut self, frame: &[u8], sorted: &Sorted, is_stamped: bool) -> bool {
        let (mut turn, plain) = (self.turn(sorted.slot), sorted.plain(is_stamped, false));
        if !turn.tcb.predict(&plain, turn.env) {
            return false;
        }
        if plain.len > 0 {
            turn.deliver(sorted.rest(frame));
            if turn.reply() {
                return true;
            }
            if turn.tcb.state != State::Closed && turn.tcb.owe_ack(turn.env) {
                self.serve_in_turn(sorted.slot);
                return true;
            }
        }
        turn.wait_for_end_of_burst();
        true
    }

    /// A plain segment without FIN, at either end of a connection's life.
    #[inline(never)]
    fn on_ack_at_edge(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        match self.turn(sorted.slot).tcb.state {
            State::SynReceived => self.on_handshake_ack(frame, sorted),
            State::LastAck => self.on_last_ack(sorted),
            _ => self.on_closing(frame, sorted, false),
        }
    }

    #[inline(never)]
    fn on_syn(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        let Some(syn) = syn(sorted.rest(frame), Control::SYN) else { return false };
        let Some(index) = self.stack.admit(frame, sorted, &syn) else { return false };
        let mut turn = self.turn(index);
        turn.tcb.accept(&syn, turn.env);
        if usually(!turn.env.backlogged && turn.send_syn()) {
            turn.rearm();
        } else {
            self.serve_after_all(index);
        }
        true
    }

    #[inline(never)]
    fn on_syn_ack(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        let has_narrows = !self.stack.narrows.is_empty();
        let Some(mut turn) = self.turn_for(frame, sorted) else { return false };
        let Some(syn) = syn(sorted.rest(frame), Control::SYN | Control::ACK) else { return false };
        if !turn.tcb.predict_syn_ack(&syn, turn.env) {
            return false;
        }
        if rarely(has_narrows) {
            self.on_accepted_after_all(sorted.slot, true, &[]);
            return true;
        }
        turn.announce();
        if !turn.reply() {
            self.serve_after_all(sorted.slot);
        }
        true
    }

    /// The ACK that ends a passive handshake, which may bring the request.
    #[inline(always)]
    fn on_handshake_ack(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        let has_narrows = !self.stack.narrows.is_empty();
        let (mut turn, plain) = (self.turn(sorted.slot), sorted.plain(sorted.is_stamped(), false));
        if !turn.tcb.predict_opening(&plain, turn.env) {
            return false;
        }
        if rarely(has_narrows) {
            self.on_accepted_after_all(sorted.slot, true, sorted.rest(frame));
            return true;
        }
        turn.announce();
        if plain.len > 0 && turn.tcb.is_wanted() {
            turn.deliver(sorted.rest(frame));
        }
        if !turn.reply() && turn.tcb.needs_service() {
            self.serve_after_all(sorted.slot);
        }
        true
    }

    #[inline(never)]
    fn on_fin(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        match self.turn_for(frame, sorted).map(|turn| turn.tcb.state) {
            Some(State::Established) => self.on_first_fin(frame, sorted),
            Some(State::FinWait1 | State::FinWait2) => self.on_second_fin(frame, sorted),
            _ => false,
        }
    }

    /// The peer closes first, perhaps with its answer. Our FIN is the reply.
    #[inline(always)]
    fn on_first_fin(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        let (mut turn, plain) = (self.turn(sorted.slot), sorted.plain(sorted.is_stamped(), true));
        if !turn.tcb.predict_first_fin(&plain, turn.env) {
            return false;
        }
        if plain.len > 0 {
            turn.deliver(sorted.rest(frame));
        }
        if turn.is_held_up() {
            self.serve_after_all(sorted.slot);
            return true;
        }
        turn.notify();
        if !turn.reply() {
            self.serve_after_all(sorted.slot);
        }
        true
    }

    /// The peer's FIN follows ours, and TIME-WAIT begins.
    #[inline(always)]
    fn on_second_fin(&mut self, frame: &[u8], sorted: &Sorted) -> bool {
        let (mut turn, plain) = (self.turn(sorted.slot), sorted.plain(sorted.is_stamped(), true));
        if plain.len > 0 || !turn.tcb.predict_second_fin(&plain, turn.env) {
            return self.on_closing(frame, sorted, true);
        }
        turn.notify();
        if usually(!turn.env.backlogged && turn.send_predicted_ack() && turn.tcb.only_waits()) {
            self.stack.retire_known(sorted.slot, sorted.flow, sorted.hash);
        } else {
            self.serve_after_all(sorted.slot);
        }
        true
    }

    #[inline(always)]
    fn on_last_ack(&mut self, sorted: &Sorted) -> bool {
        let (mut turn, plain) = (self.turn(sorted.slot), sorted.plain(sorted.is_stamped(), false));
        if !turn.tcb.predict_last_ack(&plain, turn.env) {
            return false;
        }
        turn.notify();
        if usually(turn.tcb.is_over()) {
            self.stack.retire_known(sorted.slot, sorted.flow, sorted.hash);
        } else {
            self.serve_after_all(sorted.slot);
        }
        true
    }

    /// Any other plain segment after our FIN.
    #[inline(never)]
    fn on_closing(&mut self, frame: &[u8], sorted: &Sorted, has_fin: bool) -> bool {
        let (turn, plain) = (self.turn(sorted.slot), sorted.plain(sorted.is_stamped(), has_fin));
        if !turn.tcb.predict_closing(&plain, turn.env) {
            return false;
        }
        self.on_accepted_after_all(sorted.slot, false, sorted.rest(frame));
        true
    }

    #[inline(never)]
    fn on_accepted_after_all(&mut self, index: u32, connected: bool, payload: &[u8]) {
        self.on_accepted(index, connected, payload);
    }

    #[cold]
    #[inline(never)]
    fn serve_after_all(&mut self, index: u32) {
        self.serve_in_turn(index);
    }
}

impl<L: Link, A: App> Turn<'_, L, A> {
    /// Sends what the application has queued, if that is all that is left of the turn. Returns whether it was.
    #[inline(always)]
    fn reply(&mut self) -> bool {
        let is_sent = usually(!self.env.backlogged) && self.send_predicted();
        if is_sent {
            self.rearm();
        }
        is_sent
    }

    #[inline(always)]
    fn is_held_up(&self) -> bool {
        rarely(self.tcb.has(Flags::WANTS_WRITABLE | Flags::WANTS_DELIVERED | Flags::REASSEMBLY))
    }
}
