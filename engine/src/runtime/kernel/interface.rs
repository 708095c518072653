//! The kernel's interface under `xdp:` or `packet:`: what a run needs of it, and what only the
//! kernel knows of its link and its losses.

use std::io;
use std::os::fd::RawFd;

use dpdk_ffi::Port;
use dpdk_ffi::linux::{self, PacketSocket};
use hugepage_setup::{Host, Interface};

use super::netlink;
use crate::runtime::EndpointStats;
use crate::{AddressRange, Config};

/// What the interface has counted.
#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    has_carrier: bool,
    carrier_losses: u64,
    missed: u64,
    rx_errors: u64,
    rx_dropped: u64,
    tx_dropped: u64,
}

impl Counts {
    fn read(name: &str) -> io::Result<Self> {
        let link = netlink::interface(name)?;
        let stats = netlink::attribute(&link.attributes, libc::IFLA_STATS64).unwrap_or_default();
        // By its place in `rtnl_link_stats64`.
        let count = |at: usize| stats.as_chunks().0.get(at).copied().map_or(0, u64::from_ne_bytes);
        let [rx_dropped, tx_dropped, length, over, crc, frame, fifo, missed] =
            [6, 7, 10, 11, 12, 13, 14, 15].map(count);
        let losses = netlink::attribute(&link.attributes, libc::IFLA_CARRIER_DOWN_COUNT);
        Ok(Self {
            has_carrier: link.flags & libc::IFF_LOWER_UP as u32 != 0,
            carrier_losses: losses.and_then(netlink::number).unwrap_or(0).into(),
            // Drivers differ in which of these is a full ring, and some count it in two.
            missed: missed.max(fifo).max(over),
            rx_errors: length + crc + frame,
            rx_dropped,
            tx_dropped,
        })
    }
}

#[derive(Debug)]
pub struct KernelInterface {
    name: String,
    pub index: u32,
    pub settings: Interface,
    is_xdp: bool,
    before: Counts,
    /// The NIC's filters are open for as long as this socket is.
    _memberships: PacketSocket,
}

impl KernelInterface {
    /// Has the NIC let in all that `config` needs. Nothing of that outlives the process.
    pub fn open(name: &str, is_xdp: bool, config: &Config) -> io::Result<Self> {
        let (index, settings) = (netlink::interface(name)?.index, Host::this().interface(name));
        let memberships = PacketSocket::open(index, None)?;
        // A NIC passes only the groups that the kernel has joined, and ours are asked for in others.
        if config.addresses.iter().any(AddressRange::is_ipv6) {
            memberships.hear_all_groups()?;
        }
        if config.vlan.is_some() && settings.filters_vlans {
            memberships.hear_everything()?;
        }
        let before = Counts::read(name)?;
        Ok(Self { name: name.into(), index, settings, is_xdp, before, _memberships: memberships })
    }

    /// Counts from now on. Attaching an XDP program resets the link of some NICs.
    pub fn restart_counts(&mut self) {
        self.before = Counts::read(&self.name).unwrap_or(self.before);
    }

    pub fn has_carrier(&self) -> bool {
        Counts::read(&self.name).is_ok_and(|now| now.has_carrier)
    }

    /// Adds what DPDK's driver cannot know.
    pub fn fill_in(&self, stats: &mut EndpointStats) {
        // An interface that has been deleted has no link.
        let gone = Counts { has_carrier: false, ..self.before };
        let now = Counts::read(&self.name).unwrap_or(gone);
        let grown = |count: fn(&Counts) -> u64| count(&now).saturating_sub(count(&self.before));
        stats.link_up &= now.has_carrier;
        stats.link_losses = grown(|all| all.carrier_losses);
        stats.device_errors += grown(|all| all.rx_errors);
        stats.interface_dropped = grown(|all| all.rx_dropped);
        if self.is_xdp {
            // AF_XDP calls these sent. A driver may count what the socket had no room for as its own drop too.
            stats.device_refused += grown(|all| all.tx_dropped);
            stats.interface_dropped = stats.interface_dropped.saturating_sub(stats.device_missed);
        }
        stats.device_missed += grown(|all| all.missed);
    }
}

/// The counters of `port`, with the losses at its `sockets` that DPDK's drivers leave out.
pub fn stats_of(port: &Port, sockets: &[RawFd]) -> EndpointStats {
    // From DPDK 25.03 on, the driver takes these too. Each drop is told to only one of us.
    port.count_missed(sockets.iter().map(|&socket| linux::take_packet_drops(socket)).sum());
    let xdp: Vec<_> = sockets.iter().map(|&socket| linux::xdp_drops(socket)).collect();
    let device = port.stats();
    EndpointStats {
        link_up: port.is_up(),
        device_missed: device.missed + xdp.iter().map(|drops| drops.ring_full).sum::<u64>(),
        device_errors: device.rx_errors + device.tx_errors,
        device_refused: device.refused,
        device_no_buffer: device.no_buffer,
        device_invalid: xdp.iter().map(|drops| drops.invalid).sum(),
        ..EndpointStats::default()
    }
}
