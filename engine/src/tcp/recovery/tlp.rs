//! Tail loss probes (RFC 8985 §7): one more segment, to bring the ACK that shows a loss at the end
//! of a flight before the retransmission timer does.

use super::Ack;
use crate::tcp::config::LONGEST_ACK_DELAY;
use crate::tcp::rtt::GRANULARITY;
use crate::time::Micros;
use crate::wire::Seq;

/// RFC 8985 §7.2. Never less than the clock can tell from a late ACK.
#[inline]
pub(in crate::tcp) fn probe_timeout(
    srtt: Option<Micros>,
    segments: u32,
    until_rto: Micros,
) -> Micros {
    let ack_delay = if segments == 1 { LONGEST_ACK_DELAY } else { 0 };
    srtt.map_or(1_000_000, |srtt| (2 * srtt).max(2 * GRANULARITY) + ack_delay).min(until_rto)
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tlp {
    /// The probe timer has expired, and the probe is to be sent.
    pub is_due: bool,
    /// TLP.end_seq and TLP.is_retrans.
    in_flight: Option<(Seq, bool)>,
    needs_sample: bool,
}

impl Tlp {
    pub fn is_pending(&self) -> bool {
        self.is_due || self.in_flight.is_some() || self.needs_sample
    }

    /// RFC 8985 §7.1: a recovery has begun.
    pub fn reset(&mut self) {
        (self.is_due, self.in_flight) = (false, None);
    }

    /// RFC 8985 §7.3: one probe at a time, and an RTT sample between two.
    pub fn on_timer(&mut self, has_rtt: bool) {
        self.is_due = self.in_flight.is_none() && has_rtt && !self.needs_sample;
    }

    pub fn on_probe(&mut self, snd_nxt: Seq, is_retransmission: bool) {
        (self.in_flight, self.needs_sample) = (Some((snd_nxt, is_retransmission)), true);
    }

    pub fn on_rtt_sample(&mut self) {
        self.needs_sample = false;
    }

    /// RFC 8985 §7.4.2. Returns true if the probe turns out to have repaired a loss.
    pub fn on_ack(&mut self, ack: &Ack) -> bool {
        let Some((end, is_retransmission)) =
            self.in_flight.filter(|&(end, _)| !ack.number.before(end))
        else {
            return false;
        };
        let both_arrived = !is_retransmission || ack.dsack.is_some_and(|block| block.end == end);
        let has_repaired = !both_arrived && ack.number.after(end);
        if both_arrived || has_repaired || ack.is_bare_duplicate {
            self.in_flight = None;
        }
        has_repaired
    }
}
