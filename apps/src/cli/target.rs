//! Where connections go: from a URL to addresses, and whether the devices can reach them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use maar_engine::Config;
use url::Url;

use crate::protocol::{AnyCodec, Codec, http};
use crate::support::console::warn;
use crate::support::failure::{Usage, refuse};
use crate::support::{machine, values};
use clap::Args;

const FORMS: &str =
    "write http://HOST[:PORT]/PATH or tcp://HOST:PORT, or with TLS https:// or tls://";

#[derive(Clone, Debug, Args)]
pub struct TargetArgs {
    /// Use this address for the URL's host name, in place of the system's resolver; with several, connections go to each in turn
    #[arg(long, value_name = "HOST[:PORT]:ADDRESS")]
    pub resolve: Vec<Resolved>,
    /// Spread connections over this many addresses, from the URL's on
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::count)]
    pub target_addresses: u64,
    /// And over this many ports, from the URL's on
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::count)]
    pub target_ports: u64,
}

#[derive(Clone, Debug, Args)]
pub struct ReadyArgs {
    /// Before the run, probe for up to this long until the target answers with a status below 500; probes are in no figure
    #[arg(long, value_name = "TIME", value_parser = values::positive_duration)]
    pub wait_ready: Option<Duration>,
}

/// A host's address, as `--resolve` takes it.
#[derive(Clone, Debug)]
pub struct Resolved {
    host: String,
    port: Option<u16>,
    addresses: Vec<IpAddr>,
}

fn address(text: &str) -> Option<IpAddr> {
    text.trim_start_matches('[').trim_end_matches(']').parse().ok()
}

impl FromStr for Resolved {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.split_once(':').and_then(|(host, rest)| {
            let list = |text: &str| text.split(',').map(address).collect::<Option<Vec<_>>>();
            let with_port = || {
                let (port, rest) = rest.split_once(':')?;
                Some((Some(port.parse().ok()?), list(rest)?))
            };
            let (port, addresses) = list(rest).map(|own| (None, own)).or_else(with_port)?;
            Some(Self { host: host.into(), port, addresses })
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
    let scheme = url.scheme();
    if !is_raw(&url) && !matches!(scheme, "http" | "https") {
        refuse!("'{text}' is not a URL that maar can load; {FORMS}");
    }
    if is_raw(&url) && (url.port().is_none() || url.path().len() > 1) {
        refuse!("a {scheme}:// target has a port and no path; write {scheme}://HOST:PORT");
    }
    if url.port() == Some(0) {
        refuse!("port 0 cannot be reached; use 1 to 65535");
    }
    Ok(url)
}

/// Whether its scheme names a protocol other than HTTP, whose requests are given as bytes.
pub fn is_raw(url: &Url) -> bool {
    url.scheme() == "tls" || (url.scheme() != http::HTTP2 && AnyCodec::speaks(url.scheme()))
}

impl Resolved {
    fn is_for(&self, url: &Url) -> bool {
        url.host_str().is_some_and(|host| self.host.eq_ignore_ascii_case(host))
            && self.port.is_none_or(|own| Some(own) == url.port_or_known_default())
    }
}

/// The addresses of the URL's host, of which there is at least one, and its port.
fn resolve(url: &Url, args: &TargetArgs) -> Result<(Vec<IpAddr>, u16), Usage> {
    let (host, port) =
        (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default());
    let given = args.resolve.iter().filter(|own| own.is_for(url));
    let given: Vec<_> = given.flat_map(|own| own.addresses.clone()).collect();
    if given.is_empty() && !args.resolve.is_empty() {
        refuse!("--resolve does not name the URL's host and port, {host}:{port}; correct either");
    }
    let all: Vec<_> = match address(host) {
        _ if !given.is_empty() => given,
        Some(address) => vec![address],
        // RFC 6761 §6.3, whatever /etc/hosts has.
        None if host == "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        None => (host, port).to_socket_addrs().into_iter().flatten().map(|own| own.ip()).collect(),
    };
    if all.is_empty() {
        refuse!("the name {host} is not known; check it, or give --resolve {host}:ADDRESS");
    }
    Ok((all, port))
}

/// The addresses and ports that connections go to in turn. A name is looked up now, and of its
/// addresses the first that a device can reach is used. Those of `--resolve` all are.
pub fn find(url: &Url, args: &TargetArgs, devices: &[&Config]) -> Result<Vec<SocketAddr>, Usage> {
    let (all, port) = resolve(url, args)?;
    let is_reached = |ip: &&IpAddr| devices.iter().any(|config| config.route(**ip).is_some());
    let first = *all.iter().find(is_reached).unwrap_or(&all[0]);
    for other in args.resolve.iter().filter(|own| !own.is_for(url)) {
        warn(format_args!(
            "--resolve for {} is unused: it does not name the URL's host and port",
            other.host
        ));
    }
    let (mut targets, mut seen) = (Vec::new(), BTreeSet::new());
    for address in if args.resolve.is_empty() { vec![first] } else { all } {
        let own = spread(SocketAddr::new(address, port), args.target_addresses, args.target_ports)?;
        targets.extend(own.into_iter().filter(|&own| seen.insert(own)));
    }
    Ok(targets)
}

/// Whether a target on this machine is out of reach by IPv4. Some servers take `localhost` for `::1` alone.
pub fn needs_ipv6(url: &Url, args: &TargetArgs) -> Result<bool, Usage> {
    let (all, port) = resolve(url, args)?;
    let listens_there = all.contains(&Ipv6Addr::LOCALHOST.into()) && machine::listens(port, true);
    Ok(all.iter().all(IpAddr::is_ipv6) || (listens_there && !machine::listens(port, false)))
}

/// Servers print URLs such as `http://0.0.0.0:8000/`, and Linux takes that address for the loopback one.
pub fn mean_loopback(target: &mut SocketAddr) {
    match target.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => target.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => target.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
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

/// The most connections that the devices can have open to `targets`, if they take them in turn.
pub fn capacity(targets: &[SocketAddr], devices: &[&Config]) -> u64 {
    let mut turns = BTreeMap::<_, u64>::new();
    targets.iter().for_each(|target| *turns.entry(target).or_default() += 1);
    let until_full = |(target, turns): (&SocketAddr, u64)| {
        let tuples: u64 =
            devices.iter().filter_map(|config| Some(sources(config, target.ip())?.1)).sum();
        (tuples / turns).saturating_mul(targets.len() as u64)
    };
    turns.into_iter().map(until_full).min().unwrap_or(0)
}

/// The next hop from a device to `target`, and how many addresses and ports it can send there from.
fn sources(config: &Config, target: IpAddr) -> Option<(IpAddr, u64)> {
    let (next_hop, ranges) = config.route(target)?;
    Some((
        next_hop,
        ranges.map(|range| range.count()).sum::<u64>() * config.source_ports.len() as u64,
    ))
}

/// Checks that the devices can hold `connections` to `targets` between them. Returns the neighbours
/// that they will send to.
pub fn check(
    targets: &[SocketAddr],
    connections: u64,
    devices: &[&Config],
) -> Result<BTreeSet<IpAddr>, Usage> {
    let outside = |target: IpAddr, config: &Config| {
        let own = config.addresses.iter().find(|own| own.is_ipv6() == target.is_ipv6());
        let (version, example) =
            if target.is_ipv6() { (6, "2001:db8::2/64") } else { (4, "198.18.0.2/24") };
        Usage(match own {
            _ if target.is_loopback() => {
                format!("{target} is on this machine; reach it with --dev local, and no --ip")
            }
            Some(own) => {
                format!("{target} is outside {own}; add --gateway, or give an --ip in its subnet")
            }
            None => format!(
                "{target} is IPv{version}, and --ip is not; give an IPv{version} address, such as {example}"
            ),
        })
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
            let Some((next_hop, sources)) = sources(config, target) else { continue };
            *capacity = capacity.saturating_add(sources);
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
