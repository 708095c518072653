//! Safe owning types over DPDK, for maar's own use: this crate's API is not stable.
//!
//! The EAL can start only once in a process and cannot be started again, so it, its rings and its
//! pools live until the process ends. That is what lets an [`Mbuf`] be a bare pointer.
#![allow(unsafe_code)]

mod diversion;
mod drivers;
mod eal;
mod error;
pub mod ethtool;
mod find;
pub mod linux;
mod mbuf;
mod memory;
mod packet_ring;
mod port;
mod queue;
mod rss;
mod setup;
mod shared;
mod stock;

pub use drivers::Driver;
pub use eal::{Eal, RegisteredThread, plugin_folder};
pub use error::Error;
pub use mbuf::{Layout, Mbuf, Mempool, take_each};
pub use memory::{hugepages_available, prefer_hugepages};
pub use packet_ring::{PacketRing, Received};
pub use port::{Port, PortId, PortStats};
pub use queue::{RxQueue, TxQueue};
pub use rss::RssState;
pub use setup::{Offloads, PortConfig, Started};
pub use shared::SharedBytes;
pub use stock::Stock;
