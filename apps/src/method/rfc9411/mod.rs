//! The benchmark of RFC 9411.
//!
//! `suite` takes the cases in turn, and `procedure` the steps of one. For a step, `shape` makes a
//! schedule of its load, a [`Tester`] runs that, and `judge` holds what came of it against the criteria.
//! If it has failed, `blame` finds whether that was the device's doing.

mod blame;
mod judge;
mod kpis;
mod procedure;
mod progress;
mod remarks;
mod shape;
mod suite;
mod wire;

pub use procedure::Tester;
pub use progress::Progress;
pub use suite::conduct;
pub use wire::benchmark;
