//! HTTP/1.1 (RFC 9112) on a stream that may be split at any byte.

mod body;
mod client;
mod error;
mod head;
mod outgoing;
mod repeat;
mod request;
mod response;
mod scan;

pub use body::Body;
pub use client::Client;
pub use error::{Error, MAX_HEAD};
pub use head::{PartialHead, RequestHead, ResponseHead};
pub use outgoing::Outgoing;
pub use repeat::LastHead;
pub use request::head as request_head;
pub use response::{Framing, Persistence, write_head};
