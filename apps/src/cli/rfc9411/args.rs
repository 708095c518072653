//! The flags of `maar rfc9411`.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use clap::Args;

use crate::cli::endpoint::{DeviceArgs, StackArgs};
use crate::cli::far_end::FarEndArgs;
use crate::cli::header::Header;
use crate::cli::output::ReportFiles;
use crate::cli::request::Version;
use crate::cli::scenario::ScenarioArgs;
use crate::cli::target::ReadyArgs;
use crate::cli::tls::ClientTlsArgs;
use crate::cli::workload::{MixArgs, Placed};
use crate::plan::{Fact, Objects, Topic};
use crate::support::values;

#[derive(Debug, Args)]
#[command(mut_arg("dev", |arg| arg.required(false)))]
pub struct Rfc9411Args {
    /// mix, http-cps, http-throughput, http-latency, http-concurrency, those four with https-, or a section such as 7.2 [default: all]
    #[arg(value_name = "TEST")]
    pub tests: Vec<Topic>,
    /// Measure the tester itself, over an in-memory link: the reference test of section 5; needs no root
    #[arg(long, conflicts_with_all = ["dev", "ip", "gateway", "gateway_mac", "vlan", "server_dev", "server_ip", "server_gateway", "server_vlan", "server_cores", "target", "dut"])]
    pub demo: bool,
    /// Take seconds for each step, not minutes, and search to 4% in place of 1%
    #[arg(long)]
    pub quick: bool,
    /// Where clients connect, if not to the server's own addresses: that of a load balancer or proxy; repeatable
    #[arg(long, value_name = "ADDRESS[:PORT]")]
    pub target: Vec<Target>,
    /// What the device should reach, in connections/s, bit/s (as in 10G), connections, or for latency transactions/s; repeatable as TEST=N [default: search]
    #[arg(long, value_name = "[TEST=]N")]
    pub objective: Vec<Objective>,
    /// The objects of the tests for connections/s, throughput and latency; 'mixed' is the RFC's table 5 [default: the RFC's, or with --demo 1KiB]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',')]
    pub sizes: Vec<Objects>,
    /// For HTTPS: aes128, aes256, chacha20 (TLS 1.3), p256, rsa2048, p384, rsa4096 (TLS 1.2), or all [default: aes128]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    pub ciphers: Vec<String>,
    /// The share of connections that use IPv6 [default: 50%, if both ends have both versions]
    #[arg(long, value_name = "PERCENT", value_parser = values::percent)]
    pub ipv6_share: Option<u8>,
    /// A fact about the device under test, for the report: make, model, ports, hardware, os, version, configuration, features, logging, acls, or any other; repeatable
    #[arg(long, value_name = "NAME=TEXT", value_parser = fact)]
    pub dut: Vec<Fact>,
    #[command(flatten)]
    pub scenario: ScenarioArgs,
    #[command(flatten)]
    pub ready: ReadyArgs,
    #[command(flatten)]
    pub phases: PhaseArgs,
    #[command(flatten)]
    pub traffic: TrafficArgs,
    #[command(flatten)]
    pub device: DeviceArgs,
    #[command(flatten)]
    pub far_end: FarEndArgs,
    #[command(flatten)]
    pub secure: ClientTlsArgs,
    #[command(flatten)]
    pub stack: StackArgs,
    #[command(flatten, next_help_heading = "Output")]
    pub files: ReportFiles,
    /// Show no plan and no steps
    #[arg(short, long, help_heading = "Output")]
    pub quiet: bool,
    /// From the scenario.
    #[arg(skip)]
    pub mix: Vec<Placed<MixArgs>>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Phases of a step")]
pub struct PhaseArgs {
    /// The pause before it, in which the device can forget the last one [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub init: Option<Duration>,
    /// Its ramp-up, but for the tests of concurrency, which work out their own [default: 20s]
    #[arg(long, value_name = "TIME", value_parser = values::positive_duration)]
    pub ramp: Option<Duration>,
    /// The time that is measured; a search takes at most 30s for each step, and then confirms [default: 300s]
    #[arg(long, value_name = "TIME", value_parser = values::positive_duration)]
    pub sustain: Option<Duration>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Traffic")]
pub struct TrafficArgs {
    /// The version of HTTP [default: 1.1]
    #[arg(long, value_enum, value_name = "1.1|2", hide_possible_values = true)]
    pub http: Option<Version>,
    /// Add or replace a header; repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    pub header: Vec<Header>,
    /// For the mix, the share of connections that use TLS
    #[arg(long, value_name = "PERCENT", default_value = "0%", value_parser = values::percent)]
    pub encrypted: u8,
    /// For the mix, the transactions of each connection
    #[arg(long, value_name = "N", default_value = "10", value_parser = values::count)]
    pub requests_per_connection: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub address: IpAddr,
    pub port: Option<u16>,
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let with_port = text.parse().ok().filter(|both: &SocketAddr| both.port() > 0);
        let with_port = with_port.map(|both| Self { address: both.ip(), port: Some(both.port()) });
        let bare = || Some(Self { address: values::host_address(text).ok()?, port: None });
        with_port.or_else(bare).ok_or(
            "use an address, perhaps with a port: 198.18.0.1, 198.18.0.1:8443 or [2001:2::1]:8443",
        )
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Objective {
    /// Without one, it is for every test that is run.
    pub topic: Option<Topic>,
    pub value: f64,
    /// Its unit was given, and is bits a second.
    pub is_in_bits: bool,
}

impl FromStr for Objective {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (topic, amount) =
            text.split_once('=').map_or((None, text), |(topic, amount)| (Some(topic), amount));
        let bits = ["bit/s", "bits/s", "b/s", "bps", "bit"]
            .iter()
            .find_map(|unit| amount.strip_suffix(unit));
        let value = values::rate(bits.unwrap_or(amount)).map_err(|advice| {
            format!("{advice}; a throughput may be 10Gbit/s, and TEST= may come first")
        });
        Ok(Self {
            topic: topic.map(str::parse).transpose()?,
            value: value?,
            is_in_bits: bits.is_some(),
        })
    }
}

fn fact(text: &str) -> Result<Fact, &'static str> {
    let fact =
        text.split_once('=').map(|(name, text)| (name.trim().to_owned(), text.trim().to_owned()));
    fact.filter(|fact| !fact.0.is_empty()).ok_or("write NAME=TEXT, such as model=FW-200")
}
