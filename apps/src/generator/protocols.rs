//! From a plan to a protocol's client, and to the transport under it.

use crate::plan::{Closing, Load, Slice};
use crate::protocol::template::Turn;
use crate::protocol::{Client, Plain, Serial, Transport, http1, http2, raw, tls};

pub trait Protocol: Client {
    /// The client for the shard that has this `slice` of the load, all of whose requests are in this protocol.
    fn for_load(load: &Load, slice: Slice) -> Self;
}

fn seat(Slice { index, count }: Slice) -> Turn<'static> {
    Turn { serial: 0, index, count, values: &[] }
}

impl<S: Serial> Protocol for http1::Client<S> {
    fn for_load(load: &Load, slice: Slice) -> Self {
        let requests = load.mix.iter().filter_map(|entry| entry.request.as_http());
        let asks_to_close = load.closing == Closing::Fin && !load.closes_first;
        Self::new(requests, load.pipeline, asks_to_close, seat(slice))
    }
}

impl Protocol for http2::Client {
    fn for_load(load: &Load, slice: Slice) -> Self {
        let requests = load.mix.iter().filter_map(|entry| entry.request.as_http());
        Self::new(
            requests,
            load.origin.url.scheme(),
            (load.pipeline, load.stream_window),
            seat(slice),
        )
    }
}

impl Protocol for raw::Client {
    fn for_load(load: &Load, _: Slice) -> Self {
        Self::new(load.mix.iter().filter_map(|entry| entry.request.as_raw()), load.pipeline)
    }
}

pub trait Carrier: Transport {
    /// The transport for one shard.
    fn for_load(load: &Load) -> Self;
}

impl Carrier for Plain {
    fn for_load(_: &Load) -> Self {
        Self
    }
}

impl Carrier for tls::Connector {
    fn for_load(load: &Load) -> Self {
        Self::new([(load.origin.tls.as_ref(), load.origin.targets.len())].into_iter())
    }
}
