//! The type of a run's generators. Each type is another copy of the engine's code in the binary, so
//! only plain HTTP/1.1 has one of its own.

use anyhow::Result;
use maar_engine::runtime::Runtime;

use crate::generator::{Carrier, Generator, PlainHttp};
use crate::monitor::Core;
use crate::monitor::fleet::{Fleet, Seat};
use crate::plan::{Load, Test};
use crate::protocol::{AnyCodec, Codec, Plain, http1, tls};

/// The two things that need to know the type.
pub struct Generators {
    pub launch: fn(&Runtime, &Test) -> Result<Fleet>,
    pub replan: fn(&mut dyn Core, &Load),
}

impl Generators {
    /// For runs that differ from `load` only in their rate.
    pub fn for_load(load: &Load) -> Self {
        if PlainHttp::can_run(load) {
            Self::of::<http1::Client, Plain>()
        } else {
            Self::for_any_load()
        }
    }

    pub fn for_any_load() -> Self {
        Self::of::<AnyCodec, tls::Connector>()
    }

    fn of<C: Codec, T: Carrier>() -> Self {
        Self {
            launch: launch::<C, T>,
            replan: |core, load| core.app::<Generator<C, T>>().replan(load),
        }
    }
}

fn launch<C: Codec, T: Carrier>(runtime: &Runtime, test: &Test) -> Result<Fleet> {
    let load = test.load.clone();
    Fleet::launch(runtime, &test.ports, move |seat: Seat<'_>| {
        Generator::<C, T>::new(&load.for_device(seat.config, seat.devices), seat.shard, seat.shards)
    })
}
