//! A client's transport that has TLS in some runs, or on some connections. A NIC is opened only
//! once, so a series of runs cannot choose its types anew for each.

use std::ops::Range;

use maar_engine::{CloseReason, ConnId, Instant, Payload};

use super::{Channel, ClientSetup, Layer};
use crate::protocol::{Host, Progress, Stream, Transport};
use crate::stats::Tally;

pub struct Optional {
    layer: Option<Layer>,
    plain_port: Option<u16>,
}

impl Optional {
    pub fn new(setup: Option<&ClientSetup>) -> Self {
        Self { layer: setup.map(Layer::client), plain_port: setup.and_then(|own| own.plain_port) }
    }

    /// What a connection to `port` starts with.
    pub fn channel_to(&self, port: u16) -> Option<Channel> {
        (self.layer.is_some() && self.plain_port != Some(port)).then(Channel::default)
    }

    #[inline(always)]
    fn secure<'a>(
        &'a mut self,
        channel: &'a mut Option<Channel>,
    ) -> Option<(&'a mut Layer, &'a mut Channel)> {
        self.layer.as_mut().zip(channel.as_mut())
    }
}

/// The user of a connection that has TLS.
struct Inside<'a, H>(&'a mut H);

impl<H: Host<Optional>> Host<Layer> for Inside<'_, H> {
    fn parts(&mut self) -> (&mut Layer, &mut Channel, &mut impl Stream) {
        let (optional, channel, wire) = self.0.parts();
        let (layer, channel) = optional.secure(channel).expect("the connection has TLS");
        (layer, channel, wire)
    }

    fn on_plaintext(&mut self, plaintext: &[u8]) -> usize {
        self.0.on_plaintext(plaintext)
    }

    fn on_end(&mut self) {
        self.0.on_end();
    }

    fn on_fault(&mut self) {
        self.0.on_fault();
    }
}

impl Transport for Optional {
    type State = Option<Channel>;

    #[inline(always)]
    fn stream<'a>(
        &'a mut self,
        wire: &'a mut impl Stream,
        own: &'a mut Self::State,
    ) -> impl Stream {
        match self.secure(own) {
            Some((layer, channel)) => Either::Sealed(layer.seal(wire, channel)),
            None => Either::Plain(wire),
        }
    }

    #[inline(always)]
    fn receive(host: &mut impl Host<Self>, bytes: &[u8]) -> usize {
        if host.parts().1.is_some() {
            Layer::receive(&mut Inside(host), bytes)
        } else {
            host.on_plaintext(bytes)
        }
    }

    fn admits(&mut self, now: Instant) -> bool {
        self.layer.as_mut().is_none_or(|layer| layer.admits(now))
    }

    fn open(&mut self, wire: &mut impl Stream, own: &mut Self::State) -> bool {
        self.secure(own).is_none_or(|(layer, channel)| layer.open(wire, channel))
    }

    fn next_turn(&mut self, now: Instant, is_pressed: bool) -> Option<ConnId> {
        self.layer.as_mut()?.next_turn(now, is_pressed)
    }

    fn has_turns(&self) -> bool {
        self.layer.as_ref().is_some_and(Layer::has_turns)
    }

    fn take_turn(&mut self, wire: &mut impl Stream, own: &mut Self::State) -> Progress {
        self.secure(own)
            .map_or(Progress::Waiting, |(layer, channel)| layer.take_turn(wire, channel))
    }

    fn ends_well(
        &mut self,
        wire: &mut impl Stream,
        own: &mut Self::State,
        in_message: bool,
    ) -> bool {
        self.secure(own).is_none_or(|(layer, channel)| layer.ends_well(wire, channel, in_message))
    }

    fn release(&mut self, wire: &mut impl Stream, own: &mut Self::State, reason: CloseReason) {
        if let Some((layer, channel)) = self.secure(own) {
            layer.release(wire, channel, reason);
        }
    }

    fn count(&self, total: &mut Tally) {
        self.layer.iter().for_each(|layer| layer.count(total));
    }
}

enum Either<A, B> {
    Sealed(A),
    Plain(B),
}

/// Methods that call the same one on whichever stream it is.
macro_rules! pass {
    ($($name:ident($this:ty $(, $argument:ident: $kind:ty)*) -> $result:ty;)*) => {$(
        #[inline(always)]
        fn $name(self: $this $(, $argument: $kind)*) -> $result {
            match self {
                Self::Sealed(stream) => stream.$name($($argument),*),
                Self::Plain(stream) => stream.$name($($argument),*),
            }
        }
    )*};
}

impl<A: Stream, B: Stream> Stream for Either<A, B> {
    pass! {
        send(&mut Self, bytes: &[u8]) -> usize;
        send_shared(&mut Self, payload: &Payload, range: Range<u64>) -> u64;
        send_whole(&mut Self, bytes: &[u8]) -> ();
        send_made(&mut Self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) -> ();
        room(&Self) -> i64;
        id(&Self) -> ConnId;
        is_wanted(&Self) -> bool;
        is_writable(&Self) -> bool;
        notify_writable(&mut Self) -> ();
        resume_reading(&mut Self) -> ();
        acknowledge(&mut Self) -> ();
        close(&mut Self) -> ();
    }
}
