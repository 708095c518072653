//! Loss recovery.
//!
//! Each algorithm has a file of its own, in which it knows nothing of the connection. Three files
//! join them to it: [`on_ack`], [`on_timer`] and [`transmit`].

mod dsack;
mod early_retransmit;
mod eifel_detection;
mod eifel_response;
mod episode;
mod frto;
mod newreno;
mod on_ack;
mod on_timer;
mod path_mtu;
mod prr;
mod rack;
mod sack_check;
mod scoreboard;
mod tced;
mod tlp;
mod transmit;

pub(super) use dsack::find as find_dsack;
pub(super) use rack::ReorderWindow;
pub(super) use tlp::probe_timeout;

use super::config::LossDetection;
use super::{Env, Flags, Tcb};
use crate::memory::Recycle;
use crate::time::Micros;
use crate::wire::{Seq, SeqRange};

/// RFC 5681 §3.2.
const DUP_THRESH: u32 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    /// Nothing is taken for lost.
    #[default]
    Open,
    Fast,
    Timeout,
}

/// RFC 3522's SpuriousRecovery, where it is not FALSE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Spurious {
    /// SPUR_TO.
    Timeout,
    /// RFC 4015's LATE_SPUR_TO: known only from the ACK of the retransmission.
    LateTimeout,
    /// The duplicate ACKs that were counted, plus one. This is how far the network reordered.
    FastRetransmit(u32),
}

/// What one ACK told.
#[derive(Clone, Copy, Debug)]
struct Ack {
    /// SND.UNA before it.
    previous: Seq,
    number: Seq,
    /// It is a duplicate: by RFC 6675 §2 with SACK, and by RFC 5681 §2 without.
    is_duplicate: bool,
    /// It repeats the ACK before it, and has no SACK option.
    is_bare_duplicate: bool,
    /// The highest end among the segments that it is the first to SACK.
    newly_sacked: Option<Seq>,
    dsack: Option<SeqRange>,
    echo: Option<u32>,
    rtt: Option<Micros>,
    /// RFC 6937's DeliveredData.
    delivered: u32,
    ecn_echo: bool,
}

impl Ack {
    /// RFC 4015's bytes_acked.
    fn acked(&self) -> u32 {
        self.number - self.previous
    }
}

/// Attached from the first sign of loss, reordering or congestion until nothing is left to conclude.
#[derive(Debug, Default)]
pub(super) struct Recovery {
    phase: Phase,
    dupacks: u32,
    /// With SACK: duplicate ACKs in a row that had no block of any use.
    blind_dupacks: u32,
    /// SND.NXT at the first duplicate ACK. What follows it was sent by Limited Transmit.
    first_dupack_at: Seq,
    /// SND.NXT when the recovery began, kept until an ACK passes it.
    recover: Option<Seq>,
    /// SND.NXT when the window was last reduced, kept until an ACK passes it.
    reduced_at: Option<Seq>,
    /// The first lost segment goes out whatever the congestion window says.
    resend_now: bool,
    /// RFC 3168 §6.1.2: a window of one segment was marked, so new data waits for the timer.
    held: bool,
    /// The timeout phase was begun by a smaller MTU, with no congestion response.
    repairs_mtu: bool,
    had_partial_ack: bool,
    /// What ssthresh was, while it holds a window that ICN has not reduced.
    kept_ssthresh: Option<u32>,
    scoreboard: scoreboard::Scoreboard,
    /// Set only in a fast recovery, where it decides in the congestion window's place.
    prr: Option<prr::Prr>,
    /// Without SACK: what duplicate ACKs show to have left the network, of the data outstanding.
    guessed_sacked: u32,
    rack: rack::Rack,
    tlp: tlp::Tlp,
    eifel: eifel_detection::Detection,
    frto: frto::Frto,
    dsack: dsack::Detector,
    /// The state to go back to, for as long as the recovery may turn out to be spurious.
    saved: Option<eifel_response::Saved>,
    adaptation: Option<eifel_response::Adaptation>,
}

impl Recycle for Recovery {
    fn recycle(&mut self) {
        // These two keep their vectors.
        self.scoreboard.clear();
        self.dsack.clear();
        let (scoreboard, dsack) =
            (std::mem::take(&mut self.scoreboard), std::mem::take(&mut self.dsack));
        *self = Self { scoreboard, dsack, ..Self::default() };
    }
}

impl Recovery {
    fn is_repairing(&self) -> bool {
        self.phase != Phase::Open || !self.scoreboard.is_empty()
    }

    fn is_needed(&self) -> bool {
        self.is_repairing()
            || self.dupacks > 0
            || self.blind_dupacks > 0
            || self.recover.or(self.reduced_at).is_some()
            || self.held
            || self.adaptation.is_some()
            || self.tlp.is_pending()
            || self.rack.is_pending()
            || self.dsack.is_watching()
    }
}

impl Tcb {
    /// Runs `work` with the recovery record and the sent log attached, and lets go of the record
    /// afterwards unless it is still needed.
    fn with_recovery<R>(
        &mut self,
        env: &mut Env,
        work: impl FnOnce(&mut Self, &mut Recovery, &mut Env) -> R,
    ) -> R {
        let mut recovery = self.cold.attach(env).recovery.take().unwrap_or_else(|| {
            self.sent_log(env);
            env.recoveries.take()
        });
        let result = work(self, &mut recovery, env);
        recovery.prr = recovery.prr.filter(|_| recovery.phase == Phase::Fast);
        self.flags.set(Flags::REPAIRING, recovery.is_repairing());
        let is_needed = recovery.is_needed() || !self.log().is_clean();
        self.flags.set(Flags::RECOVERY, is_needed);
        if is_needed {
            self.cold.recovery = Some(recovery);
        } else {
            env.recoveries.put(recovery);
            if self.flight_size() == 0 {
                self.clear_flight(env);
            }
        }
        result
    }

    /// Lets go of the recovery record and the ICN detector, since nothing more will be sent.
    #[inline]
    pub(super) fn drop_recovery(&mut self, env: &mut Env) {
        if self.has(Flags::RECOVERY | Flags::WATCHED) {
            if self.has(Flags::WATCHED) {
                self.stop_watching(env);
            }
            self.flags -= Flags::RECOVERY | Flags::REPAIRING;
            if let Some(recovery) = self.cold.attached().and_then(|cold| cold.recovery.take()) {
                env.recoveries.put(recovery);
            }
        }
    }

    /// RACK needs SACK (RFC 8985 §4).
    #[inline]
    pub(super) fn uses_rack(&self, env: &Env) -> bool {
        crate::cpu::rarely(env.config(self).loss == LossDetection::Rack) && self.has(Flags::SACK)
    }
}
