//! The HTTP/2 service.

mod callbacks;
mod read;
mod respond;
mod state;

pub use state::{Http2, Session};
