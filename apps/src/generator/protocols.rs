//! From a plan to a protocol's client.

use crate::plan::{Closing, Load};
use crate::protocol::{Client, http1, raw};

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
