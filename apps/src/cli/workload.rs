//! The flags that describe a generator's work.

use std::time::Duration;

use clap::{Args, ValueEnum};

use super::request::RequestArgs;
use super::var::VariableArgs;
use crate::plan::{self, Slice, Threshold};
use crate::protocol::proxy;
use crate::support::values;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Arrivals {
    /// Evenly spaced
    #[default]
    Constant,
    /// At random, as independent users arrive
    Poisson,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Closing {
    /// In order, with a FIN from each end
    #[default]
    Fin,
    /// With a reset, which leaves no TIME-WAIT
    Rst,
}

impl From<Closing> for plan::Closing {
    fn from(closing: Closing) -> Self {
        match closing {
            Closing::Fin => Self::Fin,
            Closing::Rst => Self::Rst,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum ProxyVersion {
    /// A line of text
    #[value(alias = "1")]
    V1,
    /// Binary
    #[value(alias = "2")]
    V2,
}

impl From<ProxyVersion> for proxy::Version {
    fn from(version: ProxyVersion) -> Self {
        match version {
            ProxyVersion::V1 => Self::V1,
            ProxyVersion::V2 => Self::V2,
        }
    }
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Workload")]
pub struct WorkloadArgs {
    /// Connections open at once [default: 64, or with --connection-rate up to 50k]
    #[arg(short, long, value_name = "N", value_parser = values::count)]
    pub connections: Option<u64>,
    /// Requests a second, on a fixed schedule [default: as fast as replies allow]
    #[arg(short = 'R', long, value_name = "N", value_parser = values::rate)]
    pub rate: Option<f64>,
    /// New connections a second, on a fixed schedule; each sends --requests-per-connection, or one, and closes
    #[arg(long, value_name = "N", value_parser = values::rate, conflicts_with_all = ["rate", "requests", "find_max"])]
    pub connection_rate: Option<f64>,
    /// How the schedule spaces requests [default: constant]
    #[arg(long, value_enum)]
    pub arrivals: Option<Arrivals>,
    /// The same seed gives the same Poisson schedule, random numbers and UUIDs [default: a random one]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Stop after this long [default: 10s, or 5s in the demo, unless --requests is given]
    #[arg(short, long, value_name = "TIME", value_parser = values::positive_duration)]
    pub duration: Option<Duration>,
    /// Stop after exactly this many requests
    #[arg(short = 'n', long, value_name = "N", value_parser = values::count)]
    pub requests: Option<u64>,
    /// Take this long to rise from nothing to --rate, or without one to --connections
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub ramp: Option<Duration>,
    /// Run this long first, and leave those requests out of the figures
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub warmup: Option<Duration>,
    /// Close a connection after this many requests; 1 measures connections a second [default: unlimited]
    #[arg(long, value_name = "N", value_parser = values::count)]
    pub requests_per_connection: Option<u64>,
    /// Requests in flight at once on each connection [default: 1]
    #[arg(long, value_name = "N", value_parser = values::count)]
    pub pipeline: Option<u64>,
    /// With --http 2, requests in flight at once on each connection, as far as the server allows [default: 1]
    #[arg(long, value_name = "N", value_parser = values::count, conflicts_with = "pipeline")]
    pub streams: Option<u64>,
    /// With --http 2, the flow-control window that each stream is offered [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = values::stream_window)]
    pub stream_window: Option<u32>,
    /// Wait this long on a connection between a response and the next request
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub think_time: Option<Duration>,
    /// Give a request up this long after it was started [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = values::positive_duration)]
    pub timeout: Option<Duration>,
    /// The longest wait for answers after the end [default: up to --timeout while answers keep coming; 1s after a signal]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub drain: Option<Duration>,
    /// How connections end [default: fin]
    #[arg(long, value_enum)]
    pub close: Option<Closing>,
    /// Send the first FIN after a connection's last answer, in place of asking the server to close
    #[arg(long)]
    pub close_first: bool,
    /// Ask maar's server for bodies of these sizes in turn, each perhaps with a weight, as in 1KiB:9,1MiB
    #[arg(long, value_name = "SIZE[:WEIGHT],...", value_delimiter = ',', value_parser = values::weighted_size)]
    pub body_sizes: Vec<(u64, u32)>,
    /// Begin each connection with a PROXY header, as a load balancer would [default version: v1]
    #[arg(long, value_enum, value_name = "VERSION", num_args = 0..=1, require_equals = true, default_missing_value = "v1")]
    pub proxy_protocol: Option<ProxyVersion>,
    #[command(flatten)]
    pub request: RequestArgs,
    #[command(flatten)]
    pub variables: VariableArgs,
    #[command(flatten)]
    pub goal: GoalArgs,
    /// From the scenario.
    #[arg(skip)]
    pub stages: Vec<Placed<StageArgs>>,
    #[arg(skip)]
    pub mix: Vec<Placed<MixArgs>>,
}

/// A table of a scenario, with its file and line.
pub type Placed<T> = (String, T);

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Goals")]
pub struct GoalArgs {
    /// Exit with status 3 unless this holds: 'p99<5ms', 'errors<1%', '5xx<1%' or 'rate>100k'; repeatable
    #[arg(long, value_name = "RULE")]
    pub threshold: Vec<Threshold>,
    /// Search for the highest rate that keeps the thresholds: from --rate, for --duration at each step
    #[arg(long)]
    pub find_max: bool,
    /// The highest rate that --find-max tries
    #[arg(long, value_name = "N", value_parser = values::rate)]
    pub max_rate: Option<f64>,
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Many machines")]
pub struct TeamArgs {
    /// Take part I of N, from 0, of the rate, requests, connections and --ip; auto or auto/N reads the launcher's rank
    #[arg(long, value_name = "I/N")]
    pub shard: Option<Slice>,
    /// Start at this time: 2030-01-31T12:00:00Z, or seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = values::timestamp)]
    pub start_at: Option<jiff::Timestamp>,
}

/// A scenario's `[[stage]]`.
#[derive(Clone, Debug, Default, Args)]
pub struct StageArgs {
    #[arg(long, value_parser = values::positive_duration)]
    pub duration: Option<Duration>,
    #[arg(long, value_parser = values::rate_or_zero)]
    pub rate: Option<f64>,
    #[arg(long, value_parser = values::count_or_zero)]
    pub connections: Option<u64>,
    #[arg(long, value_parser = values::duration)]
    pub ramp: Option<Duration>,
}

/// A scenario's `[[request]]`.
#[derive(Clone, Debug, Default, Args)]
pub struct MixArgs {
    #[arg(long)]
    pub name: Option<String>,
    #[arg(long, value_parser = values::weight)]
    pub weight: Option<u32>,
    #[arg(long)]
    pub path: Option<String>,
    #[command(flatten)]
    pub request: RequestArgs,
    #[command(flatten)]
    pub variables: VariableArgs,
}
