//! A request from its start to its end, through all its tries.

use std::num::NonZeroU32;

use maar_engine::Instant;

use crate::protocol::Kind;

/// Names a user among those that a core has at one time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UserId(NonZeroU32);

impl UserId {
    pub fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Where a new connection goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Destination {
    pub origin: usize,
    /// How many users began the same journey before its user, if it has one.
    pub user_number: Option<u32>,
}

/// All that the ledger needs of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Started {
    /// Its latency counts from here.
    pub due: Instant,
    pub kind: Kind,
}

/// A request in the callback that has started it. Most never need a [`Ticket`].
#[derive(Clone, Copy, Debug)]
pub struct Fresh {
    pub request: Started,
    pub serial: u64,
    pub user: Option<UserId>,
}

impl Fresh {
    #[inline(always)]
    pub fn until(self, deadline: Instant) -> Ticket {
        let Self { request, serial, user } = self;
        Ticket { request, serial, deadline, tries: Tries::default(), user }
    }
}

/// What the retry policy has allowed a request so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tries {
    /// It has been sent before.
    pub is_retry: bool,
    pub refusals: u8,
    pub has_met_idle_close: bool,
    /// Its next try has to be on a new connection.
    pub needs_new_connection: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub request: Started,
    /// How many of its kind the core started before it. Zero in a run without variables.
    pub serial: u64,
    /// It fails then, whichever try it is at.
    pub deadline: Instant,
    pub tries: Tries,
    pub user: Option<UserId>,
}

#[cfg(test)]
impl Ticket {
    pub fn until(deadline: Instant) -> Self {
        Fresh { request: Started { due: Instant::ZERO, kind: 0 }, serial: 0, user: None }
            .until(deadline)
    }
}
