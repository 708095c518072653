//! A core's codecs, and which origin and codec each connection has.

use crate::plan::{Closing, Load, Origin};
use crate::protocol::http::{HTTP1, HTTP2};
use crate::protocol::{Codec, Setup};
use crate::support::by_slot::BySlot;
use crate::support::rarely;

#[derive(Clone, Copy, Debug, Default)]
struct Choice {
    origin: u16,
    codec: u8,
}

/// One codec for each protocol of the run.
pub struct Codecs<C> {
    first: C,
    others: Vec<C>,
    /// For each origin, its own protocol and then those that ALPN may choose, each with its codec.
    protocols: Vec<Vec<(String, u8)>>,
    /// The run has several origins or codecs. Only then is `by_slot` written.
    is_mixed: bool,
    by_slot: BySlot<Choice>,
}

/// An origin's own protocol, and any other version of HTTP that it offers by ALPN.
fn protocols_of<C: Codec>(origin: &Origin) -> impl Iterator<Item = &str> {
    let is_http = |name: &str| [HTTP1, HTTP2].contains(&name);
    let offered = origin.tls.iter().flat_map(|tls| tls.offers());
    let others =
        offered.filter(move |name| is_http(&origin.protocol) && is_http(name) && C::speaks(name));
    std::iter::once(origin.protocol.as_str()).chain(others)
}

fn setup<'a>(load: &'a Load, protocol: &'a str) -> Setup<'a> {
    let schemes: Vec<_> = load.origins().map(|origin| origin.url.scheme()).collect();
    let mut requests: Vec<_> = load.mix.iter().map(|entry| (&entry.request, schemes[0])).collect();
    for step in load.journeys.iter().flat_map(|journey| &journey.steps) {
        step.requests.clone().for_each(|kind| requests[usize::from(kind)].1 = schemes[step.origin]);
    }
    Setup {
        protocol,
        requests,
        // `--streams` does not ask for pipelining, if the server chooses HTTP/1.1.
        depth: if protocol != HTTP2 && load.is_http2() { 1 } else { load.pipeline },
        stream_window: load.stream_window,
        asks_to_close: load.closing == Closing::Fin && !load.closes_first,
    }
}

impl<C: Codec> Codecs<C> {
    pub fn new(load: &Load) -> Self {
        let mut names: Vec<&str> = Vec::new();
        let mut number = |name| {
            assert!(C::speaks(name), "the generator's type has no codec for {name}");
            let known = names.iter().position(|&known| known == name);
            names.extend(known.is_none().then_some(name));
            (name.to_owned(), known.unwrap_or(names.len() - 1) as u8)
        };
        let protocols: Vec<_> =
            load.origins().map(|own| protocols_of::<C>(own).map(&mut number).collect()).collect();
        let mut codecs = names.iter().map(|name| C::new(&setup(load, name)));
        Self {
            first: codecs.next().expect("a load has an origin"),
            others: codecs.collect(),
            is_mixed: protocols.len() > 1 || names.len() > 1,
            protocols,
            by_slot: BySlot::default(),
        }
    }

    /// The codec of the connection in `slot`.
    #[inline(always)]
    pub fn of(&mut self, slot: usize) -> &mut C {
        if C::PROTOCOLS == 1 || self.others.is_empty() {
            return &mut self.first;
        }
        match usize::from(self.by_slot.get(slot).codec).checked_sub(1) {
            Some(other) => &mut self.others[other],
            None => &mut self.first,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &C> {
        std::iter::once(&self.first).chain(&self.others)
    }

    #[inline(always)]
    pub fn origin(&self, slot: usize) -> usize {
        self.by_slot.get(slot).origin.into()
    }

    /// The connection in `slot` goes to `origin`. It speaks the protocol that ALPN has `chosen`, or else the origin's own.
    #[inline(always)]
    pub fn assign(&mut self, slot: usize, origin: usize, chosen: Option<&str>) {
        if rarely(self.is_mixed) {
            self.assign_among_several(slot, origin, chosen);
        }
    }

    #[inline(never)]
    fn assign_among_several(&mut self, slot: usize, origin: usize, chosen: Option<&str>) {
        let protocols = &self.protocols[origin];
        let found = protocols.iter().find(|(name, _)| Some(name.as_str()) == chosen);
        self.by_slot
            .set(slot, Choice { origin: origin as u16, codec: found.unwrap_or(&protocols[0]).1 });
    }
}
