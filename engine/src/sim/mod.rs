//! Shards in virtual time: in-memory links, impaired wires, and a clock that skips to the next event.

pub mod impair;
mod link;
pub mod packet;
mod pair;
pub mod transfer;

pub use link::{Frames, MAX_FRAME, MemoryLink};
pub use pair::{Direction, Node, Pair, Wire, host};
