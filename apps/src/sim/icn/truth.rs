//! The real congestion events, from the queue's drops, and how far a detector is from them.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;

use super::record::Sent;

/// The window of a drop that the sender never notices: a round trip.
const UNNOTICED: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Score {
    pub real: u64,
    pub spurious: u64,
    pub undetected: u64,
}

impl Score {
    /// Equation (2). With no event, real or imagined, there is no error.
    pub fn inaccuracy(self) -> f64 {
        (self.spurious + self.undetected) as f64 / (self.real + self.spurious).max(1) as f64
    }
}

impl std::iter::Sum for Score {
    fn sum<I: Iterator<Item = Self>>(scores: I) -> Self {
        scores.fold(Self::default(), |a, b| Self {
            real: a.real + b.real,
            spurious: a.spurious + b.spurious,
            undetected: a.undetected + b.undetected,
        })
    }
}

/// For each transmission that was dropped, the number of its event. §4: an event is a drop and all
/// others in "the TCP window when the loss is detected", which is all that is sent until then.
fn events(sent: &[Sent]) -> Vec<Option<u64>> {
    let (mut count, mut window_end) = (0, 0);
    let event = |(place, segment): (usize, &Sent)| {
        if segment.is_dropped && place >= window_end {
            let noticed = sent.iter().position(|later| later.previous == Some(place));
            window_end = noticed.unwrap_or_else(|| {
                sent.partition_point(|other| other.at <= segment.at + UNNOTICED)
            });
            count += 1;
        }
        segment.is_dropped.then_some(count)
    };
    sent.iter().enumerate().map(event).collect()
}

/// A detection is right if the copy before its retransmission was dropped, and no earlier detection
/// has found that drop's event.
pub fn score(sent: &[Sent], detections: &[usize]) -> Score {
    let events = events(sent);
    let found: BTreeSet<u64> =
        detections.iter().filter_map(|&place| events[sent[place].previous?]).collect();
    let (real, found) = (events.iter().flatten().max().copied().unwrap_or(0), found.len() as u64);
    Score { real, spurious: detections.len() as u64 - found, undetected: real - found }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn detections_are_matched_to_the_drops_that_they_rest_on() {
        let first = |is_dropped| Sent { is_dropped, ..Sent::default() };
        let again = |place, is_dropped| Sent { previous: Some(place), ..first(is_dropped) };
        // 0 and 2 are lost together, then 0's retransmission. 1 is sent again needlessly.
        let sent = [
            first(true),
            first(false),
            first(true),
            again(0, true),
            again(1, false),
            again(2, false),
            again(3, false),
        ];
        for (detections, spurious, undetected, inaccuracy) in [
            (&[3, 6][..], 0, 0, 0.0),
            (&[5], 0, 1, 0.5),
            (&[3, 5, 6], 1, 0, 1.0 / 3.0),
            (&[4], 1, 2, 1.0),
        ] {
            let score = score(&sent, detections);
            assert_eq!(
                (score, score.inaccuracy()),
                (Score { real: 2, spurious, undetected }, inaccuracy)
            );
        }
    }
}
