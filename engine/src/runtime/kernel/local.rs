//! A link of our own to this machine's kernel.
//!
//! It is a veth pair. Our end is in a network namespace that only this process holds, so the kernel
//! removes both ends, with all that was set on them, however the process ends.

use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use dpdk_ffi::ethtool::Ethtool;
use dpdk_ffi::linux;
use ipnet::IpNet;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::netlink::{self, Message, words};
use crate::{AddressRange, Config};

/// The name of our end.
pub const INNER: &str = "maar";

/// A route with a shorter prefix, such as a VPN's 0.0.0.0/1, only stands in for the default one.
const SHORTEST_PREFIX: u8 = 8;

/// Subnets that are set aside for benchmarks and for documentation (RFC 6890), or for local use.
fn subnets(is_ipv6: bool) -> Vec<IpNet> {
    let ipv6 = |number| {
        IpNet::new_assert(Ipv6Addr::new(0xfd6d, 0x6161, 0x7200, number, 0, 0, 0, 0).into(), 64)
    };
    let ipv4 = |[a, b, c]: [u8; 3]| IpNet::new_assert(Ipv4Addr::new(a, b, c, 0).into(), 24);
    // From the top, since people give the lowest to their own test beds.
    let for_benchmarks =
        (0..512u16).rev().map(|number| [198, 18 + (number >> 8) as u8, number as u8]);
    let others = [[192, 0, 2], [198, 51, 100], [203, 0, 113]];
    if is_ipv6 {
        (0..512).map(ipv6).collect()
    } else {
        for_benchmarks.chain(others).map(ipv4).collect()
    }
}

/// A route of this machine that `subnet` would hide a part of, or that would hide a part of it.
pub fn clash(subnet: IpNet, routes: &[IpNet]) -> Option<IpNet> {
    let overlaps = |route: &IpNet| route.contains(&subnet) || subnet.contains(route);
    routes.iter().copied().filter(|route| route.prefix_len() >= SHORTEST_PREFIX).find(overlaps)
}

/// An address in a subnet that nothing here uses, and that no other maar will choose.
pub fn spare_address(is_ipv6: bool) -> io::Result<AddressRange> {
    let routes = netlink::routes()?;
    // Such a name belongs to the network namespace, and is free again when the process has ended.
    let reserve = |subnet: &IpNet| {
        let name = SocketAddr::from_abstract_name(format!("maar-{subnet}"));
        name.and_then(|name| UnixDatagram::bind_addr(&name)).map(std::mem::forget).is_ok()
    };
    let mut free = subnets(is_ipv6).into_iter().filter(|&subnet| clash(subnet, &routes).is_none());
    let own = free.find(reserve).and_then(|subnet| {
        format!("{}/{}", hosts(subnet).nth(1)?, subnet.prefix_len()).parse().ok()
    });
    own.ok_or_else(|| io::Error::other("every subnet that maar would choose is in use"))
}

pub fn hosts(subnet: IpNet) -> impl Iterator<Item = IpAddr> {
    // In IPv6, the first is the subnet's anycast address.
    subnet.hosts().skip(usize::from(subnet.addr().is_ipv6()))
}

#[derive(Debug)]
pub struct LocalLink {
    namespace: File,
    /// Of the kernel's end.
    index: u32,
    pub name: String,
}

impl LocalLink {
    /// The kernel's end gets the gateways of `config` for its addresses.
    pub fn create(config: &Config) -> io::Result<Self> {
        let namespace = on_own_thread(|| {
            linux::leave_network()?;
            File::open("/proc/thread-self/ns/net")
        })?;
        let mut names = (0..1000).map(|number| format!("maar-local{number}"));
        let name = loop {
            let name = names.next().ok_or(io::ErrorKind::AlreadyExists)?;
            match create_pair(&name, &namespace, config.mtu) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                outcome => break outcome.map(|()| name)?,
            }
        };
        let link = Self { namespace, index: netlink::interface(&name)?.index, name };
        link.inside(|| bring_up(netlink::interface(INNER)?.index))??;
        Ethtool::new(&link.name)?.finish_checksums()?;
        bring_up(link.index)?;
        for gateway in config.gateway.into_iter().chain(config.second_gateway) {
            let subnet = config.addresses.iter().find(|range| range.is_on_link(gateway));
            link.add_address(gateway, subnet.map_or(64, |range| range.subnet().prefix_len()))?;
            if gateway.is_ipv6() { link.open_ipv6_loopback() } else { link.open_ipv4_loopback() }?;
        }
        Ok(link)
    }

    /// Runs `job` where our end is. A socket stays where it was made.
    pub fn inside<R: Send>(&self, job: impl FnOnce() -> R + Send) -> io::Result<R> {
        on_own_thread(|| {
            move_into_link_name_space(self.namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
            Ok(job())
        })
    }

    fn add_address(&self, address: IpAddr, prefix: u8) -> io::Result<()> {
        let (family, bytes) = match address {
            IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
            IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
        };
        let fixed = [[family as u8, prefix, libc::IFA_F_NODAD as u8, 0], self.index.to_ne_bytes()];
        let message = Message::new(fixed.as_flattened()).with(libc::IFA_LOCAL, &bytes);
        message.send(libc::RTM_NEWADDR, libc::NLM_F_CREATE | libc::NLM_F_REPLACE).map(drop)
    }

    /// Sets `route_localnet`, for this interface alone.
    fn open_ipv4_loopback(&self) -> io::Result<()> {
        const IFLA_INET_CONF: u16 = 1;
        const ROUTE_LOCALNET: u16 = 26;
        let setting = Message::default().number(ROUTE_LOCALNET, 1);
        set_for_family(self.index, libc::AF_INET, Message::default().nest(IFLA_INET_CONF, setting))
    }

    /// IPv6 has no such setting, so a filter hands what is for `::1` to `lo`, as this would:
    /// `tc filter add … ingress u32 match ip6 dst ::1 action mirred ingress redirect dev lo`.
    fn open_ipv6_loopback(&self) -> io::Result<()> {
        const INGRESS: [u32; 2] = [0xffff_0000, 0xffff_fff1];
        const TCA_U32_SEL: u16 = 5;
        const TCA_U32_ACT: u16 = 7;
        const TCA_MIRRED_PARMS: u16 = 2;
        const TC_U32_TERMINAL: u8 = 1;
        const TC_ACT_STOLEN: u32 = 4;
        const TCA_INGRESS_REDIR: u32 = 3;
        const LOOPBACK: u32 = 1;
        // The kernel cannot ask for a neighbour from `::1`.
        self.add_address(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1).into(), 64)?;
        let [handle, parent] = INGRESS;
        let queue = Message::new(&words(&[0, self.index, handle, parent, 0]));
        queue.text(libc::TCA_KIND, "ingress").create(libc::RTM_NEWQDISC)?;

        let mut selector = vec![0; 16];
        (selector[0], selector[2]) = (TC_U32_TERMINAL, 4);
        for (offset, value) in [(24, 0), (28, 0), (32, 0), (36, 1u32.to_be())] {
            selector.extend(words(&[u32::MAX, value, offset, 0]));
        }
        let redirect = words(&[0, 0, TC_ACT_STOLEN, 0, 0, TCA_INGRESS_REDIR, LOOPBACK]);
        let action = Message::default()
            .text(libc::TCA_KIND, "mirred")
            .nest(libc::TCA_OPTIONS, Message::default().with(TCA_MIRRED_PARMS, &redirect));
        let options = Message::default()
            .with(TCA_U32_SEL, &selector)
            .nest(TCA_U32_ACT, Message::default().nest(1, action));
        let protocol = (libc::ETH_P_IPV6 as u16).to_be().into();
        let filter = Message::new(&words(&[0, self.index, 0, handle, protocol]));
        filter
            .text(libc::TCA_KIND, "u32")
            .nest(libc::TCA_OPTIONS, options)
            .create(libc::RTM_NEWTFILTER)
    }
}

impl Drop for LocalLink {
    fn drop(&mut self) {
        // If this fails, it goes a moment later with the namespace.
        let _ = Message::link(self.index).send(libc::RTM_DELLINK, 0);
    }
}

fn on_own_thread<R: Send>(job: impl FnOnce() -> io::Result<R> + Send) -> io::Result<R> {
    let outcome = std::thread::scope(|scope| scope.spawn(job).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn create_pair(name: &str, namespace: &File, mtu: u16) -> io::Result<()> {
    const VETH_INFO_PEER: u16 = 1;
    // udev would replace an Ethernet address that the kernel has made up, a moment later.
    let end = |name, last| {
        let named = Message::link(0).text(libc::IFLA_IFNAME, name);
        named
            .number(libc::IFLA_MTU, mtu.into())
            .with(libc::IFLA_ADDRESS, &[2, b'm', b'a', b'a', b'r', last])
    };
    let inner = end(INNER, 2).number(libc::IFLA_NET_NS_FD, namespace.as_raw_fd() as u32);
    let kind = Message::default()
        .text(libc::IFLA_INFO_KIND, "veth")
        .nest(libc::IFLA_INFO_DATA, Message::default().nest(VETH_INFO_PEER, inner));
    end(name, 1).nest(libc::IFLA_LINKINFO, kind).create(libc::RTM_NEWLINK)
}

fn set_for_family(index: u32, family: libc::c_int, setting: Message) -> io::Result<()> {
    let settings = Message::default().nest(family as u16, setting);
    Message::link(index).nest(libc::IFLA_AF_SPEC, settings).send(libc::RTM_SETLINK, 0).map(drop)
}

/// Without a link-local address of its own making, it stays silent.
fn bring_up(index: u32) -> io::Result<()> {
    const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
    const NONE: u8 = 1;
    // This fails where there is no IPv6.
    let _ = set_for_family(
        index,
        libc::AF_INET6,
        Message::default().with(IFLA_INET6_ADDR_GEN_MODE, &[NONE]),
    );
    let up = libc::IFF_UP as u32;
    Message::new(&words(&[0, index, up, up])).send(libc::RTM_SETLINK, 0).map(drop)
}
