//! Safe owning types over DPDK, for maar's own use: this crate's API is not stable.
//!
//! The EAL can start only once in a process and cannot be started again, so it, its rings and its
//! pools live until the process ends. That is what lets an [`Mbuf`] be a bare pointer.
#![allow(unsafe_code)]

mod eal;
mod error;
mod mbuf;
mod memory;
mod port;
mod queue;
mod setup;
mod shared;
mod stock;

pub use eal::{Eal, RegisteredThread, plugin_folder};
pub use error::Error;
pub use mbuf::{Layout, Mbuf, Mempool};
pub use memory::{hugepages_available, prefer_hugepages};
pub use port::{Port, PortId, PortStats};
pub use queue::{RxQueue, TxQueue};
pub use setup::{Offloads, PortConfig, RssState, Started};
pub use shared::SharedBytes;
pub use stock::Stock;
