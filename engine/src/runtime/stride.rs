//! How many frames a poll step takes from the device.
//!
//! Replies leave at the end of a step. If each frame is much work, as with sixteen requests in it, a
//! full burst would hold the first reply back so long that the peer stood idle.

use crate::{BURST, Instant};

/// Vector drivers receive in multiples of up to this.
const LEAST: usize = 16;
/// In nanoseconds: a step that is longer is halved, and one that is a quarter as long is doubled.
const LONG: u64 = 64_000;

#[derive(Debug)]
pub struct Stride {
    pub frames: usize,
    /// When the last step began, if it took as many as it could.
    full_since: Option<Instant>,
}

impl Stride {
    pub const NEW: Self = Self { frames: BURST, full_since: None };

    /// A step that began `now` has had this many `frames`.
    #[inline]
    pub fn note(&mut self, now: Instant, frames: usize) {
        let Some(since) =
            std::mem::replace(&mut self.full_since, (frames >= self.frames).then_some(now))
        else {
            return;
        };
        match now.as_nanos().saturating_sub(since.as_nanos()) {
            LONG.. => self.frames = LEAST.max(self.frames / 2),
            took if took < LONG / 4 => self.frames = BURST.min(self.frames * 2),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_shortens_for_slow_frames_and_recovers() {
        let (mut stride, mut nanos) = (Stride::NEW, 0);
        let mut settle = |each: u64, waiting: usize| {
            for _ in 0..9 {
                let frames = stride.frames.min(waiting);
                stride.note(Instant::from_nanos(nanos), frames);
                nanos += each * frames as u64;
            }
            stride.frames
        };
        assert_eq!(
            [settle(100, 99), settle(9000, 20), settle(3000, 99), settle(100, 99)],
            [64, 64, 16, 64]
        );
    }
}
