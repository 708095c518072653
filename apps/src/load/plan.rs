//! A generator's work, checked and with its defaults filled in.

use std::collections::BTreeSet;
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
    /// Connections go to each in turn.
    pub targets: Vec<SocketAddr>,
    /// Every this-manyth shard has the same targets.
    peers_every: usize,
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
        let address: IpAddr = match url.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            _ => refuse!("'{}' is not an IP address; {form}", url.host_str().unwrap_or_default()),
        };
        let ten_seconds = Duration::from_secs(10);
        Ok(Self {
            targets: vec![SocketAddr::new(address, url.port().unwrap_or(80))],
            url,
            peers_every: 1,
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

    /// Makes the target the first of this many consecutive addresses and ports.
    pub fn spread(mut self, addresses: u64, ports: u64) -> Result<Self> {
        let first = self.targets[0];
        if addresses.saturating_mul(ports) > 1 << 20 || u64::from(first.port()) + ports > 1 << 16 {
            refuse!(
                "there are at most 1,048,576 targets, and no port above 65535; lower --target-addresses or --target-ports"
            );
        }
        let address = |offset: u64| match first.ip() {
            IpAddr::V4(first) => IpAddr::V4(first.to_bits().wrapping_add(offset as u32).into()),
            IpAddr::V6(first) => IpAddr::V6(first.to_bits().wrapping_add(offset.into()).into()),
        };
        let at_port = |port: u64| {
            (0..addresses)
                .map(move |offset| SocketAddr::new(address(offset), first.port() + port as u16))
        };
        self.targets = (0..ports).flat_map(at_port).collect();
        Ok(self)
    }

    /// The plan with only the targets that a device with `config` has a route to.
    pub fn for_device(&self, config: &Config, devices: usize) -> Self {
        let targets = self.targets.iter().filter(|target| config.route(target.ip()).is_some());
        let targets: Vec<_> = targets.copied().collect();
        let peers_every = if targets.len() == self.targets.len() { 1 } else { devices };
        Self { targets, peers_every, ..self.clone() }
    }

    /// Where a shard begins among the targets: past those that earlier shards' connections take.
    pub fn first_target(&self, shard: usize, shards: usize) -> usize {
        let earlier = (shard % self.peers_every..shard).step_by(self.peers_every);
        let taken: u64 = earlier.map(|other| share(self.connections, other, shards)).sum();
        (taken % self.targets.len() as u64) as usize
    }

    /// Checks that one of `devices` devices, with `config`, can do its part. Returns the neighbours
    /// that it will send to.
    pub fn check(&self, config: &Config, devices: usize) -> Result<BTreeSet<IpAddr>> {
        let (mut next_hops, mut capacity, ports) =
            (BTreeSet::new(), 0, config.source_ports.len() as u64);
        let outside = |target: IpAddr| {
            let own = config.addresses[0];
            Usage(format!(
                "{target} is outside {own}; add --gateway, or give an --ip in its subnet"
            ))
        };
        for target in self.targets.iter().map(SocketAddr::ip) {
            if config.addresses.iter().any(|range| range.contains(target)) {
                refuse!(
                    "the target {target} is also in --ip, which is for maar's own addresses; give it others"
                );
            }
            match config.route(target) {
                Some((next_hop, sources)) => {
                    next_hops.insert(next_hop);
                    capacity = u64::saturating_add(
                        capacity,
                        ports * sources.map(|range| range.count()).sum::<u64>(),
                    );
                }
                // Another device may reach it.
                None if devices > 1 => {}
                None => return Err(outside(target).into()),
            }
        }
        if next_hops.is_empty() {
            return Err(outside(self.targets[self.targets.len() - 1].ip()).into());
        }
        let connections = self.connections.div_ceil(devices as u64);
        if connections > capacity {
            refuse!(
                "the addresses and ports allow {capacity} connections at once, not {connections}; give a range of addresses in --ip"
            );
        }
        Ok(next_hops)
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

/// Part `index` of `total` cut into `parts` that differ by at most one. Any further part is empty.
pub fn share(total: u64, index: usize, parts: usize) -> u64 {
    if index >= parts {
        return 0;
    }
    total / parts as u64 + u64::from((index as u64) < total % parts as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shards_together_give_each_target_one_connection() {
        let workload = WorkloadArgs { connections: Some(61), ..WorkloadArgs::default() };
        let plan = Plan::new("http://198.18.0.1/", &workload).unwrap().spread(61, 1).unwrap();
        let of_shard = |shard| (plan.first_target(shard, 8)..).take(share(61, shard, 8) as usize);
        assert!((0..8).flat_map(of_shard).eq(0..61));
    }
}
