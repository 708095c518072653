//! A flow's congestion events, of which later evidence may take some back.
//!
//! The detector decides within a round trip. A DSACK may come after that.

use maar_engine::Instant;
use maar_engine::icn::{self, Cause};

use super::findings::Event;

/// Beyond this many, a flow's events are counted and not listed.
const MAX_EVENTS: usize = 10_000;

pub fn seconds(time: Instant) -> f64 {
    time.as_nanos() as f64 / 1e9
}

#[derive(Debug, Default)]
pub struct Events {
    /// Each with its offset in the stream, and whether it is sure to stand.
    listed: Vec<(icn::Event, i64, bool)>,
    /// When the latest retransmission that is known to stand was sent.
    upheld_until: Option<Instant>,
}

impl Events {
    pub fn add(&mut self, event: icn::Event, offset: i64) {
        let stands = event.cause == Cause::EcnEcho || Some(event.at) <= self.upheld_until;
        self.listed.extend((self.listed.len() < MAX_EVENTS).then_some((event, offset, stands)));
    }

    /// A retransmission that was `sent` then can no longer prove needless, so the latest loss before it stands.
    pub fn uphold(&mut self, sent: Instant) {
        self.upheld_until = Some(sent);
        let mut earlier = self
            .listed
            .iter_mut()
            .rev()
            .filter(|(event, ..)| event.cause != Cause::EcnEcho && event.at <= sent)
            .peekable();
        let latest = earlier.peek().map(|(event, ..)| event.at);
        earlier
            .take_while(|(event, ..)| Some(event.at) == latest)
            .for_each(|(.., stands)| *stands = true);
    }

    /// Those that stand, and how many do not.
    pub fn finish(self) -> (Vec<Event>, u64) {
        let standing =
            self.listed.iter().filter(|(.., stands)| *stands).map(|&(event, offset, _)| Event {
                time_s: seconds(event.at),
                confirmed_s: seconds(event.confirmed),
                offset,
                cause: event.cause.name().into(),
            });
        let standing: Vec<_> = standing.collect();
        let disproved = self.listed.len() - standing.len();
        (standing, disproved as u64)
    }
}
