//! Connections in a crowd whose wheel entries are put off.
//!
//! There, an idle connection has no entry. A request would have to link one into the wheel, and its
//! answer to unlink it. So the connection first waits in a queue, and gets an entry only if a timer
//! still runs when it leaves that.

use std::collections::VecDeque;

use super::SERVICE_TURNS;
use super::stack::{CACHED_CONNECTIONS, Stack};
use crate::tcp::{Env, Tcb};
use crate::time::{Deadline, Micros};

/// How long a connection waits, unless so many follow it that it would leave the cache.
const WAIT: Micros = 1000;
/// No deadline that is nearer than this waits. The rest of the time lets a long queue drain.
const NEAREST: Micros = 16 * WAIT;
/// The most that leave the queue in one poll step.
const TURNS: usize = 4 * SERVICE_TURNS;

/// Slots, each with the end of its wait. One may be here twice, or have been freed since.
#[derive(Debug, Default)]
pub(super) struct Unarmed(VecDeque<(u32, Deadline)>);

impl Unarmed {
    /// Returns whether the connection can wait, and so has joined the queue.
    #[inline(always)]
    pub fn admit(&mut self, index: u32, tcb: &mut Tcb, env: &Env) -> bool {
        let can_wait = tcb.can_wait_unarmed(env.clock.after(NEAREST), env);
        if can_wait {
            self.0.push_back((index, env.clock.after(WAIT)));
        }
        can_wait
    }

    /// When the first wait ends.
    #[inline(always)]
    pub fn next_due(&self) -> Option<Deadline> {
        self.0.front().map(|&(_, until)| until)
    }
}

impl<S: Default> Stack<S> {
    /// Gives wheel entries to those that have waited and still need one.
    #[inline(never)]
    pub fn arm_the_waiting(&mut self) {
        let Self { unarmed: Unarmed(queue), tcbs, wheel, env, .. } = self;
        for _ in 0..TURNS {
            let Some(&(index, until)) = queue.front() else { return };
            if queue.len() <= CACHED_CONNECTIONS && !env.clock.is_due(until) {
                return;
            }
            queue.pop_front();
            if let Some(deadline) = tcbs[index as usize].arm_after_wait(env) {
                wheel.start(index, env.clock.widen(deadline));
            }
        }
    }
}
