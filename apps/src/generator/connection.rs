//! What the generator knows about one connection.

use std::collections::VecDeque;
use std::time::Duration;

use maar_engine::Instant;

use super::exchanges::Exchanges;
use super::ticket::{Started, Ticket};
use super::upload::Upload;
use crate::protocol::{ExchangeId, Kind};

/// A time in 32 bits, for a span of less than [`Stamp::RANGE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u32);

impl Stamp {
    const NANOS: u64 = 64;
    /// A little less than 2³² units.
    pub const RANGE: Duration = Duration::from_secs(270);

    #[inline(always)]
    pub fn of(now: Instant) -> Self {
        Self((now.as_nanos() / Self::NANOS) as u32)
    }

    /// The time that it was made at.
    #[inline(always)]
    pub fn instant(self, now: Instant) -> Instant {
        let age = u64::from(Self::of(now).0.wrapping_sub(self.0)) * Self::NANOS;
        Instant::from_nanos(now.as_nanos().saturating_sub(age))
    }
}

/// The end of a think time that outlasts its connection, if there is one. It takes no more room than an `Instant`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ThinkUntil(Instant);

impl ThinkUntil {
    #[inline(always)]
    pub fn new(until: Option<Instant>) -> Self {
        Self(until.unwrap_or(Instant::ZERO))
    }

    #[inline(always)]
    pub fn get(self) -> Option<Instant> {
        (self.0 != Instant::ZERO).then_some(self.0)
    }
}

/// Who ends a connection that takes no more requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closer {
    Client,
    /// The server has said that it will.
    Server,
    /// The client, by reset: it has queued bytes that are no longer wanted.
    Reset,
}

/// Where a connection is in its life. `sent` counts its requests, and so is the next one's ID.
///
/// The engine's one timer is set for the next deadline of the phase or of its requests, or earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// In TCP's handshake. Any requests wait in the record.
    Connecting {
        since: Instant,
    },
    /// In TCP's handshake, with one request that needs no record.
    ConnectingFor {
        since: Stamp,
        kind: Kind,
        due: Instant,
    },
    /// In the TLS handshake.
    Securing {
        since: Instant,
    },
    /// It has one exchange in flight, which needs no record. The timer may be set for the deadline of
    /// an earlier one, and is then set again when it fires.
    Awaiting {
        sent: u32,
        kind: Kind,
        due: Instant,
    },
    /// Any exchanges are in the record.
    Open {
        sent: u32,
    },
    /// Open, and in the pool's queue of connections that can take a request.
    Listed {
        sent: u32,
        since: Instant,
    },
    Thinking {
        sent: u32,
        until: Instant,
    },
    /// It takes no more requests, and waits for the answers to those in flight.
    Finishing {
        closer: Closer,
        think_until: ThinkUntil,
    },
    /// It waits for the server's FIN. After a moment it acknowledges the last answer, in case the server waits for that.
    Lingering {
        has_acknowledged: bool,
        think_until: ThinkUntil,
    },
    /// It has sent its FIN or a reset, perhaps because a stage wants fewer connections.
    Closing {
        is_retired: bool,
        think_until: ThinkUntil,
    },
}

impl Default for Phase {
    fn default() -> Self {
        Self::Connecting { since: Instant::ZERO }
    }
}

impl Phase {
    #[inline(always)]
    pub fn is_connecting(self) -> bool {
        matches!(self, Self::Connecting { .. } | Self::ConnectingFor { .. })
    }

    /// Whether it is in either handshake.
    #[inline(always)]
    pub fn is_opening(self) -> bool {
        self.is_connecting() || matches!(self, Self::Securing { .. })
    }

    #[inline(always)]
    pub fn is_retired(self) -> bool {
        matches!(self, Self::Closing { is_retired: true, .. })
    }

    /// The phase once it has sent a FIN or a reset.
    #[inline(always)]
    pub fn closing(self) -> Self {
        Self::Closing {
            is_retired: self.is_retired(),
            think_until: ThinkUntil::new(self.think_until()),
        }
    }

    /// The end of the think time that it is in.
    #[inline(always)]
    pub fn think_until(self) -> Option<Instant> {
        match self {
            Self::Thinking { until, .. } => Some(until),
            Self::Finishing { think_until, .. }
            | Self::Lingering { think_until, .. }
            | Self::Closing { think_until, .. } => think_until.get(),
            _ => None,
        }
    }

    /// Whether the server has answered a request, on a connection that has no record. Such a
    /// connection does not outlive a request that gets no answer.
    pub fn has_answered(self) -> bool {
        match self {
            Self::Awaiting { sent, .. } => sent > 1,
            Self::Open { sent } | Self::Listed { sent, .. } | Self::Thinking { sent, .. } => {
                sent > 0
            }
            phase => !phase.is_opening(),
        }
    }
}

/// All that does not fit a [`Phase`]. A connection borrows one only while it needs it.
#[derive(Debug, Default)]
pub struct Record<S> {
    pub codec: S,
    pub exchanges: Exchanges,
    /// Requests that have started, and that this connection is to send once it has room.
    pub waiting: VecDeque<Ticket>,
    /// They take turns, from the front.
    pub uploads: VecDeque<Upload>,
    /// The request whose answer came last in part, and when that began, unless its body is kept.
    pub answering: Option<(Started, Instant)>,
    pub has_answered: bool,
    /// The server has said that it read no request from this one on.
    pub first_unread: Option<ExchangeId>,
    /// The answer so far, for a user that extracts values from it.
    pub body: Vec<u8>,
}

impl<S> Record<S> {
    #[inline(always)]
    pub fn has_requests(&self) -> bool {
        !self.exchanges.is_empty() || !self.waiting.is_empty()
    }

    pub fn take_upload(&mut self, id: ExchangeId) -> Option<Upload> {
        let index = self.uploads.iter().position(|upload| upload.id == id)?;
        self.uploads.remove(index)
    }

    pub fn forget_body(&mut self) {
        const KEPT_CAPACITY: usize = 16 * 1024;
        self.body.clear();
        self.body.shrink_to(KEPT_CAPACITY);
    }
}

/// `S` is the codec's state. There may be millions of these.
#[derive(Debug)]
pub struct Connection<S> {
    pub(super) phase: Phase,
    pub(super) record: Option<Box<Record<S>>>,
}

const _: () = assert!(size_of::<Connection<()>>() == 24);

impl<S> Connection<S> {
    pub(super) fn has_waiting_retry(&self) -> bool {
        self.record.iter().flat_map(|record| &record.waiting).any(|ticket| ticket.tries.is_retry)
    }
}

impl<S> Default for Connection<S> {
    fn default() -> Self {
        Self { phase: Phase::default(), record: None }
    }
}
