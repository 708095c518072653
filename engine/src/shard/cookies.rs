//! SYN cookies (RFC 4987 §3.6): past the limit on half-open connections, a SYN is answered and
//! forgotten, and the SYN-ACK's sequence number holds what the connection will need.
//!
//! Its low nine bits are the SYN's options, so none is lost with a peer that has no timestamps. The
//! other 23 are a keyed hash of those, the four-tuple, the peer's sequence number and the time.

use std::hash::{Hash, Hasher};

use super::Core;
use crate::net::flow::Flow;
use crate::net::paths::PathId;
use crate::tcp::{Origin, Tcb};
use crate::wire::build::lone_segment;
use crate::wire::envelope::Envelope;
use crate::wire::options::{Encoded, SynOptions};
use crate::wire::parse::Segment;
use crate::wire::{Control, Seq};
use crate::{App, CloseReason, DropReason, Instant, Link, TcpEvent};

/// An announced MSS is rounded down to one of these. The first stands for anything smaller than the second.
const MSS: [u16; 8] = [64, 536, 1220, 1360, 1400, 1440, 1460, 8940];
const OPTION_BITS: u32 = 0x1ff;
const NO_SHIFT: u32 = 15;
const SACK: u32 = 1 << 7;
const ECN: u32 = 1 << 8;
const ECN_SETUP: Control = Control::ECE.union(Control::CWR);

/// A cookie is good in its own period of 69 seconds, and in the next.
fn period(now: Instant) -> u64 {
    now.as_nanos() >> 36
}

fn pack(syn: &Segment<'_>) -> u32 {
    let options = syn.offer;
    let mss = MSS.iter().rposition(|&mss| mss <= options.mss.unwrap_or(MSS[1])).unwrap_or(0) as u32;
    let flag = |is_set: bool, bit: u32| if is_set { bit } else { 0 };
    mss | options.window_shift.map_or(NO_SHIFT, u32::from) << 3
        | flag(options.sack_permitted, SACK)
        | flag(syn.control.contains(ECN_SETUP), ECN)
}

/// The SYN's options and flags.
fn unpack(bits: u32) -> (SynOptions, Control) {
    let shift = Some(bits >> 3 & 0xf).filter(|&shift| shift != NO_SHIFT);
    let (mss, sack_permitted) = (Some(MSS[bits as usize & 7]), bits & SACK != 0);
    let offer = SynOptions { mss, window_shift: shift.map(|shift| shift as u8), sack_permitted };
    (offer, if bits & ECN == 0 { Control::SYN } else { Control::SYN | ECN_SETUP })
}

impl<L: Link, A: App> Core<L, A> {
    fn cookie(&self, envelope: Envelope<'_>, syn: &Segment<'_>, bits: u32, period: u64) -> Seq {
        let mut hasher = self.stack.secret;
        (envelope.address_bytes(), syn.ports.0, syn.seq.0, bits, period).hash(&mut hasher);
        Seq(hasher.finish() as u32 & !OPTION_BITS | bits)
    }

    /// Answers `syn` as a connection would, and keeps nothing.
    #[cold]
    pub(super) fn send_cookie(&mut self, envelope: Envelope<'_>, flow: Flow, syn: &Segment<'_>) {
        let (now, addresses) = (period(self.stack.env.clock.now), envelope.addresses());
        let origin =
            Origin { iss: self.cookie(envelope, syn, pack(syn), now), ..self.stack.origin(flow) };
        let (mut tcb, mut options, env) = (Tcb::default(), Encoded::new(), &mut self.stack.env);
        tcb.open(PathId::default(), flow, origin);
        tcb.accept(syn, env);
        let answer = tcb.syn(tcb.offer(env), &mut options, env);
        // Any other reason would need a record to hold it.
        tcb.finish(CloseReason::Finished, env);
        let (hop, _) = self.stack.reply_hop(envelope);
        let macs = (self.stack.interface.station, hop.mac);
        if self.send_frame(|out| Some(lone_segment(out, macs, addresses, &answer.header, &options)))
        {
            self.stack.env.counters.count(TcpEvent::CookieSent);
            self.stack.cookie_period = Some(now);
        }
    }

    /// Opens the connection whose cookie `ack` returns, as it was once its SYN-ACK had gone out.
    /// `None` if it is no such segment.
    #[cold]
    pub(super) fn redeem_cookie(
        &mut self,
        envelope: Envelope<'_>,
        flow: Flow,
        ack: &Segment<'_>,
    ) -> Option<Result<u32, DropReason>> {
        let now = period(self.stack.env.clock.now);
        // Unless cookies are about, there is nothing to guess at.
        self.stack.cookie_period.filter(|&latest| now <= latest + 1)?;
        let iss = ack.ack - 1;
        let bits = iss.0 & OPTION_BITS;
        let (offer, control) = unpack(bits);
        let syn = Segment { seq: ack.seq - 1, control, offer, payload: &[], ..*ack };
        let is_valid = (now.saturating_sub(1)..=now)
            .any(|period| self.cookie(envelope, &syn, bits, period) == iss);
        if !is_valid || ack.control & (Control::SYN | Control::RST | Control::ACK) != Control::ACK {
            return None;
        }
        if self.stack.is_full() {
            return Some(Err(DropReason::TableFull));
        }
        let (hop, awaited) = self.stack.reply_hop(envelope);
        let path = self.stack.paths.acquire(flow.prefixes, envelope.addresses(), hop);
        let origin = Origin { iss, ..self.stack.origin(flow) };
        let index = self.stack.open(path, flow, self.stack.hasher.hash(flow), origin);
        self.accept(index, &syn, awaited);
        self.stack.tcbs[index as usize].skip_syn_ack();
        self.stack.env.counters.count(TcpEvent::CookieAccepted);
        Some(Ok(index))
    }
}
