//! What the control thread has to know of a run's plan.

use std::net::SocketAddr;
use std::time::Duration;

use jiff::Timestamp;

use crate::report::Workload;

/// What is known of a run beforehand.
#[derive(Debug, Default)]
pub struct Course {
    pub start_at: Option<Timestamp>,
    pub warmup: Duration,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
    pub think_time: Duration,
    /// The status that a generator's cores do not count for each second.
    pub usual_status: u16,
    /// A server has none.
    pub workload: Option<Workload>,
    /// A server's addresses that the report lists whether or not they are used.
    pub addresses: Vec<SocketAddr>,
}
