//! The flags that describe a generator's work.

use std::time::Duration;

use clap::Args;

use super::values;

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Workload")]
pub struct WorkloadArgs {
    /// Connections open at once [default: 64]
    #[arg(short, long, value_name = "N", value_parser = values::count)]
    pub connections: Option<u64>,
    /// Requests a second, on a fixed schedule [default: as fast as replies allow]
    #[arg(short = 'R', long, value_name = "N", value_parser = values::rate)]
    pub rate: Option<f64>,
    /// Stop after this long [default: 10s, unless --requests is given]
    #[arg(short, long, value_name = "TIME", value_parser = values::positive_duration)]
    pub duration: Option<Duration>,
    /// Stop after exactly this many requests
    #[arg(short = 'n', long, value_name = "N", value_parser = values::count)]
    pub requests: Option<u64>,
    /// Close a connection after this many requests; 1 measures connections a second [default: unlimited]
    #[arg(long, value_name = "N", value_parser = values::count)]
    pub requests_per_connection: Option<u64>,
    /// Wait this long on a connection between a response and the next request
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub think_time: Option<Duration>,
    /// Give a request up after this long [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = values::positive_duration)]
    pub timeout: Option<Duration>,
}
