//! Shards in virtual time: in-memory links, impaired wires, and a clock that skips to the next event.

mod link;
pub mod middlebox;
mod nic;
pub mod packet;
mod pair;
pub mod transfer;

pub use link::MemoryLink;
pub use pair::{Direction, Node, Pair, Wire, host};

pub use crate::impair::Impairer;
pub use crate::link::{Frames, MAX_FRAME};
pub use nic::NicLink;
