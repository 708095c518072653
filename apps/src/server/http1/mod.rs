//! The HTTP/1.1 service.

mod callbacks;
mod read;
mod respond;
mod state;

pub use state::{HEAD_TIMEOUT, Http1, Session};
