//! The one function that decides what a connection does next. It changes nothing.

use maar_engine::{Conn, Instant, State};

use super::connection::{Closer, Phase};
use super::pool::Pool;
use super::retry::Needs;
use super::ticket::UserId;
use super::users::Next;
use super::work::Work;
use crate::plan::Closing;
use crate::support::rarely;

/// Why the question is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prompt {
    /// One of the connection's requests has just ended.
    Ended,
    /// The pool has chosen the connection from its queue.
    Chosen,
    Other,
}

/// How full a connection is.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    pub in_flight: usize,
    /// How many exchanges its codec and the server allow at once.
    pub capacity: usize,
    /// It has requests of its own that it has yet to send.
    pub has_waiting: bool,
    /// Its codec takes no more requests.
    pub is_spent: bool,
}

impl Occupancy {
    /// That of a connection without a record.
    pub const AT_REST: Self =
        Self { in_flight: 0, capacity: 1, has_waiting: false, is_spent: false };
}

/// Where the request that a connection sends next comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Arrival,
    User(UserId),
    RetryQueue,
    /// The connection's own waiting requests.
    Waiting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Wait for the peer, or for the deadline of the phase.
    Wait,
    /// Wait until the send queue has room.
    WaitForRoom,
    Send(Source),
    /// Pause for the run's think time, or until the end of its user's.
    Think {
        until: Option<Instant>,
    },
    /// Wait in the pool's queue for a request.
    List,
    /// Take no more requests.
    Finish,
    /// Leave the first FIN to the server.
    Linger,
    Close(Closing),
    /// Close, because a stage wants fewer connections.
    Retire,
}

#[inline(always)]
pub fn next_step(
    work: &Work,
    pool: &Pool,
    conn: &Conn<'_>,
    phase: Phase,
    occupancy: Occupancy,
    prompt: Prompt,
) -> Step {
    let Occupancy { in_flight, capacity, has_waiting, is_spent } = occupancy;
    let terms = pool.terms();
    let now = conn.now();
    let is_established = conn.state() == State::Established;
    // A server that allows no stream at all would be waited for without a deadline.
    let is_usable =
        is_established && !is_spent && (capacity > 0 || (in_flight > 0 && !has_waiting));
    match phase {
        Phase::Open { sent } | Phase::Listed { sent, .. }
            if is_usable && sent != terms.requests => {}
        Phase::Thinking { .. } if is_usable => return Step::Wait,
        Phase::Open { .. } | Phase::Listed { .. } | Phase::Thinking { .. } => return Step::Finish,
        Phase::Finishing { .. } if in_flight > 0 => return Step::Wait,
        Phase::Finishing { closer: Closer::Reset, .. } => return Step::Close(Closing::Rst),
        // Whoever closes first is left with TIME-WAIT, and our ports are the scarce ones.
        Phase::Finishing { closer: Closer::Server, .. }
            if is_established && terms.closing == Closing::Fin =>
        {
            return Step::Linger;
        }
        Phase::Finishing { .. } => return Step::Close(terms.closing),
        Phase::Connecting { .. }
        | Phase::ConnectingFor { .. }
        | Phase::Securing { .. }
        | Phase::Awaiting { .. }
        | Phase::Lingering { .. }
        | Phase::Closing { .. } => return Step::Wait,
    }
    if in_flight >= capacity {
        return Step::Wait;
    }
    // Requests that are sent by reference take no memory, and a pipeline of them always fits.
    if in_flight > 0 && conn.unsent_copies() > 0 && !conn.is_writable() {
        return Step::WaitForRoom;
    }
    if has_waiting {
        return Step::Send(Source::Waiting);
    }
    if !terms.is_plain {
        if let Some(user) = work.users.owner(conn.id().slot()) {
            return match work.users.next(user, capacity, now) {
                Next::Request => Step::Send(Source::User(user)),
                Next::Blocked => Step::Wait,
                Next::Think { until } => Step::Think { until: Some(until) },
                Next::Move | Next::Done => Step::Finish,
            };
        }
        if prompt == Prompt::Ended {
            return Step::Think { until: None };
        }
    }
    // Others may be waiting for the link.
    let is_next = prompt == Prompt::Chosen || (pool.allows_reuse(now) && !conn.is_backlogged());
    if rarely(!work.retries.is_empty()) {
        if work.retries.peek(Needs::Any).is_some() {
            return Step::Send(Source::RetryQueue);
        } else if is_next && work.arrivals.is_due(now) && work.has_room_beside_retries(pool) {
            return Step::Send(Source::Arrival);
        }
    } else if is_next && work.arrivals.is_due(now) {
        return Step::Send(Source::Arrival);
    }
    match pool.has_surplus() {
        false => Step::List,
        true if in_flight == 0 => Step::Retire,
        true => Step::Wait,
    }
}
