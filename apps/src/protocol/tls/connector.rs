//! The generator's transport for runs in which some or all connections have TLS.

use std::collections::HashMap;
use std::net::SocketAddr;

use maar_engine::{CloseReason, Conn, ConnId, Instant};

use super::channel::Channel;
use super::either::Either;
use super::layer::{Channels, Layer};
use super::setup::ClientSetup;
use crate::protocol::{Host, Progress, Stream, Transport};
use crate::stats::Tally;
use crate::support::by_slot::BySlot;

/// The session tickets that one core keeps for an origin, divided among its targets.
const MAX_TICKETS: usize = 16 * 1024;
const LEAST_TICKETS: usize = 4;

struct SecureOrigin {
    setup: ClientSetup,
    tickets_per_target: usize,
    /// The layer's role for each target, since each server may have ticket keys of its own.
    /// Without resumption, all share the role under `None`.
    roles: HashMap<Option<SocketAddr>, u32>,
}

pub struct Connector {
    /// Only if some origin has TLS.
    layer: Option<Layer>,
    origins: Vec<Option<SecureOrigin>>,
    /// Kept here, so that a connection is no larger in a run without TLS.
    channels: BySlot<Option<Channel>>,
}

impl Connector {
    /// For origins that each have this TLS or none, and this many targets.
    pub fn new<'a>(origins: impl Iterator<Item = (Option<&'a ClientSetup>, usize)>) -> Self {
        let secure = |(setup, targets): (Option<&ClientSetup>, usize)| {
            Some(SecureOrigin {
                setup: setup?.clone(),
                tickets_per_target: (MAX_TICKETS / targets.max(1)).max(LEAST_TICKETS),
                roles: HashMap::new(),
            })
        };
        let origins: Vec<_> = origins.map(secure).collect();
        let layer = Layer::client(origins.iter().flatten().map(|origin| &origin.setup));
        Self { layer, origins, channels: BySlot::default() }
    }

    /// The TLS of a connection that has it.
    #[inline(always)]
    fn secure(&mut self, id: ConnId) -> Option<(&mut Layer, &mut Channel)> {
        Some((self.layer.as_mut()?, self.channels.get_mut(id.slot())?.as_mut()?))
    }
}

impl Channels for Connector {
    #[inline(always)]
    fn channel(&mut self, id: ConnId) -> (&mut Layer, &mut Channel) {
        self.secure(id).expect("the connection has TLS")
    }
}

impl Transport for Connector {
    const COPIES: bool = true;

    #[inline(always)]
    fn stream<'a>(&'a mut self, wire: &'a mut impl Stream) -> impl Stream {
        match self.secure(wire.id()) {
            Some((layer, channel)) => Either::Sealed(layer.seal(wire, channel)),
            None => Either::Plain(wire),
        }
    }

    #[inline(always)]
    fn receive(host: &mut impl Host<Self>, bytes: &[u8]) -> usize {
        let (connector, wire) = host.parts();
        if connector.secure(wire.id()).is_some() {
            Layer::receive(host, bytes)
        } else {
            host.on_plaintext(bytes)
        }
    }

    fn admits(&mut self, origin: usize, now: Instant) -> bool {
        self.origins[origin].is_none() || self.layer.as_mut().is_none_or(|layer| layer.admits(now))
    }

    fn open(&mut self, wire: &Conn<'_>, origin: usize) -> bool {
        let Some(layer) = &mut self.layer else { return true };
        let target = wire.peer_addr();
        let channel = match &mut self.origins[origin] {
            Some(origin) if origin.setup.plain_port != Some(target.port()) => {
                let role = origin.roles.entry(origin.setup.resumes().then_some(target));
                let role = role.or_insert_with(|| {
                    layer.add_role(origin.setup.role(origin.tickets_per_target))
                });
                Some(layer.connect(wire.id(), *role))
            }
            _ => None,
        };
        let is_plain = channel.is_none();
        self.channels.set(wire.id().slot(), channel);
        is_plain
    }

    #[inline(always)]
    fn has_handshakes(&self) -> bool {
        self.layer.as_ref().is_some_and(Layer::has_handshakes)
    }

    fn next_handshake(&mut self, now: Instant, is_busy: bool) -> Option<ConnId> {
        self.layer.as_mut()?.next_handshake(now, is_busy)
    }

    fn advance_handshake(&mut self, wire: &mut impl Stream) -> Progress {
        self.secure(wire.id())
            .map_or(Progress::Waiting, |(layer, channel)| layer.advance_handshake(wire, channel))
    }

    fn answer_close(&mut self, wire: &mut impl Stream) {
        if let Some((layer, channel)) = self.secure(wire.id()) {
            layer.send_close_notify(wire, channel);
        }
    }

    fn ends_well(&mut self, wire: &mut impl Stream, in_message: bool) -> bool {
        self.secure(wire.id())
            .is_none_or(|(layer, channel)| layer.ends_well(wire, channel, in_message))
    }

    fn release(&mut self, wire: &mut impl Stream, reason: CloseReason) {
        if let Some((layer, channel)) = self.secure(wire.id()) {
            layer.release(wire, channel, reason);
        }
    }

    fn count(&self, total: &mut Tally) {
        self.layer.iter().for_each(|layer| layer.count(total));
    }
}
