//! Which of a flow's retransmissions were needless.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use maar_engine::Instant;
use maar_engine::internals::Seq;

/// How many are kept waiting for evidence.
const MAX_KEPT: usize = 512;
/// Below this, an RTT is mostly the hosts' own processing, and a quick ACK proves nothing.
const SHORTEST_TRUSTED_RTT: Duration = Duration::from_micros(100);

#[derive(Debug)]
pub struct Resent {
    pub range: Range<i64>,
    /// Those of its packets that are not known to be needless.
    pub packets: u32,
    pub at: Instant,
    pub timestamp: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Retransmissions {
    /// Each with the bytes that one of its packets has.
    kept: VecDeque<(Resent, u64)>,
    /// The end of the highest of them, which saves a search on most ACKs.
    highest: i64,
    pub spurious: u64,
}

impl Retransmissions {
    /// Everything before `acked` was acknowledged when this was sent. If one that was needed has to
    /// make room, returns when that was sent.
    pub fn on_resent(&mut self, mut resent: Resent, acked: Option<i64>) -> Option<Instant> {
        let size = resent.range.end.abs_diff(resent.range.start).div_ceil(resent.packets.into());
        if acked.is_some_and(|acked| resent.range.end <= acked) {
            // It stays, so that its DSACK is not put down to an earlier copy.
            self.spurious += u64::from(std::mem::take(&mut resent.packets));
        }
        let oldest = if self.kept.len() == MAX_KEPT { self.kept.pop_front() } else { None };
        self.highest = self.highest.max(resent.range.end);
        self.kept.push_back((resent, size));
        oldest.filter(|(oldest, _)| oldest.packets > 0).map(|(oldest, _)| oldest.at)
    }

    /// When each of those that are kept, and not known to be needless, was sent.
    pub fn needed(&self) -> impl Iterator<Item = Instant> {
        self.kept.iter().filter(|(resent, _)| resent.packets > 0).map(|(resent, _)| resent.at)
    }

    /// An ACK has newly covered `acked`.
    pub fn on_progress(
        &mut self,
        now: Instant,
        acked: Range<i64>,
        echo: Option<u32>,
        min_rtt: Option<Duration>,
    ) {
        if acked.start >= self.highest {
            return;
        }
        let min_rtt = min_rtt.filter(|&rtt| rtt >= SHORTEST_TRUSTED_RTT);
        for (resent, size) in
            self.kept.iter_mut().filter(|(resent, _)| acked.contains(&resent.range.start))
        {
            let is_needless = match resent.timestamp.zip(echo) {
                // RFC 3522 §3.2: the ACK answers something that was sent before it. Unless it was the
                // first segment outstanding, that may be a neighbour under a delayed ACK.
                Some((sent, echo)) if resent.range.start == acked.start => {
                    Seq(echo).before(Seq(sent))
                }
                // The ICN paper's §3.2, after Allman and Paxson.
                _ => min_rtt.is_some_and(|rtt| now - resent.at < rtt * 3 / 4),
            };
            if is_needless {
                let covered = acked.end.abs_diff(resent.range.start).div_ceil(*size);
                self.spurious += resent.discount(covered);
            }
        }
    }

    /// RFC 2883 §4: a first block below the ACK or within the second reports a duplicate.
    pub fn on_sack(&mut self, number: i64, mut blocks: impl Iterator<Item = Range<i64>>) {
        let Some(first) = blocks.next() else { return };
        let is_within = |second: Range<i64>| second.start <= first.start && first.end <= second.end;
        if first.end > number && !blocks.next().is_some_and(is_within) {
            return;
        }
        let overlap = |range: &Range<i64>| range.end.min(first.end) - range.start.max(first.start);
        // The first copy to arrive was needed, so the duplicate is the latest one.
        let mut left = first.end - first.start;
        for (resent, size) in
            self.kept.iter_mut().rev().filter(|(resent, _)| overlap(&resent.range) > 0)
        {
            if left <= 0 {
                break;
            }
            left -= overlap(&resent.range);
            self.spurious += resent.discount((overlap(&resent.range) as u64).div_ceil(*size));
        }
    }
}

impl Resent {
    /// Takes up to `packets` off, and returns how many that was.
    fn discount(&mut self, packets: u64) -> u64 {
        let taken = packets.min(self.packets.into());
        self.packets -= taken as u32;
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of one retransmission that is acknowledged after half the shortest RTT.
    fn spurious_with(min_rtt: Duration) -> u64 {
        let mut all = Retransmissions::default();
        let resent = Resent { range: 0..1000, packets: 1, at: Instant::ZERO, timestamp: None };
        all.on_resent(resent, Some(0));
        all.on_progress(Instant::ZERO + min_rtt / 2, 0..1000, None, Some(min_rtt));
        all.spurious
    }

    #[test]
    fn a_quick_ack_is_evidence_only_on_a_path_that_is_longer_than_a_hosts_jitter() {
        assert_eq!(spurious_with(Duration::from_micros(100)), 1);
        assert_eq!(spurious_with(Duration::from_micros(30)), 0);
    }
}
