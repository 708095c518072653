//! Per-ACK benchmarks that go through a real shard, from frame bytes to reply.
//!
//! To add one, add a [`Case`] to [`cases`].

mod cases;
mod rig;
mod subject;

pub use cases::{Case, cases};
pub use rig::{Peer, Rig};
pub use subject::{Maar, Subject};
