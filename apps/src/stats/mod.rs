//! What an application counts on its shard, and how the control thread adds it up.

mod breakdown;
mod latency;
mod measured;
mod seconds;
mod sustained;
mod tally;
mod tls;

pub use breakdown::{Breakdown, Share};
pub use latency::{Latency, empty_histogram};
pub use measured::Measured;
pub use seconds::{Latencies, RecentStats, Second};
pub use sustained::{Extent, Sustained};
pub use tally::{Cause, Pressure, RetryCause, Tally};
pub use tls::{Agreement, TlsTally};
