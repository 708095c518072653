//! What an application can do outside the callbacks of one connection.

use std::net::SocketAddr;

use super::stack::Stack;
use crate::tcp::Flags;
use crate::{BURST, Conn, ConnId, Counters, Instant};

/// Why a connection could not be started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The peer is in none of the endpoint's subnets, and there is no gateway.
    #[error("there is no route to the peer; give a gateway, or an address in its subnet")]
    NoRoute,
    /// The source ports that were tried are in use. The next call tries others.
    #[error("no free source port was found; give more source addresses")]
    PortsBusy,
    /// [`Config::max_connections`](crate::Config::max_connections) is reached.
    #[error("the connection table is full; raise the connection limit")]
    TableFull,
}

/// What a shard holds at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Connections in any state.
    pub connections: usize,
    /// Those of them that are in TIME-WAIT.
    pub time_wait: usize,
    /// Entries in the timing wheel. Not part of the stable API.
    #[doc(hidden)]
    pub timers: usize,
    /// Pooled records and buffers that connections hold. Not part of the stable API.
    #[doc(hidden)]
    pub records: usize,
    /// Connections whose congestion window has changed. Not part of the stable API.
    #[doc(hidden)]
    pub windows: usize,
}

/// A shard's connections, where `S` is the application's state for each.
#[derive(Debug)]
pub struct Context<'a, S> {
    pub(super) stack: &'a mut Stack<S>,
    /// The last burst was a full one.
    pub(super) saturated: bool,
}

impl<S: Default> Context<'_, S> {
    /// The time at the start of this poll step.
    #[inline]
    pub fn now(&self) -> Instant {
        self.stack.env.clock.now
    }

    /// How many new connections or requests the shard has room for in this step: none while it
    /// [is backlogged](Conn::is_backlogged), and few while frames arrive as fast as it takes them.
    /// More would only lengthen queues until retransmission timers expire in them.
    #[inline]
    pub fn headroom(&self) -> usize {
        match (self.stack.env.backlogged, self.saturated) {
            (true, _) => 0,
            (false, true) => BURST / 4,
            (false, false) => BURST,
        }
    }

    /// Whether some address has yet to be [announced](crate::Config::announce) for the first time.
    pub fn is_announcing(&self) -> bool {
        self.stack.announcer.is_in_first_round()
    }

    /// Asks for a neighbour's Ethernet address ahead of any connection. Returns whether nothing is
    /// left to ask, as it is known or on another link. Not part of the stable API.
    #[doc(hidden)]
    pub fn resolve(&mut self, neighbour: std::net::IpAddr) -> bool {
        let Stack { neighbours, interface, env, .. } = &mut *self.stack;
        let is_settled =
            neighbours.lookup(neighbour).is_some() || interface.asker_for(neighbour).is_none();
        if !is_settled {
            neighbours.ask_for_peer(neighbour, env.clock.now);
        }
        is_settled
    }

    /// The shard's counters.
    pub fn counters(&self) -> &Counters {
        &self.stack.env.counters
    }

    /// What the shard holds.
    pub fn usage(&self) -> Usage {
        let stack = &*self.stack;
        // These counts take long, and are for this workspace's tests.
        let is_thorough = cfg!(feature = "unstable");
        Usage {
            connections: stack.len(),
            time_wait: stack.env.time_wait,
            timers: if is_thorough { stack.timers() } else { 0 },
            records: stack.env.records_lent() + if is_thorough { stack.paths.in_use() } else { 0 },
            windows: stack.env.windows_lent(),
        }
    }

    /// Starts a connection to `peer`. [`App::connected`](crate::App::connected) or
    /// [`App::closed`](crate::App::closed) tells how it went; bytes may be queued at once.
    pub fn connect(&mut self, peer: SocketAddr, state: S) -> Result<Conn<'_>, ConnectError> {
        let (conn, blank) = self.open(&peer)?;
        *blank = state;
        Ok(conn)
    }

    /// The same with the default state, which is lent too. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    pub fn open(&mut self, peer: &SocketAddr) -> Result<(Conn<'_>, &mut S), ConnectError> {
        self.stack.dial(peer)
    }

    /// The connection named `id` and its state, unless it has closed.
    #[inline(always)]
    pub fn conn(&mut self, id: ConnId) -> Option<(Conn<'_>, &mut S)> {
        let index = self.stack.resolve(id)?;
        self.stack.enqueue(index);
        Some(self.stack.conn(index))
    }

    /// Starts loading a connection that will soon be asked to send. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    pub fn prefetch(&self, id: ConnId) {
        self.stack.prefetch(id.index);
    }

    /// The first of the application's connections, or the one after `previous`, which may have
    /// closed. This is for going through them a few in each step.
    pub fn next_conn(&self, previous: Option<ConnId>) -> Option<ConnId> {
        let first = previous.map_or(0, |id| id.index + 1);
        let mut slots = (first..).zip(self.stack.tcbs.get(first as usize..)?);
        slots
            .find(|(_, tcb)| tcb.has(Flags::OWNED))
            .map(|(index, tcb)| ConnId { index, generation: tcb.generation() })
    }

    /// Calls `visit` for every connection that the application has. This takes as long as there
    /// are connections, so it is for rare occasions such as the end of a run.
    pub fn for_each(&mut self, mut visit: impl FnMut(&mut Conn<'_>, &mut S)) {
        for index in 0..self.stack.tcbs.len() as u32 {
            if self.stack.tcbs[index as usize].has(Flags::OWNED) {
                let (mut conn, state) = self.stack.conn(index);
                visit(&mut conn, state);
                if conn.tcb.needs_service() {
                    self.stack.enqueue(index);
                }
            }
        }
    }
}
