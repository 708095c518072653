//! One core's world: a link, a connection table, a timing wheel and an application.

mod admit;
mod context;
mod cookies;
mod dial;
mod hops;
mod inbound;
mod network;
mod outbound;
mod predicted;
#[cfg(test)]
mod predicted_tests;
mod service;
mod sort;
mod stack;
pub(crate) mod steering;
pub(crate) mod table;
mod time_waits;
mod unarmed;

pub use context::{ConnectError, Context, Usage};
use sort::Sorted;
use stack::Stack;

use crate::link::BURST;
use crate::tcp::Flags;
use crate::time::{Clock, TICK_NANOS};
use crate::timer::Turn;
use crate::{App, Config, ConfigError, Instant, Link};

/// The most timer work in one poll step, so that a crowd of timers cannot starve the link.
const TIMER_TURNS: usize = 2 * BURST;
/// The most connections that get a turn in one poll step.
const SERVICE_TURNS: usize = 4 * BURST;

/// A TCP endpoint that one thread drives by calling [`poll`](Self::poll). It shares nothing.
pub struct Shard<L: Link, A: App> {
    core: Core<L, A>,
    burst: L::Burst,
    sorted: Box<[Sorted; BURST]>,
}

/// All of a shard but the received frames, which are borrowed while this changes.
struct Core<L, A: App> {
    link: L,
    app: A,
    stack: Stack<A::State>,
    /// How far `serve_without_sending` has come in the ready queue.
    settle_next: usize,
    /// Connections had to wait for the link in the last step.
    link_full: bool,
}

impl<L: Link, A: App> Shard<L, A> {
    /// A shard on `link`. `seed` keys its hashes and initial sequence numbers: outside a
    /// simulation it has to be random.
    pub fn new(config: &Config, seed: u128, link: L, app: A) -> Result<Self, ConfigError> {
        config.validate()?;
        let stack = Stack::new(config, link.mac(), seed);
        Ok(Self {
            core: Core { link, app, stack, settle_next: 0, link_full: false },
            burst: L::Burst::default(),
            sorted: Box::new([Sorted::default(); _]),
        })
    }

    /// Runs one step to completion: a burst in, due timers, new work, a burst out. `now` must
    /// never go back. Returns whether there was anything to do.
    #[inline]
    pub fn poll(&mut self, now: Instant) -> bool {
        self.core.link.receive(now, &mut self.burst);
        self.process(now)
    }

    /// The same on a real clock, which is read once the burst is in hand. Read before, it would
    /// date frames from before their arrival whenever the thread lost its core in between.
    #[cfg(feature = "dpdk")]
    #[inline]
    pub(crate) fn poll_live(
        &mut self,
        link_time: Instant,
        clock: impl FnOnce() -> Instant,
    ) -> (Instant, bool) {
        self.core.link.receive(link_time, &mut self.burst);
        let now = clock();
        (now, self.process(now))
    }

    #[inline(always)]
    fn process(&mut self, now: Instant) -> bool {
        let core = &mut self.core;
        core.stack.env.clock = Clock::at(now);
        core.stack.env.time_wait -= core.stack.time_waits.advance(&core.stack.env.clock);
        let sorted = core.stack.sort(&self.burst, &mut self.sorted);
        core.receive(&mut self.burst, sorted);
        let received = sorted.len().max(core.receive_handed());
        let timer_turns = core.fire_timers();
        if core.stack.neighbours.next_due().is_some_and(|due| due <= now) {
            core.query_neighbours();
        }
        if core.stack.announcer.next_due().is_some_and(|due| due <= now) {
            core.announce();
        }
        let saturated = received >= core.link.full_burst();
        core.app.poll(&mut Context { stack: &mut core.stack, saturated });
        let served = core.send_syns() + core.serve_ready();
        core.link.flush(now);
        received + timer_turns + served > 0
    }

    /// When [`poll`](Self::poll) next has work even if no frame arrives. It may be too early.
    pub fn next_poll(&self) -> Option<Instant> {
        let Core { stack, app, .. } = &self.core;
        let has_mail = stack.steering.as_ref().is_some_and(steering::Steering::has_mail);
        let ready = (has_mail || !stack.ready.is_empty() || !stack.dialled.is_empty())
            .then_some(stack.env.clock.now);
        let wheel = if stack.table.count() > 0 { stack.wheel.next_work() } else { None };
        let unarmed = stack.unarmed.next_due().map(|until| stack.env.clock.widen(until));
        let tick = [wheel, unarmed, stack.time_waits.empty_at()].into_iter().flatten().min();
        let timers = tick.map(|tick| Instant::from_nanos(tick * TICK_NANOS));
        [ready, timers, stack.neighbours.next_due(), stack.announcer.next_due(), app.next_poll()]
            .into_iter()
            .flatten()
            .min()
    }

    /// The application and its connections, between two steps. What is queued goes out in the next.
    pub fn parts_mut(&mut self) -> (&mut A, Context<'_, A::State>) {
        let Core { app, stack, .. } = &mut self.core;
        (app, Context { stack, saturated: false })
    }

    /// Makes this one of several shards on a device. Not part of the stable API.
    #[cfg(any(feature = "dpdk", feature = "unstable"))]
    #[doc(hidden)]
    pub fn steered(mut self, steering: Option<steering::Steering>) -> Self {
        if let Some(steering) = &steering {
            self.core.stack.env.ts_offset = steering.ts_offset.clone();
            let (rss, shard) = (&steering.rss, steering.shard);
            self.core.stack.sources.keep_to(rss.clone(), shard);
            self.core.stack.knows_own_ports =
                rss.classes().is_some() && rss.entries_of(shard).next().is_some();
            if !steering.is_first() {
                self.core.stack.announcer = crate::net::announcer::Announcer::new(0);
            }
        }
        self.core.stack.steering = steering;
        self
    }

    #[cfg(feature = "dpdk")]
    pub(crate) fn with_ts_offset(mut self, offset: crate::tcp::TimestampOffset) -> Self {
        self.core.stack.env.ts_offset = offset;
        self
    }

    /// Learns from a neighbour's message to another host on the same interface.
    #[cfg(feature = "dpdk")]
    pub(crate) fn snoop(&mut self, frame: &[u8]) {
        use crate::wire::parse::{Packet, parse};
        let (core, arrival) = (&mut self.core, inbound::Arrival::Handed);
        // The other host has the frame, so one that is of no use here has not been dropped.
        let _ = match parse(frame, 0, core.stack.env.summer, false) {
            Ok(Packet::Arp(arp)) => core.on_arp(frame, arp, arrival),
            Ok(Packet::Icmp(message, hops)) => core.on_icmp(frame, message, hops, arrival),
            Ok(Packet::Tcp(_)) | Err(_) => Ok(()),
        };
    }

    /// Whether the last step had more to send than the link would take.
    #[cfg(feature = "dpdk")]
    #[inline]
    pub(crate) fn is_link_full(&self) -> bool {
        self.core.link_full
    }

    /// The link.
    pub fn link_mut(&mut self) -> &mut L {
        &mut self.core.link
    }
}

impl<L: Link, A: App> Core<L, A> {
    #[inline]
    fn fire_timers(&mut self) -> usize {
        if self.stack.unarmed.next_due().is_some() {
            self.stack.arm_the_waiting();
        }
        for turns in 0..TIMER_TURNS {
            match self.stack.wheel.turn(self.stack.env.clock.tick) {
                Turn::Idle => return turns,
                Turn::Cascaded => {}
                Turn::Fired(index) => self.fire(index),
            }
        }
        TIMER_TURNS
    }

    #[inline(never)]
    fn fire(&mut self, index: u32) {
        let stack = &mut self.stack;
        let tcb = &mut stack.tcbs[index as usize];
        if !tcb.has(Flags::LIVE) {
            tcb.flags -= Flags::ARMED;
            return;
        }
        let expiry = tcb.on_timer(&mut stack.env);
        if expiry.silences > 0 {
            stack.doubt_hop(index, expiry.silences);
            // Routers limit their ICMP, so only another connection may have heard of a narrow link.
            if !stack.tcbs[index as usize].state.is_opening() {
                stack.heed_path_mtu(index);
            }
        }
        if expiry.app_timer && stack.tcbs[index as usize].is_wanted() {
            let (mut conn, state) = stack.conn(index);
            self.app.timer(&mut conn, state);
        }
        self.serve_in_turn(index);
    }

    #[inline(never)]
    fn serve_ready(&mut self) -> usize {
        let turns = self.stack.ready.len().min(SERVICE_TURNS);
        let mut served = 0;
        while served < turns && self.link.buffer().is_some() {
            let Some(index) = self.stack.ready.pop_front() else { break };
            self.serve_queued(index);
            served += 1;
        }
        self.stack.env.backlogged = served < turns || self.stack.ready.len() > SERVICE_TURNS;
        self.link_full = served < turns;
        if self.link_full {
            self.serve_without_sending();
        }
        served
    }
}
