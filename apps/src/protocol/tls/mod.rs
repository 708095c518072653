//! TLS 1.2 and 1.3, in both roles. Nothing outside this folder uses rustls.
//!
//! rustls does the handshake, and then hands over the keys. From there on records are framed here
//! and sealed by aws-lc, so that an idle connection holds no buffer and a request allocates nothing.

mod channel;
mod connector;
mod either;
mod fault;
mod handshake;
mod hello;
mod identity;
mod inbox;
mod key_log;
mod layer;
mod rare;
mod record;
mod sealed;
mod settings;
mod setup;
mod tickets;
mod traffic;
mod turns;
mod verify;

pub use channel::Channel;
pub use connector::Connector;
pub use identity::{Certificates, Identity, Key, Pem};
pub use key_log::KeyLog;
pub use layer::{Channels, Layer};
pub use sealed::Sealed;
pub use settings::{KeyKind, Settings};
pub use setup::{ClientSetup, ServerSetup, Trust};
