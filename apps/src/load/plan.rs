//! A generator's work, checked and with its defaults filled in.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use maar_engine::Config;
use url::{Host, Position, Url};

use crate::cli::WorkloadArgs;
use crate::failure::{Usage, refuse};

#[derive(Clone, Debug)]
pub struct Plan {
    url: Url,
    pub target: SocketAddr,
    pub connections: u64,
    pub rate: Option<f64>,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
    pub requests_per_connection: Option<u32>,
    pub timeout: Duration,
    pub think_time: Duration,
}

impl Plan {
    pub fn new(url: &str, args: &WorkloadArgs) -> Result<Self> {
        let form = "write http://ADDRESS[:PORT]/PATH";
        let url = Url::parse(url)
            .map_err(|error| Usage(format!("'{url}' is not a URL ({error}); {form}")))?;
        if url.scheme() != "http" {
            refuse!("{}: URLs are not supported; {form}", url.scheme());
        }
        let Some(Host::Ipv4(address)) = url.host() else {
            refuse!("'{}' is not an IPv4 address; {form}", url.host_str().unwrap_or_default());
        };
        let ten_seconds = Duration::from_secs(10);
        Ok(Self {
            target: SocketAddr::new(address.into(), url.port().unwrap_or(80)),
            url,
            connections: args.connections.unwrap_or(64),
            rate: args.rate,
            duration: args.duration.or(args.requests.is_none().then_some(ten_seconds)),
            requests: args.requests,
            requests_per_connection: args
                .requests_per_connection
                .and_then(|limit| limit.try_into().ok()),
            timeout: args.timeout.unwrap_or(ten_seconds),
            think_time: args.think_time.unwrap_or_default(),
        })
    }

    /// Checks that an endpoint with `config` can do this, and returns the neighbour it will send to.
    pub fn check(&self, config: &Config) -> Result<IpAddr> {
        let target = self.target.ip();
        if config.addresses.iter().any(|range| range.contains(target)) {
            refuse!(
                "the target {target} is also in --ip, which is for maar's own addresses; give it others"
            );
        }
        let is_on_link = config.addresses.iter().any(|range| range.is_on_link(target));
        let Some(next_hop) = is_on_link.then_some(target).or(config.gateway) else {
            refuse!(
                "{target} is outside {}; add --gateway, or give an --ip in its subnet",
                config.addresses[0]
            );
        };
        let addresses: u64 = config
            .addresses
            .iter()
            .filter(|range| range.is_on_link(next_hop))
            .map(|range| range.count())
            .sum();
        let ports = config.source_ports.len() as u64;
        if self.connections > addresses * ports {
            let needed = self.connections.div_ceil(ports);
            refuse!(
                "{} connections need {needed} source addresses, and there are {addresses}; give a range in --ip",
                self.connections
            );
        }
        if self.connections > config.max_connections as u64 {
            refuse!(
                "a core holds at most {} connections; lower --connections",
                config.max_connections
            );
        }
        Ok(next_hop)
    }

    /// The request's bytes. The last one on a connection asks the server to close it.
    pub fn request(&self, is_last: bool) -> Vec<u8> {
        let (host, path) = (
            &self.url[Position::BeforeHost..Position::AfterPort],
            &self.url[Position::BeforePath..Position::AfterQuery],
        );
        let closing = if is_last { "Connection: close\r\n" } else { "" };
        format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n{closing}\r\n").into_bytes()
    }

    pub fn describe(&self) -> String {
        let mut parts = vec![self.url.to_string(), format!("{} connections", self.connections)];
        parts.extend(self.rate.map(|rate| format!("{rate} requests/s")));
        parts.extend(self.requests.map(|count| format!("{count} requests")));
        parts.extend(self.duration.map(|span| humantime::format_duration(span).to_string()));
        parts.join(", ")
    }
}

/// Part `index` of `total` cut into `parts` that differ by at most one.
pub fn share(total: u64, index: usize, parts: usize) -> u64 {
    total / parts as u64 + u64::from((index as u64) < total % parts as u64)
}
