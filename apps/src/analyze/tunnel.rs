//! Which tunnels a packet came through.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use arrayvec::ArrayVec;

pub const MAX_DEPTH: usize = 8;

#[derive(Clone, Copy, Debug, Hash)]
pub enum Kind {
    Ayiya,
    Capwap,
    Erspan,
    EtherIp,
    Geneve,
    Gre,
    Gtp,
    IpInIp,
    L2tp,
    Mpls,
    Nsh,
    Pbb,
    Pppoe,
    Teredo,
    Tzsp,
    Vxlan,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Ayiya => "AYIYA",
            Self::Capwap => "CAPWAP",
            Self::Erspan => "ERSPAN",
            Self::EtherIp => "EtherIP",
            Self::Geneve => "Geneve",
            Self::Gre => "GRE",
            Self::Gtp => "GTP",
            Self::IpInIp => "IP-in-IP",
            Self::L2tp => "L2TP",
            Self::Mpls => "MPLS",
            Self::Nsh => "NSH",
            Self::Pbb => "PBB",
            Self::Pppoe => "PPPoE",
            Self::Teredo => "Teredo",
            Self::Tzsp => "TZSP",
            Self::Vxlan => "VXLAN",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tunnels {
    /// Stands for all of them, and is the same in both directions if their numbers are. Zero for none.
    pub key: u64,
    /// From the outermost in, each with its number if it has one.
    layers: ArrayVec<(Kind, Option<u32>), MAX_DEPTH>,
    /// The ends of the innermost that runs over IP.
    ends: Option<[IpAddr; 2]>,
}

impl Tunnels {
    /// Returns whether there was room for it.
    pub fn enter(&mut self, kind: Kind, number: Option<u32>, ends: Option<[IpAddr; 2]>) -> bool {
        let mut hasher = DefaultHasher::new();
        (self.key, kind, number, ends.map(|[a, b]| [a.min(b), a.max(b)])).hash(&mut hasher);
        (self.key, self.ends) = (hasher.finish() | 1, ends.or(self.ends));
        self.layers.try_push((kind, number)).is_ok()
    }
}

impl fmt::Display for Tunnels {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, (kind, number)) in self.layers.iter().rev().enumerate() {
            write!(out, "{}{}", if at > 0 { " in " } else { "" }, kind.name())?;
            number.map_or(Ok(()), |number| write!(out, " {number}"))?;
        }
        self.ends.map_or(Ok(()), |[from, to]| write!(out, " from {from} to {to}"))
    }
}
