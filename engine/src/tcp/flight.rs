//! The boundaries and send times of the outstanding segments.
//!
//! A request or a small response fits in the connection itself. Anything longer, and anything in
//! loss recovery, moves to a pooled [`SentLog`].

use super::sent_log::{Sent, SentLog};
use super::{Env, Tcb};
use crate::time::Stamp;
use crate::wire::{Seq, SeqRange};

const FEW: usize = 3;

#[derive(Debug)]
pub(super) enum Flight {
    /// Oldest first. The last segment ends at SND.NXT.
    Few {
        len: u8,
        ends: [Seq; FEW - 1],
        sent: [Stamp; FEW],
    },
    Many(Box<SentLog>),
}

impl Default for Flight {
    fn default() -> Self {
        Self::Few { len: 0, ends: Default::default(), sent: Default::default() }
    }
}

impl Flight {
    pub fn one(sent: Stamp) -> Self {
        Self::Few { len: 1, ends: Default::default(), sent: [sent; FEW] }
    }

    /// How many segments are outstanding.
    #[inline]
    pub fn segments(&self) -> u32 {
        match self {
            Self::Few { len, .. } => (*len).into(),
            Self::Many(log) => log.len() as u32,
        }
    }

    /// When the earliest outstanding segment was last sent.
    #[inline]
    pub fn first_sent(&self) -> Option<Stamp> {
        match self {
            Self::Few { len, sent, .. } => (*len > 0).then_some(sent[0]),
            Self::Many(log) => log.first().map(|segment| segment.last_sent),
        }
    }
}

impl Tcb {
    /// Notes the first sending of the sequence numbers from SND.NXT to `end`, and moves SND.NXT.
    #[inline(always)]
    pub(super) fn record_sent(&mut self, end: Seq, env: &mut Env) {
        let (start, now) = (self.snd_nxt, env.clock.stamp());
        match &mut self.flight {
            Flight::Few { len, ends, sent } if usize::from(*len) < FEW => {
                let at = usize::from(*len);
                if at > 0 {
                    ends[at - 1] = start;
                }
                sent[at] = now;
                *len += 1;
            }
            _ => {
                let timestamp = self.timestamp(env);
                self.sent_log(env).push(Sent::new(SeqRange::new(start, end), now, timestamp));
            }
        }
        self.snd_nxt = end;
    }

    /// Forgets the segments that `ack` covers, none of which was sent twice. If it covers a whole
    /// one, returns when the oldest was sent and how many were outstanding.
    #[inline(always)]
    pub(super) fn take_acknowledged(&mut self, ack: Seq, env: &mut Env) -> Option<(Stamp, u32)> {
        match &mut self.flight {
            Flight::Few { len, sent, .. } if ack == self.snd_nxt => {
                *len = 0;
                Some((sent[0], 1))
            }
            Flight::Few { len, ends, sent } => {
                let mut oldest = None;
                while *len > 1 && !ends[0].after(ack) {
                    oldest = oldest.or(Some((sent[0], 1)));
                    (ends[0], sent[0], sent[1]) = (ends[1], sent[1], sent[2]);
                    *len -= 1;
                }
                oldest
            }
            Flight::Many(log) => {
                let (outstanding, mut oldest) = (log.len() as u32, None);
                log.acknowledge(ack, |segment| {
                    oldest = oldest.or(Some((segment.last_sent, outstanding)))
                });
                if ack == self.snd_nxt {
                    self.clear_flight(env);
                }
                oldest
            }
        }
    }

    /// The full log, which is attached if need be.
    #[inline]
    pub(super) fn sent_log(&mut self, env: &mut Env) -> &mut SentLog {
        if let Flight::Few { len, ends, sent } = self.flight {
            self.spill(&sent[..len.into()], &ends, env);
        }
        self.log()
    }

    /// The full log, which must be attached. It is whenever a recovery record is.
    #[inline]
    pub(super) fn log(&mut self) -> &mut SentLog {
        match &mut self.flight {
            Flight::Many(log) => log,
            Flight::Few { .. } => unreachable!("the log is attached"),
        }
    }

    fn spill(&mut self, sent: &[Stamp], ends: &[Seq], env: &mut Env) {
        let (mut log, mut start) = (env.logs.take(), self.snd_una);
        for (at, &stamp) in sent.iter().enumerate() {
            let end = if at + 1 == sent.len() { self.snd_nxt } else { ends[at] };
            let timestamp = env.clock.timestamp_at(stamp).wrapping_add(self.ts_offset);
            log.push(Sent::new(SeqRange::new(start, end), stamp, timestamp));
            start = end;
        }
        self.flight = Flight::Many(log);
    }

    #[inline]
    pub(super) fn clear_flight(&mut self, env: &mut Env) {
        if let Flight::Many(log) = std::mem::take(&mut self.flight) {
            env.logs.put(log);
        }
    }
}
