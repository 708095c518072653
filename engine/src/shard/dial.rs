//! Starting an outgoing connection: its source, its path and its slot.

use std::net::SocketAddr;

use super::ConnectError;
use super::stack::{Stack, enqueue};
use super::steering::Steering;
use super::time_waits::Place;
use crate::cpu::rarely;
use crate::net::flow::Flow;
use crate::net::paths::{Hop, PathId, Way};
use crate::tcp::{Flags, TimeWait};
use crate::wire::{BROADCAST, Mac};

/// How many source ports one call tries, to keep a poll step short.
const PORT_TRIES: usize = 64;
/// Stands for the Ethernet address of a neighbour that has yet to answer. None may have a group's.
const SILENT: Mac = BROADCAST;

impl<S: Default> Stack<S> {
    /// Opens a connection to `peer` for the application, and returns its slot.
    #[inline(never)]
    pub fn dial(&mut self, peer: &SocketAddr) -> Result<u32, ConnectError> {
        if rarely(!self.interface.is_turned_to(peer)) {
            self.turn_to(peer)?;
        }
        let (mut flow, mut replaced) = (self.interface.next_source(), None);
        let mut hash = self.hasher.hash(flow);
        if rarely(
            self.steering.is_some()
                || self.table.vacancy(hash).is_none()
                || !self.time_waits.lacks(hash),
        ) {
            (flow, replaced) = self.free_source(flow)?;
            hash = self.hasher.hash(flow);
        }
        if rarely(self.is_full()) && replaced.is_none() {
            return Err(ConnectError::TableFull);
        }
        let is_dialled = self.paths.is_latest_dialled;
        let path = self.paths.acquire_latest(flow.prefixes, |_| is_dialled);
        let path = path.unwrap_or_else(|| self.path_to_next_hop(flow));
        let origin = self.origin_after(flow, replaced);
        let index = self.open(path, flow, hash, origin);
        let tcb = &mut self.tcbs[index as usize];
        tcb.flags |= Flags::OWNED;
        enqueue(&mut self.ready, tcb, index);
        if self.paths.is_latest_dialled {
            tcb.send_syn();
        } else {
            self.neighbours.wait_for(self.next_hop, self.id(index), self.env.clock.now);
        }
        Ok(index)
    }

    #[inline(never)]
    fn turn_to(&mut self, peer: &SocketAddr) -> Result<(), ConnectError> {
        let next_hop = self.interface.turn_to(*peer, &self.hasher).ok_or(ConnectError::NoRoute)?;
        self.paths.is_latest_dialled &= std::mem::replace(&mut self.next_hop, next_hop) == next_hop;
        Ok(())
    }

    /// The first source from `flow` on that is this shard's and is free, or has a connection in
    /// TIME-WAIT that may make way.
    #[inline(never)]
    fn free_source(
        &mut self,
        mut flow: Flow,
    ) -> Result<(Flow, Option<(TimeWait, Place)>), ConnectError> {
        for tries in 0..PORT_TRIES * self.steering.as_ref().map_or(1, Steering::shards) {
            if tries > 0 {
                flow = self.interface.next_source();
            }
            // The replies have to come back to this shard.
            let is_foreign = self.steering.as_ref().is_some_and(|steering| {
                let addresses = self.interface.latest_addresses().with_ends(flow.ends);
                addresses.as_received(|bytes| steering.other_owner(bytes, flow.ports)).is_some()
            });
            if !is_foreign
                && self.find(flow).is_none()
                && let found = self.time_waits.find(flow, self.hasher.hash(flow))
                && found.is_none_or(|(record, _)| record.has_timestamps())
            {
                return Ok((flow, found));
            }
        }
        Err(ConnectError::PortsBusy)
    }

    #[inline(never)]
    fn path_to_next_hop(&mut self, flow: Flow) -> PathId {
        let mac = self.neighbours.lookup(self.next_hop);
        let hop = Hop { mac: mac.unwrap_or(SILENT), way: Way::Through(self.next_hop) };
        let path = self.paths.acquire(flow.prefixes, self.interface.latest_addresses(), hop);
        self.paths.is_latest_dialled = mac.is_some();
        path
    }
}
