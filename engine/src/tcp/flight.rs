//! The boundaries and send times of the outstanding segments.
//!
//! A request or a small response fits in the connection itself. Anything longer, and anything in
//! loss recovery, moves to a pooled [`SentLog`].

use super::sent_log::{Sent, SentLog};
use super::{Env, Tcb};
use crate::cpu;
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
    #[inline(always)]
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

    /// Forgets the segments that `ack` covers, which are not all, and of which none was sent twice.
    /// Returns when the oldest whole one was sent, and how many were and are outstanding.
    #[inline(always)]
    pub(super) fn take_acknowledged(&mut self, ack: Seq) -> (Option<Stamp>, u32, u32) {
        match &mut self.flight {
            Flight::Many(log) => {
                let before = log.len() as u32;
                (log.acknowledge_clean(ack), before, log.len() as u32)
            }
            Flight::Few { len, ends, sent } => {
                let (mut oldest, before) = (None, *len);
                while *len > 1 && !ends[0].after(ack) {
                    oldest = oldest.or(Some(sent[0]));
                    (ends[0], sent[0], sent[1]) = (ends[1], sent[1], sent[2]);
                    *len -= 1;
                }
                (oldest, before.into(), (*len).into())
            }
        }
    }

    /// Starts loading what the first two lines point to: the third, for a connection that is
    /// opening or closing, and the log. Returns whether there is a log.
    #[inline(always)]
    pub fn prefetch_rest(&self) -> bool {
        if self.state != super::State::Established {
            cpu::prefetch(&self.cold);
        }
        let Flight::Many(log) = &self.flight else { return false };
        cpu::prefetch::<SentLog>(log);
        true
    }

    #[inline(always)]
    pub fn prefetch_oldest_segment(&self) {
        if let Flight::Many(log) = &self.flight {
            log.first().into_iter().for_each(cpu::prefetch);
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

    #[inline(always)]
    pub(super) fn clear_flight(&mut self, env: &mut Env) {
        match &mut self.flight {
            Flight::Few { len, .. } => *len = 0,
            Flight::Many(_) => self.drop_log(env),
        }
    }

    #[inline(never)]
    fn drop_log(&mut self, env: &mut Env) {
        if let Flight::Many(log) = std::mem::take(&mut self.flight) {
            env.logs.put(log);
        }
    }
}
