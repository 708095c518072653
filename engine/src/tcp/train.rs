//! Sending many full segments in one go, for a device that cuts them (TSO). TCP still keeps each apart.

use super::config::Eifel;
use super::{Env, Flags, Outgoing, Tcb};
use crate::wire::Control;

/// Intel's devices cut no smaller segments.
const LEAST_MSS: u32 = 256;

impl Tcb {
    /// How many bytes may follow `first`, which has just been sent, in segments with the same header.
    /// `None` if not even one may.
    #[inline]
    pub fn room_for_train(&self, first: &Outgoing, env: &Env) -> Option<u32> {
        // A device copies the flags to every segment.
        let is_plain = first.header.control - Control::ECE == Control::ACK
            && first.header.seq + first.len == self.snd_nxt
            && first.len >= LEAST_MSS
            && !self.has(Flags::RECOVERY)
            && env.config(self).eifel != Eifel::Safe;
        let usable = (self.snd_una + self.snd_wnd.min(self.cwnd)).past(self.snd_nxt);
        // The last byte goes in a frame of its own, with PSH and any FIN.
        Some(usable.min(self.unsent().saturating_sub(1)))
            .filter(|&room| is_plain && room >= first.len)
    }

    /// Notes that `count` full segments have followed `first`.
    pub fn train_sent(&mut self, first: &Outgoing, count: u32, env: &mut Env) {
        self.record_more(count, first.len, env);
        self.flags.set(Flags::CWND_LIMITED, self.cwnd - self.flight_size() < self.mss());
        if self.has(Flags::CONGESTION) {
            self.validate_window(env);
        }
        self.time_new_data(env);
        if self.has(Flags::WATCHED) {
            let mut segment = *first;
            for _ in 0..count {
                segment.header.seq += first.len;
                self.watch_sent(&segment, env);
            }
        }
    }
}
