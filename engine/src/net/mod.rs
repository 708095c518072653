//! Below TCP: the endpoint's addresses, its neighbours, and the paths to its peers.

mod addresses;
pub(crate) mod announcer;
pub(crate) mod flow;
mod interface;
pub(crate) mod neighbours;
mod own_ports;
pub(crate) mod path_mtus;
pub(crate) mod paths;
pub(crate) mod rss;
pub(crate) mod sources;

pub use addresses::AddressRange;
pub(crate) use addresses::is_unicast;
pub(crate) use interface::Interface;
