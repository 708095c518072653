//! What is kept of a connection in TIME-WAIT, and when a new connection may take its place.
//!
//! Any other segment for it is rare. The record is then made a whole connection again for that one
//! segment, so TIME-WAIT's rules are those of [`input`](super::input).

use super::allowance::Challenges;
use super::flags::Notes;
use super::timers::Timer;
use super::{CloseReason, Env, Flags, Origin, State, Tcb};
use crate::TcpEvent;
use crate::time::Deadline;
use crate::wire::parse::Segment;
use crate::wire::{Control, RawWindow, Seq, ts_before};

/// The flags that outlast the connection. They are the low four bits.
const AGREED: Flags = Flags::TIMESTAMPS.union(Flags::SACK).union(Flags::SCALING).union(Flags::ECN);
const _: () = assert!(AGREED.bits() == 0xf);

/// It only limits the SACK blocks of an ACK, which always fit.
const ANY_MSS: u16 = 536;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TimeWait {
    snd_nxt: Seq,
    rcv_nxt: Seq,
    ts_recent: u32,
    ts_offset: u32,
    /// [`AGREED`], and above it the peer's window shift.
    agreed: u8,
    profile: u8,
    notes: Notes,
    challenges: Challenges,
}

impl TimeWait {
    /// With them, a connection of our own may take its place: PAWS rejects what is left of the old one.
    #[inline(always)]
    pub fn has_timestamps(&self) -> bool {
        u32::from(self.agreed) & Flags::TIMESTAMPS.bits() != 0
    }

    pub fn is_passive(&self) -> bool {
        self.notes.contains(Notes::PASSIVE)
    }

    /// RFC 6191 §2: whether `segment` is a SYN that cannot belong to the old connection.
    #[inline(always)]
    pub fn admits(&self, segment: &Segment<'_>, env: &Env) -> bool {
        let later_sequence = !segment.seq.before(self.rcv_nxt);
        let is_new = match segment.timestamps {
            Some(stamps) if self.has_timestamps() => {
                ts_before(self.ts_recent, stamps.value)
                    || (stamps.value == self.ts_recent && later_sequence)
            }
            // Only if the new connection would have them does PAWS guard it against the old one.
            Some(_) if env.shard_config().timestamps => true,
            _ => later_sequence,
        };
        is_new && segment.control & (Control::SYN | Control::ACK | Control::RST) == Control::SYN
    }

    /// Moves a new connection's `origin` beyond everything that the old one used (RFC 9293 §3.6.1).
    #[inline(always)]
    pub fn make_way(&self, origin: Origin, env: &mut Env) -> Origin {
        env.counters.count(TcpEvent::TimeWaitReuse);
        env.time_wait -= 1;
        let next = self.ts_offset.wrapping_add(1);
        Origin {
            iss: origin.iss.later(self.snd_nxt + 1),
            ts_offset: if ts_before(next, origin.ts_offset) { origin.ts_offset } else { next },
        }
    }
}

impl Tcb {
    #[inline(always)]
    pub(super) fn enter_time_wait(&mut self, env: &mut Env) {
        self.drop_sender(env);
        self.state = State::TimeWait;
        self.flags |= Flags::NOTIFY;
        env.time_wait += 1;
        if env.time_wait > env.max_time_wait {
            env.counters.count(TcpEvent::TimeWaitOverflow);
            self.timer = Timer::Off;
        } else {
            self.start_timer(Timer::Expire, env.config(self).time_wait, env);
        }
    }

    #[inline(always)]
    pub(super) fn time_wait(&self) -> TimeWait {
        TimeWait {
            snd_nxt: self.snd_nxt,
            rcv_nxt: self.rcv_nxt,
            ts_recent: self.ts_recent,
            ts_offset: self.ts_offset,
            agreed: (self.flags & AGREED).bits() as u8 | self.snd_shift << 4,
            profile: self.profile,
            notes: self.notes,
            challenges: self.cold.challenges,
        }
    }

    /// Whether it is in TIME-WAIT, and neither the peer nor the application is owed anything.
    #[inline(always)]
    pub fn only_waits(&self) -> bool {
        self.state == State::TimeWait && !self.has(Flags::ACK_NOW | Flags::OWNED)
    }

    /// Ends a connection that [`only_waits`](Self::only_waits), if there was no room for its TIME-WAIT.
    #[inline(always)]
    pub fn skip_time_wait(&mut self, env: &mut Env) -> bool {
        let is_skipped = self.timer == Timer::Off;
        if is_skipped {
            self.state = State::Closed;
            env.time_wait -= 1;
        }
        is_skipped
    }

    /// Ends any such connection, and returns what to keep of it and until when.
    #[inline(always)]
    pub fn leave_time_wait(&mut self, env: &mut Env) -> Option<(TimeWait, Deadline)> {
        if self.skip_time_wait(env) {
            return None;
        }
        self.state = State::Closed;
        self.timer = Timer::Off;
        Some((self.time_wait(), self.timer_at))
    }

    /// Makes a connection that has just been opened the one that `record` was kept of.
    pub fn resume_time_wait(&mut self, record: &TimeWait, until: Deadline, env: &mut Env) {
        self.state = State::TimeWait;
        self.flags |= Flags::from_bits_retain(record.agreed.into()) & AGREED;
        self.profile = record.profile;
        self.notes = record.notes;
        self.mss = ANY_MSS;
        self.snd_una = record.snd_nxt;
        self.snd_nxt = record.snd_nxt;
        self.snd_end = record.snd_nxt - 1;
        self.snd_shift = record.agreed >> 4;
        self.max_window = RawWindow(u16::MAX);
        self.rcv_nxt = record.rcv_nxt;
        self.rcv_acked = record.rcv_nxt;
        self.ts_recent = record.ts_recent;
        self.ts_recent_period = env.clock.period;
        self.ts_offset = record.ts_offset;
        if record.challenges != Challenges::NONE {
            self.cold.attach(env).challenges = record.challenges;
        }
        self.start_timer_at(Timer::Expire, until);
    }

    /// Ends TIME-WAIT for a new connection in the same slot, and returns that one's origin.
    pub fn make_way(&mut self, origin: Origin, env: &mut Env) -> Origin {
        let origin = self.time_wait().make_way(origin, env);
        self.state = State::Closed;
        self.finish(CloseReason::Finished, env);
        self.drop_reassembly(env);
        self.cold.clear(env);
        origin
    }
}
