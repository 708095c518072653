//! Records that a connection holds only while a message spans several segments.

/// Returned records, kept so that a steady run allocates nothing.
#[derive(Debug, Default)]
pub struct Spares<T>(Vec<Box<T>>);

impl<T: Default> Spares<T> {
    const MAX_SPARE: usize = 16 * 1024;

    pub fn take(&mut self) -> Box<T> {
        self.0.pop().unwrap_or_default()
    }

    /// Takes back a record that is as good as new.
    pub fn put(&mut self, record: Box<T>) {
        if self.0.len() < Self::MAX_SPARE {
            self.0.push(record);
        }
    }
}
