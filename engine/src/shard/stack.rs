//! The part of a shard that does not depend on its link: connections, their slots and their timers.

use std::collections::VecDeque;
use std::hash::Hasher;

use rand::{Rng, SeedableRng};
use siphasher::sip::SipHasher13;

use super::steering::Steering;
use super::table::Table;
use super::time_waits::{Found, TimeWaits};
use super::unarmed::Unarmed;
use crate::memory::reserved;
use crate::net::Interface;
use crate::net::announcer::Announcer;
use crate::net::flow::{Flow, FlowHasher};
use crate::net::neighbours::Neighbours;
use crate::net::path_mtus::PathMtus;
use crate::net::paths::{PathId, Paths};
use crate::net::sources::Sources;
use crate::tcp::{Env, Flags, Origin, Resets, Tcb};
use crate::timer::Wheel;
use crate::wire::Mac;
use crate::wire::build::Station;
use crate::{Config, Conn, ConnId, State};

/// With fewer connections than this, they are all in cache.
pub(super) const CACHED_CONNECTIONS: usize = 2048;

#[derive(Debug)]
pub(super) struct Stack<S> {
    pub tcbs: Vec<Tcb>,
    /// The application's state, slot for slot.
    pub states: Vec<S>,
    free: Vec<u32>,
    max_connections: usize,
    pub table: Table,
    /// A connection in TIME-WAIT gives up its slot, once it owes nothing.
    pub time_waits: TimeWaits,
    /// A SYN of this step has taken the place of such a record, so the next step's are likely to.
    pub meets_time_wait: bool,
    pub hasher: FlowHasher,
    pub secret: SipHasher13,
    max_half_open: usize,
    /// When the latest SYN cookie was sent.
    pub cookie_period: Option<u64>,
    pub resets: Resets,
    /// Slots with something to send or to tell the application, in the order of their turns.
    pub ready: VecDeque<u32>,
    /// Slots that the application has just opened connections in.
    pub dialled: Vec<u32>,
    /// A free slot keeps its entry. Its next connection usually finds that early enough, so short
    /// connections never touch the wheel.
    pub wheel: Wheel,
    pub unarmed: Unarmed,
    pub env: Env,
    pub paths: Paths,
    pub path_mtus: PathMtus,
    pub neighbours: Neighbours,
    /// The latest Ethernet address that a connection was seen to leave, and the one that it went to.
    pub successor: Option<(Mac, Mac)>,
    pub announcer: Announcer,
    pub interface: Interface,
    pub sources: Sources,
    /// They give no source whose replies would come to another shard.
    pub knows_own_ports: bool,
    pub listening: Vec<u16>,
    pub steering: Option<Steering>,
    #[cfg(test)]
    pub takes_shortcuts: bool,
    /// For each frame that a straight handler has taken: its connection's state, and whether it had a FIN.
    #[cfg(test)]
    pub shortcuts_taken: Vec<(State, bool)>,
}

impl<S: Default> Stack<S> {
    pub fn new(config: &Config, mac: Mac, seed: u128) -> Self {
        let mut random = rand_pcg::Pcg64::from_seed(expand(seed));
        let hasher = FlowHasher { keys: std::array::from_fn(|_| random.next_u64() | 1 << 63) };
        let station = Station { mac, vlan: config.vlan.unwrap_or(0) };
        let env = Env::new(config);
        Self {
            tcbs: reserved(config.max_connections),
            states: reserved(config.max_connections),
            free: Vec::new(),
            max_connections: config.max_connections,
            table: Table::default(),
            time_waits: TimeWaits::new(env.max_time_wait, hasher),
            meets_time_wait: false,
            hasher,
            secret: SipHasher13::new_with_key(&seed.to_le_bytes()),
            max_half_open: config.max_half_open.min(config.max_connections.div_ceil(2)),
            cookie_period: None,
            resets: Resets::new(config.max_resets),
            ready: VecDeque::new(),
            dialled: Vec::new(),
            wheel: Wheel::with_capacity(config.max_connections),
            unarmed: Unarmed::default(),
            env,
            paths: Paths::new(station, hasher),
            path_mtus: PathMtus::default(),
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
            interface: Interface::new(station, config),
            sources: Sources::new(config.source_ports.clone(), hasher, random.next_u64()),
            knows_own_ports: true,
            listening: config.listen.clone(),
            steering: None,
            #[cfg(test)]
            takes_shortcuts: true,
            #[cfg(test)]
            shortcuts_taken: Vec::new(),
        }
    }

    /// It always does, but in the test that compares it with one that does not.
    #[inline(always)]
    pub fn takes_shortcuts(&self) -> bool {
        #[cfg(test)]
        return self.takes_shortcuts;
        #[cfg(not(test))]
        true
    }

    /// How many connections there are, in any state.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.table.count() + self.time_waits.len()
    }

    /// How many connections have a wheel entry. It takes as long as there are free slots.
    pub fn timers(&self) -> usize {
        let is_armed = |&&index: &&u32| self.tcbs[index as usize].has(Flags::ARMED);
        self.wheel.running() - self.free.iter().filter(is_armed).count()
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.len() >= self.max_connections
    }

    #[inline(always)]
    pub fn is_listening(&self, port: u16) -> bool {
        self.listening.first() == Some(&port) || self.listening.contains(&port)
    }

    /// Whether a connection leaves the cache between two of its turns.
    #[inline(always)]
    pub fn is_crowded(&self) -> bool {
        self.table.count() >= CACHED_CONNECTIONS
    }

    /// Starts loading the connection in the slot, and the application's state for it.
    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        if let Some(tcb) = self.tcbs.get(index as usize) {
            tcb.prefetch();
            crate::cpu::prefetch(self.states.as_ptr().wrapping_add(index as usize));
        }
    }

    #[inline(always)]
    pub fn needs_cookies(&self) -> bool {
        self.env.half_open >= self.max_half_open
    }

    /// The slot of the connection that has `flow`.
    #[inline(always)]
    pub fn find(&self, flow: Flow) -> Option<u32> {
        self.table.find(
            self.hasher.hash(flow),
            #[inline(always)]
            |index| self.flow_of(index) == flow,
        )
    }

    #[inline(always)]
    pub fn flow_of(&self, index: u32) -> Flow {
        let tcb = &self.tcbs[index as usize];
        Flow { prefixes: self.paths[tcb.path].prefixes, ends: tcb.ends, ports: tcb.ports }
    }

    /// Keeps the connection within what ICMP has told others of its path.
    #[inline(always)]
    pub fn heed_path_mtu(&mut self, index: u32) {
        if self.env.has_lowered_mtu
            && let Some(limit) = self.path_mtus.mss_limit(self.flow_of(index), self.env.clock.now)
        {
            self.tcbs[index as usize].lower_mss(limit, &mut self.env);
        }
    }

    /// The slot of a connection that the application still has.
    #[inline]
    pub fn resolve(&self, id: ConnId) -> Option<u32> {
        let tcb = self.tcbs.get(id.index as usize)?;
        (tcb.has(Flags::OWNED) && tcb.generation() == id.generation).then_some(id.index)
    }

    #[inline(always)]
    pub fn origin(&self, flow: Flow) -> Origin {
        // With a hasher that is known to be new, the compiler leaves out its buffering.
        let (first, second) = self.secret.keys();
        let mut hasher = SipHasher13::new_with_keys(first, second);
        hasher.write_u64(flow.addresses());
        hasher.write_u32(flow.ports.0);
        Origin::new(hasher.finish(), &self.env)
    }

    /// The origin of a connection that takes the place of the `old` one in TIME-WAIT, if there is one.
    #[inline(always)]
    pub fn origin_after(&mut self, flow: Flow, old: Option<Found>) -> Origin {
        let origin = self.origin(flow);
        let Some((record, place)) = old else { return origin };
        self.time_waits.take(flow, place);
        record.make_way(origin, &mut self.env)
    }

    /// Opens a connection for `flow`, which has `hash`, in a free slot. There must be room.
    #[inline(always)]
    pub fn open(&mut self, path: PathId, flow: Flow, hash: u32, origin: Origin) -> u32 {
        let index = self.take_slot();
        self.table.insert(hash, index);
        self.tcbs[index as usize].open(path, flow, origin);
        index
    }

    /// A free slot, for a connection to be opened in.
    #[inline(always)]
    pub fn take_slot(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| self.add_slot())
    }

    #[cold]
    #[inline(never)]
    fn add_slot(&mut self) -> u32 {
        self.tcbs.push(Tcb::default());
        self.states.push(S::default());
        self.tcbs.len() as u32 - 1
    }

    /// Opens a connection in the slot of the one in TIME-WAIT that has the same four-tuple.
    pub fn reopen(&mut self, index: u32) {
        let flow = self.flow_of(index);
        let origin = self.origin(flow);
        let tcb = &mut self.tcbs[index as usize];
        let origin = tcb.make_way(origin, &mut self.env);
        tcb.open(tcb.path, flow, origin);
    }

    /// Frees the slot of a connection that is over or only waits, and keeps its TIME-WAIT.
    #[inline(never)]
    pub fn retire(&mut self, index: u32) {
        let flow = self.flow_of(index);
        self.retire_known(index, &flow, self.hasher.hash(flow));
    }

    /// [`retire`](Self::retire) for a connection whose `flow` and `hash` are at hand.
    #[inline(always)]
    pub fn retire_known(&mut self, index: u32, flow: &Flow, hash: u32) {
        if self.tcbs[index as usize].state == State::TimeWait {
            self.keep_time_wait(index, flow, hash);
        }
        self.release(index, hash);
    }

    #[inline(never)]
    fn keep_time_wait(&mut self, index: u32, flow: &Flow, hash: u32) {
        if let Some((record, until)) = self.tcbs[index as usize].leave_time_wait(&mut self.env)
            && !self.time_waits.insert(*flow, hash, record, self.env.clock.widen(until))
        {
            self.env.time_wait -= 1;
        }
    }

    /// Frees the slot of a connection that is closed.
    #[inline(always)]
    pub fn release(&mut self, index: u32, hash: u32) {
        self.table.remove(hash, index);
        let tcb = &mut self.tcbs[index as usize];
        self.paths.release(tcb.path);
        tcb.release(&mut self.env);
        self.free.push(index);
    }

    /// Moves the wheel entry, if a deadline is before it.
    #[inline(never)]
    pub fn rearm(&mut self, index: u32) {
        let is_crowded = self.is_crowded();
        let tcb = &mut self.tcbs[index as usize];
        if !(is_crowded && self.unarmed.admit(index, tcb, &self.env))
            && let Some(deadline) = tcb.rearm()
        {
            self.wheel.start(index, self.env.clock.widen(deadline));
        }
    }

    /// Gives the slot a turn later in this poll step.
    #[inline(always)]
    pub fn enqueue(&mut self, index: u32) {
        let tcb = &mut self.tcbs[index as usize];
        if !tcb.has(Flags::QUEUED) {
            tcb.flags.raise(Flags::QUEUED);
            self.ready.push_back(index);
        }
    }

    #[inline(always)]
    pub fn conn(&mut self, index: u32) -> (Conn<'_>, &mut S) {
        let tcb = &mut self.tcbs[index as usize];
        (
            Conn { index, path: &self.paths[tcb.path], tcb, env: &mut self.env },
            &mut self.states[index as usize],
        )
    }
}

/// A generator's seed that does not give `seed` away: its output shows in source ports.
fn expand(seed: u128) -> [u8; 32] {
    let keyed = SipHasher13::new_with_key(&seed.to_le_bytes());
    std::array::from_fn(|at| keyed.hash(&[at as u8]) as u8)
}
