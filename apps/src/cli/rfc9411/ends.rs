//! The two ends of a benchmark: their devices with the settings of §4.3, and where clients connect.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use maar_engine::AddressRange;

use super::args::{Rfc9411Args, Target};
use crate::cli::demo;
use crate::cli::endpoint::StackArgs;
use crate::plan::{Behaviour, Listen, Port};
use crate::support::failure::{Usage, refuse};

/// §4.3.1.1. A SYN is sent again at 1, 3 and 7 s, and given up at 15 s.
pub const TCP: &str = "iw=10,ack-limit=10,retries=3,syn-timeout=15s,psh=all";
pub const WINDOW: u32 = 65_535;
/// Of the server's addresses in each version of IP, clients connect to this many.
pub const MAX_ADDRESSES: usize = 1024;
/// A blend of two lists is no longer than this, even if a few of them then come more often.
const MAX_BLEND: usize = 1 << 18;
/// From the blocks for benchmarks (§8): the clients' and the server's, in IPv4 and IPv6.
const DEMO_ADDRESSES: [[&str; 2]; 2] =
    [["198.18.0.2-198.18.1.245/16", "198.18.0.1/16"], ["2001:2::2-2001:2::1f5/64", "2001:2::1/64"]];

pub struct Ends {
    pub client: Vec<Port>,
    pub server: Vec<Port>,
    pub listeners: Vec<Listen>,
    /// In IPv4 and IPv6. One that has no share has none.
    pub targets: [Vec<Target>; 2],
    pub ipv6_share: u8,
    /// The targets are the server's own addresses.
    pub is_direct: bool,
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Both lists in one, evenly mixed and each in its order, so that `percent` of it is the second's.
pub fn blend<T: Copy>([first, second]: [Vec<T>; 2], percent: u8) -> Vec<T> {
    let common = gcd(percent.into(), 100);
    let (part, whole) = (usize::from(percent) / common, 100 / common);
    // After this many rounds, a list has been gone through a whole number of times.
    let rounds =
        |list: &[T], each: usize| if each == 0 { 1 } else { list.len() / gcd(list.len(), each) };
    let (a, b) = (rounds(&first, whole - part), rounds(&second, part));
    let mut turns = [first.iter().cycle(), second.iter().cycle()];
    let next =
        |at: usize| turns[usize::from((at + 1) * part / whole > at * part / whole)].next().copied();
    (0..whole * (a / gcd(a, b) * b).min(MAX_BLEND / whole)).filter_map(next).collect()
}

impl Rfc9411Args {
    fn ports(&self) -> Result<[Vec<Port>; 2]> {
        let stack = StackArgs {
            tcp: [TCP.to_owned()].into_iter().chain(self.stack.tcp.clone()).collect(),
            receive_window: self.stack.receive_window.or(Some(WINDOW.into())),
            ..self.stack.clone()
        };
        if self.demo {
            let versions = if self.ipv6_share.is_some() { 2 } else { 1 };
            let ranges = |end: usize| {
                DEMO_ADDRESSES[..versions]
                    .iter()
                    .map(|both| both[end].parse())
                    .collect::<Result<_, _>>()
            };
            return Ok(demo::link(&stack, [ranges(0)?, ranges(1)?], None)?.map(|port| vec![port]));
        }
        let needed = [
            ("--dev", self.device.dev.len()),
            ("--ip", self.device.ip.len()),
            ("--server-dev", self.far_end.server_dev.len()),
        ];
        if let Some((flag, _)) = needed.iter().find(|flag| flag.1 == 0) {
            refuse!(
                "{flag} is missing; give --dev and --ip for the clients and --server-dev and --server-ip for the server, or try --demo --quick"
            );
        }
        let mut client = self.device.ports(&stack, None, Default::default())?;
        client.iter_mut().try_for_each(Port::settle)?;
        let server = self.far_end.ports((&self.device, &stack), &client)?;
        Ok([client, server])
    }

    /// `has_tls` if any test does.
    pub(super) fn ends(&self, has_tls: bool) -> Result<Ends> {
        let [client, mut server] = self.ports()?;
        let mut listeners = self.far_end.server_listen.clone();
        if listeners.is_empty() {
            let usual = |is_secure, port| Listen {
                behaviour: Behaviour::Http,
                is_secure,
                ports: port..=port,
            };
            listeners =
                [usual(false, 80)].into_iter().chain(has_tls.then(|| usual(true, 443))).collect();
        }
        if listeners.iter().any(|listen| listen.behaviour != Behaviour::Http) {
            refuse!("--server-listen takes only http and https here, as the RFC's tests need");
        }
        let listen = crate::cli::site::ports("--server-listen", &listeners)?;
        server.iter_mut().for_each(|port| port.listen(&listen));

        let ranges = |ports: &[Port], is_ipv6: bool| -> Vec<AddressRange> {
            ports
                .iter()
                .flat_map(|port| &port.config.addresses)
                .filter(|own| own.is_ipv6() == is_ipv6)
                .copied()
                .collect()
        };
        let targets = [false, true].map(|is_ipv6| -> Vec<Target> {
            let own = ranges(&server, is_ipv6)
                .into_iter()
                .flat_map(|range| range.iter())
                .take(MAX_ADDRESSES);
            let own = own
                .map(|address| Target { address, port: None })
                .filter(|_| self.target.is_empty());
            self.target
                .iter()
                .copied()
                .filter(|given| given.address.is_ipv6() == is_ipv6)
                .chain(own)
                .collect()
        });
        let usable = [0, 1].map(|version| {
            !targets[version].is_empty() && !ranges(&client, version == 1).is_empty()
        });
        let ipv6_share =
            self.ipv6_share.unwrap_or(if usable[1] { if usable[0] { 50 } else { 100 } } else { 0 });
        let wanted = [ipv6_share < 100, ipv6_share > 0];
        if let Some(version) = (0..2).find(|&version| wanted[version] && !usable[version]) {
            let far = if self.target.is_empty() { "--server-ip" } else { "--target" };
            refuse!(
                "--ip and {far} need addresses in IPv{}; give both some, or see --ipv6-share",
                [4, 6][version]
            );
        }
        let targets = [0, 1]
            .map(|version| if wanted[version] { targets[version].clone() } else { Vec::new() });
        Ok(Ends {
            client,
            server,
            listeners,
            targets,
            ipv6_share,
            is_direct: self.target.is_empty(),
        })
    }
}

impl Ends {
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.targets.iter().flatten().map(|target| target.address)
    }

    /// Where connections go in turn, with TLS or without.
    pub fn targets(&self, is_secure: bool) -> Result<Vec<SocketAddr>, Usage> {
        let own = self.listeners.iter().find(|listen| listen.is_secure == is_secure);
        let (scheme, usual) = if is_secure { ("https", 443) } else { ("http", 80) };
        let port = match own {
            _ if !self.is_direct => usual,
            Some(listen) => *listen.ports.start(),
            None => refuse!(
                "--server-listen has no {scheme} port; add one, or give the device's address in --target"
            ),
        };
        let full = |target: &Target| SocketAddr::new(target.address, target.port.unwrap_or(port));
        Ok(blend(
            self.targets.each_ref().map(|own| own.iter().map(full).collect()),
            self.ipv6_share,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::blend;

    #[test]
    fn a_blend_has_its_share_and_uses_the_members_of_each_list_equally() {
        assert_eq!(blend([vec![1, 2], vec![9]], 20), [1, 2, 1, 2, 9]);
        assert_eq!(blend([vec![1, 2, 3], Vec::new()], 0), [1, 2, 3]);
        assert_eq!(blend([Vec::new(), vec![8, 9]], 100), [8, 9]);
        let all = blend([vec![1, 2, 3], vec![8, 9]], 70);
        let count = |member| all.iter().filter(|&&own| own == member).count();
        assert_eq!([1, 2, 3, 8, 9].map(count), [2, 2, 2, 7, 7]);
    }
}
