//! Reading HTTP/1.1 (RFC 9112) from a stream that may be split at any byte.

mod body;
mod head;
mod scan;

pub use body::Body;
pub use head::{MAX_HEAD, PartialHead, RequestHead, ResponseHead};

/// A message that cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Malformed,
    /// A head, a chunk's line or the trailers passed [`MAX_HEAD`], or there are too many fields.
    TooLarge,
}

/// Byte `offset` of the bodies that maar makes up. A prime period shows up misplaced bytes.
pub fn pattern_byte(offset: u64) -> u8 {
    (offset % PATTERN_PERIOD) as u8
}

pub const PATTERN_PERIOD: u64 = 251;

/// Whole periods of the pattern: enough that a segment seldom wraps, few enough to stay in cache.
pub fn pattern() -> maar_engine::Payload {
    maar_engine::Payload::new((0..32 * PATTERN_PERIOD).map(pattern_byte).collect::<Vec<_>>())
}
