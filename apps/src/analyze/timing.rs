//! Keeping an ACK that the capture lacks out of the RTT. The next one then seems to be very late.

use std::time::Duration;

use maar_engine::Instant;
use maar_engine::icn::Rtt;

use super::packet::{FIN, Packet};

/// RFC 9293 §3.8.6.3.
const LONGEST_ACK_DELAY: Duration = Duration::from_millis(500);

/// Whether `ack` can have taken so long. Much later, it would not have waited for something to go
/// with, or the segment would have been sent again. No time at all only shows a coarse clock.
pub fn is_credible(sample: Duration, rtt: Option<Rtt>, ack: &Packet) -> bool {
    let longest = rtt.map_or(LONGEST_ACK_DELAY, |rtt| rtt.max);
    let patience = LONGEST_ACK_DELAY.saturating_add(longest.saturating_mul(2));
    let is_bare = ack.len == 0 && !ack.has(FIN);
    !sample.is_zero() && sample < patience.saturating_mul(1 + u32::from(is_bare))
}

#[derive(Debug, Default)]
pub struct Timing {
    last_sent: Option<Instant>,
    /// The end of the latest segment that followed a silence of two round trips, and when it was sent.
    resumed: Option<(i64, Instant)>,
    /// The latest sample, if it was not believed.
    doubted: Option<Duration>,
}

impl Timing {
    pub fn on_segment(&mut self, now: Instant, end: i64, rtt: Option<Rtt>) {
        let usual = rtt.map_or(LONGEST_ACK_DELAY, |rtt| rtt.smoothed.saturating_mul(2));
        if self
            .last_sent
            .replace(now)
            .is_some_and(|last| now - last > usual.max(Duration::from_millis(1)))
        {
            self.resumed = Some((end, now));
        }
    }

    /// As [`is_credible`], but bare ACKs that keep being as late show that the path has slowed.
    pub fn believes(&mut self, sample: Duration, rtt: Option<Rtt>, ack: &Packet) -> bool {
        let is_repeated = |last: Duration| ack.len == 0 && sample.abs_diff(last) < last / 4;
        let is_believed = is_credible(sample, rtt, ack) || self.doubted.is_some_and(is_repeated);
        self.doubted = (!is_believed).then_some(sample);
        is_believed
    }

    /// When the segment was sent that an ACK up to `number` answers, if the timed one was `sent` then.
    pub fn answered(&self, number: i64, sent: Instant) -> Instant {
        self.resumed
            .filter(|&(end, _)| end <= number)
            .map_or(sent, |(_, resumed)| resumed.max(sent))
    }
}
