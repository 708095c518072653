//! A queue whose capacity is a power of two, so that finding an item takes one mask. `VecDeque`
//! takes a comparison and a subtraction for each, which shows in the cost of an ACK.

use std::ops::{Index, IndexMut};

#[derive(Debug, Default)]
pub(super) struct Ring<T> {
    slots: Box<[T]>,
    /// Wraps freely.
    head: u32,
    len: u32,
}

impl<T: Copy + Default> Ring<T> {
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline(always)]
    fn place(&self, at: usize) -> usize {
        (self.head as usize + at) & self.slots.len().wrapping_sub(1)
    }

    #[inline(always)]
    pub fn get(&self, at: usize) -> Option<&T> {
        self.slots.get(self.place(at)).filter(|_| at < self.len())
    }

    #[inline(always)]
    pub fn first_mut(&mut self) -> Option<&mut T> {
        let (place, len) = (self.place(0), self.len);
        self.slots.get_mut(place).filter(|_| len > 0)
    }

    #[inline(always)]
    pub fn push(&mut self, item: T) {
        if self.len() == self.slots.len() {
            self.grow();
        }
        self.slots[self.place(self.len())] = item;
        self.len += 1;
    }

    #[cold]
    fn grow(&mut self) {
        let capacity = (2 * self.slots.len()).max(16);
        self.slots = (0..capacity).map(|at| self.get(at).copied().unwrap_or_default()).collect();
        self.head = 0;
    }

    /// Removes the first item, of which there must be one.
    #[inline(always)]
    pub fn pop(&mut self) {
        (self.head, self.len) = (self.head.wrapping_add(1), self.len - 1);
    }

    /// Puts `item` at position `at`, moving those before it to make room.
    pub fn insert(&mut self, at: usize, item: T) {
        if self.len() == self.slots.len() {
            self.grow();
        }
        (self.head, self.len) = (self.head.wrapping_sub(1), self.len + 1);
        (0..at).for_each(|position| self[position] = self[position + 1]);
        self[at] = item;
    }

    /// The position of the first item for which `is_before` is false.
    pub fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if is_before(&self[middle]) { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    /// Empties it, and frees its memory if that is for more than `capacity` items.
    pub fn clear(&mut self, capacity: usize) {
        (self.head, self.len) = (0, 0);
        if self.slots.len() > capacity {
            self.slots = Box::default();
        }
    }
}

impl<T: Copy + Default> Index<usize> for Ring<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, at: usize) -> &T {
        debug_assert!(at < self.len());
        &self.slots[self.place(at)]
    }
}

impl<T: Copy + Default> IndexMut<usize> for Ring<T> {
    #[inline(always)]
    fn index_mut(&mut self, at: usize) -> &mut T {
        debug_assert!(at < self.len());
        &mut self.slots[self.place(at)]
    }
}
