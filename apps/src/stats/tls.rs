//! The TLS handshakes of one core, and what went wrong with TLS.

use std::collections::BTreeMap;
use std::time::Duration;

/// What a handshake settled.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Agreement {
    pub version: &'static str,
    pub cipher: String,
    /// A resumed handshake of TLS 1.2 has none.
    pub group: Option<&'static str>,
    pub alpn: Option<String>,
    pub is_resumed: bool,
}

#[derive(Clone, Debug, Default)]
pub struct TlsTally {
    pub agreements: BTreeMap<Agreement, u64>,
    /// The connections that failed, by the name of the cause.
    pub faults: BTreeMap<String, u64>,
    /// The times that a peer changed its key.
    pub key_updates: u64,
    /// The length of the poll steps that had a handshake's work in them.
    pub busy: Duration,
}

impl TlsTally {
    pub fn handshakes(&self) -> u64 {
        self.agreements.values().sum()
    }

    pub fn add(&mut self, other: &Self) {
        for (agreement, count) in &other.agreements {
            *self.agreements.entry(agreement.clone()).or_default() += count;
        }
        for (fault, count) in &other.faults {
            *self.faults.entry(fault.clone()).or_default() += count;
        }
        self.key_updates += other.key_updates;
        self.busy += other.busy;
    }
}
