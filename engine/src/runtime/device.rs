//! Naming a device, and turning the name into a DPDK port.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_ffi::{Offloads, PortConfig, PortId};

use super::memif::{Gate, Relay};
use super::{Error, Runtime};
use crate::ConfigError;
use crate::net::rss::Rss;

const PCI_DEVICES: &str = "/sys/bus/pci/devices";
const FORMS: &str = "0000:3b:00.0, xdp:IFACE, packet:IFACE, memif:SOCKET or vdev:ARGS";

/// A network device: `0000:3b:00.0` (PCI), `xdp:IFACE`, `packet:IFACE`, `memif:SOCKET` or
/// `vdev:ARGS`. Any but the last may be followed by arguments for its driver, as in
/// `memif:/tmp/a.sock,rsize=9`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    kind: Kind,
    /// The address, interface, socket or driver, then the driver's arguments.
    text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Pci,
    Xdp,
    Packet,
    Memif,
    Virtual,
    Ring,
}

const PREFIXES: [(&str, Kind); 4] = [
    ("xdp:", Kind::Xdp),
    ("packet:", Kind::Packet),
    ("memif:", Kind::Memif),
    ("vdev:", Kind::Virtual),
];

impl FromStr for Device {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let prefixed = PREFIXES.iter().find_map(|&(prefix, kind)| {
            Some(Self { kind, text: text.strip_prefix(prefix)?.into() })
        });
        let pci = ["", "0000:"]
            .iter()
            .map(|domain| Self { kind: Kind::Pci, text: format!("{domain}{text}") });
        let device =
            prefixed.or_else(|| pci.into_iter().find(|device| is_pci_address(device.name())));
        device.filter(|device| !device.name().is_empty()).ok_or_else(|| {
            ConfigError::new(format!("'{text}' does not name a device; write {FORMS}"))
        })
    }
}

fn is_pci_address(text: &str) -> bool {
    let shape: String = text.chars().map(|c| if c.is_ascii_hexdigit() { 'x' } else { c }).collect();
    shape == "xxxx:xx:xx.x" && !text.contains('x')
}

/// Room for a frame, with its tags and the header that AF_PACKET puts before it. The e1000
/// driver rounds down to a power of two.
pub(super) fn frame_room(mtu: u16) -> u16 {
    mtu.min(9000).saturating_add(128).next_power_of_two().max(2048)
}

fn number_in(file: impl AsRef<Path>) -> Option<u32> {
    std::fs::read_to_string(file).ok()?.trim().parse().ok()
}

/// The PCI network devices and their drivers, as text.
fn pci_nics() -> String {
    let describe = |folder: PathBuf| {
        std::fs::read_to_string(folder.join("class"))
            .ok()
            .filter(|class| class.starts_with("0x02"))?;
        let driver = std::fs::read_link(folder.join("driver")).unwrap_or("no driver".into());
        Some(format!("{} ({})", folder.file_name()?.display(), driver.file_name()?.display()))
    };
    let mut nics: Vec<_> = std::fs::read_dir(PCI_DEVICES)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| describe(entry.path()))
        .collect();
    nics.sort();
    if nics.is_empty() { "none".into() } else { nics.join(", ") }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix =
            PREFIXES.iter().find(|(_, kind)| *kind == self.kind).map_or("", |(prefix, _)| prefix);
        write!(f, "{prefix}{}", self.text)
    }
}

impl Device {
    /// One end of an in-memory link on DPDK's ring driver. The first two endpoints that are
    /// launched on it are joined to each other, then the next two.
    pub fn ring() -> Self {
        Self { kind: Kind::Ring, text: "ring".into() }
    }

    fn name(&self) -> &str {
        self.text.split(',').next().unwrap_or_default()
    }

    pub(super) fn pci_address(&self) -> Option<&str> {
        (self.kind == Kind::Pci).then_some(&self.text)
    }

    /// Finds what can be found wrong before DPDK starts, where the message can be better than DPDK's.
    pub(super) fn check(&self) -> Result<(), Error> {
        let name = self.name();
        match self.kind {
            Kind::Xdp | Kind::Packet => {
                // Unlike sysfs, this shows the process's own network namespace.
                let table = std::fs::read_to_string("/proc/net/dev").unwrap_or_default();
                let names: Vec<&str> =
                    table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim())).collect();
                if !names.is_empty() && !names.contains(&name) {
                    return Err(Error::System(format!(
                        "there is no interface {name}; there are {}",
                        names.join(", ")
                    )));
                }
                let flags = std::fs::read_to_string(format!("/sys/class/net/{name}/flags"))
                    .unwrap_or_default();
                if u32::from_str_radix(flags.trim().trim_start_matches("0x"), 16)
                    .is_ok_and(|flags| flags & 1 == 0)
                {
                    return Err(Error::System(format!(
                        "{name} is down; run: ip link set {name} up"
                    )));
                }
            }
            Kind::Pci if !self.pci_folder().exists() => {
                return Err(Error::System(format!(
                    "there is no PCI device {name}; the network devices are: {}",
                    pci_nics()
                )));
            }
            _ => {}
        }
        Ok(())
    }

    fn pci_folder(&self) -> PathBuf {
        Path::new(PCI_DEVICES).join(self.name().to_ascii_lowercase())
    }

    pub(super) fn numa_node(&self) -> Option<u32> {
        let folder = match self.kind {
            Kind::Pci => self.pci_folder(),
            _ => Path::new("/sys/class/net").join(self.name()).join("device"),
        };
        number_in(folder.join("numa_node"))
    }

    /// The length of each ring. The AF_XDP driver keeps 2,048 buffers in its fill ring, and as many
    /// awaiting completion.
    fn descriptors(&self) -> u16 {
        if self.kind == Kind::Xdp { 2048 } else { 1024 }
    }

    pub(super) fn buffers_per_shard(&self) -> u32 {
        4 * u32::from(self.descriptors())
    }

    pub(super) fn port_config(
        &self,
        config: &crate::Config,
        shards: usize,
        offloads: Offloads,
    ) -> Result<PortConfig<'static>, Error> {
        let (name, mtu) = (self.name(), config.mtu);
        // An AF_XDP buffer has to fit in a page, with its header.
        if self.kind == Kind::Xdp && frame_room(mtu) > 2048 {
            return Err(Error::System(format!(
                "xdp: takes an MTU of at most 1920; use packet:{name}"
            )));
        }
        let interface_mtu = number_in(format!("/sys/class/net/{name}/mtu"))
            .filter(|_| matches!(self.kind, Kind::Xdp | Kind::Packet));
        if let Some(own) = interface_mtu.filter(|&own| own < mtu.into()) {
            return Err(Error::System(format!(
                "{name} has an MTU of {own}; lower maar's, or run: ip link set {name} mtu {mtu}"
            )));
        }
        // These drivers refuse a larger MTU, yet carry whatever their buffers hold.
        let ignores_mtu = matches!(self.kind, Kind::Packet | Kind::Memif | Kind::Ring);
        Ok(PortConfig {
            mtu: if ignores_mtu { 1500 } else { mtu },
            room: frame_room(mtu),
            descriptors: self.descriptors(),
            spare_buffers: self.buffers_per_shard() / 2,
            pools: shards as u16,
            offloads,
            ipv6: config.addresses.iter().any(crate::AddressRange::is_ipv6),
            rss_key: &Rss::STANDARD_KEY,
        })
    }

    /// Creates or finds the port. An endpoint that `listens` is a memif's server.
    pub(super) fn open(
        &self,
        runtime: &Runtime,
        config: &PortConfig<'_>,
        listens: bool,
        gate: &Arc<Gate>,
    ) -> Result<(PortId, Option<Relay>), Error> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let (name, eal) = (self.name(), runtime.eal);
        // What the user gave takes the place of our own choice.
        let add = |driver: &str, own: &[(&str, &dyn fmt::Display)]| {
            let (number, given) = (NEXT.fetch_add(1, Ordering::Relaxed), &self.text[name.len()..]);
            let own = own.iter().filter(|(key, _)| !given.contains(&format!(",{key}=")));
            let own: String = own.map(|(key, value)| format!(",{key}={value}")).collect();
            eal.add_virtual(&format!("{driver}{number}{own}{given}"))
        };
        let (mut relay, room, shards) = (None, config.room, usize::from(config.pools));
        let port = match self.kind {
            Kind::Pci => eal.find(&name.to_ascii_lowercase()),
            Kind::Virtual => eal.add_virtual(&self.text),
            Kind::Xdp => {
                let queues = std::fs::read_dir(format!("/sys/class/net/{name}/queues"))
                    .into_iter()
                    .flatten()
                    .flatten();
                let queues = queues
                    .filter(|queue| queue.file_name().to_string_lossy().starts_with("rx-"))
                    .count();
                if queues > shards {
                    // What the kernel puts on the other queues would never reach a shard.
                    let remedy = format!(
                        "give it as many cores, or run: ethtool -L {name} combined {shards}"
                    );
                    return Err(Error::System(format!(
                        "{name} has {queues} receive queues; {remedy}"
                    )));
                }
                add("net_af_xdp", &[("iface", &name), ("queue_count", &queues.max(1))])
            }
            // The driver's 512 frames overflow under one burst from a Linux sender.
            Kind::Packet => {
                let (frames, block) = (4096 * shards, 2 * room);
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
                    runtime.ring_end.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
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
            Kind::Packet => Some("net_af_packet"),
            Kind::Memif => Some("net_memif"),
            // A number makes the driver's name that of a device.
            Kind::Virtual => Some(self.name().trim_end_matches(|c: char| c.is_ascii_digit())),
            Kind::Pci | Kind::Ring => None,
        };
        if let Some(remedy) =
            own.into_iter().chain(["mempool_ring"]).find_map(super::drivers::missing)
        {
            return Error::System(format!("cannot open {self} ({error}); {remedy}"));
        }
        let is_root = rustix::process::geteuid().is_root();
        let remedy = match self.kind {
            Kind::Xdp | Kind::Packet | Kind::Pci if !is_root => "run as root",
            Kind::Pci => {
                "see maar doctor, bind it with maar setup --bind, and install the package dpdk for its driver"
            }
            Kind::Xdp => "check that nothing else uses XDP on it, or try packet: in place of xdp:",
            _ => "check the driver's name and arguments",
        };
        Error::System(format!("cannot open {self} ({error}); {remedy}"))
    }
}
