//! HTTP/1.1 (RFC 9112) on a stream that may be split at any byte.

mod body;
mod error;
mod head;
mod outgoing;
mod repeat;
mod response;
mod scan;

pub use super::content::{Content, is_pattern, pattern};
pub use body::Body;
pub use error::{Error, MAX_HEAD};
pub use head::{PartialHead, RequestHead, ResponseHead};
pub use outgoing::Outgoing;
pub use repeat::LastHead;
pub use response::{Framing, Persistence, write_head};
