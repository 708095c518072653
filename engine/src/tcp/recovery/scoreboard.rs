//! SACK-based loss recovery (RFC 6675 §4).
//!
//! The marks and the pipe are in the [`SentLog`]. This keeps what makes each ACK cost only as much
//! as it tells: the ranges already known, and cursors that only move forward.

use std::collections::VecDeque;

use super::DUP_THRESH;
use crate::ranges::Ranges;
use crate::tcp::sent_log::{Marks, Sent, SentLog};
use crate::time::Stamp;
use crate::wire::{Seq, SeqRange};

/// A retransmission, as it was sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Resent {
    pub start: Seq,
    pub at: Stamp,
    /// SND.NXT at the time: anything beyond it was sent later.
    pub snd_nxt: Seq,
}

#[derive(Debug, Default)]
pub(super) struct Scoreboard {
    sacked: Ranges,
    /// The parts of a block that were not known; kept only for its capacity.
    news: Vec<SeqRange>,
    /// Every original before this has been judged.
    judged: Option<Seq>,
    /// In order of time.
    resent: VecDeque<Resent>,
    /// Every segment before this has been considered for rule (3).
    high_rxt: Option<Seq>,
    /// RFC 6675's RescueRxt, as the sequence number after it.
    rescue_rxt: Option<Seq>,
}

impl Scoreboard {
    pub fn clear(&mut self) {
        self.sacked.clear();
        self.resent.clear();
        self.restart();
    }

    /// Has every segment judged afresh.
    pub fn restart(&mut self) {
        (self.judged, self.high_rxt, self.rescue_rxt) = (None, None, None);
    }

    pub fn is_empty(&self) -> bool {
        self.sacked.as_slice().is_empty()
    }

    fn highest(&self) -> Option<Seq> {
        self.sacked.as_slice().last().map(|range| range.end)
    }

    /// Update(), for `blocks` and the `flight` that is left. Shows `each` the segments that are
    /// newly SACKed. A block that reaches outside the flight is a DSACK or nonsense.
    pub fn update(
        &mut self,
        blocks: &[SeqRange],
        flight: SeqRange,
        log: &mut SentLog,
        mut each: impl FnMut(&Sent),
    ) {
        self.sacked.drop_until(flight.start);
        for cursor in [&mut self.judged, &mut self.high_rxt] {
            cursor.take_if(|cursor| !cursor.after(flight.start));
        }
        while self.resent.front().is_some_and(|resent| resent.start.before(flight.start)) {
            self.resent.pop_front();
        }
        for &block in blocks {
            let is_valid =
                flight.contains(block.start) && block.end.within(block.start + 1, flight.end);
            if !is_valid || !self.sacked.has_room_for(block) {
                continue;
            }
            self.news.clear();
            let mut next = block.start;
            for known in self.sacked.overlaps(block).chain([SeqRange::new(block.end, block.end)]) {
                self.news.extend((known.start != next).then_some(SeqRange::new(next, known.start)));
                next = known.end;
            }
            if self.news.is_empty() {
                continue;
            }
            let whole = self.sacked.insert(block);
            for part in &self.news {
                let mut at = log.position(part.start);
                while let Some(&segment) =
                    log.get(at).filter(|segment| segment.range.start.before(part.end))
                {
                    let is_covered =
                        whole.contains(segment.range.start) && !segment.range.end.after(whole.end);
                    if is_covered && !segment.is(Marks::SACKED) {
                        each(&segment);
                        log.update(at, |segment| {
                            segment.marks = (segment.marks & Marks::EVER_RESENT) | Marks::SACKED
                        });
                    }
                    at += 1;
                }
            }
        }
    }

    /// IsLost(), for all segments at once: the sequence number below which it holds.
    pub fn lost_below(&self, mss: u32) -> Option<Seq> {
        let mut bytes = 0;
        let enough = |&(range, count): &(&SeqRange, u32)| {
            bytes += range.len();
            count >= DUP_THRESH || bytes > (DUP_THRESH - 1) * mss
        };
        self.sacked.as_slice().iter().rev().zip(1..).find(enough).map(|(range, _)| range.start)
    }

    /// Marks originals as lost, in order, for as long as `is_lost` says so. Returns how many.
    pub fn judge_originals(
        &mut self,
        log: &mut SentLog,
        mut is_lost: impl FnMut(&Sent) -> bool,
    ) -> u32 {
        let (mut at, mut count) = (self.judged.map_or(0, |seq| log.position(seq)), 0);
        while let Some(&segment) = log.get(at).filter(|segment| is_lost(segment)) {
            if !segment.is(Marks::SACKED | Marks::LOST) {
                log.update(at, |segment| segment.marks |= Marks::LOST);
                count += 1;
            }
            (at, self.judged) = (at + 1, Some(segment.range.end));
        }
        count
    }

    pub fn on_retransmit(&mut self, resent: Resent) {
        self.resent.push_back(resent);
    }

    /// Marks retransmissions as lost, oldest first, for as long as `is_lost` says so. Returns the
    /// last of them.
    pub fn judge_retransmissions(
        &mut self,
        log: &mut SentLog,
        mut is_lost: impl FnMut(&Resent) -> bool,
    ) -> Option<Resent> {
        let mut last = None;
        while let Some(&resent) = self.resent.front() {
            let at = log.position(resent.start);
            let is_current =
                |segment: &Sent| segment.is(Marks::RESENT) && segment.last_sent == resent.at;
            if log.get(at).is_some_and(is_current) {
                if !is_lost(&resent) {
                    break;
                }
                log.mark_lost(at);
                last = Some(resent);
            }
            self.resent.pop_front();
        }
        last
    }

    /// Without RACK: a retransmission is lost if data first sent after it has been SACKed. RFC 6675
    /// would wait for the timer.
    pub fn overtaken_retransmissions(&mut self, log: &mut SentLog) -> Option<Resent> {
        let highest = self.highest()?;
        self.judge_retransmissions(log, |resent| highest.after(resent.snd_nxt))
    }

    /// RFC 6675 §5 (4.3): the first retransmission ends at `end`.
    pub fn begin(&mut self, end: Seq) {
        self.rescue_rxt = Some(end);
    }

    /// NextSeg() (3) and (4), for when nothing is known to be lost and there is no new data.
    /// Returns a position in the log.
    pub fn last_resort(&mut self, log: &SentLog, snd_una: Seq) -> Option<usize> {
        let is_candidate = |segment: &Sent| !segment.is(Marks::SACKED | Marks::RESENT);
        if let Some(highest) = self.highest() {
            let mut at = self.high_rxt.map_or(0, |seq| log.position(seq));
            while let Some(segment) =
                log.get(at).filter(|segment| segment.range.start.before(highest))
            {
                if is_candidate(segment) {
                    return Some(at);
                }
                (at, self.high_rxt) = (at + 1, Some(segment.range.end));
            }
        }
        self.rescue_rxt.take_if(|rescue| snd_una.after(*rescue))?;
        log.len().checked_sub(1).filter(|&last| log.get(last).is_some_and(is_candidate))
    }
}
