//! The TCED layering (`icn=control`): TCP repairs losses, and only ICN reduces the window.
//!
//! Recovery measures itself by ssthresh, so for as long as it lasts ssthresh holds the window that
//! it began with.

use super::{Phase, Recovery};
use crate::TcpEvent;
use crate::tcp::{Env, Tcb};

impl Tcb {
    /// A recovery begins, and leaves the window as it is.
    pub(super) fn keep_window(&mut self, recovery: &mut Recovery) {
        recovery.kept_ssthresh.get_or_insert(self.cold.ssthresh);
        self.cold.ssthresh = self.cwnd.max(2 * self.mss());
    }

    /// A recovery that ICN had nothing to say about is over, so slow start may go on.
    pub(super) fn restore_ssthresh(&mut self, recovery: &mut Recovery) {
        if let Some(kept) = recovery.kept_ssthresh.take() {
            self.cold.ssthresh = self.cold.ssthresh.max(kept);
        }
    }

    /// Responds to a congestion event as to ECN-Echo (RFC 3168 §6.1.2).
    pub(in crate::tcp) fn reduce_for_icn(&mut self, is_marked: bool, env: &mut Env) {
        self.with_recovery(env, |tcb, recovery, env| {
            if is_marked {
                env.counters.count(TcpEvent::EcnReduction);
                recovery.held = tcb.cwnd <= tcb.mss();
            }
            let cwnd = tcb.cwnd;
            let window = match recovery.phase {
                Phase::Open => cwnd,
                Phase::Timeout if recovery.repairs_mtu => cwnd,
                Phase::Fast | Phase::Timeout => tcb.cold.ssthresh,
            };
            tcb.cwnd = window;
            let lowered = tcb.lower_ssthresh(window, env);
            tcb.cwnd = match recovery.phase {
                // What duplicate ACKs have added stays.
                Phase::Open | Phase::Fast => {
                    cwnd.saturating_sub(window.saturating_sub(lowered)).max(tcb.mss())
                }
                Phase::Timeout => cwnd.min(tcb.cold.ssthresh),
            };
            (recovery.kept_ssthresh, recovery.saved) = (None, None);
        });
    }
}
