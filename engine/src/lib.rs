//! A TCP endpoint that runs to completion on poll-mode cores.
//!
//! A [`Shard`] joins a [`Link`], which carries frames, to an [`App`], which gets callbacks on byte
//! streams. It reads no clock and makes no system call, so the same code runs on a DPDK port (the
//! `runtime` module, with the `dpdk` feature) and in virtual time.
//!
//! ```
//! use maar_engine::{App, Conn};
//!
//! struct Echo;
//!
//! impl App for Echo {
//!     type State = ();
//!
//!     // Taking only what can be sent closes the window on a peer that does not read.
//!     fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
//!         conn.send(bytes)
//!     }
//!
//!     fn writable(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
//!         conn.resume_reading();
//!     }
//! }
//! ```
//!
//! `examples/echo.rs` runs this on DPDK, with a client.

// Steering and impairment are for the runtime and the simulator.
#![cfg_attr(not(feature = "unstable"), allow(dead_code))]

mod app;
mod config;
mod counters;
mod cpu;
pub mod icn;
mod impair;
mod link;
mod memory;
mod net;
mod ranges;
mod rejection;
mod settings;
mod shard;
mod spelling;
mod tcp;
mod time;
mod timer;
mod wire;

pub use app::{App, Conn, ConnId, DeliveryMark, TcpInfo};
pub use config::{Config, ConfigError};
pub use counters::{Counters, DropReason, TcpEvent};
pub use impair::Impairment;
pub use link::{BURST, Burst, Link};
pub use net::AddressRange;
pub use rejection::Rejection;
pub use shard::{ConnectError, Context, Shard, Usage};
pub use tcp::{CloseReason, Payload, State, TcpConfig};
pub use time::{Instant, Wait};

#[cfg(feature = "dpdk")]
pub mod runtime;

#[cfg(feature = "unstable")]
#[doc(hidden)]
pub mod sim;
#[cfg(feature = "unstable")]
#[doc(hidden)]
pub mod internals {
    pub use crate::cpu::Summer;
    pub use crate::link::RxChecksums;
    pub use crate::net::rss::Rss;
    pub use crate::shard::steering::Steering;
    pub use crate::shard::table::Table;
    pub mod spelling {
        pub use crate::spelling::*;
    }
    pub use crate::timer::{Turn, Wheel};
    pub use crate::wire::Seq;
}
