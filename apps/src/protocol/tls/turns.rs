//! When handshakes get the core. One flight takes as long as hundreds of packets do, so a poll step has at most one.

use std::collections::VecDeque;
use std::time::Duration;

use maar_engine::{ConnId, Instant};

/// A shard that has other work waiting gives a turn in one step of this many.
const STEPS_WHEN_BUSY: u8 = 4;
/// A generator opens no connection while this many wait.
const SHORT_QUEUE: usize = 64;
/// Nor does it open them faster than this, which no core could follow, but for a first few.
const LEAST_GAP: Duration = Duration::from_micros(10);
const MAX_QUEUE: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Turns {
    /// Those that have had no turn yet wait for the others. Under overload, what is begun is then finished.
    starting: VecDeque<ConnId>,
    continuing: VecDeque<ConnId>,
    /// When the last step began, if it had a turn.
    latest: Option<Instant>,
    passed: u8,
    /// When the connections that have been opened would all have been, at the highest pace.
    paced_until: Instant,
    /// The length of all steps that had a turn.
    pub busy: Duration,
}

impl Turns {
    #[inline(always)]
    fn waiting(&self) -> usize {
        self.starting.len() + self.continuing.len()
    }

    #[inline(always)]
    pub fn has_work(&self) -> bool {
        self.waiting() > 0 || self.latest.is_some()
    }

    /// Returns false if too many wait already.
    pub fn join(&mut self, id: ConnId, has_begun: bool) -> bool {
        let queue = if has_begun { &mut self.continuing } else { &mut self.starting };
        let has_room = queue.len() < MAX_QUEUE;
        queue.extend(has_room.then_some(id));
        has_room
    }

    pub fn next(&mut self, now: Instant, is_busy: bool) -> Option<ConnId> {
        self.busy += self.latest.take().map_or(Duration::ZERO, |began| now - began);
        self.passed = if is_busy { (self.passed + 1) % STEPS_WHEN_BUSY } else { 0 };
        if self.passed > 0 {
            return None;
        }
        let id = self.continuing.pop_front().or_else(|| self.starting.pop_front())?;
        self.latest = Some(now);
        Some(id)
    }

    pub fn admits(&mut self, now: Instant) -> bool {
        let admits =
            self.waiting() < SHORT_QUEUE && self.paced_until < now + SHORT_QUEUE as u32 * LEAST_GAP;
        if admits {
            self.paced_until = self.paced_until.max(now) + LEAST_GAP;
        }
        admits
    }
}
