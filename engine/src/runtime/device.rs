//! The name of a device.

use std::fmt;
use std::str::FromStr;

use crate::ConfigError;

const FORMS: &str = "0000:3b:00.0, xdp:IFACE, packet:IFACE, memif:SOCKET or vdev:ARGS";

/// A network device: `0000:3b:00.0` (PCI), `xdp:IFACE`, `packet:IFACE`, `memif:SOCKET` or
/// `vdev:ARGS`. Any but the last may be followed by arguments for its driver, as in
/// `memif:/tmp/a.sock,rsize=9`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub(super) kind: Kind,
    /// The address, interface, socket or driver, then the driver's arguments.
    pub(super) text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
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

    pub(super) fn name(&self) -> &str {
        self.text.split(',').next().unwrap_or_default()
    }

    pub(super) fn pci_address(&self) -> Option<&str> {
        (self.kind == Kind::Pci).then_some(&self.text)
    }
}
