//! What is made of runs: a single test, or the search for the highest rate.

mod own_server;
mod rig;
mod search;
mod test;

pub use test::{measure, verdict};
