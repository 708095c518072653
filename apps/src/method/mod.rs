//! What is made of runs: a single test, the search for the highest rate, and RFC 9411's benchmark.

mod bracket;
mod generators;
mod own_server;
mod ready;
pub mod rfc9411;
mod rig;
mod search;
mod test;

pub use test::{exit_status, measure};
