//! Starting an outgoing connection: its source, its path and its slot.

use std::net::SocketAddr;

use super::ConnectError;
use super::stack::Stack;
use super::time_waits::Found;
use crate::Conn;
use crate::cpu::{all_usually, rarely};
use crate::net::flow::Flow;
use crate::net::paths::{Hop, PathId, Way};
use crate::tcp::Flags;
use crate::wire::envelope::Ends;
use crate::wire::{BROADCAST, Mac, Ports};

/// How many of the shard's own sources one call tries, to keep a poll step short.
const PORT_TRIES: usize = 64;
/// The most sources that one call looks at. It needs so many only with far fewer ports than RSS table entries.
const TURNS: usize = 8192;
/// How many connections ahead a source's TIME-WAIT is prefetched.
const AHEAD: u32 = 4;
/// Only the first paths are kept for their peers while they have no connection.
const PINNED_PATHS: u32 = 1 << 16;
/// Stands for the Ethernet address of a neighbour that has yet to answer. None may have a group's.
const SILENT: Mac = BROADCAST;

impl<S: Default> Stack<S> {
    /// Opens a connection to `peer` for the application. Its SYN is written as soon as the
    /// application returns, which may first change its settings.
    #[inline(always)]
    pub fn dial(&mut self, peer: &SocketAddr) -> Result<(Conn<'_>, &mut S), ConnectError> {
        let at = match self.sources.find(peer) {
            Some(at) => at,
            None => self.add_peer(peer)?,
        };
        let (flow, path) = self.sources.next(at);
        let hash = self.hasher.hash(flow);
        if let Some(id) = path
            && self.takes_shortcuts()
            && all_usually!(self.time_waits.len() == 0, self.is_own(flow), !self.is_full())
            && let Some(vacancy) = self.table.vacancy(hash)
        {
            let origin = self.origin(flow);
            let index = self.take_slot();
            self.table.fill(vacancy, hash, index);
            self.dialled.push(index);
            let path = self.paths.share(id);
            let (tcb, state) = (&mut self.tcbs[index as usize], &mut self.states[index as usize]);
            tcb.open(id, flow, origin);
            tcb.flags |= Flags::OWNED | Flags::SEND_SYN;
            return Ok((Conn { index, tcb, env: &mut self.env, path }, state));
        }
        let index = self.dial_from(at, flow.prefixes, flow.ends, flow.ports)?;
        Ok(self.conn(index))
    }

    /// Whether it is clear at a glance that the replies to `flow` come back to this shard.
    #[inline(always)]
    fn is_own(&self, flow: Flow) -> bool {
        self.knows_own_ports && flow.ports.local() != 0
    }

    #[cold]
    #[inline(never)]
    fn add_peer(&mut self, peer: &SocketAddr) -> Result<usize, ConnectError> {
        let (_, ranges) = self.interface.route(peer.ip()).ok_or(ConnectError::NoRoute)?;
        Ok(self.sources.add(*peer, ranges))
    }

    /// Dials the peer `at` from the first source that will do, from this one on. A `Flow` would
    /// have to be stored before every dial, to be passed here.
    #[inline(never)]
    fn dial_from(
        &mut self,
        at: usize,
        prefixes: u64,
        ends: Ends,
        ports: Ports,
    ) -> Result<u32, ConnectError> {
        let flow = Flow { prefixes, ends, ports };
        if self.time_waits.len() > 0 {
            self.time_waits.prefetch(self.hasher.hash(self.sources.peek(at, AHEAD)));
        }
        let (flow, hash, replaced) = self.free_source(at, flow)?;
        if rarely(self.is_full()) && replaced.is_none() {
            return Err(ConnectError::TableFull);
        }
        let origin = self.origin_after(flow, replaced);
        let pinned = self.sources.peer(at).path.inspect(|&path| _ = self.paths.share(path));
        let path = pinned.unwrap_or_else(|| self.path_to(at, flow));
        let index = self.open(path, flow, hash, origin);
        let tcb = &mut self.tcbs[index as usize];
        tcb.flags |= Flags::OWNED;
        self.dialled.push(index);
        match self.paths[path].hop {
            Hop { mac: SILENT, way: Way::Through(next_hop) } => {
                self.neighbours.wait_for(next_hop, self.id(index), self.env.clock.now);
            }
            _ => tcb.send_syn(),
        }
        Ok(index)
    }

    /// The first source from `flow` on that is this shard's and is free, or has a connection in
    /// TIME-WAIT that may make way. It comes with its hash.
    #[inline(always)]
    fn free_source(
        &mut self,
        at: usize,
        mut flow: Flow,
    ) -> Result<(Flow, u32, Option<Found>), ConnectError> {
        let mut tries = 0;
        for _ in 0..TURNS {
            if self.is_own(flow) || (flow.ports.local() != 0 && !self.is_foreign(at, flow)) {
                let hash = self.hasher.hash(flow);
                let old = self.time_waits.find(flow, hash);
                if old.is_none_or(|(record, _)| record.has_timestamps())
                    && self.find(flow).is_none()
                {
                    return Ok((flow, hash, old));
                }
                tries += 1;
                if tries == PORT_TRIES {
                    break;
                }
            }
            flow = self.sources.next(at).0;
        }
        Err(ConnectError::PortsBusy)
    }

    #[cold]
    fn is_foreign(&self, at: usize, flow: Flow) -> bool {
        let addresses = self.sources.addresses(at).with_ends(flow.ends);
        self.steering.as_ref().is_some_and(|steering| {
            addresses.as_received(|bytes| steering.other_owner(bytes, flow.ports)).is_some()
        })
    }

    #[inline(never)]
    fn path_to(&mut self, at: usize, flow: Flow) -> PathId {
        self.sources.unpinned.drain(..).for_each(|path| self.paths.unpin(path));
        let addresses = self.sources.addresses(at);
        let next_hop = self.interface.next_hop(addresses.remote).expect("a peer has a route");
        let mac = self.neighbours.lookup(next_hop);
        let hop = Hop { mac: mac.unwrap_or(SILENT), way: Way::Through(next_hop) };
        let path = self.paths.acquire(flow.prefixes, addresses, hop);
        if mac.is_some() && path.0 < PINNED_PATHS {
            self.paths.pin(path);
            self.sources.peer(at).path = Some(path);
        }
        path
    }
}
