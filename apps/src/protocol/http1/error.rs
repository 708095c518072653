//! What makes a message unreadable.

/// The longest head, in bytes.
pub const MAX_HEAD: usize = 64 * 1024;

/// A message that cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Malformed,
    /// A head, a chunk's line or the trailers passed [`MAX_HEAD`], or there are too many fields.
    TooLarge,
}
