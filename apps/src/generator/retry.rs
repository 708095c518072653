//! Whether and when a request is sent again, and the queue in which it waits meanwhile.
//!
//! | The request | Is sent again |
//! |---|---|
//! | was left unread by a server that closed in good order after answering others | at once, whatever its method |
//! | was refused | up to four times, with growing pauses |
//! | may have been processed, and an idle connection's close explains the silence | once, on a new connection, if it is idempotent |
//!
//! A request that an error has ended never comes here. One deadline covers all tries.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use maar_engine::Instant;

use super::ticket::{Ticket, Tries};
use crate::stats::RetryCause;

/// The pause before each retry of a refused request.
const PAUSES: [Duration; 4] = [
    Duration::from_millis(2),
    Duration::from_millis(10),
    Duration::from_millis(50),
    Duration::from_millis(250),
];

/// When a request may be sent again, and the ticket for that try. `None` if it has failed.
pub fn decide(
    ticket: Ticket,
    cause: RetryCause,
    is_idempotent: bool,
    now: Instant,
) -> Option<(Instant, Ticket)> {
    let mut tries = Tries { is_retry: true, needs_new_connection: false, ..ticket.tries };
    let at = match cause {
        // RFC 9112 §9.6 and RFC 9113 §6.8.
        RetryCause::Unread => now,
        // RFC 9113 §8.7.
        RetryCause::Refused => {
            let pause = *PAUSES.get(usize::from(tries.refusals))?;
            tries.refusals += 1;
            now + pause
        }
        // RFC 9112 §9.3.1.
        RetryCause::IdleClose if is_idempotent && !tries.has_met_idle_close => {
            tries.has_met_idle_close = true;
            tries.needs_new_connection = true;
            now
        }
        RetryCause::IdleClose => return None,
    };
    (at < ticket.deadline).then_some((at, Ticket { tries, ..ticket }))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queued {
    pub ticket: Ticket,
    /// The target that it counts for if it never leaves the queue.
    pub target: SocketAddr,
}

/// Which connections a request in the queue can take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// Any of the pool that has room.
    Any,
    /// A new one, or its user's own.
    Own,
}

/// By a time, and then in the order of arrival.
type Line = BTreeMap<(Instant, u64), Queued>;

/// Requests that have started and have no connection: retries, and the next request of a user
/// whose connection has closed.
#[derive(Debug, Default)]
pub struct RetryQueue {
    /// By the end of their pauses.
    paused: Line,
    /// For each of [`Needs`], by deadline.
    ready: [Line; 2],
    len: usize,
    pushed: u64,
}

impl RetryQueue {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The request may be sent from `at` on, which is before its deadline.
    pub fn push(&mut self, queued: Queued, at: Instant, now: Instant) {
        self.len += 1;
        self.pushed += 1;
        if at > now {
            self.paused.insert((at, self.pushed), queued);
        } else {
            self.make_ready(self.pushed, queued);
        }
    }

    fn make_ready(&mut self, order: u64, queued: Queued) {
        let Ticket { deadline, tries, user, .. } = queued.ticket;
        let needs =
            if tries.needs_new_connection || user.is_some() { Needs::Own } else { Needs::Any };
        self.ready[needs as usize].insert((deadline, order), queued);
    }

    /// Ends the pauses that are over.
    pub fn wake(&mut self, now: Instant) {
        while let Some(entry) = self.paused.first_entry().filter(|entry| entry.key().0 <= now) {
            let ((_, order), queued) = entry.remove_entry();
            self.make_ready(order, queued);
        }
    }

    /// The ready request with the earliest deadline.
    pub fn peek(&self, needs: Needs) -> Option<&Ticket> {
        self.ready[needs as usize].first_key_value().map(|(_, queued)| &queued.ticket)
    }

    pub fn pop(&mut self, needs: Needs) -> Option<Queued> {
        let (_, queued) = self.ready[needs as usize].pop_first()?;
        self.len -= 1;
        Some(queued)
    }

    pub fn has_ready(&self) -> bool {
        self.len > self.paused.len()
    }

    /// A ready request whose deadline has passed.
    pub fn pop_expired(&mut self, now: Instant) -> Option<Queued> {
        let is_expired = |&needs: &Needs| self.peek(needs).is_some_and(|own| own.deadline <= now);
        self.pop([Needs::Any, Needs::Own].into_iter().find(is_expired)?)
    }

    /// When the next pause ends, or the next deadline passes.
    pub fn next_event(&self) -> Option<Instant> {
        let lines = self.ready.iter().chain([&self.paused]);
        lines.filter_map(|line| Some(line.first_key_value()?.0.0)).min()
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Queued> + use<> {
        let Self { paused, ready, .. } = std::mem::take(self);
        ready.into_iter().chain([paused]).flat_map(Line::into_values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    /// The times of all the retries of a request that meets the same fate at once at each try.
    fn retries(cause: RetryCause, is_idempotent: bool, deadline: u64) -> Vec<Instant> {
        let next = |&(now, ticket): &(Instant, Ticket)| decide(ticket, cause, is_idempotent, now);
        let tries = std::iter::successors(Some((at(0), Ticket::until(at(deadline)))), next);
        tries.skip(1).take(9).map(|(at, _)| at).collect()
    }

    #[test]
    fn a_refused_request_gets_four_retries_with_growing_pauses_within_its_deadline() {
        assert_eq!(retries(RetryCause::Refused, false, 10_000), [2, 12, 62, 312].map(at));
        assert_eq!(retries(RetryCause::Refused, true, 62), [2, 12].map(at));
    }

    #[test]
    fn an_idle_close_gets_one_retry_on_a_new_connection_and_only_if_that_is_safe() {
        assert_eq!(retries(RetryCause::IdleClose, true, 100), [at(0)]);
        assert_eq!(retries(RetryCause::IdleClose, false, 100), []);
        let (_, again) = decide(Ticket::until(at(9)), RetryCause::IdleClose, true, at(0)).unwrap();
        assert!(again.tries.needs_new_connection);
        let (_, refused) = decide(again, RetryCause::Refused, true, at(0)).unwrap();
        assert!(!refused.tries.needs_new_connection);
        assert_eq!(decide(refused, RetryCause::IdleClose, true, at(3)), None);
    }

    #[test]
    fn an_unread_request_is_sent_again_at_once_until_its_deadline() {
        assert_eq!(retries(RetryCause::Unread, false, 100), [at(0); 9]);
        assert_eq!(decide(Ticket::until(at(5)), RetryCause::Unread, true, at(5)), None);
    }

    #[test]
    fn the_queue_keeps_pauses_and_gives_the_earliest_deadline_first() {
        let mut queue = RetryQueue::default();
        let queued = |deadline, serial| Queued {
            ticket: Ticket { serial, ..Ticket::until(at(deadline)) },
            target: ([198, 18, 0, 1], 80).into(),
        };
        for (deadline, serial, pause) in [(50, 0, 0), (20, 1, 10), (50, 2, 0), (30, 3, 0)] {
            queue.push(queued(deadline, serial), at(pause), at(0));
        }
        assert_eq!((queue.next_event(), queue.peek(Needs::Own)), (Some(at(10)), None));
        assert_eq!(queue.pop(Needs::Any), Some(queued(30, 3)));
        queue.wake(at(10));
        assert_eq!(queue.pop_expired(at(19)), None);
        assert_eq!(queue.pop_expired(at(20)), Some(queued(20, 1)));
        assert!(queue.drain().eq([queued(50, 0), queued(50, 2)]) && queue.is_empty());
    }
}
