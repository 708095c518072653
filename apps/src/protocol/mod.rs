//! Protocols: bytes in, events out. Nothing here knows a plan, a clock or a report.

mod client;
pub mod content;
pub mod extract;
pub mod grpc;
pub mod http;
pub mod http1;
pub mod http2;
pub mod proxy;
pub mod raw;
mod request;
pub mod route;
mod stream;
pub mod template;
pub mod tls;
mod transport;

pub use client::{Answer, Client, Event, Kind, Loss, MAX_INLINE, Pick, Serial, Shape};
pub use request::Request;
pub use stream::Stream;
pub use transport::{Host, Plain, Progress, Transport};
