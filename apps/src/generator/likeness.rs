//! When an answer counts just as the one before did. Most answers of a burst do.

use maar_engine::Instant;

use super::span::NEVER;
use crate::protocol::Kind;

/// All that decides how an answer is counted, but for its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Likeness {
    pub due: Instant,
    pub now: Instant,
    pub first_byte: Instant,
    pub status: u16,
    pub kind: Kind,
}

/// The answer that was last counted in full.
#[derive(Clone, Copy, Debug)]
pub struct Latest {
    pub likeness: Likeness,
    /// A request that was due up to this many nanoseconds later falls in the same buckets. Under
    /// overload no two are due at the same time, but the buckets are wide.
    pub slack: u64,
}

/// No answer is like this.
impl Default for Latest {
    fn default() -> Self {
        let likeness = Likeness { due: NEVER, now: NEVER, first_byte: NEVER, status: 0, kind: 0 };
        Self { likeness, slack: 0 }
    }
}

impl Latest {
    #[inline(always)]
    pub fn covers(&self, answer: Likeness) -> bool {
        let due = self.likeness.due;
        answer.due.as_nanos().wrapping_sub(due.as_nanos()) <= self.slack
            && Likeness { due, ..answer } == self.likeness
    }
}
