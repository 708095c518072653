//! State for each connection that only some runs need. A run that never sets any pays no memory for it.

/// A table that is indexed by a connection's slot in the engine, and grows as it is written.
#[derive(Debug, Default)]
pub struct BySlot<T>(Vec<T>);

impl<T: Default> BySlot<T> {
    #[inline(always)]
    pub fn set(&mut self, slot: usize, value: T) {
        match self.0.get_mut(slot) {
            Some(entry) => *entry = value,
            None => self.grow(slot, value),
        }
    }

    #[cold]
    #[inline(never)]
    fn grow(&mut self, slot: usize, value: T) {
        self.0.resize_with(slot, T::default);
        self.0.push(value);
    }

    #[inline(always)]
    pub fn get_mut(&mut self, slot: usize) -> Option<&mut T> {
        self.0.get_mut(slot)
    }

    /// The default, for a slot that was never set.
    #[inline(always)]
    pub fn get(&self, slot: usize) -> T
    where
        T: Copy,
    {
        self.0.get(slot).copied().unwrap_or_default()
    }
}
