//! From a plan to a protocol's client, and to the transport under it.

use crate::plan::{Closing, Load};
use crate::protocol::{Client, Plain, Transport, http1, raw, tls};

pub trait Protocol: Client {
    /// The client for one shard. Every request of the load's mix is in this protocol.
    fn for_load(load: &Load) -> Self;
}

impl Protocol for http1::Client {
    fn for_load(load: &Load) -> Self {
        let requests = load.mix.iter().filter_map(|entry| entry.request.as_http());
        Self::new(requests, load.pipeline, load.closing == Closing::Fin)
    }
}

impl Protocol for raw::Client {
    fn for_load(load: &Load) -> Self {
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

impl Carrier for tls::Layer {
    fn for_load(load: &Load) -> Self {
        Self::client(load.tls.as_ref().expect("this transport is chosen for a load with TLS"))
    }
}
