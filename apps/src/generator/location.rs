//! Where and when something happens to a request.

use std::net::SocketAddr;

use maar_engine::{Conn, ConnId, Instant};

/// A connection, or the retry queue. Most runs never ask for more than the time.
pub trait Location {
    fn now(&self) -> Instant;
    fn target(&self) -> SocketAddr;
    fn connection(&self) -> Option<ConnId>;

    #[inline(always)]
    fn slot(&self) -> usize {
        self.connection().map_or(0, ConnId::slot)
    }
}

impl Location for Conn<'_> {
    #[inline(always)]
    fn now(&self) -> Instant {
        Conn::now(self)
    }

    #[inline(always)]
    fn target(&self) -> SocketAddr {
        self.peer_addr()
    }

    #[inline(always)]
    fn connection(&self) -> Option<ConnId> {
        Some(self.id())
    }
}

/// For a request that has no connection.
#[derive(Clone, Copy, Debug)]
pub struct InQueue {
    pub now: Instant,
    pub target: SocketAddr,
}

impl Location for InQueue {
    fn now(&self) -> Instant {
        self.now
    }

    fn target(&self) -> SocketAddr {
        self.target
    }

    fn connection(&self) -> Option<ConnId> {
        None
    }
}
