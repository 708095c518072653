//! Path MTU reduction (RFC 1191, RFC 8201): segments that were too large are sent again in smaller
//! pieces, with no congestion response.

use super::Phase;
use crate::TcpEvent;
use crate::tcp::{Env, Flags, Tcb};
use crate::wire::Seq;
use crate::wire::headers::TimestampOption;

impl Tcb {
    pub fn is_in_flight(&self, seq: Seq) -> bool {
        self.segments_in_flight() > 0 && seq - self.snd_una < self.flight_size()
    }

    /// Keeps segments, their options included, within `limit`.
    #[cold]
    pub fn lower_mss(&mut self, limit: u16, env: &mut Env) {
        let mss = limit - if self.has(Flags::TIMESTAMPS) { TimestampOption::LEN as u16 } else { 0 };
        if mss >= self.mss {
            return;
        }
        env.counters.note_mss(limit, self.is_ipv6());
        if self.flight_size() == 0 {
            self.mss = mss;
            return;
        }
        // A run's boundaries follow from the old size.
        self.sent_log(env);
        self.mss = mss;
        env.counters.count(TcpEvent::MtuReduction);
        self.watch_mtu_repair(env);
        self.with_recovery(env, |tcb, recovery, _| {
            let log = tcb.log();
            for at in 0..log.len() {
                if log.get(at).is_some_and(|segment| segment.range.len() > mss.into()) {
                    log.mark_lost(at);
                }
            }
            // This phase repairs what is marked, and lets no fast retransmit cut the window meanwhile.
            if recovery.phase == Phase::Open {
                (recovery.phase, recovery.recover) = (Phase::Timeout, Some(tcb.snd_nxt));
                recovery.repairs_mtu = true;
            }
            recovery.resend_now = true;
        });
    }
}
