//! The subcommands and their flags.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use super::endpoint::{DeviceArgs, StackArgs};
use super::far_end::FarEndArgs;
use super::output::{OutputArgs, ReportFiles};
use super::rfc9411::Rfc9411Args;
use super::scenario::ScenarioArgs;
use super::target::{ReadyArgs, TargetArgs};
use super::tls::{ClientTlsArgs, ServerTlsArgs, TlsArgs};
use super::workload::{Closing, TeamArgs, WorkloadArgs};
use crate::plan::{Listen, Threshold};
use crate::support::values;

/// A kernel-bypass TCP load generator and server on DPDK.
#[derive(Debug, Parser)]
#[command(name = "maar", version, arg_required_else_help = true)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run a generator against a server over an in-memory link; needs no root, NIC or hugepages
    Demo(Box<DemoArgs>),
    /// Send requests to a server and time each of them
    Load(Box<LoadArgs>),
    /// Answer requests until a signal or --duration
    Serve(Box<ServeArgs>),
    /// Benchmark a firewall, load balancer or proxy between two ports, by the method of RFC 9411
    Rfc9411(Box<Rfc9411Args>),
    /// Show a saved report, compare two, or merge those of several machines
    Report(ReportArgs),
    /// Find the RTT, retransmissions and congestion events of each flow in a capture
    Analyze(AnalyzeArgs),
    /// Run a seeded experiment on the real engine, in virtual time
    Sim(SimArgs),
    /// Check hugepages, the IOMMU, NICs and permissions, and say how to fix each problem
    Doctor,
    /// Reserve hugepages and bind NICs to vfio-pci, until the next reboot or --undo
    Setup(SetupArgs),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages to a folder
    Manual { folder: PathBuf },
}

#[derive(Debug, Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct SetupArgs {
    /// Have at least this much in hugepages on each NUMA node, and a hugetlbfs mounted
    #[arg(long, value_name = "SIZE", value_parser = values::size, group = "change")]
    pub hugepages: Option<u64>,
    /// 2M or 1G
    #[arg(long, value_name = "SIZE", default_value = "2M", value_parser = values::page_size, requires = "hugepages")]
    pub page_size: u64,
    /// Only on these NUMA nodes
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "hugepages")]
    pub node: Vec<u32>,
    /// Give a NIC to vfio-pci, by PCI address or interface name; repeatable
    #[arg(long, value_name = "NIC", group = "change")]
    pub bind: Vec<String>,
    /// Give a NIC back to the kernel; repeatable
    #[arg(long, value_name = "NIC", group = "change")]
    pub unbind: Vec<String>,
    /// Go back to the state before the first change
    #[arg(long, group = "change", conflicts_with_all = ["hugepages", "bind", "unbind"])]
    pub undo: bool,
    /// Bind a NIC even though it is up with an address or route
    #[arg(long)]
    pub force: bool,
    /// Say what would be done, and do nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Experiment {
    /// How soon a lost tail segment is sent again, with and without RTO Restart
    Rtor,
    /// What a delay spike costs with each detector of spurious timeouts
    Eifel,
    /// How accurately ICN, TCP and Eifel find congestion events on a loaded dumbbell
    Icn,
}

#[derive(Debug, Args)]
pub struct SimArgs {
    pub experiment: Experiment,
    /// The same seed gives the same results
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// For icn, how many seeds to run at each point [default: 30]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=10_000))]
    pub seeds: Option<u64>,
    /// Write the results as JSON; - is standard output, with nothing else on it
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Draw the experiment's plots, as SVG
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct AnalyzeArgs {
    /// A pcap or pcapng file, perhaps compressed with gzip; - is standard input
    pub capture: PathBuf,
    /// The detector's settings: alpha, base and timestamps [default: alpha=1,base=min,timestamps=on]
    #[arg(long, value_name = "KEY=VALUE,...")]
    pub icn: Vec<String>,
    /// Show and draw the flow with this number in the table
    #[arg(long, value_name = "N", value_parser = values::count)]
    pub flow: Option<u64>,
    /// List this many flows, the most congested first
    #[arg(long, value_name = "N", default_value = "20", value_parser = values::count)]
    pub top: u64,
    /// Write all flows as JSON; - is standard output, with nothing else on it
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Draw sequence against time as SVG, for --flow or else the flow with the most bytes
    #[arg(long, value_name = "FILE", visible_alias = "plot")]
    pub svg: Option<PathBuf>,
    /// Show no progress
    #[arg(short, long)]
    pub quiet: bool,
}

#[derive(Debug, Args)]
pub struct DemoArgs {
    /// What to ask the built-in server for: a path, https:///PATH, or tcp:// or tls:// for raw bytes
    #[arg(default_value = "/")]
    pub path: String,
    #[command(flatten)]
    pub scenario: ScenarioArgs,
    #[command(flatten)]
    pub content: ContentArgs,
    #[command(flatten)]
    pub workload: WorkloadArgs,
    #[command(flatten)]
    pub secure: TlsArgs,
    #[command(flatten)]
    pub stack: StackArgs,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct LoadArgs {
    /// The target: http://HOST[:PORT]/PATH or tcp://HOST:PORT, or with TLS https:// or tls://
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is help text")]
    pub url: String,
    #[command(flatten)]
    pub scenario: ScenarioArgs,
    #[command(flatten)]
    pub target: TargetArgs,
    #[command(flatten)]
    pub ready: ReadyArgs,
    #[command(flatten)]
    pub device: DeviceArgs,
    #[command(flatten)]
    pub far_end: FarEndArgs,
    #[command(flatten)]
    pub workload: WorkloadArgs,
    #[command(flatten)]
    pub secure: ClientTlsArgs,
    #[command(flatten)]
    pub team: TeamArgs,
    #[command(flatten)]
    pub stack: StackArgs,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct ServeArgs {
    /// http, https, echo, discard, source or reply, and its port or ports, as in https:443, echo:7000-7009 or with TLS tls-echo:7; repeatable
    #[arg(long, value_name = "SERVICE:PORT", default_value = "http:80")]
    pub listen: Vec<Listen>,
    /// Also serve this address, but never answer ARP or neighbour solicitations for it, as behind a direct-routing load balancer; repeatable
    #[arg(long, value_name = "ADDRESS", value_parser = values::host_address)]
    pub vip: Vec<IpAddr>,
    /// Expect a PROXY header, of version 1 or 2, at the start of every connection
    #[arg(long)]
    pub proxy_protocol: bool,
    /// Stop after this long
    #[arg(short, long, value_name = "TIME", value_parser = values::positive_duration)]
    pub duration: Option<Duration>,
    /// Close a connection on which nothing has happened for this long
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::positive_duration)]
    pub idle_timeout: Duration,
    /// The most connections on each core, in any state [default: 16777216]
    #[arg(long, value_name = "N", value_parser = values::count)]
    pub max_connections: Option<u64>,
    /// The most half-open connections on each core; beyond them, or half of --max-connections, it sends SYN cookies [default: 262144]
    #[arg(long, value_name = "N", value_parser = values::count_or_zero)]
    pub max_half_open: Option<u64>,
    /// Answer / with this file, in place of --body-size bytes
    #[arg(long, value_name = "FILE", conflicts_with = "body_size")]
    pub body_file: Option<PathBuf>,
    /// For reply:PORT, the bytes of a request
    #[arg(long, value_name = "SIZE", default_value = "64", value_parser = values::size)]
    pub request_size: u64,
    /// And of its answer
    #[arg(long, value_name = "SIZE", default_value = "64", value_parser = values::size)]
    pub response_size: u64,
    /// How the server ends connections
    #[arg(long, value_enum, default_value_t)]
    pub close: Closing,
    #[command(flatten)]
    pub scenario: ScenarioArgs,
    #[command(flatten)]
    pub content: ContentArgs,
    #[command(flatten)]
    pub device: DeviceArgs,
    #[command(flatten)]
    pub secure: ServerTlsArgs,
    #[command(flatten)]
    pub stack: StackArgs,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct ContentArgs {
    /// The size of the server's answer to /
    #[arg(long, value_name = "SIZE", default_value_t = super::site::ROOT_SIZE, value_parser = values::size)]
    pub body_size: u64,
    /// Answer unknown paths as /, for health checks and varied URLs
    #[arg(long)]
    pub any_path: bool,
}

#[derive(Debug, Args)]
pub struct ReportArgs {
    /// Reports that --json wrote
    #[arg(value_name = "RUN.json", required = true)]
    pub runs: Vec<PathBuf>,
    /// Set two reports side by side, with the change from the first to the second
    #[arg(long, conflicts_with_all = ["threshold", "json"])]
    pub compare: bool,
    /// Exit with status 3 unless this holds: 'p99<5ms', 'errors<1%', '5xx<1%' or 'rate>100k'; repeatable
    #[arg(long, value_name = "RULE")]
    pub threshold: Vec<Threshold>,
    #[command(flatten)]
    pub files: ReportFiles,
}
