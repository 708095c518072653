//! What the control loop tells of a run, and to whom.

use std::time::Duration;

use super::Sample;
use super::fleet::Fleet;
use crate::report::Role;
use crate::stats::RecentStats;

/// The endpoints that a run starts and stops, and their server if it is sampled with them.
#[derive(Clone, Copy)]
pub struct Ends<'a> {
    pub near: &'a Fleet,
    pub far: Option<&'a Fleet>,
}

/// Both ends' samples of one moment. Without a far end, the second is empty.
pub type Samples = [Sample; 2];

/// Times are from the run's start.
pub trait Watcher {
    /// The counters before the run.
    fn begin(&mut self, first: &Samples);

    /// When the next sample is due. It is asked once after each, and once before the first.
    fn next_mark(&mut self, elapsed: Duration) -> Duration;

    /// Takes what a core in this `role` has gathered for the next sample, and leaves it empty.
    fn gather(&mut self, role: Role, recent: &mut RecentStats);

    /// The samples that were due at `mark`, or the last ones if the run `is_done`.
    fn sample(&mut self, mark: Duration, now: &Samples, is_done: bool);

    /// Called many times between samples.
    fn tick(&mut self, elapsed: Duration);

    /// Tells the user of a problem that has not been mentioned before.
    fn warn(&mut self, problem: &str);
}
