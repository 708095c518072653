//! Giving the usual SYN a slot.

use super::sort::Sorted;
use super::stack::Stack;
use crate::TcpEvent;
use crate::cpu::all_usually;
use crate::net::flow::Flow;
use crate::net::paths::{PathId, Way};
use crate::tcp::Origin;
use crate::wire::envelope::Envelope;
use crate::wire::parse::Segment;

impl<S: Default> Stack<S> {
    /// Takes a slot and a path for `syn`, unless anything stands in the way or calls for another answer.
    #[inline(always)]
    pub fn admit(
        &mut self,
        frame: &[u8],
        sorted: &Sorted,
        syn: &Segment<'_>,
    ) -> Option<(u32, PathId, Origin)> {
        let Sorted { ref flow, hash, .. } = *sorted;
        let is_welcome = all_usually!(
            self.is_listening(flow.ports.local()),
            !self.is_full(),
            !self.needs_cookies(),
            self.steering.as_ref().is_none_or(|steering| steering.owns(frame, *flow)),
        );
        if !is_welcome {
            return None;
        }
        let vacancy = self.table.vacancy(hash)?;
        let mut old = None;
        if !self.time_waits.lacks(hash) {
            old = self.time_waits.find(*flow, hash);
            self.meets_time_wait |= old.is_some();
            if old.is_some_and(|(record, _)| !record.admits(syn, &self.env)) {
                return None;
            }
        }
        let path = match self.paths.acquire_latest_back(frame, flow) {
            Some(path) => path,
            None => self.path_back(frame, *flow)?,
        };
        self.env.counters.count(TcpEvent::SynReceived);
        let index = self.take_slot();
        self.table.fill(vacancy, hash, index);
        Some((index, path, self.origin_after(*flow, old)))
    }

    /// The way back for `frame`, unless that is not for us or has to wait for a neighbour.
    #[inline(never)]
    fn path_back(&mut self, frame: &[u8], flow: Flow) -> Option<PathId> {
        let (envelope, addresses) = (Envelope(frame), Envelope(frame).addresses());
        self.interface.check(envelope.destination_mac(), addresses).ok()?;
        let hop = self.known_hop_back(envelope.source_mac(), addresses)?;
        let path = self.paths.acquire(flow.prefixes, addresses, hop);
        if !matches!(hop.way, Way::Through(_)) {
            self.paths.note_latest_back(frame, flow, self.interface.alike(addresses));
        }
        Some(path)
    }
}
