//! The path MTU cache: what ICMP has told (RFC 1191, RFC 8201), for each pair of addresses.

use std::collections::BTreeMap;
use std::time::Duration;

use super::flow::Flow;
use crate::Instant;
use crate::wire::envelope::Ends;
use crate::wire::headers::{Ipv4, Ipv6, Tcp};

/// RFC 1191 §6.3.
const KEPT: Duration = Duration::from_secs(600);
/// Beyond this many pairs, one is forgotten, and its next connection finds the limit afresh.
const MAX_PAIRS: usize = 1 << 16;

/// The MSS that each pair's path allows, and until when.
#[derive(Debug, Default)]
pub(crate) struct PathMtus(BTreeMap<(u64, Ends), (u16, Instant)>);

impl PathMtus {
    pub fn mss_limit(&self, flow: Flow, now: Instant) -> Option<u16> {
        let &(mss, until) = self.0.get(&(flow.prefixes, flow.ends))?;
        (now < until).then_some(mss)
    }

    /// Takes note of a smaller MTU, and returns the MSS that the path now allows.
    pub fn lower_mtu(&mut self, flow: Flow, mtu: u32, now: Instant) -> u16 {
        // An old router gives no MTU (RFC 1191 §5). The floor is the lowest real link of its §7;
        // less would only multiply our work.
        let mtu = if mtu == 0 { 576 } else { mtu.clamp(296, u16::MAX.into()) };
        let headers = if flow.is_ipv6() { Ipv6::LEN } else { Ipv4::LEN } + Tcp::LEN;
        let mss = (mtu as u16 - headers as u16).min(self.mss_limit(flow, now).unwrap_or(u16::MAX));
        if self.0.len() == MAX_PAIRS {
            self.0.pop_first();
        }
        self.0.insert((flow.prefixes, flow.ends), (mss, now + KEPT));
        mss
    }
}
