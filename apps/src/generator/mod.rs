//! The generator on one shard: it opens connections, hands them requests, and times the answers.
//!
//! | Part | Knows | Does not know |
//! |---|---|---|
//! | `schedule` | when the next request is due | connections |
//! | `requests` | which request is next | when, or on what |
//! | `pool` | which connection has room; opening, retiring, retrying | any protocol's bytes |
//! | the protocol | how to write a request and recognise its answer | rates and reports |
//! | the transport | whether bytes go plain or through TLS | what they mean |
//!
//! `open`, `start`, `answer`, `streams`, `visit` and `steer` join them, and `phase` is the life of a connection.

mod answer;
mod callbacks;
mod ledger;
#[allow(dead_code, reason = "the generator moves to it next")]
mod mix;
mod open;
mod phase;
mod pool;
mod protocols;
mod requests;
#[allow(dead_code, reason = "the generator moves to it next")]
mod retry;
mod schedule;
mod session;
mod shares;
mod span;
mod start;
mod steer;
mod stopwatch;
mod streams;
#[allow(dead_code, reason = "the generator moves to it next")]
mod ticket;
mod timeline;
mod upload;
#[allow(dead_code, reason = "the generator moves to it next")]
mod users;
mod visit;

use std::time::Duration;

use ledger::Ledger;
use pool::Pool;
pub use protocols::{Carrier, Protocol};
use requests::Requests;
use schedule::Schedule;
use session::Transfer;
use timeline::Timeline;

use crate::plan::{Load, Slice};
use crate::protocol::Plain;
use crate::support::spares::Spares;

pub struct Generator<P: Protocol, T: Carrier = Plain> {
    schedule: Schedule,
    requests: Requests,
    pool: Pool,
    protocol: P,
    transport: T,
    ledger: Ledger,
    timeline: Timeline,
    transfers: Spares<Transfer<P>>,
    /// For one request.
    timeout: Duration,
    /// The same, as far as a handshake can be timed.
    handshake_timeout: Duration,
    /// Which shard it is, and of how many.
    seat: (usize, usize),
}

impl<P: Protocol, T: Carrier> Generator<P, T> {
    /// The generator for part `shard` of `shards` of the load.
    pub fn new(load: &Load, shard: usize, shards: usize) -> Self {
        // A core with no connection can take no request.
        let core = Slice { index: shard as u64, count: load.most_connections().min(shards as u64) };
        let slice = load.slice.nested(core);
        let schedule =
            Schedule::new(load, slice, core.of(load.slice.of(load.requests.unwrap_or(u64::MAX))));
        Self {
            requests: Requests::new(load.mix.iter().map(|entry| entry.weight), slice.index),
            pool: Pool::new(load, core, schedule.left()),
            schedule,
            protocol: P::for_load(load, slice),
            transport: T::for_load(load),
            ledger: Ledger::new(load),
            timeline: Timeline::new(load.drain),
            transfers: Spares::default(),
            timeout: load.timeout,
            handshake_timeout: load.timeout.min(session::LONGEST_HANDSHAKE),
            seat: (shard, shards),
        }
    }

    /// Makes a generator that has no connection left ready for another run.
    pub fn replan(&mut self, load: &Load) {
        *self = Self::new(load, self.seat.0, self.seat.1);
    }

    pub fn completed(&self) -> u64 {
        self.ledger.tally.completed
    }
}
