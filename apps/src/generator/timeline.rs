//! How far a run has come on one shard.

use std::time::Duration;

use maar_engine::{ConnId, Instant};

/// How long closing may take, and the least that the last answers are waited for.
pub const GRACE: Duration = Duration::from_secs(1);
/// A core that has not polled for this long was stopped, not busy.
const AWAY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    #[default]
    Waiting,
    Running,
    /// No request has started `since`, and those in flight have at most `until`.
    Draining {
        since: Instant,
        until: Instant,
    },
    Closing(Instant),
    Done,
}

#[derive(Debug, Default)]
pub struct Timeline {
    pub stage: Stage,
    /// The longest wait for answers after the end, if the user has chosen it.
    pub drain: Option<Duration>,
    /// The control thread has ended the run, as it does after a signal.
    pub is_stopped: bool,
    /// When the run was last looked at.
    pub reviewed: Instant,
    /// When the shard was last able to start work.
    pub unblocked: Instant,
    /// After the core has been away, nothing times out before this.
    excused_until: Instant,
    /// The next connection to close at the end.
    pub to_close: Option<ConnId>,
}

impl Timeline {
    pub fn new(drain: Option<Duration>) -> Self {
        Self { drain, ..Self::default() }
    }

    pub fn start(&mut self, at: Instant) {
        (self.stage, self.reviewed, self.unblocked) = (Stage::Running, at, at);
    }

    #[inline(always)]
    pub fn is_running(&self) -> bool {
        matches!(self.stage, Stage::Running)
    }

    /// Until when a `timeout` has to wait, if the core has just been away: answers that came
    /// meanwhile have yet to be read, and those that found the ring full to be sent again.
    pub fn excuse(&mut self, now: Instant, timeout: Duration) -> Option<Instant> {
        let away = now - self.reviewed;
        if self.is_running() && away > AWAY {
            self.excused_until = now + away.min(timeout);
        }
        (now < self.excused_until).then_some(self.excused_until)
    }
}
