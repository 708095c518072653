//! The ACK field and the window of an acceptable segment.

use super::flags::Notes;
use super::recovery::find_dsack;
use super::timers::Timer;
use super::{Env, Flags, Tcb};
use crate::cpu::rarely;
use crate::time::Stamp;
use crate::wire::options::{self, SackBlocks};
use crate::wire::parse::Segment;
use crate::wire::{Control, RawWindow, Seq, SeqRange};

impl Tcb {
    /// RFC 9293 §3.10.7.4, fifth check, for an ACK that is not beyond SND.NXT.
    #[inline(always)]
    pub(super) fn input_ack(&mut self, segment: &Segment<'_>, env: &mut Env) {
        if segment.ack.before(self.snd_una) {
            return self.input_late_ack(segment, env);
        }
        let (acks_more, old_window) = (segment.ack != self.snd_una, self.snd_wnd);
        self.take_window(segment.seq, segment.window, acks_more);
        let may_be_a_sign = !acks_more || !segment.options.is_empty() || segment.has(Control::ECE);
        let is_taken = (may_be_a_sign || self.has(Flags::RECOVERY | Flags::WATCHED))
            && self.heed_signs(segment, old_window, env);
        if acks_more && !is_taken {
            self.advance(segment.ack, env);
        }
        if self.timer == Timer::Persist {
            self.probe_answered(self.snd_wnd > old_window, env);
        }
        if acks_more && self.snd_una.after(self.snd_end) {
            self.fin_acknowledged(env);
        }
    }

    /// Shows the ACK to ICN, and to loss recovery if that is concerned. Returns whether it was.
    #[inline(never)]
    fn heed_signs(&mut self, segment: &Segment<'_>, old_window: u32, env: &mut Env) -> bool {
        // Once our FIN is acknowledged, there is nothing left to recover.
        if self.snd_una.after(self.snd_end) {
            return false;
        }
        // RFC 5681 §2.
        let repeats = segment.ack == self.snd_una
            && segment.len() == 0
            && self.snd_wnd == old_window
            && old_window > 0;
        let blocks = self.sack_blocks_of(segment);
        let is_a_sign = !blocks.is_empty()
            || (repeats && self.flight_size() > 0)
            || (segment.has(Control::ECE) && self.has(Flags::ECN));
        if self.has(Flags::WATCHED) {
            self.watch_ack(segment, &blocks, env);
        }
        let is_concerned = is_a_sign || self.has(Flags::RECOVERY);
        if is_concerned {
            self.recover_on_ack(segment, &blocks, repeats, env);
        }
        is_concerned
    }

    #[inline(always)]
    fn sack_blocks_of(&self, segment: &Segment<'_>) -> SackBlocks {
        if !segment.options.is_empty() && self.notes.contains(Notes::SACK_AGREED) {
            options::sack_blocks(segment.options)
        } else {
            SackBlocks::new()
        }
    }

    /// RFC 6675 §5: the blocks of an ACK that has been overtaken still enter the scoreboard.
    #[cold]
    fn input_late_ack(&mut self, segment: &Segment<'_>, env: &mut Env) {
        let blocks = self.sack_blocks_of(segment);
        // Its DSACK would be read against the wrong ACK number.
        let skipped = usize::from(find_dsack(segment.ack, &blocks).is_some());
        let outstanding = blocks[skipped..]
            .iter()
            .filter(|block| block.end.within(self.snd_una + 1, self.snd_nxt));
        let blocks: SackBlocks = outstanding
            .filter(|_| self.flight_size() > 0)
            .map(|block| SeqRange::new(block.start.later(self.snd_una), block.end))
            .collect();
        if !blocks.is_empty() {
            let current = Segment { ack: self.snd_una, control: Control::ACK, ..*segment };
            if self.has(Flags::WATCHED) {
                self.watch_ack(&current, &blocks, env);
            }
            self.recover_on_ack(&current, &blocks, false, env);
        }
    }

    /// Takes the segment's window, unless a later segment has overtaken it.
    #[inline(always)]
    pub(super) fn take_window(&mut self, seq: Seq, window: RawWindow, acks_more: bool) {
        if !acks_more && seq.before(self.snd_wl1) {
            return;
        }
        (self.snd_wl1, self.snd_wnd) = (seq, window.bytes(self.snd_shift));
        if rarely(window.0 > self.max_window.0) {
            self.max_window = window;
        }
    }

    /// An ACK for new data, on a connection with no sign of loss.
    #[inline(always)]
    pub(super) fn advance(&mut self, ack: Seq, env: &mut Env) {
        if ack == self.snd_nxt {
            self.advance_to_end(env);
        } else {
            let (oldest, before, left) = self.take_acknowledged(ack, env);
            self.note_acknowledged(ack, oldest, before, env);
            self.time_remaining_flight(left, env);
        }
    }

    /// [`advance`](Self::advance) over all of a [short run](Self::is_short_run) without backoff, that
    /// is one payload, did not fill the window, and that nobody waits for.
    #[inline(always)]
    pub(super) fn advance_over_short_run(&mut self, env: &mut Env) {
        self.rtt.sample(env.clock.stamp().since(self.run_sent), 1);
        self.run = 0;
        self.snd_una = self.snd_nxt;
        self.timer = Timer::Off;
        self.trim_payload(env);
    }

    /// [`advance`](Self::advance) over a part of a run, of which `left` segments stay. The connection is
    /// untroubled, as for [`advance_over_short_run`](Self::advance_over_short_run).
    #[inline(always)]
    pub(super) fn advance_within_run(&mut self, ack: Seq, left: u8, env: &mut Env) {
        self.rtt.sample(env.clock.stamp().since(self.run_sent), self.run.into());
        self.run = left;
        self.snd_una = ack;
        self.time_usual_flight(left.into(), env);
    }

    #[inline(never)]
    fn advance_to_end(&mut self, env: &mut Env) {
        let (oldest, segments) = (self.first_sent(), self.segments_in_flight());
        self.clear_flight(env);
        self.note_acknowledged(self.snd_nxt, oldest, segments, env);
        // RFC 6298 (5.2).
        self.timer = Timer::Off;
    }

    /// `oldest` is when the oldest whole segment that `ack` covers was sent, out of `outstanding`.
    #[inline(always)]
    fn note_acknowledged(
        &mut self,
        ack: Seq,
        oldest: Option<Stamp>,
        outstanding: u32,
        env: &mut Env,
    ) {
        let sample = oldest.map(|sent| env.clock.stamp().since(sent));
        if let Some(sample) = sample {
            self.rtt.sample(sample, outstanding);
            if self.backoff != 0 {
                self.end_backoff(env);
            }
        }
        let previous = std::mem::replace(&mut self.snd_una, ack);
        self.trim_queue(env);
        if self.has(Flags::CWND_LIMITED) {
            self.grow_window(ack - previous, sample, env);
        }
    }
}
