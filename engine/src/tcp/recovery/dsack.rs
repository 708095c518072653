//! Detecting spurious retransmissions from DSACKs (RFC 3708 §3).

use super::Spurious;
use super::eifel_detection::Trigger;
use crate::time::{Micros, Stamp};
use crate::wire::{Seq, SeqRange};

/// A recovery with more retransmissions than this is not followed.
const MAX_TRACKED: usize = 4096;

/// RFC 2883 §5: the first block is a DSACK if it is below the ACK, or inside the second block.
pub(in crate::tcp) fn find(ack: Seq, blocks: &[SeqRange]) -> Option<SeqRange> {
    let first = *blocks.first().filter(|first| first.start.before(first.end))?;
    let is_inside =
        |outer: &SeqRange| !first.start.before(outer.start) && !first.end.after(outer.end);
    (first.start.before(ack) || blocks.get(1).is_some_and(is_inside)).then_some(first)
}

#[derive(Clone, Copy, Debug)]
struct Retransmitted {
    range: SeqRange,
    repeatedly: bool,
    is_duplicate: bool,
}

/// What a DSACK showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Finding {
    Nothing,
    /// The network duplicates segments, so this detector is useless on the connection.
    NetworkDuplicates,
}

/// Follows the retransmissions of the latest loss recovery.
#[derive(Debug, Default)]
pub(super) struct Detector {
    /// Set while a conclusion is still possible.
    trigger: Option<Trigger>,
    /// SND.UNA when the recovery began: nothing is known of what lies before.
    start: Seq,
    /// In order of sequence.
    history: Vec<Retransmitted>,
    not_duplicated: usize,
    last_sent: Stamp,
}

impl Detector {
    pub fn clear(&mut self) {
        self.history.clear();
        (self.trigger, self.not_duplicated) = (None, 0);
    }

    pub fn start(&mut self, trigger: Trigger, snd_una: Seq, now: Stamp) {
        self.clear();
        (self.trigger, self.start, self.last_sent) = (Some(trigger), snd_una, now);
    }

    pub fn is_watching(&self) -> bool {
        self.trigger.is_some()
    }

    /// Stops waiting for DSACKs that are more than `patience` overdue.
    pub fn expire(&mut self, now: Stamp, patience: Micros) {
        if now.since(self.last_sent) > patience {
            self.clear();
        }
    }

    pub fn on_retransmit(&mut self, range: SeqRange, now: Stamp) {
        if !self.is_watching() || self.history.len() == MAX_TRACKED {
            return self.clear();
        }
        self.last_sent = now;
        let at = self.history.partition_point(|earlier| !earlier.range.end.after(range.start));
        match self.history.get_mut(at).filter(|earlier| earlier.range.start.before(range.end)) {
            Some(earlier) => earlier.repeatedly = true,
            None => {
                self.history
                    .insert(at, Retransmitted { range, repeatedly: false, is_duplicate: false });
                self.not_duplicated += 1;
            }
        }
    }

    /// Step (A). `snd_una` and `scoreboard_is_empty` are from before the ACK.
    pub fn on_dsack(
        &mut self,
        block: SeqRange,
        snd_una: Seq,
        scoreboard_is_empty: bool,
    ) -> Finding {
        if !self.is_watching() || block.start.before(self.start) {
            return Finding::Nothing;
        }
        let first = self.history.partition_point(|earlier| !earlier.range.end.after(block.start));
        let count =
            self.history[first..].partition_point(|earlier| earlier.range.start.before(block.end));
        let covered = &mut self.history[first..first + count];
        // RFC 3708 §3 (A.1): a whole window of ACKs was lost. (A.3): which copy came twice is unknown.
        if (scoreboard_is_empty && block.start == snd_una)
            || covered.iter().any(|segment| segment.repeatedly)
        {
            self.clear();
            return Finding::Nothing;
        }
        // RFC 3708 §3 (A.4).
        if covered.is_empty() {
            self.clear();
            return Finding::NetworkDuplicates;
        }
        // RFC 3708 §3 (A.2).
        for segment in covered {
            self.not_duplicated -= usize::from(!std::mem::replace(&mut segment.is_duplicate, true));
        }
        Finding::Nothing
    }

    /// Step (B): every retransmission has been acknowledged, and reported as a duplicate.
    pub fn conclude(&self, snd_una: Seq) -> Option<Spurious> {
        let is_acknowledged = !self.history.last()?.range.end.after(snd_una);
        self.trigger.filter(|_| self.not_duplicated == 0 && is_acknowledged).map(|trigger| {
            match trigger {
                Trigger::Timeout => Spurious::LateTimeout,
                Trigger::FastRetransmit { dupacks } => Spurious::FastRetransmit(dupacks + 1),
            }
        })
    }
}
