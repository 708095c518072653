//! The part of a shard that does not depend on its link: connections, their slots and their timers.

use std::collections::VecDeque;
use std::hash::Hasher;

use rand::{Rng, SeedableRng};
use siphasher::sip::SipHasher13;

use super::table::{FlowHasher, Table};
use crate::memory::reserved;
use crate::net::Interface;
use crate::net::neighbours::Neighbours;
use crate::net::paths::{PathId, Paths};
use crate::tcp::{Env, Flags, Origin, Tcb};
use crate::timer::Wheel;
use crate::wire::{Mac, Ports};
use crate::{Config, Conn, ConnId};

/// A four-tuple, with its hash.
#[derive(Clone, Copy, Debug)]
pub(super) struct Flow {
    pub addresses: u64,
    pub ports: Ports,
    pub hash: u32,
}

#[derive(Debug)]
pub(super) struct Stack<S> {
    pub tcbs: Vec<Tcb>,
    /// The application's state, slot for slot.
    pub states: Vec<S>,
    free: Vec<u32>,
    max_connections: usize,
    pub table: Table,
    hasher: FlowHasher,
    secret: SipHasher13,
    /// Slots with something to send or to tell the application, in the order of their turns.
    pub ready: VecDeque<u32>,
    pub wheel: Wheel,
    pub env: Env,
    pub paths: Paths,
    pub neighbours: Neighbours,
    pub interface: Interface,
    pub listening: Vec<u16>,
}

impl<S: Default> Stack<S> {
    pub fn new(config: &Config, mac: Mac, seed: u128) -> Self {
        let mut random = rand_pcg::Pcg64::from_seed(expand(seed));
        let hasher = FlowHasher { keys: std::array::from_fn(|_| random.next_u64() | 1 << 63) };
        let (addresses, ports) = (config.addresses.clone(), config.source_ports.clone());
        Self {
            tcbs: reserved(config.max_connections),
            states: reserved(config.max_connections),
            free: Vec::new(),
            max_connections: config.max_connections,
            table: Table::default(),
            hasher,
            secret: SipHasher13::new_with_key(&seed.to_le_bytes()),
            ready: VecDeque::new(),
            wheel: Wheel::with_capacity(config.max_connections),
            env: Env::new(config),
            paths: Paths::new(mac, hasher),
            neighbours: Neighbours::default(),
            interface: Interface::new(mac, addresses, config.gateway, ports, random.next_u64()),
            listening: config.listen.clone(),
        }
    }

    /// How many slots are in use.
    pub fn len(&self) -> usize {
        self.tcbs.len() - self.free.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.max_connections
    }

    #[inline(always)]
    pub fn flow(&self, addresses: u64, ports: Ports) -> Flow {
        Flow { addresses, ports, hash: self.hasher.hash(addresses, ports) }
    }

    /// Whether the slot holds the connection with this four-tuple.
    #[inline(always)]
    pub fn holds(&self, index: u32, addresses: u64, ports: Ports) -> bool {
        self.tcbs.get(index as usize).is_some_and(|tcb| {
            tcb.ports == ports && tcb.has(Flags::LIVE) && self.paths[tcb.path].key == addresses
        })
    }

    #[inline]
    pub fn find(&self, flow: Flow) -> Option<u32> {
        self.table.find(flow.hash, |index| self.holds(index, flow.addresses, flow.ports))
    }

    /// The slot of a connection that the application still has.
    #[inline]
    pub fn resolve(&self, id: ConnId) -> Option<u32> {
        let tcb = self.tcbs.get(id.index as usize)?;
        (tcb.has(Flags::OWNED) && tcb.generation() == id.generation).then_some(id.index)
    }

    fn origin(&self, addresses: u64, ports: Ports) -> Origin {
        let mut hasher = self.secret;
        hasher.write_u64(addresses);
        hasher.write_u32(ports.0);
        Origin::new(hasher.finish(), &self.env)
    }

    /// Opens a connection in a free slot, of which there must be one.
    pub fn open(&mut self, flow: Flow, path: PathId) -> u32 {
        let index = self.free.pop().unwrap_or_else(|| {
            self.tcbs.push(Tcb::default());
            self.states.push(S::default());
            self.tcbs.len() as u32 - 1
        });
        let origin = self.origin(flow.addresses, flow.ports);
        self.tcbs[index as usize].open(path, flow.ports, origin);
        self.table.insert(flow.hash, index);
        index
    }

    /// Opens a connection in the place of the one in TIME-WAIT that has the same four-tuple.
    pub fn reopen(&mut self, index: u32) {
        let tcb = &self.tcbs[index as usize];
        let origin = self.origin(self.paths[tcb.path].key, tcb.ports);
        let tcb = &mut self.tcbs[index as usize];
        let origin = tcb.make_way(origin, &mut self.env);
        tcb.open(tcb.path, tcb.ports, origin);
    }

    pub fn release(&mut self, index: u32) {
        let tcb = &mut self.tcbs[index as usize];
        self.table.remove(self.hasher.hash(self.paths[tcb.path].key, tcb.ports), index);
        self.paths.release(tcb.path);
        self.wheel.cancel(index);
        tcb.release(&mut self.env);
        self.free.push(index);
    }

    /// Gives the slot a turn later in this poll step.
    #[inline(always)]
    pub fn enqueue(&mut self, index: u32) {
        let tcb = &mut self.tcbs[index as usize];
        if !tcb.has(Flags::QUEUED) {
            tcb.flags |= Flags::QUEUED;
            self.ready.push_back(index);
        }
    }

    #[inline(always)]
    pub fn conn(&mut self, index: u32) -> (Conn<'_>, &mut S) {
        let tcb = &mut self.tcbs[index as usize];
        (
            Conn { index, tcb, env: &mut self.env, paths: &self.paths },
            &mut self.states[index as usize],
        )
    }
}

/// A generator's seed that does not give `seed` away: its output shows in source ports.
fn expand(seed: u128) -> [u8; 32] {
    let keyed = SipHasher13::new_with_key(&seed.to_le_bytes());
    std::array::from_fn(|at| keyed.hash(&[at as u8]) as u8)
}
