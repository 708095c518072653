//! The name of a device.

use std::fmt;
use std::str::FromStr;

use crate::ConfigError;

const FORMS: &str = "local, 0000:3b:00.0, xdp:IFACE, packet:IFACE, memif:SOCKET or vdev:ARGS";

/// A network device: `0000:3b:00.0` (PCI), `xdp:IFACE`, `packet:IFACE`, `memif:SOCKET` or
/// `vdev:ARGS`. Any but the last may be followed by arguments for its driver, as in
/// `memif:/tmp/a.sock,rsize=9`.
///
/// `local` is a link of the endpoint's own to this machine's kernel, which is its gateway. With it,
/// the endpoint's addresses may be left empty.
///
/// On `xdp:`, the kernel keeps all that is not for the endpoint's addresses. At an address that it
/// has too, the endpoint takes only its own ports, and narrows the default source ports to free ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub(super) kind: Kind,
    /// The address, interface, socket or driver, then the driver's arguments.
    pub(super) text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Local,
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
        if text == "local" {
            return Ok(Self { kind: Kind::Local, text: text.into() });
        }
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

    /// Whether it is `local`. Not part of the stable API.
    #[doc(hidden)]
    pub fn is_local(&self) -> bool {
        self.kind == Kind::Local
    }

    /// Whether it gets copies of frames that the kernel handles too.
    pub(super) fn is_af_packet(&self) -> bool {
        matches!(self.kind, Kind::Packet | Kind::Local)
            || (self.kind == Kind::Virtual && self.name().starts_with("net_af_packet"))
    }

    pub(super) fn is_af_xdp(&self) -> bool {
        self.kind == Kind::Xdp
            || (self.kind == Kind::Virtual && self.name().starts_with("net_af_xdp"))
    }

    /// The kernel's interface that it is on, unless that is our own.
    pub(super) fn interface(&self) -> Option<&str> {
        match self.kind {
            Kind::Xdp | Kind::Packet => self.argument("iface").or(Some(self.name())),
            Kind::Virtual if self.is_af_packet() || self.is_af_xdp() => self.argument("iface"),
            _ => None,
        }
    }

    /// Whether it is AF_PACKET and sends past the interface's queue. Through that queue, a socket's
    /// frames come back to every other socket.
    pub(super) fn bypasses_qdisc(&self) -> bool {
        self.is_af_packet() && self.argument("qdisc_bypass") != Some("0")
    }

    /// Whether rings of our own may stand in for its driver's. They do not if the user has shaped those.
    pub(super) fn can_split_frames(&self) -> bool {
        let shapes = ["qpairs", "framecnt", "framesz", "blocksz", "fanout_mode"];
        self.kind == Kind::Packet
            && self.bypasses_qdisc()
            && shapes.iter().all(|key| self.argument(key).is_none())
    }

    /// The driver's arguments, each after a comma.
    pub(super) fn arguments(&self) -> &str {
        &self.text[self.name().len()..]
    }

    pub(super) fn argument(&self, key: &str) -> Option<&str> {
        self.arguments().split(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    /// With the driver's arguments.
    pub(super) fn pci_address(&self) -> Option<String> {
        (self.kind == Kind::Pci).then(|| self.name().to_ascii_lowercase() + self.arguments())
    }
}
