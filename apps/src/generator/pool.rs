//! A shard's connections: how many there may be, which can take a request, and when to open another.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use maar_engine::{Conn, ConnId, Context, Instant};

use super::phase::Phase;
use super::requests::Ticket;
use crate::plan::{Closing, Load, Profile, Slice};
use crate::protocol::proxy;

/// Keeps a target that is down from being flooded with SYNs.
const PAUSE_WHILE_DOWN: Duration = Duration::from_millis(10);
/// After every port that was tried was in use. Some will be free soon.
const PAUSE_FOR_PORTS: Duration = Duration::from_micros(50);

/// The answers to this many requests fit in a receive ring, so a pool of no more needs no queue.
const SMALL: u64 = 512;

/// How each connection is used.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub proxy: Option<proxy::Version>,
    /// The most requests on it, or zero for any number.
    pub requests: u32,
    pub think_time: Duration,
    pub thinks: bool,
    /// Only its first request is the schedule's.
    pub visits: bool,
    /// Neither of those two.
    pub is_plain: bool,
    pub closing: Closing,
}

impl Terms {
    /// How many requests follow each that the schedule starts.
    pub fn followers(&self) -> u32 {
        if self.visits { self.requests.saturating_sub(1) } else { 0 }
    }
}

#[derive(Debug)]
pub struct Pool {
    pub terms: Terms,
    targets: Vec<SocketAddr>,
    next_target: usize,
    /// Without a schedule, the number of connections is the load.
    is_scheduled: bool,
    /// The connections of the whole run over time, if that changes.
    stages: Option<Profile>,
    /// The machine's part of them, and the core's part of that.
    slices: [Slice; 2],
    limit: u64,
    /// The highest limit that there has been time and work for.
    highest_limit: u64,
    /// All that the core is to send.
    requests: u64,
    /// Connections that have been asked for and have not closed.
    count: u64,
    /// Those of them that have closed during a think time keep their place until it is over.
    thinkers: BinaryHeap<Reverse<Instant>>,
    /// Those of them in [`Phase::Retired`].
    retired: u64,
    /// How many are still to be opened ahead of their requests.
    to_preopen: u64,
    /// None is opened before this.
    pub connect_after: Instant,
    /// Those that can take a request. Longest idle first, so that all connections are used.
    idle: VecDeque<ConnId>,
    /// The latest to leave that queue had waited for longer than an ACK is delayed.
    pub is_queue_slow: bool,
    /// Requests that have to be sent again.
    pub retries: VecDeque<Ticket>,
}

impl Pool {
    /// The pool of one `core`, which has this many `requests` to send.
    pub fn new(load: &Load, core: Slice, requests: u64) -> Self {
        let mut pool = Self {
            terms: Terms {
                proxy: load.proxy,
                requests: load.requests_per_connection.unwrap_or(0),
                think_time: load.think_time,
                thinks: !load.think_time.is_zero(),
                visits: load.visits,
                is_plain: load.think_time.is_zero() && !load.visits,
                closing: load.closing,
            },
            targets: load.origin.targets.clone(),
            next_target: (load.first_target(core) % load.origin.targets.len() as u64) as usize,
            is_scheduled: load.rate.is_some(),
            stages: (!load.connections.is_constant()).then(|| load.connections.clone()),
            slices: [load.slice, core],
            limit: 0,
            highest_limit: 0,
            requests,
            count: 0,
            thinkers: BinaryHeap::new(),
            retired: 0,
            to_preopen: 0,
            connect_after: Instant::ZERO,
            idle: VecDeque::new(),
            is_queue_slow: false,
            retries: VecDeque::new(),
        };
        pool.set_limit(load.connections.level_at(Duration::ZERO), requests);
        pool.highest_limit = pool.limit;
        pool.idle.reserve_exact(pool.to_preopen as usize);
        pool
    }

    /// Whether connections are opened ahead of their requests.
    fn preopens(&self) -> bool {
        self.is_scheduled && self.terms.requests != 1 && !self.terms.visits
    }

    /// How many connections the run has asked for. Where each is opened for a request of a schedule,
    /// the limit is only a ceiling.
    pub fn wanted(&self) -> u64 {
        if self.preopens() || !self.is_scheduled {
            self.highest_limit.min(self.requests)
        } else {
            0
        }
    }

    /// Takes this core's part of `level` connections.
    fn set_limit(&mut self, level: f64, requests_left: u64) {
        let [machine, core] = self.slices;
        // A core's part of a schedule is its own, so it keeps a connection for that.
        let least = u64::from(self.is_scheduled && core.index < core.count);
        let limit = core.of(machine.of(level.ceil() as u64)).max(least);
        if self.preopens() {
            let more = (self.to_preopen + limit).saturating_sub(self.limit);
            self.to_preopen = more.min(requests_left);
        }
        self.limit = limit;
    }

    /// Catches up with the think times and with the stages, which began at `origin`.
    pub fn review(&mut self, origin: Instant, now: Instant, requests_left: u64) {
        while self.thinkers.peek().is_some_and(|&Reverse(until)| until <= now) {
            self.thinkers.pop();
            self.count -= 1;
        }
        if let Some(stages) = &self.stages {
            if requests_left > 0 {
                self.highest_limit = self.highest_limit.max(self.limit);
            }
            self.set_limit(stages.level_at(now - origin), requests_left);
        }
    }

    /// No more requests will start.
    pub fn end_starts(&mut self) {
        self.count -= self.thinkers.drain().count() as u64;
        self.to_preopen = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Whether a request would find no connection, and none may be opened for it.
    pub fn is_exhausted(&self) -> bool {
        self.idle.is_empty() && self.count >= self.limit
    }

    #[inline]
    pub fn has_surplus(&self) -> bool {
        self.count - self.retired > self.limit
    }

    /// Whether the number of connections has to be made up before an idle one is used.
    #[inline(always)]
    fn opens_first(&self, now: Instant) -> bool {
        self.count < self.limit && !self.is_scheduled && now >= self.connect_after
    }

    /// Whether a connection may go straight on to its next request. That must not jump the queue of
    /// idle connections, or of those that are still to be opened. Without a schedule there is work
    /// for all, and a small pool's idle connections get theirs within a few steps in any case.
    #[inline(always)]
    pub fn lets_go_on(&self, now: Instant) -> bool {
        (self.idle.is_empty() || (!self.is_scheduled && self.limit <= SMALL))
            && (self.count == self.limit || !(self.opens_first(now) || self.has_surplus()))
    }

    /// Whether the next thing to do is to open a connection, if a request `is_due` or if none is.
    #[inline(always)]
    pub fn wants_new(&self, is_due: bool, now: Instant) -> bool {
        // Only a new connection is sure not to be closed as idle.
        !self.retries.is_empty()
            || if is_due {
                self.idle.is_empty() || self.opens_first(now)
            } else {
                self.to_preopen > 0
            }
    }

    #[inline(always)]
    pub fn may_open(&self, now: Instant) -> bool {
        // After a stage has lowered the limit, a retry would otherwise wait for ever.
        let may_exceed = self.stages.is_some() && !self.retries.is_empty();
        (self.count < self.limit || may_exceed) && now >= self.connect_after
    }

    /// Opens a connection to the next target.
    #[inline(always)]
    pub fn open<'a, S: Default>(
        &mut self,
        cx: &'a mut Context<'_, S>,
    ) -> Option<(Conn<'a>, &'a mut S)> {
        let now = cx.now();
        let target = &self.targets[self.next_target];
        self.next_target =
            if self.next_target + 1 < self.targets.len() { self.next_target + 1 } else { 0 };
        let Ok(opened) = cx.open(target) else {
            self.connect_after = now + PAUSE_FOR_PORTS;
            return None;
        };
        self.count += 1;
        self.to_preopen = self.to_preopen.saturating_sub(1);
        Some(opened)
    }

    #[inline]
    pub fn list(&mut self, id: ConnId) {
        self.idle.push_back(id);
    }

    /// The connection that has been listed longest. It may have left that phase since.
    #[inline]
    pub fn next_idle(&mut self) -> Option<ConnId> {
        self.idle.pop_front()
    }

    pub fn note_retired(&mut self) {
        self.retired += 1;
    }

    /// A connection has closed in `phase`, perhaps with think time left.
    #[inline]
    pub fn note_closed(&mut self, phase: Phase, thinks_until: Option<Instant>) {
        match thinks_until.filter(|_| phase != Phase::Retired) {
            Some(until) => self.thinkers.push(Reverse(until)),
            None => self.count -= 1,
        }
        self.retired -= u64::from(phase == Phase::Retired);
    }

    /// A handshake has failed, and no connection is open.
    pub fn note_down(&mut self, now: Instant) {
        self.connect_after = now + PAUSE_WHILE_DOWN;
    }
}
