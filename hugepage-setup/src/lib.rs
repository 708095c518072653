//! Reading a machine's state and preparing it for DPDK, for maar's own use: this crate's API is not stable.
//!
//! A change is first planned as a list of [`Step`]s from the state in sysfs, so asking twice does
//! nothing the second time. Each step notes how to take it back before it acts.

mod doctor;
mod drivers;
mod host;
mod interface;
mod plan;
mod platform;
mod step;
#[cfg(test)]
mod tests;

pub use doctor::Finding;
pub use host::{Host, Nic, Pool};
pub use interface::Interface;
pub use plan::{Hugepages, Request};
pub use step::Step;

/// Why the machine could not be prepared, in one line with its remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

const VFIO: &str = "vfio-pci";

/// A size in the largest binary unit that holds it whole.
fn size(bytes: u64) -> String {
    if bytes > 0 && bytes.is_multiple_of(1 << 30) {
        format!("{} GiB", bytes >> 30)
    } else {
        format!("{} MiB", bytes >> 20)
    }
}
