//! What an application can do outside the callbacks of one connection.

use std::net::SocketAddr;

use super::stack::Stack;
use super::steering::Steering;
use crate::net::paths::{Hop, Way};
use crate::tcp::Flags;
use crate::wire::envelope::Addresses;
use crate::wire::{BROADCAST, Mac, Ports};
use crate::{BURST, Conn, ConnId, Counters, Instant};

/// How many source ports one call of `connect` tries, to keep a poll step short.
const PORT_TRIES: usize = 64;
/// Stands for the Ethernet address of a neighbour that has yet to answer. None may have a group's.
const SILENT: Mac = BROADCAST;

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

    /// The shard's counters.
    pub fn counters(&self) -> &Counters {
        &self.stack.env.counters
    }

    /// What the shard holds.
    pub fn usage(&self) -> Usage {
        let stack = &*self.stack;
        Usage {
            connections: stack.len(),
            time_wait: stack.env.time_wait,
            timers: stack.wheel.running(),
            records: stack.env.records_lent() + stack.paths.in_use(),
            windows: stack.env.windows_lent(),
        }
    }

    /// Starts a connection to `peer`. [`App::connected`](crate::App::connected) or
    /// [`App::closed`](crate::App::closed) tells how it went; bytes may be queued at once.
    pub fn connect(&mut self, peer: SocketAddr, state: S) -> Result<Conn<'_>, ConnectError> {
        let stack = &mut *self.stack;
        let next_hop = stack.interface.route_to(peer.ip()).ok_or(ConnectError::NoRoute)?;
        for _ in 0..PORT_TRIES * stack.steering.as_ref().map_or(1, Steering::shards) {
            let (local, port) = stack.interface.next_source(peer);
            let (addresses, ports) =
                (Addresses { local, remote: peer.ip() }, Ports::new(port, peer.port()));
            // The replies have to come back to this shard.
            if stack.steering.as_ref().is_some_and(|steering| {
                addresses.as_received(|bytes| steering.other_owner(bytes, ports)).is_some()
            }) {
                continue;
            }
            let flow = stack.hasher.flow(addresses, ports);
            let found = stack.find(flow);
            if found.is_some_and(|index| !stack.tcbs[index as usize].may_be_replaced()) {
                continue;
            } else if found.is_none() && stack.is_full() {
                return Err(ConnectError::TableFull);
            }
            let way = Way::Through(next_hop);
            let is_known = |hop: &Hop| hop.way == way && hop.mac != SILENT;
            let path = stack.paths.acquire_latest(flow.prefixes, is_known).unwrap_or_else(|| {
                let mac = stack.neighbours.lookup(next_hop).unwrap_or(SILENT);
                stack.paths.acquire(flow.prefixes, addresses, Hop { mac, way })
            });
            let index = match found {
                Some(index) => {
                    stack.reopen(index);
                    stack.change_path(index, path);
                    index
                }
                None => stack.open(path, flow),
            };
            stack.states[index as usize] = state;
            let tcb = &mut stack.tcbs[index as usize];
            tcb.flags |= Flags::OWNED;
            if stack.paths[path].hop.mac != SILENT {
                tcb.send_syn();
            } else {
                stack.neighbours.wait_for(next_hop, stack.id(index), stack.env.clock.now);
            }
            stack.enqueue(index);
            return Ok(stack.conn(index).0);
        }
        Err(ConnectError::PortsBusy)
    }

    /// The connection named `id` and its state, unless it has closed.
    #[inline]
    pub fn conn(&mut self, id: ConnId) -> Option<(Conn<'_>, &mut S)> {
        let index = self.stack.resolve(id)?;
        self.stack.enqueue(index);
        Some(self.stack.conn(index))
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
