//! Protocols: bytes in, events out. Nothing here knows a plan, a clock or a report.

pub mod content;
pub mod http1;
pub mod proxy;
mod stream;

pub use stream::Stream;
