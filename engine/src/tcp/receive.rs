//! The receiving half: segment text and FIN, the window, and when to acknowledge.

use super::flags::Notes;
use super::reassembly::Reassembly;
use super::{Env, Flags, State, Tcb};
use crate::wire::{Seq, SeqRange};
use crate::{DropReason, TcpEvent};

impl Tcb {
    /// The window while nothing is held.
    #[inline]
    pub(super) fn full_window(&self, env: &Env) -> u32 {
        if self.has(Flags::SCALING) {
            env.receive_window
        } else {
            env.receive_window.min(u16::MAX.into())
        }
    }

    /// RCV.WND.
    #[inline]
    pub(super) fn receive_window(&self, env: &Env) -> u32 {
        match &self.cold.reassembly {
            Some(held) => held.edge.past(self.rcv_nxt),
            None => self.full_window(env),
        }
    }

    /// Takes `len` in-order bytes that go straight to the application.
    #[inline(always)]
    pub(super) fn accept_in_order(&mut self, len: u32, env: &Env) {
        self.rcv_nxt += len;
        self.owe_ack(env);
    }

    /// Decides when the bytes just taken are acknowledged, if no reply does that first. Returns
    /// whether that cannot wait even for the end of the burst.
    #[inline(always)]
    pub fn owe_ack(&mut self, env: &Env) -> bool {
        let owed = self.rcv_nxt - self.rcv_acked;
        // RFC 9293 §3.8.6.3: acknowledge at least every second full-sized segment.
        if owed > self.mss() || env.config(self).delayed_ack == 0 {
            self.flags |= Flags::ACK_NOW;
        } else if !self.has(Flags::DELAYED_ACK) {
            self.start_delayed_ack(env);
        }
        owed > env.config(self).ack_slack * self.mss()
    }

    /// Sends now the ACK that was being delayed, if there is one.
    #[inline]
    pub fn hasten_ack(&mut self) {
        if self.rcv_nxt != self.rcv_acked && self.state != State::Closed {
            self.flags.raise(Flags::ACK_NOW);
        }
    }

    /// RFC 9293 §3.10.7.4, seventh and eighth steps, for an acceptable segment. Returns the bytes
    /// that the application can take straight from the frame.
    #[inline(always)]
    pub(super) fn receive_text<'a>(
        &mut self,
        parts @ (seq, text, fin): (Seq, &'a [u8], bool),
        env: &mut Env,
    ) -> Result<&'a [u8], DropReason> {
        let len = text.len() as u32;
        if seq != self.rcv_nxt
            || self.has(Flags::REASSEMBLY | Flags::PAUSED)
            || len > self.full_window(env)
        {
            return self.receive_awkward_text(parts, env);
        }
        if fin {
            // The ACK of a FIN is never delayed.
            self.rcv_nxt += len;
            self.receive_fin(env);
        } else if len > 0 {
            self.accept_in_order(len, env);
        }
        Ok(text)
    }

    /// The same for text that has to be trimmed or held, or that may join what is held.
    #[inline(never)]
    fn receive_awkward_text<'a>(
        &mut self,
        (mut seq, mut text, mut fin): (Seq, &'a [u8], bool),
        env: &mut Env,
    ) -> Result<&'a [u8], DropReason> {
        let old = self.rcv_nxt.past(seq).min(text.len() as u32);
        if old > 0 {
            self.report_duplicate(SeqRange::new(seq, seq + old), env);
            (seq, text) = (seq + old, &text[old as usize..]);
        }
        let room = (self.rcv_nxt + self.receive_window(env)).past(seq) as usize;
        if text.len() > room {
            self.flags |= Flags::ACK_NOW;
            if room == 0 {
                return Err(DropReason::OutOfWindow);
            }
            (text, fin) = (&text[..room], false);
        }

        let end = seq + text.len() as u32;
        let mut direct: &[u8] = &[];
        let holds_nothing = !self.has(Flags::PAUSED)
            && self.cold.reassembly.as_ref().is_none_or(|held| held.holds_nothing());
        if seq == self.rcv_nxt && holds_nothing {
            direct = text;
            if !text.is_empty() {
                self.accept_in_order(text.len() as u32, env);
            }
        } else if !text.is_empty() || (fin && seq != self.rcv_nxt) {
            // RFC 5681 §4.2: a segment beyond a gap, or one that fills it, is acknowledged at once.
            self.flags |= Flags::ACK_NOW;
            self.hold(seq, text, fin, env)?;
        }
        let held_fin = self.cold.reassembly.as_ref().and_then(|held| held.fin);
        if (fin && end == self.rcv_nxt) || held_fin.is_some_and(|at| !at.after(self.rcv_nxt)) {
            if let Some(held) = self.held() {
                held.drop_ahead(&mut env.pages);
            }
            self.receive_fin(env);
        }
        Ok(direct)
    }

    fn hold(&mut self, seq: Seq, text: &[u8], fin: bool, env: &mut Env) -> Result<(), DropReason> {
        let (range, rcv_nxt) = (SeqRange::new(seq, seq + text.len() as u32), self.rcv_nxt);
        let held = self.reassembly(env);
        if held.holds_nothing() {
            held.start_at(rcv_nxt);
        }
        if !held.has_room_for(range, &env.pages) {
            // An empty record must not stay, or it would hold the window's edge still.
            self.open_window(env);
            return Err(DropReason::ReassemblyFull);
        }
        if fin {
            held.fin = Some(range.end);
        }
        if seq != rcv_nxt {
            env.counters.count(TcpEvent::OutOfOrder);
        }
        if !text.is_empty() {
            self.rcv_nxt = held.store(seq, text, &mut env.pages);
            self.flags |= Flags::NOTIFY;
        }
        Ok(())
    }

    /// Keeps the end of the text just accepted, which the application did not take.
    #[cold]
    pub fn hold_unread(&mut self, text: &[u8], env: &mut Env) {
        let start = self.rcv_nxt - text.len() as u32 - u32::from(!self.state.receives_data());
        let edge = start + self.full_window(env);
        self.flags |= Flags::PAUSED;
        let held = self.reassembly(env);
        held.start_at(start);
        held.edge = edge;
        held.store(start, text, &mut env.pages);
    }

    /// Notes for the next ACK that `range` has arrived before.
    pub(super) fn report_duplicate(&mut self, range: SeqRange, env: &mut Env) {
        self.flags |= Flags::ACK_NOW;
        if self.notes.contains(Notes::SACK_AGREED) && range.len() > 0 {
            self.reassembly(env).duplicate = Some(range);
        }
    }

    fn reassembly(&mut self, env: &mut Env) -> &mut Reassembly {
        let edge = self.rcv_nxt + self.full_window(env);
        self.flags |= Flags::REASSEMBLY;
        self.cold.attach(env).reassembly.get_or_insert_with(|| {
            let mut held = env.reassemblies.take();
            held.edge = edge;
            held
        })
    }

    #[inline]
    pub(super) fn held(&mut self) -> Option<&mut Reassembly> {
        self.cold.attached()?.reassembly.as_deref_mut()
    }

    /// Whether in-order bytes are waiting for the application.
    #[inline]
    pub fn has_unread(&self) -> bool {
        self.has(Flags::REASSEMBLY)
            && self.cold.reassembly.as_ref().is_some_and(|held| held.unread() > 0)
    }

    /// Offers the waiting bytes to `read` until it leaves some. `read` gets the connection too, so
    /// the record is detached meanwhile.
    pub fn read_held(
        &mut self,
        env: &mut Env,
        mut read: impl FnMut(&mut Self, &mut Env, &[u8]) -> usize,
    ) {
        let Some(mut held) = self.cold.reassembly.take() else { return };
        while held.unread() > 0 && !self.has(Flags::PAUSED) && self.is_wanted() {
            let bytes = held.peek();
            let taken = read(self, env, bytes).min(bytes.len());
            if taken < bytes.len() {
                self.flags |= Flags::PAUSED;
            }
            held.consume(taken as u32, &mut env.pages);
        }
        self.cold.reassembly = Some(held);
        self.open_window(env);
    }

    /// Moves the right edge after the application's reading, and lets go of a record that is no
    /// longer needed.
    pub(super) fn open_window(&mut self, env: &mut Env) {
        let (full, mss) = (self.full_window(env), self.mss());
        let Some(held) = self.cold.attached().and_then(|cold| cold.reassembly.as_mut()) else {
            return;
        };
        let window = held.edge.past(self.rcv_nxt);
        let possible = full.saturating_sub(held.unread());
        // RFC 9293 §3.8.6.2.2: the edge moves only by a useful amount.
        if possible >= window + mss.min(full / 2) || held.unread() == 0 {
            held.edge = self.rcv_nxt + possible;
            // A sender that may be stalled is told; any other learns from the next ACK.
            if window <= full / 2 && possible >= 2 * window && self.state.receives_data() {
                self.flags |= Flags::ACK_NOW;
            }
        }
        if held.holds_nothing() && held.duplicate.is_none() {
            self.drop_reassembly(env);
        }
    }

    pub(super) fn drop_reassembly(&mut self, env: &mut Env) {
        self.flags -= Flags::REASSEMBLY;
        if let Some(mut held) = self.cold.attached().and_then(|cold| cold.reassembly.take()) {
            held.drop_pages(&mut env.pages);
            env.reassemblies.put(held);
            self.cold.shed(env);
        }
    }
}
