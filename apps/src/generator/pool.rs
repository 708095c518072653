//! A core's connections: how many there may be, which can take a request, and when to open another.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use maar_engine::{BURST, ConnId, Instant};

use super::ticket::Destination;
use crate::plan::{Closing, Journey, Load, Origin, Profile, Slice};
use crate::protocol::proxy;

/// Keeps a target that is down from being flooded with SYNs.
const PAUSE_WHILE_DOWN: Duration = Duration::from_millis(10);
/// After every port that was tried was in use. Some will be free soon.
const PAUSE_FOR_PORTS: Duration = Duration::from_micros(50);
/// The engine's default.
const ACK_DELAY: Duration = Duration::from_millis(40);

/// The answers to this many requests fit in a receive ring, so a pool of no more needs no queue.
const SMALL: u64 = 512;

/// How each connection is used.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub proxy: Option<proxy::Version>,
    /// The most requests in its life, and at once.
    pub requests: u32,
    pub depth: usize,
    /// Each connection belongs to one user. Otherwise any request takes any connection.
    pub has_users: bool,
    /// The pause after each answer, if there are no such users. Those have their own.
    pub think_time: Option<Duration>,
    /// There are neither such users nor such pauses.
    pub is_plain: bool,
    pub closing: Closing,
}

impl Terms {
    fn new(load: &Load, journey: &Journey) -> Self {
        let has_users = journey.owns_connection;
        let think_time = journey.steps[0].think_time;
        let think_time = (!has_users && !think_time.is_zero()).then_some(think_time);
        // A visit's own journey counts its requests. Its retries come on top.
        let limit = if has_users && load.visits { None } else { load.requests_per_connection };
        Self {
            proxy: load.proxy,
            requests: limit.unwrap_or(u32::MAX),
            depth: load.pipeline,
            has_users,
            think_time,
            is_plain: !has_users && think_time.is_none(),
            closing: load.closing,
        }
    }
}

/// An origin's addresses. Users take them in turn, and so do connections that have no user.
#[derive(Debug)]
struct Targets {
    all: Vec<SocketAddr>,
    next: usize,
}

/// `C` names a connection.
#[derive(Debug)]
pub struct Pool<C = ConnId> {
    terms: Terms,
    /// For each origin.
    targets: Vec<Targets>,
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
    /// Connections that have been asked for and have not closed, and those in `reserved`.
    count: u64,
    /// A connection that has closed during a think time keeps its place until then.
    reserved: BinaryHeap<Reverse<Instant>>,
    /// Connections that are in a think time and have not closed.
    thinking: u64,
    /// Connections that are closing because a stage wants fewer.
    retired: u64,
    /// How many are still to be opened ahead of their requests.
    to_preopen: u64,
    /// None is opened before this.
    paused_until: Instant,
    /// Those that can take a request. Longest idle first, so that all connections are used.
    idle: VecDeque<C>,
    /// The latest to leave that queue had waited for longer than an ACK is delayed.
    is_queue_slow: bool,
    /// No more requests arrive.
    is_ending: bool,
}

impl<C> Pool<C> {
    /// The pool of one `core`, which has this many `requests` to send for journeys like this one.
    pub fn new(load: &Load, journey: &Journey, core: Slice, requests: u64) -> Self {
        let targets = |origin: &Origin| Targets {
            all: origin.targets.clone(),
            next: (load.first_target(core) % origin.targets.len() as u64) as usize,
        };
        let mut pool = Self {
            terms: Terms::new(load, journey),
            targets: load.origins().map(targets).collect(),
            is_scheduled: load.rate.is_some(),
            stages: (!load.connections.is_constant()).then(|| load.connections.clone()),
            slices: [load.slice, core],
            limit: 0,
            highest_limit: 0,
            requests,
            count: 0,
            reserved: BinaryHeap::new(),
            thinking: 0,
            retired: 0,
            to_preopen: 0,
            paused_until: Instant::ZERO,
            idle: VecDeque::new(),
            is_queue_slow: false,
            is_ending: false,
        };
        pool.set_limit(load.connections.level_at(Duration::ZERO), requests);
        pool.highest_limit = pool.limit;
        pool.idle.reserve_exact(pool.to_preopen as usize);
        pool
    }

    #[inline(always)]
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// How many connections, or users, there may be now.
    #[inline(always)]
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Whether connections are opened ahead of their requests.
    fn preopens(&self) -> bool {
        self.is_scheduled && self.terms.requests != 1 && !self.terms.has_users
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
        while self.reserved.peek().is_some_and(|&Reverse(until)| until <= now) {
            self.reserved.pop();
            self.count -= 1;
        }
        if let Some(stages) = &self.stages {
            if requests_left > 0 {
                self.highest_limit = self.highest_limit.max(self.limit);
            }
            self.set_limit(stages.level_at(now - origin), requests_left);
        }
    }

    pub fn end_arrivals(&mut self) {
        self.count -= self.reserved.drain().count() as u64;
        self.to_preopen = 0;
        self.is_ending = true;
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline(always)]
    pub fn has_idle(&self) -> bool {
        !self.idle.is_empty()
    }

    /// Whether a request would find no connection, and none may be opened for it.
    pub fn is_exhausted(&self) -> bool {
        self.idle.is_empty() && self.count >= self.limit
    }

    #[inline]
    pub fn has_surplus(&self) -> bool {
        self.count - self.retired > self.limit
    }

    /// Whether another request may start, with this many `in_flight`. One that waits for its retry
    /// has left its connection free, and must not be replaced there.
    pub fn has_room_beside(&self, in_flight: u64) -> bool {
        in_flight + self.thinking + (self.reserved.len() as u64)
            < self.limit.saturating_mul(self.terms.depth as u64)
    }

    /// Whether the number of connections has to be made up before an idle one is used.
    #[inline(always)]
    fn opens_first(&self, now: Instant) -> bool {
        self.count < self.limit && !self.is_scheduled && now >= self.paused_until
    }

    /// Whether a connection may go straight on to its next request. That must not jump the queue of
    /// idle connections, or of those that are still to be opened. Without a schedule there is work
    /// for all, and a small pool's idle connections get theirs within a few steps in any case.
    #[inline(always)]
    pub fn allows_reuse(&self, now: Instant) -> bool {
        (self.idle.is_empty() || (!self.is_scheduled && self.limit <= SMALL))
            && (self.count == self.limit || !(self.opens_first(now) || self.has_surplus()))
    }

    /// Whether to open a connection next, if a new request `is_due` or if none is.
    #[inline(always)]
    pub fn opens_next(&self, is_due: bool, now: Instant) -> bool {
        let is_wanted = if is_due {
            self.idle.is_empty() || self.opens_first(now)
        } else {
            self.to_preopen > 0
        };
        is_wanted && self.count < self.limit && now >= self.paused_until
    }

    /// From when a connection may be opened for a request in the retry queue, if there is room for one.
    /// A request that `needs_its_own` cannot take a connection that is open.
    pub fn opens_for_retry(&self, needs_its_own: bool) -> Option<Instant> {
        // After a stage has lowered the limit, the request would otherwise wait in vain.
        let may_exceed = self.stages.is_some() && (needs_its_own || self.count == 0);
        (self.count < if may_exceed { self.highest_limit.max(self.limit) } else { self.limit })
            .then_some(self.paused_until)
    }

    /// No connection is opened before this.
    pub fn paused_until(&self) -> Instant {
        self.paused_until
    }

    pub fn pause_until(&mut self, until: Instant) {
        self.paused_until = until;
    }

    /// The target for the next connection. A user's connections to one origin all have the same.
    #[inline(always)]
    pub fn next_target(&mut self, to: Destination) -> &SocketAddr {
        let Targets { all, next } = &mut self.targets[to.origin];
        if let Some(number) = to.user_number {
            return &all[(*next + number as usize) % all.len()];
        }
        let target = &all[*next];
        *next = if *next + 1 < all.len() { *next + 1 } else { 0 };
        target
    }

    #[inline(always)]
    pub fn note_opened(&mut self) {
        self.count += 1;
        self.to_preopen = self.to_preopen.saturating_sub(1);
    }

    /// No source port was free.
    pub fn note_ports_busy(&mut self, now: Instant) {
        self.paused_until = now + PAUSE_FOR_PORTS;
    }

    /// A handshake has failed, and no connection works.
    pub fn note_down(&mut self, now: Instant) {
        self.paused_until = now + PAUSE_WHILE_DOWN;
    }

    #[inline]
    pub fn list(&mut self, connection: C) {
        self.idle.push_back(connection);
    }

    /// The connection that has been listed longest. It may have left that phase since.
    #[inline]
    pub fn next_idle(&mut self) -> Option<C> {
        self.idle.pop_front()
    }

    /// The connection whose turn comes a burst later, if the pool is too large for the cache.
    #[inline(always)]
    pub fn idle_ahead(&self) -> Option<&C> {
        self.idle.get(BURST).filter(|_| self.limit > SMALL)
    }

    /// A connection that was listed at `since` gets a request.
    #[inline(always)]
    pub fn note_wait(&mut self, since: Instant, now: Instant) {
        self.is_queue_slow = now > since + ACK_DELAY;
    }

    /// Whether a connection that is listed now will get no request in time to carry its ACK.
    #[inline(always)]
    pub fn is_queue_slow(&self) -> bool {
        self.is_queue_slow
    }

    /// A connection's request has ended. Returns the end of its think time, if the run has one.
    #[inline(always)]
    pub fn begin_think_time(&mut self, now: Instant) -> Option<Instant> {
        let until = now + self.terms.think_time?;
        self.thinking += 1;
        Some(until)
    }

    pub fn end_think_time(&mut self) {
        self.thinking -= u64::from(self.terms.think_time.is_some());
    }

    pub fn note_retired(&mut self) {
        self.retired += 1;
    }

    /// A connection has closed, perhaps in a think time.
    #[inline(always)]
    pub fn note_closed(&mut self, was_retired: bool, think_until: Option<Instant>, now: Instant) {
        self.retired -= u64::from(was_retired);
        self.count -= 1;
        if let Some(until) = think_until {
            self.reserve(until, now);
        }
    }

    #[inline(never)]
    fn reserve(&mut self, until: Instant, now: Instant) {
        self.end_think_time();
        if until > now && self.terms.think_time.is_some() && !self.is_ending {
            self.reserved.push(Reverse(until));
            self.count += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generator::tests::{at, load};
    use crate::plan::{LoadOptions, Step};

    fn pool(connections: Profile, options: LoadOptions) -> Pool<u8> {
        let load = load(LoadOptions { connections: Some(connections), ..options });
        Pool::new(&load, &load.journeys()[0], Slice::default(), 1000)
    }

    /// Opens connections for as long as the pool asks for them, and returns how many.
    fn fill(pool: &mut Pool<u8>, is_due: bool, now: Instant) -> usize {
        std::iter::from_fn(|| pool.opens_next(is_due, now).then(|| pool.note_opened())).count()
    }

    #[test]
    fn a_schedule_has_its_connections_opened_ahead_unless_each_takes_one_request() {
        for (limit, ahead) in [(None, 3), (Some(1), 0)] {
            let rate = Some(Profile::constant(10.0));
            let options =
                LoadOptions { rate, requests_per_connection: limit, ..Default::default() };
            let mut pool = pool(Profile::constant(3.0), options);
            assert_eq!((fill(&mut pool, false, at(0)), pool.wanted()), (ahead, ahead as u64));
            assert_eq!(fill(&mut pool, true, at(0)), 3 - ahead);
            assert!(pool.is_exhausted() && pool.allows_reuse(at(0)));
            pool.list(1);
            pool.list(2);
            assert!(!pool.allows_reuse(at(0)), "that would jump the queue");
            assert_eq!(pool.next_idle(), Some(1));
        }
    }

    #[test]
    fn a_think_time_keeps_its_place_after_its_connection_has_closed() {
        let options = LoadOptions { think_time: Duration::from_secs(1), ..Default::default() };
        let mut pool = pool(Profile::constant(2.0), options);
        fill(&mut pool, true, at(0));
        let until = pool.begin_think_time(at(0));
        assert!(pool.has_room_beside(0) && !pool.has_room_beside(1));
        pool.note_closed(false, until, at(5));
        assert!(!pool.has_room_beside(1));
        for (millis, opened) in [(999, 0), (1000, 1)] {
            pool.review(at(0), at(millis), 1);
            assert_eq!(fill(&mut pool, true, at(millis)), opened);
        }
        assert!(pool.has_room_beside(1));
    }

    #[test]
    fn a_stage_retires_connections_and_a_dead_target_is_not_flooded() {
        let stage = |level| Step { level, ramp: Duration::ZERO, duration: Duration::from_secs(1) };
        let mut pool = pool(Profile::new([stage(3.0), stage(2.0)]), LoadOptions::default());
        fill(&mut pool, true, at(0));
        pool.review(at(0), at(1500), 1);
        assert!(pool.has_surplus() && !pool.allows_reuse(at(1500)));
        pool.note_retired();
        assert!(!pool.has_surplus());
        pool.note_closed(true, None, at(1501));
        assert!(pool.opens_for_retry(true).is_some() && pool.opens_for_retry(false).is_none());
        assert!(!pool.opens_next(true, at(1501)));
        pool.note_closed(false, None, at(1502));
        pool.note_down(at(1502));
        assert_eq!([1511, 1512].map(|millis| pool.opens_next(true, at(millis))), [false, true]);
    }
}
