//! Explicit Congestion Notification (RFC 3168 §6.1): agreeing on it, echoing marks, and marking our
//! own segments. The sender's reaction to an echo is part of [recovery](super::recovery).

use super::config::Ecn;
use super::flags::Notes;
use super::{Env, Flags, State, Tcb};
use crate::TcpEvent;
use crate::wire::Control;
use crate::wire::build::Header;
use crate::wire::parse::Segment;

const SETUP: Control = Control::ECE.union(Control::CWR);

impl Tcb {
    /// RFC 3168 §6.1.1.1: a SYN that has timed out goes without, in case a middlebox drops it.
    fn offers_ecn(&self, env: &Env) -> bool {
        env.config(self).ecn == Ecn::On && self.backoff == 0
    }

    /// RFC 3168 §6.1.1: the bits of our SYN or SYN-ACK.
    pub(super) fn ecn_setup(&self, env: &Env) -> Control {
        match self.state {
            State::SynSent if self.offers_ecn(env) => SETUP,
            State::SynReceived if self.has(Flags::ECN) => Control::ECE,
            _ => Control::empty(),
        }
    }

    /// RFC 3168 §6.1.1: reads the peer's SYN or SYN-ACK.
    #[inline(always)]
    pub(super) fn negotiate_ecn(&mut self, syn: &Segment<'_>, env: &Env) {
        let agreed = if syn.has(Control::ACK) {
            // The peer may never have seen our plain SYN, and then expects its marks to be echoed.
            self.notes.set(Notes::ONLY_ECHOES_ECN, !self.offers_ecn(env));
            env.config(self).ecn == Ecn::On && syn.control & SETUP == Control::ECE
        } else {
            env.config(self).ecn != Ecn::Off && syn.control.contains(SETUP)
        };
        self.flags.set(Flags::ECN, agreed);
    }

    /// RFC 3168 §6.1.3: a mark is echoed on every ACK until the sender says that it has reacted.
    pub(super) fn note_congestion_mark(&mut self, segment: &Segment<'_>, env: &mut Env) {
        if segment.has(Control::CWR) {
            self.flags -= Flags::ECHO_CE;
        }
        if segment.congested && self.has(Flags::ECN) && !segment.payload.is_empty() {
            env.counters.count(TcpEvent::CongestionMark);
            self.flags |= Flags::ECHO_CE | Flags::ACK_NOW;
        }
    }

    /// Sets the ECN bits of a segment on a connection that has agreed on them.
    pub(super) fn mark_outgoing(&mut self, header: &mut Header, is_new_data: bool) {
        header.control.set(Control::ECE, self.has(Flags::ECHO_CE));
        // RFC 3168 §6.1.4 to §6.1.6: not on ACKs, retransmissions or window probes.
        // §6.1.1: nor after a plain SYN.
        if is_new_data && !self.notes.contains(Notes::ONLY_ECHOES_ECN) {
            header.ecn_capable = true;
            // RFC 3168 §6.1.2.
            header.control.set(Control::CWR, self.notes.contains(Notes::SEND_CWR));
            self.notes -= Notes::SEND_CWR;
        }
    }
}
