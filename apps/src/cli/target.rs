//! Where connections go: from a URL to addresses, and whether the devices can reach them.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use maar_engine::Config;
use url::Url;

use crate::support::failure::{Usage, refuse};
use crate::support::values;
use clap::Args;

const FORMS: &str =
    "write http://HOST[:PORT]/PATH or tcp://HOST:PORT, or with TLS https:// or tls://";

#[derive(Clone, Debug, Args)]
pub struct TargetArgs {
    /// Use this address for the URL's host name, in place of the system's resolver
    #[arg(long, value_name = "HOST[:PORT]:ADDRESS")]
    pub resolve: Vec<Resolved>,
    /// Spread connections over this many addresses, from the URL's on
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::count)]
    pub target_addresses: u64,
    /// And over this many ports, from the URL's on
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::count)]
    pub target_ports: u64,
}

/// A host's address, as `--resolve` takes it.
#[derive(Clone, Debug)]
pub struct Resolved {
    host: String,
    port: Option<u16>,
    address: IpAddr,
}

fn address(text: &str) -> Option<IpAddr> {
    text.trim_start_matches('[').trim_end_matches(']').parse().ok()
}

impl FromStr for Resolved {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.split_once(':').and_then(|(host, rest)| {
            let with_port = || {
                let (port, rest) = rest.split_once(':')?;
                Some((Some(port.parse().ok()?), address(rest)?))
            };
            let (port, address) =
                address(rest).map(|address| (None, address)).or_else(with_port)?;
            Some(Self { host: host.into(), port, address })
        });
        parsed.ok_or("write HOST:ADDRESS or HOST:PORT:ADDRESS, with an IPv6 address in brackets")
    }
}

/// Reads `text`, or a path from `base`.
pub fn parse_url(text: &str, base: Option<&Url>) -> Result<Url, Usage> {
    // The parser would drop these silently.
    if text.contains(|c: char| c.is_ascii_control()) {
        refuse!(
            "a URL cannot hold a line break or other control character; remove it from {text:?}"
        );
    }
    let url = Url::options().base_url(base).parse(text);
    let url = url.map_err(|error| Usage(format!("'{text}' is not a URL ({error}); {FORMS}")))?;
    match url.scheme() {
        scheme @ ("tcp" | "tls") if url.port().is_none() || url.path().len() > 1 => {
            refuse!("a {scheme}:// target has a port and no path; write {scheme}://HOST:PORT")
        }
        "http" | "https" | "tcp" | "tls" if url.port() == Some(0) => {
            refuse!("port 0 cannot be reached; use 1 to 65535")
        }
        "http" | "https" | "tcp" | "tls" => Ok(url),
        _ => refuse!("'{text}' is not a URL that maar can load; {FORMS}"),
    }
}

/// The addresses and ports that connections go to in turn. A name is looked up once, now, and of
/// its addresses the first that a device can reach is used.
pub fn find(url: &Url, args: &TargetArgs, devices: &[&Config]) -> Result<Vec<SocketAddr>, Usage> {
    let (host, port) =
        (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default());
    let given = args.resolve.iter().find(|resolved| {
        resolved.host.eq_ignore_ascii_case(host) && resolved.port.is_none_or(|own| own == port)
    });
    if given.is_none() && !args.resolve.is_empty() {
        refuse!("--resolve does not name the URL's host and port, {host}:{port}; correct either");
    }
    let first = match given.map(|given| given.address).or_else(|| address(host)) {
        Some(address) => address,
        None => {
            let found =
                (host, port).to_socket_addrs().into_iter().flatten().map(|found| found.ip());
            let unreached = |&ip: &IpAddr| devices.iter().all(|config| config.route(ip).is_none());
            found.min_by_key(unreached).ok_or_else(|| {
                Usage(format!(
                    "the name {host} is not known; check it, or give --resolve {host}:ADDRESS"
                ))
            })?
        }
    };
    spread(SocketAddr::new(first, port), args.target_addresses, args.target_ports)
}

/// This many consecutive addresses and ports, from `first` on.
fn spread(first: SocketAddr, addresses: u64, ports: u64) -> Result<Vec<SocketAddr>, Usage> {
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
    Ok((0..ports).flat_map(at_port).collect())
}

/// Checks that the devices can hold `connections` to `targets` between them. Returns the neighbours
/// that they will send to.
pub fn check(
    targets: &[SocketAddr],
    connections: u64,
    devices: &[&Config],
) -> Result<BTreeSet<IpAddr>, Usage> {
    let outside = |target: IpAddr, config: &Config| {
        let own = config.addresses[0];
        Usage(format!("{target} is outside {own}; add --gateway, or give an --ip in its subnet"))
    };
    let (mut next_hops, mut capacities) = (BTreeSet::new(), vec![0u64; devices.len()]);
    for target in targets.iter().map(SocketAddr::ip) {
        if devices.iter().flat_map(|config| &config.addresses).any(|range| range.contains(target)) {
            refuse!(
                "the target {target} is also in --ip, which is for maar's own addresses; give it others"
            );
        }
        let mut is_reached = false;
        for (config, capacity) in devices.iter().zip(&mut capacities) {
            let Some((next_hop, sources)) = config.route(target) else { continue };
            let sources: u64 = sources.map(|range| range.count()).sum();
            *capacity = capacity.saturating_add(sources * config.source_ports.len() as u64);
            next_hops.insert(next_hop);
            is_reached = true;
        }
        if !is_reached {
            return Err(outside(target, devices[0]));
        }
    }
    let each = connections.div_ceil(devices.len() as u64);
    match devices.iter().zip(capacities).find(|&(_, capacity)| capacity < each) {
        Some((config, 0)) => Err(outside(targets[0].ip(), config)),
        Some((_, capacity)) => refuse!(
            "the addresses and ports allow {capacity} connections at once, not {each}; give a range of addresses in --ip"
        ),
        None => Ok(next_hops),
    }
}
