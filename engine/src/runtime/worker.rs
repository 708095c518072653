//! The loop of a shard's thread.

use std::any::Any;
use std::time::Duration;

use crossbeam::channel::{Receiver, TryRecvError};
use dpdk_ffi::linux::PacketSocket;

use super::CoreStats;
use super::cores::Claim;
use super::dpdk_link::DpdkLink;
use super::memif::Gate;
use super::sleep::Sleeper;
use crate::{App, BURST, Instant, Shard};

/// How often a shard looks for messages from the control thread.
const ATTENTION: Duration = Duration::from_micros(250);

/// Something to run on a shard's thread, between two poll steps. It is given the `Shard<DpdkLink, A>`.
pub(super) type Job = Box<dyn FnOnce(&mut dyn Any, CoreStats) + Send>;

pub(super) struct Worker<'a> {
    pub stats: CoreStats,
    pub origin: std::time::Instant,
    pub jobs: &'a Receiver<Job>,
    pub gate: &'a Gate,
    /// Other shards send through this one, so it stays for their last frames.
    pub has_guests: bool,
    pub claim: &'a Claim,
    /// What the neighbours tell the kernel, on an interface that is shared with it.
    pub snooper: Option<PacketSocket>,
    /// Without one, the shard spins.
    pub sleeper: Option<Sleeper>,
}

impl Worker<'_> {
    /// Polls until the control thread hangs up.
    pub fn run<A: App + 'static>(mut self, mut shard: Shard<DpdkLink, A>) {
        let origin = self.origin;
        let clock = || Instant::ZERO + origin.elapsed();
        let mut pass = self.gate.enter();
        let (mut now, mut worked, mut busy_nanos) = (clock(), false, 0);
        let mut takes_turns = self.claim.has_company();
        loop {
            let (since, attend_at) = (now, now + ATTENTION);
            let mut is_idle = false;
            while now < attend_at {
                let (before, had_worked) = (now, worked);
                (now, worked) = shard.poll_live(now, clock);
                busy_nanos += if had_worked { now.as_nanos() - before.as_nanos() } else { 0 };
                if let Some(sleeper) = &mut self.sleeper {
                    is_idle = !(shard.link_mut().activity().has_moved || worked);
                    if is_idle {
                        break;
                    }
                    sleeper.note_work();
                } else if takes_turns {
                    // A time slice is many round trips, in which the other shard would stand still.
                    std::thread::yield_now();
                } else if !worked {
                    // This leaves the core to a sibling hyperthread, and the ring's lines to its writer.
                    (0..4).for_each(|_| std::hint::spin_loop());
                }
            }
            if let Some(socket) = &self.snooper {
                let mut room = [0; 256];
                for _ in 0..BURST {
                    let Some(frame) = socket.receive(&mut room) else { break };
                    shard.snoop(frame);
                }
            }
            if shard.is_link_full() {
                self.stats.link_full += now - since;
            }
            match self.jobs.try_recv() {
                Ok(job) => {
                    self.stats.busy = Duration::from_nanos(busy_nanos);
                    shard.link_mut().fill_in(&mut self.stats);
                    job(&mut shard, self.stats.clone());
                    takes_turns = self.claim.has_company();
                    now = clock();
                }
                Err(TryRecvError::Empty) if is_idle => now = self.sleep(&mut shard, clock),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => {
                    // What the last job queued, such as resets, still goes out.
                    let deadline = now + Duration::from_millis(100);
                    while now < deadline && (shard.poll(now) || self.has_guests) {
                        now = clock();
                    }
                    return;
                }
            }
            if self.gate.is_closing() {
                drop(pass);
                pass = self.gate.enter();
                now = clock();
            }
        }
    }

    /// Returns the time of waking.
    #[inline(never)]
    fn sleep<A: App>(
        &mut self,
        shard: &mut Shard<DpdkLink, A>,
        clock: impl Fn() -> Instant,
    ) -> Instant {
        let (link, is_full, since) = (shard.link_mut().activity(), shard.is_link_full(), clock());
        // Connections that wait for the link are always due, and get nowhere until it has room.
        let own = shard.next_poll().filter(|_| !is_full);
        let due = own.into_iter().chain(link.next_due).min();
        if let Some(sleeper) = self.sleeper.as_mut().filter(|_| !link.has_moved) {
            sleeper.sleep(due.map(|due| due.max(since) - since), link.is_blocked || is_full);
        }
        let now = clock();
        if is_full {
            self.stats.link_full += now - since;
        }
        now
    }
}
