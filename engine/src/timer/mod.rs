//! A hierarchical timing wheel.
//!
//! Each level has 64 slots and is 64 times as coarse as the one below. A timer sits on the level of
//! the highest digit in which its tick differs from the wheel's cursor, and moves down when the
//! cursor reaches its slot. Eleven levels cover every `u64`, so there is no horizon, and a bitmap a
//! level lets the cursor jump over any stall in one step.

const BITS: u32 = 6;
const SLOTS: usize = 1 << BITS;
const LEVELS: usize = u64::BITS.div_ceil(BITS) as usize;

/// Ends a list. As a node's `prev`, it means that the timer is not running.
const NIL: u32 = u32::MAX;
/// The first node of a list has `HEAD + slot` as its `prev`. Timer ids stay below it.
const HEAD: u32 = NIL - (LEVELS * SLOTS) as u32;

#[derive(Clone, Copy, Debug)]
struct Node {
    prev: u32,
    next: u32,
    due: u64,
}

const STOPPED: Node = Node { prev: NIL, next: NIL, due: 0 };

/// One unit of the wheel's work, so that the caller can bound it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// This timer is due, and is no longer running.
    Fired(u32),
    /// A timer moved to a finer level.
    Cascaded,
    /// Nothing is due.
    Idle,
}

/// Timers named by small integers, with constant-time start, restart and cancel.
#[derive(Debug)]
pub struct Wheel {
    nodes: Vec<Node>,
    heads: [u32; LEVELS * SLOTS],
    occupied: [u64; LEVELS],
    cursor: u64,
    /// No work arises before this tick.
    quiet_until: u64,
    /// The slot that the cursor has reached and that is not empty yet.
    draining: Option<usize>,
    running: usize,
}

impl Wheel {
    /// A wheel with address space set aside for `capacity` timers.
    pub fn with_capacity(capacity: usize) -> Self {
        Self {
            nodes: crate::memory::reserved(capacity),
            heads: [NIL; _],
            occupied: [0; _],
            cursor: 0,
            quiet_until: u64::MAX,
            draining: None,
            running: 0,
        }
    }

    /// How many timers are running.
    pub fn running(&self) -> usize {
        self.running
    }

    /// Starts or restarts timer `id`, to fire at tick `due`.
    #[inline(always)]
    pub fn start(&mut self, id: u32, due: u64) {
        debug_assert!(id < HEAD);
        if id as usize >= self.nodes.len() {
            self.nodes.resize(id as usize + 1, STOPPED);
        }
        self.cancel(id);
        self.link(id, due);
    }

    /// Stops timer `id` if it is running.
    #[inline]
    pub fn cancel(&mut self, id: u32) {
        let Some(node) = self.nodes.get_mut(id as usize).filter(|node| node.prev != NIL) else {
            return;
        };
        let (prev, next) = (std::mem::replace(&mut node.prev, NIL), node.next);
        self.running -= 1;
        if next != NIL {
            self.nodes[next as usize].prev = prev;
        }
        match prev.checked_sub(HEAD) {
            None => self.nodes[prev as usize].next = next,
            Some(slot) => {
                let slot = slot as usize;
                self.heads[slot] = next;
                if next == NIL {
                    self.occupied[slot / SLOTS] &= !(1 << (slot % SLOTS));
                }
            }
        }
    }

    /// Does one unit of the work that is due at tick `now`, which must never go back.
    #[inline]
    pub fn turn(&mut self, now: u64) -> Turn {
        if now < self.quiet_until { Turn::Idle } else { self.work(now) }
    }

    /// A tick at or before the next timer's, if one is running.
    pub fn next_work(&self) -> Option<u64> {
        (self.running > 0).then_some(self.quiet_until)
    }

    fn work(&mut self, now: u64) -> Turn {
        let slot = match self.draining.filter(|&slot| self.heads[slot] != NIL) {
            Some(slot) => slot,
            None => match self.earliest_slot() {
                Some((slot, start)) if start <= now => {
                    self.cursor = start;
                    slot
                }
                later => {
                    self.draining = None;
                    self.cursor = now;
                    self.quiet_until = later.map_or(u64::MAX, |(_, start)| start);
                    return Turn::Idle;
                }
            },
        };
        self.draining = Some(slot);
        let id = self.heads[slot];
        self.cancel(id);
        let due = self.nodes[id as usize].due;
        if due <= now {
            return Turn::Fired(id);
        }
        self.link(id, due);
        Turn::Cascaded
    }

    /// The occupied slot that begins first, and the tick at which it does.
    fn earliest_slot(&self) -> Option<(usize, u64)> {
        let level = self.occupied.iter().position(|&bits| bits != 0)?;
        let digit = self.occupied[level].trailing_zeros();
        let shift = level as u32 * BITS;
        let above = self.cursor >> shift >> BITS << BITS;
        Some((level * SLOTS + digit as usize, (above | u64::from(digit)) << shift))
    }

    #[inline]
    fn link(&mut self, id: u32, due: u64) {
        let due = due.max(self.cursor);
        let level = ((due ^ self.cursor) | 1).ilog2() / BITS;
        let shift = level * BITS;
        let digit = (due >> shift) as usize % SLOTS;
        let slot = level as usize * SLOTS + digit;
        let next = std::mem::replace(&mut self.heads[slot], id);
        if next != NIL {
            self.nodes[next as usize].prev = id;
        }
        self.nodes[id as usize] = Node { prev: HEAD + slot as u32, next, due };
        self.occupied[level as usize] |= 1 << digit;
        self.quiet_until = self.quiet_until.min(due >> shift << shift);
        self.running += 1;
    }
}

#[cfg(test)]
mod tests;
