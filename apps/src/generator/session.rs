//! What the generator knows about one connection.

use std::collections::VecDeque;
use std::time::Duration;

use maar_engine::Instant;

use super::reader::Reader;
use super::upload::Upload;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Connecting,
    Open,
    /// Open, and in the queue of those that can take a request.
    Listed,
    /// It waits before its next request.
    Thinking,
    /// It takes no more requests, and waits for the server to close first.
    Lingering,
    /// The same, having acknowledged the answer in case the server waits for that.
    Lingered,
    Closing,
    /// Closing, because fewer connections are wanted.
    Retired,
}

/// A request that has been started.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    /// Its latency counts from here.
    pub due: Instant,
    /// Which of the mix it is.
    pub kind: u16,
}

/// This is multiplied by millions, so anything that an idle connection does not need is in `transfer`.
#[derive(Debug, Default)]
pub struct Session {
    /// With `kind` and `has_request`, the request that is answered next. As an `Option<Ticket>`
    /// they would take half as much again.
    due: Instant,
    pub transfer: Option<Box<Transfer>>,
    /// How many requests it has sent. Until it is connected, when it was opened, in wrapping [`STAMP`]s.
    pub requests: u32,
    kind: u16,
    pub phase: Phase,
    has_request: bool,
}

const _: () = assert!(size_of::<Session>() <= 24);

/// Attached while there is more to a request than one send and one segment in answer.
#[derive(Debug, Default)]
pub struct Transfer {
    pub reader: Reader,
    pub upload: Option<Upload>,
    /// The pipelined requests after the first, and when each times out.
    pub behind: VecDeque<(Ticket, Instant)>,
}

/// In nanoseconds.
const STAMP: u64 = 64;
/// The longest that a handshake is waited for, which is a little less than 2³² stamps.
pub const LONGEST_HANDSHAKE: Duration = Duration::from_secs(270);

impl Session {
    pub fn start_connecting(&mut self, now: Instant) {
        self.requests = (now.as_nanos() / STAMP) as u32;
    }

    /// Returns how many nanoseconds connecting took.
    pub fn connected(&mut self, now: Instant) -> u64 {
        self.phase = Phase::Open;
        let opened = std::mem::take(&mut self.requests);
        u64::from(((now.as_nanos() / STAMP) as u32).wrapping_sub(opened)) * STAMP
    }

    /// The request that is answered next.
    #[inline(always)]
    pub fn first(&self) -> Option<Ticket> {
        self.has_request.then_some(Ticket { due: self.due, kind: self.kind })
    }

    #[inline(always)]
    pub fn set_first(&mut self, ticket: Ticket) {
        (self.has_request, self.due, self.kind) = (true, ticket.due, ticket.kind);
    }

    #[inline(always)]
    pub fn take_first(&mut self) -> Option<Ticket> {
        let first = self.first();
        self.has_request = false;
        first
    }

    /// Notes when the next request may follow, on a connection that has none.
    pub fn think_until(&mut self, until: Instant) {
        self.due = until;
    }

    /// That time, if it is still to come.
    pub fn thinks_until(&self, now: Instant) -> Option<Instant> {
        (!self.has_request && self.due > now).then_some(self.due)
    }

    /// How many requests await their answers.
    pub fn under_way(&self) -> usize {
        usize::from(self.has_request)
            + self.transfer.as_ref().map_or(0, |transfer| transfer.behind.len())
    }

    /// Whether no byte of the next answer has come.
    pub fn is_between_answers(&self) -> bool {
        self.transfer.as_ref().is_none_or(|transfer| transfer.reader.first_byte.is_none())
    }

    pub fn upload(&mut self) -> Option<&mut Upload> {
        self.transfer.as_mut()?.upload.as_mut()
    }
}
