//! The boundaries and send times of the outstanding segments.
//!
//! A request or a small response is a run: segments that were sent at one time, and that are all
//! full but the last. A count and a time describe it. Any other flight, and any in loss recovery,
//! moves to a pooled [`SentLog`].

use super::rtt::FEW_SEGMENTS;
use super::sent_log::{Sent, SentLog};
use super::{Env, Tcb};
use crate::cpu::{self, all_usually};
use crate::time::Stamp;
use crate::wire::{Seq, SeqRange};

/// As the length of the run, it says that the log is attached.
const LOGGED: u8 = u8::MAX;

impl Tcb {
    #[inline(always)]
    fn attached_log(&self) -> Option<&SentLog> {
        if self.run == LOGGED { self.cold.log.as_deref() } else { None }
    }

    /// Whether nothing is outstanding, and no log is attached.
    #[inline(always)]
    pub(super) fn has_no_flight(&self) -> bool {
        self.run == 0
    }

    /// Whether the outstanding segments are a run of so few that their ACK is a whole sample of the round-trip time.
    #[inline(always)]
    pub(super) fn is_short_run(&self) -> bool {
        (1..FEW_SEGMENTS).contains(&self.run.into())
    }

    /// How many segments are outstanding.
    #[inline(always)]
    pub(super) fn segments_in_flight(&self) -> u32 {
        self.attached_log().map_or(self.run.into(), |log| log.len() as u32)
    }

    /// When the earliest outstanding segment was last sent.
    #[inline(always)]
    pub(super) fn first_sent(&self) -> Option<Stamp> {
        match self.attached_log() {
            Some(log) => log.first().map(|segment| segment.last_sent),
            None => (self.run > 0).then_some(self.run_sent),
        }
    }

    /// Notes the first sending of the sequence numbers from SND.NXT to `end`, and moves SND.NXT.
    #[inline(always)]
    pub(super) fn record_sent(&mut self, end: Seq, env: &mut Env) {
        if self.run == 0 {
            self.record_first(end, env);
        } else {
            self.record_more(1, end - self.snd_nxt, env);
        }
    }

    /// The same with nothing in flight.
    #[inline(always)]
    pub(super) fn record_first(&mut self, end: Seq, env: &Env) {
        debug_assert!(self.has_no_flight());
        (self.run, self.run_sent, self.snd_nxt) = (1, env.clock.stamp(), end);
    }

    /// The same for `count` segments of `len` each, which follow others.
    #[inline(never)]
    pub(super) fn record_more(&mut self, count: u32, len: u32, env: &mut Env) {
        let (start, now, run) = (self.snd_nxt, env.clock.stamp(), u32::from(self.run));
        if run + count < LOGGED.into()
            && self.run_sent == now
            && self.flight_size() == run * self.mss()
        {
            self.run += count as u8;
        } else {
            let (timestamp, log) = (self.timestamp(env), self.sent_log(env));
            for from in (0..count).map(|at| start + at * len) {
                log.push(Sent::new(SeqRange::new(from, from + len), now, timestamp));
            }
        }
        self.snd_nxt = start + count * len;
    }

    /// Forgets the segments that `ack` covers, which are not all, and of which none was sent twice.
    /// Returns when the oldest whole one was sent, and how many were and are outstanding.
    #[inline(always)]
    pub(super) fn take_acknowledged(
        &mut self,
        ack: Seq,
        env: &mut Env,
    ) -> (Option<Stamp>, u32, u32) {
        if self.run != LOGGED {
            if let Some(left) = self.run_left_after(ack) {
                let before = std::mem::replace(&mut self.run, left);
                return (Some(self.run_sent), before.into(), left.into());
            }
            self.spill(env);
        }
        let log = self.log();
        let before = log.len() as u32;
        (log.acknowledge_clean(ack), before, log.len() as u32)
    }

    /// How many segments of a run are left after `ack`, if that ends one of them and not the last.
    #[inline(always)]
    pub(super) fn run_left_after(&self, ack: Seq) -> Option<u8> {
        let acked = ack - self.snd_una;
        let whole = acked.checked_div(self.mss())?;
        let is_inside = all_usually!(
            self.run != LOGGED,
            whole < self.run.into(),
            whole > 0,
            acked.is_multiple_of(self.mss()),
        );
        is_inside.then(|| self.run - whole as u8)
    }

    /// Starts loading the next of the three things that lead to the oldest logged segment, by
    /// `step`. Returns whether there is a log.
    #[inline(always)]
    pub fn prefetch_log(&self, step: u8) -> bool {
        match step {
            _ if self.run != LOGGED => return false,
            0 => cpu::prefetch(&*self.cold),
            1 => self.attached_log().into_iter().for_each(|log| cpu::prefetch(log)),
            _ => self
                .attached_log()
                .and_then(SentLog::first)
                .into_iter()
                .for_each(|sent| cpu::prefetch(sent)),
        }
        true
    }

    /// The full log, which is attached if need be.
    #[inline]
    pub(super) fn sent_log(&mut self, env: &mut Env) -> &mut SentLog {
        if self.run != LOGGED {
            self.spill(env);
        }
        self.log()
    }

    /// The full log, which must be attached. It is whenever a recovery record is.
    #[inline(always)]
    pub(super) fn log(&mut self) -> &mut SentLog {
        self.cold.attached().and_then(|cold| cold.log.as_mut()).expect("the log is attached")
    }

    #[inline(never)]
    fn spill(&mut self, env: &mut Env) {
        let (mut log, mut start) = (env.logs.take(), self.snd_una);
        let timestamp = env.clock.timestamp_at(self.run_sent).wrapping_add(self.ts_offset);
        for left in (0..self.run).rev() {
            let end = if left == 0 { self.snd_nxt } else { start + self.mss() };
            log.push(Sent::new(SeqRange::new(start, end), self.run_sent, timestamp));
            start = end;
        }
        (self.cold.attach(env).log, self.run) = (Some(log), LOGGED);
    }

    #[inline(always)]
    pub(super) fn clear_flight(&mut self, env: &mut Env) {
        if std::mem::take(&mut self.run) == LOGGED {
            self.drop_log(env);
        }
    }

    #[inline(never)]
    fn drop_log(&mut self, env: &mut Env) {
        self.cold.log.take().into_iter().for_each(|log| env.logs.put(log));
        self.cold.shed(env);
    }
}
