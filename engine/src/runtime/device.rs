//! Naming a device, and turning the name into a DPDK port.

use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_ffi::{PortConfig, PortId};

use super::memif::{Gate, Relay};
use super::{Error, Runtime};
use crate::ConfigError;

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
            Kind::Pci
                if !Path::new("/sys/bus/pci/devices").join(name.to_ascii_lowercase()).exists() =>
            {
                return Err(Error::System(format!(
                    "there is no PCI device {name}; lspci -D lists those there are"
                )));
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn port_config(&self, mtu: u16) -> PortConfig {
        // The AF_XDP driver keeps 2,048 buffers in its fill ring, and as many awaiting completion.
        let (descriptors, spare_buffers) =
            if self.kind == Kind::Xdp { (2048, 4096) } else { (1024, 2048) };
        PortConfig { mtu, descriptors, spare_buffers }
    }

    /// Creates or finds the port. An endpoint that `listens` is a memif's server.
    pub(super) fn open(
        &self,
        runtime: &Runtime,
        listens: bool,
        gate: &Arc<Gate>,
    ) -> Result<(PortId, Option<Relay>), Error> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let (name, eal) = (self.name(), runtime.eal);
        let add = |driver: &str, arguments: String| {
            let number = NEXT.fetch_add(1, Ordering::Relaxed);
            eal.add_virtual(&format!("{driver}{number},{arguments}{}", &self.text[name.len()..]))
        };
        let mut relay = None;
        let port = match self.kind {
            Kind::Pci => eal.find(&name.to_ascii_lowercase()),
            Kind::Virtual => eal.add_virtual(&self.text),
            Kind::Xdp => add("net_af_xdp", format!("iface={name}")),
            // The driver's 512 frames overflow under one burst from a Linux sender.
            Kind::Packet if !self.text.contains("framecnt=") => {
                add("net_af_packet", format!("iface={name},framecnt=4096"))
            }
            Kind::Packet => add("net_af_packet", format!("iface={name}")),
            Kind::Memif => {
                let inner = &relay.insert(Relay::start(name, listens, gate.clone())?).inner_name;
                let role = if listens { "server" } else { "client" };
                add("net_memif", format!("role={role},socket={inner},socket-abstract=yes"))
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
        let is_root = rustix::process::geteuid().is_root();
        let remedy = match self.kind {
            Kind::Xdp | Kind::Packet | Kind::Pci if !is_root => "run as root",
            Kind::Pci => "bind it to vfio-pci, and check that DPDK's driver for it is installed",
            Kind::Xdp => "check that nothing else uses XDP on it, or try packet: in place of xdp:",
            _ => "check the driver's name and arguments",
        };
        Error::System(format!("cannot open {self} ({error}); {remedy}"))
    }
}
