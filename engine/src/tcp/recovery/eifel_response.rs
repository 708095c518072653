//! The Eifel response algorithm (RFC 4015 §3.1).
//!
//! Step (9) ends with "Proceed to step (DONE)", which would leave (10) and (11) out of reach.
//! §3.5 and §3.6 show that they are meant to run, so a reversal goes on to them.

use super::Spurious;
use crate::tcp::congestion::Cubic;
use crate::tcp::rtt::GRANULARITY;
use crate::time::Micros;
use crate::wire::Seq;

/// The sender just before a loss recovery changes it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Before {
    pub flight_size: u32,
    pub ssthresh: u32,
    pub srtt: Micros,
    pub rttvar: Micros,
    pub snd_max: Seq,
    pub cubic: Cubic,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Saved {
    pipe_prev: u32,
    cubic: Cubic,
    adaptation: Adaptation,
}

/// Step (11), waiting for its sample.
#[derive(Clone, Copy, Debug)]
pub(super) struct Adaptation {
    srtt_prev: Micros,
    rttvar_prev: Micros,
    /// Data from here on was unsent when the timeout occurred.
    new_data: Seq,
}

/// The ACK that showed the recovery to be spurious, and the sender after taking it in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Now {
    pub ecn_echo: bool,
    pub bytes_acked: u32,
    pub flight_size: u32,
    pub initial_window: u32,
}

/// What the sender is to do.
#[derive(Clone, Copy, Debug)]
pub(super) struct Response {
    /// Step (8): SND.NXT ← SND.MAX.
    pub resume_with_unsent: bool,
    /// Steps (9) and (10).
    pub reversal: Option<Reversal>,
    pub adaptation: Option<Adaptation>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Reversal {
    pub cwnd: u32,
    pub ssthresh: u32,
    pub cubic: Cubic,
}

impl Saved {
    /// RFC 4015 §3.1 (0).
    pub fn new(before: Before) -> Self {
        let adaptation = Adaptation {
            srtt_prev: before.srtt + 2 * GRANULARITY,
            rttvar_prev: before.rttvar,
            new_data: before.snd_max,
        };
        Self { pipe_prev: before.flight_size.max(before.ssthresh), cubic: before.cubic, adaptation }
    }

    /// Steps (7) to (10). The RFC ignores a spurious fast retransmit; with `undo_fast`, it gets
    /// steps (8) to (10) too. The timer had no part in it, and is left alone.
    pub fn respond(self, spurious: Spurious, undo_fast: bool, now: Now) -> Option<Response> {
        // RFC 4015 §3.1 (7).
        let (resume_with_unsent, adapts) = match spurious {
            Spurious::Timeout => (true, true),
            Spurious::LateTimeout => (false, true),
            Spurious::FastRetransmit(_) if undo_fast => (true, false),
            Spurious::FastRetransmit(_) => return None,
        };
        // RFC 4015 §3.1 (9): real congestion is not undone, and the window allows no more than a
        // burst of IW.
        let reversal = (!now.ecn_echo).then(|| Reversal {
            cwnd: now.flight_size + now.bytes_acked.min(now.initial_window),
            ssthresh: self.pipe_prev,
            cubic: self.cubic,
        });
        let adaptation = (adapts && reversal.is_some()).then_some(self.adaptation);
        Some(Response { resume_with_unsent, reversal, adaptation })
    }
}

impl Adaptation {
    /// RFC 4015 §3.1 (11): SRTT and RTTVAR, if the segment at `seq` that gave `sample` is new data.
    pub fn on_sample(self, seq: Seq, sample: Micros) -> Option<(Micros, Micros)> {
        (!seq.before(self.new_data))
            .then(|| (self.srtt_prev.max(sample), self.rttvar_prev.max(sample / 2)))
    }
}
