//! What there is to send, and what becomes of it. This joins arrivals, users, the retry policy and
//! the ledger, and knows no protocol.

use std::time::Duration;

use maar_engine::{Instant, Wait};

use super::arrivals::Arrivals;
use super::ledger::{Completion, Ledger};
use super::location::{InQueue, Location};
use super::mix::Mix;
use super::pool::Pool;
use super::retry::{self, Queued, RetryQueue};
use super::ticket::{Fresh, Started, Ticket, UserId};
use super::users::{Next, Users};
use crate::plan::{Journey, Load, Slice};
use crate::protocol::template::Turn;
use crate::stats::{Cause, RetryCause};
use crate::support::rarely;

/// How a request has been left without an answer.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    /// The rule that may allow another try.
    pub retry: Option<RetryCause>,
    pub is_idempotent: bool,
    /// What it fails with otherwise, and the status that had come or zero.
    pub cause: Cause,
    pub status: u16,
    /// The request alone is lost, and its user can go on with the same connection.
    pub spares_connection: bool,
}

pub struct Work {
    pub arrivals: Arrivals,
    pub users: Users,
    pub retries: RetryQueue,
    pub ledger: Ledger,
    /// For users that need no record.
    mix: Mix,
    /// How many requests of each kind have been numbered. Empty in a run without variables.
    serials: Vec<u64>,
    /// The load has one request, without variables.
    is_fixed: bool,
    /// The core's part of the variables' values.
    slice: Slice,
    timeout: Wait,
}

impl Work {
    /// For the core that has this `slice` of the load, in which this many `users` arrive.
    pub fn new(load: &Load, journeys: Vec<Journey>, slice: Slice, users: u64) -> Self {
        let weights: Vec<_> = load.mix.iter().map(|entry| entry.weight).collect();
        Self {
            arrivals: Arrivals::new(load, slice, users),
            users: Users::new(journeys, &weights, slice.index),
            retries: RetryQueue::default(),
            ledger: Ledger::new(load),
            serials: vec![0; if load.varies() { weights.len() } else { 0 }],
            is_fixed: weights.len() == 1 && !load.varies(),
            mix: Mix::new(weights.into_iter(), slice.index),
            slice,
            timeout: load.timeout.into(),
        }
    }

    #[inline(always)]
    pub fn timeout(&self) -> Duration {
        self.timeout.span()
    }

    /// The timeout, for a timer that starts now.
    #[inline(always)]
    pub fn patience(&self) -> Wait {
        self.timeout
    }

    #[inline(always)]
    pub fn has_variables(&self) -> bool {
        !self.serials.is_empty()
    }

    /// What a request's variables are written from.
    #[inline(always)]
    pub fn turn(&self, serial: u64, user: Option<UserId>) -> Turn<'_> {
        let Slice { index, count } = self.slice;
        Turn { serial, index, count, values: user.map_or(&[], |user| self.users.values(user)) }
    }

    /// Whether one more user would keep the load within what was asked for.
    #[inline(always)]
    pub fn has_room(&self, pool: &Pool) -> bool {
        if rarely(pool.terms().has_users) {
            self.users.len() < pool.limit()
        } else {
            self.retries.is_empty() || self.has_room_beside_retries(pool)
        }
    }

    #[cold]
    pub fn has_room_beside_retries(&self, pool: &Pool) -> bool {
        pool.has_room_beside(self.ledger.in_flight())
    }

    #[inline(always)]
    fn start(&mut self, request: Started, user: Option<UserId>) -> Fresh {
        self.ledger.start(request);
        let next = self.serials.get_mut(usize::from(request.kind));
        let serial = next.map_or(0, |next| std::mem::replace(next, *next + 1));
        Fresh { request, serial, user }
    }

    /// The ticket of a request that has started `now`.
    #[inline(always)]
    pub fn ticket(&self, fresh: Fresh, now: Instant) -> Ticket {
        fresh.until(now + self.timeout())
    }

    /// Starts the request that is due, in a run whose users need no record.
    #[inline(always)]
    pub fn start_arrival(&mut self, now: Instant) -> Fresh {
        let due = self.arrivals.take(now);
        if self.is_fixed {
            let request = Started { due, kind: 0 };
            self.ledger.start(request);
            return Fresh { request, serial: 0, user: None };
        }
        let kind = self.mix.pick();
        self.start(Started { due, kind }, None)
    }

    /// Starts the first request of the user that is due.
    #[inline(never)]
    pub fn start_user(&mut self, now: Instant) -> Fresh {
        let due = self.arrivals.take(now);
        let user = self.users.arrive();
        let kind = self.users.start_request(user);
        self.start(Started { due, kind }, Some(user))
    }

    pub fn start_request_of(&mut self, user: UserId, now: Instant) -> Fresh {
        let kind = self.users.start_request(user);
        self.start(Started { due: now, kind }, Some(user))
    }

    #[inline(always)]
    pub fn complete(&mut self, ticket: &Ticket, completion: Completion, at: &impl Location) {
        self.ledger.complete(ticket.request, completion, at);
        if let Some(user) = ticket.user {
            self.users.end_request(user, at.connection(), at.now());
        }
    }

    /// Fails a request on a connection that can go on. `status` is zero unless the head of a response had come.
    pub fn fail(&mut self, ticket: &Ticket, cause: Cause, status: u16, at: &impl Location) {
        self.ledger.fail(ticket.request, cause, status, at);
        if let Some(user) = ticket.user {
            self.users.end_request(user, at.connection(), at.now());
            if self.users.journey(user).ends_on_failure {
                self.cut(user, at.now());
            }
        }
    }

    /// Queues a request for another try, if the retry policy allows one. Otherwise it fails.
    pub fn lose(&mut self, ticket: Ticket, loss: Loss, at: &impl Location) {
        let now = at.now();
        if let Some(cause) = loss.retry
            && let Some((when, ticket)) = retry::decide(ticket, cause, loss.is_idempotent, now)
        {
            self.ledger.retry(ticket.request, cause);
            self.retries.push(Queued { ticket, target: at.target() }, when, now);
        } else if loss.spares_connection {
            self.fail(&ticket, loss.cause, loss.status, at);
        } else {
            self.fail_journey(&ticket, loss.cause, loss.status, at);
        }
    }

    /// Fails a request, and ends its user's journey.
    pub fn fail_journey(&mut self, ticket: &Ticket, cause: Cause, status: u16, at: &impl Location) {
        self.fail(ticket, cause, status, at);
        ticket.user.into_iter().for_each(|user| self.cut(user, at.now()));
    }

    /// Queues a request that its connection has not sent, for another connection.
    pub fn requeue(&mut self, ticket: Ticket, at: &impl Location) {
        self.retries.push(Queued { ticket, target: at.target() }, at.now(), at.now());
    }

    /// Fails the requests in the queue whose deadlines have passed.
    pub fn expire_queued(&mut self, now: Instant) {
        while let Some(Queued { ticket, target }) = self.retries.pop_expired(now) {
            self.fail_journey(&ticket, Cause::Timeout, 0, &InQueue { now, target });
        }
    }

    fn cut(&mut self, user: UserId, now: Instant) {
        let rest = self.users.cut(user);
        self.ledger.cut_short(rest.requests, rest.thinks && self.users.is_ending(), now);
    }

    /// The connection in `slot` takes no more requests. Its user goes on with another, if that end `is_orderly`.
    #[inline(never)]
    pub fn release_user(&mut self, slot: usize, is_orderly: bool, now: Instant) {
        if let Some(user) = self.users.detach(slot, now)
            && !(is_orderly && self.users.journey(user).reconnects)
        {
            self.cut(user, now);
        }
    }

    /// Moves on a user that has no connection, and has just left the queue of those that are due.
    pub fn resume(&mut self, user: UserId, pool: &mut Pool, now: Instant) {
        match self.users.next(user, 1, now) {
            Next::Request | Next::Move => {
                let fresh = self.start_request_of(user, now);
                let target = *pool.next_target(self.users.destination(user));
                self.requeue(self.ticket(fresh, now), &InQueue { now, target });
            }
            Next::Think { until } => self.users.enqueue(user, until),
            Next::Blocked => {}
            Next::Done => {
                // Only the end of the run keeps a user from the rest of its journey.
                let rest = self.users.leave(user);
                self.ledger.cut_short(rest.requests, true, now);
            }
        }
    }

    /// Whether every request that has started has ended, and no user is about to start another.
    pub fn is_settled(&self, now: Instant) -> bool {
        self.ledger.in_flight() == 0 && self.users.next_due().is_none_or(|due| due > now)
    }

    /// The wait at the end of the run is over, perhaps because the run `is_stopped`.
    pub fn leave_unfinished(&mut self, is_stopped: bool, now: Instant) {
        for Queued { ticket, target } in self.retries.drain() {
            self.ledger.leave_unfinished(ticket.request, 0, &InQueue { now, target });
        }
        for rest in self.users.cut_all() {
            // Without think times, the rest of a journey was due at once.
            self.ledger.cut_short(rest.requests, rest.thinks || is_stopped, now);
        }
    }
}
