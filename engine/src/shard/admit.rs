//! Giving the usual SYN a slot.

use super::sort::Sorted;
use super::stack::Stack;
use crate::TcpEvent;
use crate::cpu::{rarely, usually};
use crate::net::flow::Flow;
use crate::net::paths::{PathId, Way};
use crate::wire::envelope::Envelope;
use crate::wire::parse::Segment;

impl<S: Default> Stack<S> {
    /// Opens a connection for `syn`, unless anything stands in the way or calls for another answer.
    #[inline(always)]
    pub fn admit(&mut self, frame: &[u8], sorted: &Sorted, syn: &Segment<'_>) -> Option<u32> {
        let Sorted { flow, hash, .. } = *sorted;
        let is_welcome = self.table.lacks(hash)
            && self.is_listening(flow.ports.local())
            && !self.is_full()
            && !self.needs_cookies()
            && self.steering.as_ref().is_none_or(|steering| steering.owns(frame, flow));
        if !usually(is_welcome) {
            return None;
        }
        let mut old = None;
        if !self.time_waits.lacks(hash) {
            old = self.time_waits.find(flow, hash);
            self.meets_time_wait |= old.is_some();
            if rarely(old.is_some_and(|(record, _)| !record.admits(syn, &self.env))) {
                return None;
            }
        }
        let path =
            self.latest_path_back(frame, flow).or_else(|| self.path_back(frame, flow.prefixes))?;
        self.env.counters.count(TcpEvent::SynReceived);
        let origin = self.origin_after(flow, old);
        Some(self.open(path, flow, hash, origin))
    }

    /// The path that the last SYN took, if it is the way back for this one too.
    #[inline(always)]
    fn latest_path_back(&mut self, frame: &[u8], flow: Flow) -> Option<PathId> {
        let macs = frame.first_chunk::<12>()?;
        if flow.is_ipv6() || macs[..6] != self.interface.station.mac {
            return None;
        }
        let is_near = self.interface.takes_ipv4(flow.ends)?;
        self.paths.acquire_latest(0, |path| {
            let is_its_way = if is_near {
                matches!(path.hop.way, Way::BackToNear)
            } else {
                matches!(path.hop.way, Way::BackToFar)
            };
            is_its_way && path.leads_to_source_of(macs)
        })
    }

    /// The way back for `frame`, unless that is not for us or has to wait for a neighbour.
    #[inline(never)]
    fn path_back(&mut self, frame: &[u8], prefixes: u64) -> Option<PathId> {
        let (envelope, addresses) = (Envelope(frame), Envelope(frame).addresses());
        self.interface.check(envelope.destination_mac(), addresses).ok()?;
        let hop = self.known_hop_back(envelope.source_mac(), addresses)?;
        Some(self.paths.acquire(prefixes, addresses, hop))
    }
}
