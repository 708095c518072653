//! F-RTO (RFC 5682 §2.1, and §3.1 with SACK): detecting a spurious timeout without timestamps.
//!
//! After the retransmission, the sender tries new data. If the next ACK is for something that was
//! sent only before the timeout, that flight was not lost.

use super::Ack;
use crate::wire::Seq;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Frto {
    #[default]
    Off,
    /// Step 2: the segment that ends here has been sent again.
    AwaitingFirstAck { retransmitted: Seq },
    /// Step 3. Nothing more is sent again meanwhile.
    AwaitingSecondAck { recover: Seq, new_segments: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Undecided,
    /// Go on with the usual recovery, with a window of at most this many segments.
    Conventional {
        max_segments: u32,
    },
    Spurious,
}

/// The sender, after taking the ACK in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sender {
    pub snd_max: Seq,
    pub has_sack: bool,
    pub can_send_new: bool,
}

impl Frto {
    pub fn on_ack(&mut self, ack: &Ack, sender: Sender) -> Outcome {
        let (advances, is_duplicate) = (ack.acked() > 0, ack.is_duplicate || ack.is_bare_duplicate);
        let outcome = match *self {
            Self::Off => return Outcome::Undecided,
            // RFC 5682 §2.1: any other segment is ignored.
            _ if !advances && !is_duplicate => return Outcome::Undecided,
            // RFC 5682 §3.1 (2): with SACK, duplicates only fill the scoreboard.
            Self::AwaitingFirstAck { .. } if !advances && sender.has_sack => {
                return Outcome::Undecided;
            }
            // RFC 5682 §2.1 (2a), and (2b) when there is nothing new to send.
            Self::AwaitingFirstAck { retransmitted }
                if ack.number.before(retransmitted)
                    || ack.number == sender.snd_max
                    || !sender.can_send_new =>
            {
                Outcome::Conventional { max_segments: 2 }
            }
            // RFC 5682 §2.1 (2b).
            Self::AwaitingFirstAck { .. } => {
                *self = Self::AwaitingSecondAck { recover: sender.snd_max, new_segments: 2 };
                return Outcome::Undecided;
            }
            Self::AwaitingSecondAck { recover, .. } => {
                let covers_new = ack.number.after(recover)
                    || ack.newly_sacked.is_some_and(|end| end.after(recover));
                // RFC 5682 §2.1 (3b) and §3.1 (3b); otherwise (3a).
                if (advances || ack.newly_sacked.is_some()) && !(sender.has_sack && covers_new) {
                    Outcome::Spurious
                } else {
                    Outcome::Conventional { max_segments: 3 }
                }
            }
        };
        *self = Self::Off;
        outcome
    }
}
