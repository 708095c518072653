//! Protocols: bytes in, events out. Nothing here knows a plan, a clock or a report.

mod answer;
mod codec;
#[cfg(test)]
mod codec_tests;
pub mod content;
mod expected;
pub mod extract;
pub mod grpc;
pub mod http;
pub mod http1;
pub mod http2;
pub mod proxy;
pub mod raw;
mod registry;
mod request;
pub mod route;
mod shape;
mod stream;
pub mod tcp;
pub mod template;
pub mod tls;
mod transport;

pub use answer::Answer;
pub use codec::{Breach, Codec, Event, Exchange, ExchangeId, Position, Setup};
pub use registry::{AnyCodec, Or};
pub use request::Request;
pub use shape::{Kind, MAX_INLINE, Shape};
pub use stream::Stream;
pub use transport::{Host, Plain, Progress, Transport};
