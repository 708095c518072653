//! What a user does: a list of steps.

use std::ops::Range;
use std::time::Duration;

use crate::protocol::Kind;
use crate::protocol::extract::Extract;

#[derive(Clone, Debug)]
pub struct JourneyStep {
    /// Which of the load's origins it goes to.
    pub origin: usize,
    /// The requests of the load's mix that it chooses from, by their weights.
    pub requests: Range<Kind>,
    /// How many requests it sends. Above zero.
    pub repeat: u32,
    /// The pause after each answer.
    pub think_time: Duration,
    /// A request whose answer lacks one of these has failed.
    pub extracts: Vec<Extract>,
}

impl JourneyStep {
    /// One request, with no pause after it.
    pub fn new(origin: usize, request: Kind) -> Self {
        Self {
            origin,
            requests: request..request + 1,
            repeat: 1,
            think_time: Duration::ZERO,
            extracts: Vec::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Journey {
    pub weight: u32,
    /// At least one.
    pub steps: Vec<JourneyStep>,
    /// The user has a connection of its own. Otherwise the journey is one request, which takes any
    /// connection of the pool and needs no record of its user.
    pub owns_connection: bool,
    /// The user opens another connection if the server closes its own in good order.
    pub reconnects: bool,
    /// Any failed request ends the journey. Otherwise only one that has lost its connection, or has timed out in the retry queue.
    pub ends_on_failure: bool,
}

impl Journey {
    pub fn new(steps: Vec<JourneyStep>) -> Self {
        Self { weight: 1, steps, owns_connection: true, reconnects: true, ends_on_failure: true }
    }

    pub fn requests(&self) -> u64 {
        self.steps.iter().map(|step| u64::from(step.repeat)).sum()
    }

    pub fn thinks(&self) -> bool {
        self.steps.iter().any(|step| !step.think_time.is_zero())
    }
}
