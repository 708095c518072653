//! The type of a run's generators. The protocol and its transport are chosen here, once, and cost
//! nothing for each request.

use anyhow::Result;
use maar_engine::runtime::Runtime;

use crate::generator::{Carrier, Generator, Protocol};
use crate::monitor::Core;
use crate::monitor::fleet::{Fleet, Seat};
use crate::plan::{Load, Request, Test};
use crate::protocol::{Plain, http1, http2, raw, tls};

/// The two things that need to know the type.
pub struct Generators {
    pub launch: fn(&Runtime, &Test) -> Result<Fleet>,
    pub replan: fn(&mut dyn Core, &Load),
}

impl Generators {
    /// For runs that differ from `load` only in their rate.
    pub fn for_load(load: &Load) -> Self {
        match &load.mix[0].request {
            Request::Http(_) if load.is_http2() => Self::speaking::<http2::Client>(load),
            Request::Http(_) if load.varies() => Self::speaking::<http1::Client<u64>>(load),
            Request::Http(_) => Self::speaking::<http1::Client>(load),
            Request::Raw(_) => Self::speaking::<raw::Client>(load),
        }
    }

    /// For any runs in the same version of HTTP as `load`, with TLS or without.
    pub fn for_benchmark(load: &Load) -> Self {
        if load.is_http2() {
            Self::of::<http2::Client, tls::Connector>()
        } else {
            Self::of::<http1::Client<u64>, tls::Connector>()
        }
    }

    fn speaking<P: Protocol>(load: &Load) -> Self {
        if load.origin.tls.is_some() {
            Self::of::<P, tls::Connector>()
        } else {
            Self::of::<P, Plain>()
        }
    }

    fn of<P: Protocol, T: Carrier>() -> Self {
        Self {
            launch: launch::<P, T>,
            replan: |core, load| core.app::<Generator<P, T>>().replan(load),
        }
    }
}

fn launch<P: Protocol, T: Carrier>(runtime: &Runtime, test: &Test) -> Result<Fleet> {
    let load = test.load.clone();
    Fleet::launch(runtime, &test.ports, move |seat: Seat<'_>| {
        Generator::<P, T>::new(&load.for_device(seat.config, seat.devices), seat.shard, seat.shards)
    })
}
