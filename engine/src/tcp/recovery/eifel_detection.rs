//! The Eifel detection algorithm (RFC 3522 §3.2, and the safe variant of §3.4).
//!
//! The timestamp that the first acceptable ACK echoes tells whether it answers the original or the
//! retransmission.

use super::Spurious;
use crate::wire::ts_before;

/// How the loss recovery began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trigger {
    Timeout,
    FastRetransmit { dupacks: u32 },
}

/// The timestamp that the echo is compared with.
#[derive(Clone, Copy, Debug)]
pub(super) enum RetransmitTs {
    /// Step (2): that of the retransmission.
    OfRetransmit(u32),
    /// Step (2'): that of the original, which a receiver knows only if it got it.
    OfOriginal(u32),
}

/// The first acceptable ACK after the retransmission.
#[derive(Clone, Copy, Debug)]
pub(super) struct AcceptableAck {
    pub echo: u32,
    pub carries_dsack: bool,
    /// An earlier ACK on this connection carried a DSACK.
    pub peer_sends_dsack: bool,
    pub acknowledges_all: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Detection(Option<(Trigger, RetransmitTs)>);

impl Detection {
    /// Steps (1) and (2). Only the start of a loss recovery may call this, never a later
    /// retransmission within it.
    pub fn start(trigger: Trigger, retransmit_ts: RetransmitTs) -> Self {
        Self(Some((trigger, retransmit_ts)))
    }

    /// Step (3): the wait is over.
    pub fn on_acceptable_ack(&mut self, ack: AcceptableAck) -> Option<Spurious> {
        let (trigger, retransmit_ts) = self.0.take()?;
        let answers_original = match retransmit_ts {
            // RFC 3522 §3.2 (4).
            RetransmitTs::OfRetransmit(value) => ts_before(ack.echo, value),
            // RFC 3522 §3.4 (4').
            RetransmitTs::OfOriginal(value) => ack.echo == value,
        };
        if !answers_original {
            return None;
        }
        // RFC 3522 §3.2 (5): if all ACKs were lost, the retransmission could not have been avoided.
        // A DSACK shows that case; from a peer not known to send them, an ACK of everything may.
        if ack.carries_dsack || (!ack.peer_sends_dsack && ack.acknowledges_all) {
            return None;
        }
        // RFC 3522 §3.2 (6).
        Some(match trigger {
            Trigger::Timeout => Spurious::Timeout,
            Trigger::FastRetransmit { dupacks } => Spurious::FastRetransmit(dupacks + 1),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spurious_fast_retransmit_reports_its_duplicate_acks_plus_one() {
        let mut detection =
            Detection::start(Trigger::FastRetransmit { dupacks: 3 }, RetransmitTs::OfRetransmit(0));
        let ack = AcceptableAck {
            echo: u32::MAX,
            carries_dsack: false,
            peer_sends_dsack: false,
            acknowledges_all: false,
        };
        assert_eq!(detection.on_acceptable_ack(ack), Some(Spurious::FastRetransmit(4)));
    }
}
