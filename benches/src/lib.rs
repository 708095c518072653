//! Per-ACK benchmarks that go through a real shard, from frame bytes to reply.
//!
//! To add one, add a [`Case`] to [`CASES`]. Criterion and the instruction counts both pick it up.

#[cfg(feature = "command")]
mod bare;
mod cases;
mod cost;
#[cfg(feature = "command")]
mod exchange;
mod mirrored;
mod plans;
mod rig;
mod smol;
mod spread;
mod subject;

#[cfg(feature = "command")]
pub use bare::{BareCipher, BareRustls, tls_setups};
pub use cases::{CASES, Case, Flight, IN_ORDER, ONE_CONNECTION};
pub use cost::measure;
#[cfg(feature = "command")]
pub use exchange::Exchange;
pub use mirrored::{LARGER, Role, WORKS, Work};
pub use rig::{Peer, Rig};
pub use smol::Smoltcp;
pub use spread::spread;
pub use subject::{Maar, Subject};
