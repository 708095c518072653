//! How the control thread starts, samples and stops a core.

use std::time::Duration;

use super::{Breakdown, RecentStats, Tally};

/// What the control thread needs from the application on each shard.
pub trait Measured: maar_engine::App + 'static {
    /// The counts so far, and the time that they cover.
    fn tally(&self, now: maar_engine::Instant) -> (Tally, Duration);

    /// Swaps what it has gathered since the last call for `empty`.
    fn swap_recent_stats(&mut self, _empty: &mut RecentStats) {}

    /// Hands over what is asked for only once it is done.
    fn take_breakdown(&mut self) -> Breakdown {
        Breakdown::default()
    }

    /// Has the run begin `at` this time, which may be a little ahead.
    fn start(&mut self, at: maar_engine::Instant);

    /// Begins to end it.
    fn stop(&mut self, cx: &mut maar_engine::Context<'_, Self::State>);

    /// Whether it has ended, by [`stop`](Self::stop) or by itself.
    fn is_done(&self) -> bool;
}
