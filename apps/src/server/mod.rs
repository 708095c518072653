//! The server on one core.
//!
//! `ports` says what each port is. `listener` takes a connection through its PROXY header and its
//! TLS handshake, and `services` hands it to HTTP/1.1, HTTP/2 or a raw service.

mod addresses;
mod http1;
mod http2;
mod listener;
mod ports;
mod raw;
mod routes;
mod secure;
mod service;
mod services;

pub use listener::Server;
