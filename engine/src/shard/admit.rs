//! Giving the usual SYN a slot.

use super::sort::Sorted;
use super::stack::Stack;
use crate::TcpEvent;
use crate::cpu::all_usually;
use crate::net::flow::Flow;
use crate::net::paths::{Hop, PathId, Way};
use crate::tcp::Origin;
use crate::wire::Control;
use crate::wire::envelope::Envelope;
use crate::wire::usual::UsualSyn;

impl<S: Default> Stack<S> {
    /// Takes a slot and a path for `syn`, unless anything stands in the way or calls for another answer.
    #[inline(always)]
    pub fn admit(
        &mut self,
        frame: &[u8],
        sorted: &Sorted,
        syn: UsualSyn<'_>,
    ) -> Option<(u32, PathId, Origin)> {
        let Sorted { ref flow, hash, .. } = *sorted;
        let is_welcome = all_usually!(
            self.is_listening(flow.ports.local()),
            !self.is_full(),
            !self.needs_cookies(),
            self.steering.as_ref().is_none_or(|steering| steering.owns(frame, flow)),
        );
        if !is_welcome {
            return None;
        }
        let vacancy = self.table.vacancy(hash)?;
        let mut origin = None;
        if !self.time_waits.lacks(hash) {
            origin = Some(self.origin_beside_time_wait(frame, sorted, syn)?);
        }
        let path = match self.paths.acquire_latest_back(frame, flow) {
            Some(path) => path,
            None => self.path_back(frame, flow)?,
        };
        self.env.counters.count(TcpEvent::SynReceived);
        let index = self.take_slot();
        self.table.fill(vacancy, hash, index);
        Some((index, path, origin.unwrap_or_else(|| self.origin(*flow))))
    }

    /// Ends the TIME-WAIT that the SYN may have met, if it may take its place and has a way back.
    #[inline(never)]
    fn origin_beside_time_wait(
        &mut self,
        frame: &[u8],
        sorted: &Sorted,
        syn: UsualSyn<'_>,
    ) -> Option<Origin> {
        let old = self.time_waits.find(sorted.flow, sorted.hash);
        self.meets_time_wait |= old.is_some();
        if old.is_some_and(|(record, _)| !record.admits(&syn.segment(Control::SYN), &self.env)) {
            return None;
        }
        if !self.paths.is_latest_back(frame, &sorted.flow) {
            self.hop_back_for(frame)?;
        }
        Some(self.origin_after(sorted.flow, old))
    }

    /// The hop back for `frame`, unless that is not for us or has to wait for a neighbour.
    fn hop_back_for(&self, frame: &[u8]) -> Option<Hop> {
        let (envelope, addresses) = (Envelope(frame), Envelope(frame).addresses());
        self.interface.check(envelope.destination_mac(), addresses).ok()?;
        self.known_hop_back(envelope.source_mac(), addresses)
    }

    #[inline(never)]
    fn path_back(&mut self, frame: &[u8], flow: &Flow) -> Option<PathId> {
        let (hop, addresses) = (self.hop_back_for(frame)?, Envelope(frame).addresses());
        let path = self.paths.acquire(flow.prefixes, addresses, hop);
        if !matches!(hop.way, Way::Through(_)) {
            self.paths.note_latest_back(frame, *flow, self.interface.alike(addresses));
        }
        Some(path)
    }
}
