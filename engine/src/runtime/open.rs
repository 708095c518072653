//! Turning a device's name into a DPDK port.

use std::fmt;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use dpdk_ffi::{Eal, Offloads, Port, PortConfig, PortId, Started};
use hugepage_setup::Host;

use super::Error;
use super::device::{Device, Kind};
use super::kernel::{self, KernelSharing};
use super::memif::{Gate, Relay};
use super::sleep::{Bell, Signal};
use crate::net::rss::Rss;

/// An AF_XDP buffer is one page. With zero copy, Intel's drivers round its room down to whole KiB,
/// which leaves three. A tagged Ethernet header takes 18 bytes of that.
const MAX_XDP_MTU: u16 = 3 * 1024 - 18;

/// What ports are opened on.
#[derive(Debug)]
pub(super) struct Dpdk {
    pub eal: Eal,
    /// There is one if idle shards sleep.
    pub bell: Option<Bell>,
    /// The other end of the ring pair, from when the first is opened until it is.
    ring_end: Mutex<Option<PortId>>,
}

impl Dpdk {
    pub fn new(eal: Eal, bell: Option<Bell>) -> Self {
        Self { eal, bell, ring_end: Mutex::new(None) }
    }
}

/// Room for a frame, with its tags and the header that AF_PACKET puts before it. The e1000
/// driver rounds down to a power of two.
fn frame_room(mtu: u16) -> u16 {
    mtu.min(9000).saturating_add(128).next_power_of_two().max(2048)
}

impl Device {
    /// The length of each ring. The AF_XDP driver keeps 2,048 buffers in its fill ring, and as many
    /// awaiting completion.
    fn descriptors(&self) -> u16 {
        if self.kind == Kind::Xdp { 2048 } else { 1024 }
    }

    fn buffers_per_shard(&self) -> u32 {
        4 * u32::from(self.descriptors())
    }

    /// The bytes that one shard's buffers take.
    pub(super) fn pool_size(&self, mtu: u16) -> usize {
        let each = if self.is_af_xdp() { 4096 } else { usize::from(frame_room(mtu)) + 512 };
        self.buffers_per_shard() as usize * each
    }

    pub(super) fn port_config(
        &self,
        config: &crate::Config,
        shards: usize,
        offloads: Offloads,
    ) -> Result<PortConfig<'static>, Error> {
        let (name, mut mtu) = (self.name(), config.mtu);
        if self.kind == Kind::Xdp && mtu > MAX_XDP_MTU {
            return Err(Error::system(format!(
                "xdp: takes an MTU of at most {MAX_XDP_MTU}; use packet:{name}"
            )));
        }
        let interface_mtu =
            Host::this().mtu(name).filter(|_| matches!(self.kind, Kind::Xdp | Kind::Packet));
        if let Some(own) = interface_mtu.filter(|&own| own < mtu.into()) {
            if mtu != crate::Config::new([]).mtu {
                return Err(Error::system(format!(
                    "{name} has an MTU of {own}; lower maar's, or run: ip link set {name} mtu {mtu}"
                )));
            }
            mtu = own as u16;
        }
        Ok(PortConfig {
            mtu,
            room: frame_room(mtu),
            descriptors: self.descriptors(),
            spare_buffers: self.buffers_per_shard() / 2,
            pools: shards as u16,
            offloads,
            ipv6: config.addresses.iter().any(crate::AddressRange::is_ipv6),
            vlan: config.vlan,
            rss_key: &Rss::STANDARD_KEY,
            sends_by_socket: self.bypasses_qdisc(),
        })
    }

    /// How the device wakes a shard, given the sockets that starting it has opened.
    pub(super) fn signal(&self, sockets: &[RawFd]) -> Signal {
        if self.kind == Kind::Ring {
            Signal::Bell
        } else if !sockets.is_empty() {
            Signal::Sockets(sockets.into())
        } else {
            Signal::None
        }
    }

    /// Opens the port and starts it. An endpoint that `listens` is a memif's server.
    pub(super) fn start(
        &self,
        dpdk: &Dpdk,
        config: PortConfig<'_>,
        (listens, gate): (bool, &Arc<Gate>),
        sharing: &mut KernelSharing,
    ) -> Result<(Started, Option<Relay>), Error> {
        sharing.open(self, |sharing| {
            let (id, relay) = self.open(dpdk, &config, (listens, gate), sharing)?;
            Ok((Port::start(dpdk.eal, id, config).map_err(|error| self.failure(&error))?, relay))
        })
    }

    fn open(
        &self,
        dpdk: &Dpdk,
        config: &PortConfig<'_>,
        (listens, gate): (bool, &Arc<Gate>),
        sharing: &KernelSharing,
    ) -> Result<(PortId, Option<Relay>), Error> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let (name, eal) = (self.name(), dpdk.eal);
        // What the user gave takes the place of our own choice.
        let add = |driver: &str, own: &[(&str, &dyn fmt::Display)]| {
            let (number, given) = (NEXT.fetch_add(1, Ordering::Relaxed), self.arguments());
            let own = own.iter().filter(|(key, _)| self.argument(key).is_none());
            let own: String = own.map(|(key, value)| format!(",{key}={value}")).collect();
            eal.open(&format!("vdev:{driver}{number}{own}{given}"))
        };
        let (mut relay, room, shards) = (None, config.room, usize::from(config.pools));
        let port = match self.kind {
            Kind::Pci => eal.open(&self.pci_address().unwrap_or_default()),
            Kind::Virtual => eal.open(&self.to_string()),
            Kind::Xdp => {
                let (queues, program) = (sharing.queues(), sharing.program());
                let mut own: Vec<(_, &dyn fmt::Display)> =
                    vec![("iface", &name), ("queue_count", &queues)];
                own.extend(program.as_ref().map(|path| ("xdp_prog", path as _)));
                add("net_af_xdp", &own)
            }
            Kind::Packet | Kind::Local => {
                let name = if self.is_local() { kernel::INNER } else { name };
                let (frames, block) = (kernel::PACKET_SLOTS * shards, 2 * room);
                add(
                    "net_af_packet",
                    &[
                        ("iface", &name),
                        ("qpairs", &shards),
                        ("framecnt", &frames),
                        ("framesz", &room),
                        ("blocksz", &block),
                    ],
                )
            }
            Kind::Memif => {
                let inner =
                    &relay.insert(Relay::start(name, listens, shards, gate.clone())?).inner_name;
                let role = if listens { "server" } else { "client" };
                add(
                    "net_memif",
                    &[
                        ("role", &role),
                        ("socket", inner),
                        ("socket-abstract", &"yes"),
                        ("bsize", &room),
                    ],
                )
            }
            Kind::Ring => {
                let mut other_end =
                    dpdk.ring_end.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
                other_end.take().map_or_else(
                    || {
                        let [this, other] = eal.ring_pair(1024)?;
                        *other_end = Some(other);
                        Ok(this)
                    },
                    Ok,
                )
            }
        };
        Ok((port.map_err(|error| self.failure(&error))?, relay))
    }

    /// DPDK's failure in one line, with the likeliest remedy.
    pub(super) fn failure(&self, error: &dpdk_ffi::Error) -> Error {
        let own = match self.kind {
            Kind::Xdp => Some("net_af_xdp"),
            Kind::Packet | Kind::Local => Some("net_af_packet"),
            Kind::Memif => Some("net_memif"),
            // A number makes the driver's name that of a device.
            Kind::Virtual => Some(self.name().trim_end_matches(|c: char| c.is_ascii_digit())),
            Kind::Pci | Kind::Ring => None,
        };
        let host = Host::this();
        let missing = own.into_iter().chain(["mempool_ring"]).find_map(|own| host.missing(&[own]));
        let is_root = rustix::process::geteuid().is_root();
        let remedy = missing.unwrap_or_else(|| match self.kind {
            _ if error.call == dpdk_ffi::Error::SETTING_MTU => "lower maar's".into(),
            Kind::Xdp | Kind::Packet | Kind::Pci if !is_root => "run as root".into(),
            Kind::Pci => host.remedy_for(&self.name().to_ascii_lowercase()),
            Kind::Xdp => format!(
                "its driver may need a smaller MTU or fewer queues for XDP; or {}",
                kernel::TRY_PACKET
            ),
            _ => "check the driver's name and arguments".into(),
        });
        Error::system(format!("cannot open {self} ({error}); {remedy}"))
    }
}
