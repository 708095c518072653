//! The part of a shard that does not depend on its link: connections, their slots and their timers.

use std::collections::VecDeque;
use std::hash::Hasher;

use rand::{Rng, SeedableRng};
use siphasher::sip::SipHasher13;

use super::steering::Steering;
use super::table::Table;
use crate::memory::reserved;
use crate::net::Interface;
use crate::net::announcer::Announcer;
use crate::net::flow_hash::FlowHasher;
use crate::net::neighbours::Neighbours;
use crate::net::paths::{Path, PathId, Paths};
use crate::tcp::{Env, Flags, Origin, Resets, Tcb};
use crate::timer::Wheel;
use crate::wire::build::Station;
use crate::wire::envelope::Addresses;
use crate::wire::{Mac, Ports};
use crate::{Config, Conn, ConnId};

#[derive(Debug)]
pub(super) struct Stack<S> {
    pub tcbs: Vec<Tcb>,
    /// The application's state, slot for slot.
    pub states: Vec<S>,
    free: Vec<u32>,
    max_connections: usize,
    pub table: Table,
    pub hasher: FlowHasher,
    pub secret: SipHasher13,
    max_half_open: usize,
    /// When the latest SYN cookie was sent.
    pub cookie_period: Option<u64>,
    pub resets: Resets,
    /// Slots with something to send or to tell the application, in the order of their turns.
    pub ready: VecDeque<u32>,
    pub wheel: Wheel,
    pub env: Env,
    pub paths: Paths,
    pub neighbours: Neighbours,
    /// The latest Ethernet address that a connection was seen to leave, and the one that it went to.
    pub successor: Option<(Mac, Mac)>,
    pub announcer: Announcer,
    pub interface: Interface,
    pub listening: Vec<u16>,
    pub steering: Option<Steering>,
}

impl<S: Default> Stack<S> {
    pub fn new(config: &Config, mac: Mac, seed: u128) -> Self {
        let mut random = rand_pcg::Pcg64::from_seed(expand(seed));
        let hasher = FlowHasher { keys: std::array::from_fn(|_| random.next_u64() | 1 << 63) };
        let station = Station { mac, vlan: config.vlan.unwrap_or(0) };
        Self {
            tcbs: reserved(config.max_connections),
            states: reserved(config.max_connections),
            free: Vec::new(),
            max_connections: config.max_connections,
            table: Table::default(),
            hasher,
            secret: SipHasher13::new_with_key(&seed.to_le_bytes()),
            max_half_open: config.max_half_open.min(config.max_connections.div_ceil(2)),
            cookie_period: None,
            resets: Resets::new(config.max_resets),
            ready: VecDeque::new(),
            wheel: Wheel::with_capacity(config.max_connections),
            env: Env::new(config),
            paths: Paths::new(station, hasher),
            neighbours: Neighbours::new(
                config.routers().filter_map(|router| Some((router, config.gateway_mac?))),
            ),
            successor: None,
            announcer: Announcer::new(
                config
                    .addresses
                    .iter()
                    .filter(|_| config.announce)
                    .map(|range| range.count())
                    .sum(),
            ),
            interface: Interface::new(station, config, random.next_u64()),
            listening: config.listen.clone(),
            steering: None,
        }
    }

    /// How many slots are in use.
    pub fn len(&self) -> usize {
        self.tcbs.len() - self.free.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.max_connections
    }

    pub fn needs_cookies(&self) -> bool {
        self.env.half_open >= self.max_half_open
    }

    /// Whether the slot holds the connection with this four-tuple. `key` is that of `addresses`.
    #[inline(always)]
    fn holds(&self, index: u32, key: u64, addresses: &[u8], ports: Ports) -> bool {
        self.tcbs.get(index as usize).is_some_and(|tcb| {
            let is_same = |path: &Path| {
                path.key == key
                    && (addresses.len() == size_of_val(&key)
                        || path.addresses.as_received(|own| own == addresses))
            };
            tcb.ports == ports && tcb.has(Flags::LIVE) && is_same(&self.paths[tcb.path])
        })
    }

    /// The slot of a received segment's connection, which is likely to be `guess`.
    #[inline(always)]
    pub fn find_received(&self, addresses: &[u8], ports: Ports, guess: u32) -> Option<u32> {
        let key = self.hasher.key(addresses);
        if self.holds(guess, key, addresses, ports) {
            return Some(guess);
        }
        self.table
            .find(self.hasher.hash(key, ports), |index| self.holds(index, key, addresses, ports))
    }

    #[inline(always)]
    pub fn find(&self, addresses: Addresses, ports: Ports) -> Option<u32> {
        addresses.as_received(|bytes| self.find_received(bytes, ports, u32::MAX))
    }

    /// The slot of a connection that the application still has.
    #[inline]
    pub fn resolve(&self, id: ConnId) -> Option<u32> {
        let tcb = self.tcbs.get(id.index as usize)?;
        (tcb.has(Flags::OWNED) && tcb.generation() == id.generation).then_some(id.index)
    }

    pub fn origin(&self, addresses: u64, ports: Ports) -> Origin {
        let mut hasher = self.secret;
        hasher.write_u64(addresses);
        hasher.write_u32(ports.0);
        Origin::new(hasher.finish(), &self.env)
    }

    /// Opens a connection in a free slot, of which there must be one.
    pub fn open(&mut self, path: PathId, ports: Ports) -> u32 {
        let index = self.free.pop().unwrap_or_else(|| {
            self.tcbs.push(Tcb::default());
            self.states.push(S::default());
            self.tcbs.len() as u32 - 1
        });
        let Path { key, addresses, .. } = self.paths[path];
        let origin = self.origin(key, ports);
        self.tcbs[index as usize].open(path, ports, addresses.local.is_ipv6(), origin);
        self.table.insert(self.hasher.hash(key, ports), index);
        index
    }

    /// Opens a connection in the place of the one in TIME-WAIT that has the same four-tuple.
    pub fn reopen(&mut self, index: u32) {
        let tcb = &self.tcbs[index as usize];
        let origin = self.origin(self.paths[tcb.path].key, tcb.ports);
        let tcb = &mut self.tcbs[index as usize];
        let origin = tcb.make_way(origin, &mut self.env);
        tcb.open(tcb.path, tcb.ports, tcb.is_ipv6(), origin);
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
