//! HTTP/1.1 (RFC 9112) on a stream that may be split at any byte.

mod body;
mod head;
mod outgoing;
mod repeat;
mod response;
mod scan;

pub use super::content::{Content, is_pattern, pattern};
pub use body::Body;
pub use head::{MAX_HEAD, PartialHead, RequestHead, ResponseHead};
pub use outgoing::Outgoing;
pub use repeat::LastHead;
pub use response::{Framing, Persistence, write_head};

/// A message that cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Malformed,
    /// A head, a chunk's line or the trailers passed [`MAX_HEAD`], or there are too many fields.
    TooLarge,
}
