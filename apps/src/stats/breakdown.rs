//! A run's figures by status, by request and by address. They can be large, so a core hands them
//! over only at the end.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::{Latency, Sustained};

/// The requests and connections that went to one address and port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    pub completed: u64,
    pub failed: u64,
    pub unfinished: u64,
    pub opened: u64,
    /// Handshakes that failed, or were still unanswered at the end.
    pub not_opened: u64,
}

impl Share {
    fn counts(&mut self) -> [&mut u64; 5] {
        [
            &mut self.completed,
            &mut self.failed,
            &mut self.unfinished,
            &mut self.opened,
            &mut self.not_opened,
        ]
    }

    pub fn add(&mut self, mut other: Self) {
        self.counts().into_iter().zip(other.counts()).for_each(|(sum, part)| *sum += *part);
    }

    pub fn subtract(&mut self, mut other: Self) {
        self.counts().into_iter().zip(other.counts()).for_each(|(sum, part)| *sum -= *part);
    }
}

#[derive(Debug, Default)]
pub struct Breakdown {
    /// The latencies of each class of status but 2xx, by its digit, and of each request of the mix
    /// but the first. What they leave of the whole is the usual case, which so costs nothing.
    pub classes: BTreeMap<u16, Latency>,
    pub kinds: BTreeMap<u16, Latency>,
    /// A generator's targets, or a server's own addresses.
    pub addresses: BTreeMap<SocketAddr, Share>,
    /// Only if the load has a sustain phase.
    pub sustained: Sustained,
}

impl Breakdown {
    pub fn absorb(&mut self, other: Self) {
        self.sustained.absorb(other.sustained);
        for (sums, parts) in [(&mut self.classes, other.classes), (&mut self.kinds, other.kinds)] {
            parts
                .into_iter()
                .for_each(|(key, mut part)| sums.entry(key).or_default().add(&mut part));
        }
        other
            .addresses
            .into_iter()
            .for_each(|(address, part)| self.addresses.entry(address).or_default().add(part));
    }
}
