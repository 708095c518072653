//! What maar's tests and benchmarks run on. Everything here panics when it cannot do its job, so a
//! test that lacks its bed fails, and everything cleans up when it is dropped.

mod guest;
mod haproxy;
mod lab;
mod nginx;
mod peer;
mod pki;
mod process;
mod turn;
mod veth;

pub use guest::{Guest, GuestNic, Job};
pub use haproxy::Haproxy;
pub use lab::{BALANCER_MAC, Lab, SERVER_MAC};
pub use nginx::Nginx;
pub use peer::{Peer, read_head};
pub use pki::Pki;
pub use process::{Outcome, Process, be_patient, run, wait_until};
pub use rustix::process::Signal;
pub use turn::{Alone, alone, arguments, cores, idle};
pub use veth::{LINUX_IP, LINUX_IPV6, MAAR_IP, Namespace, Veth};

/// The first `len` bytes of the bodies that maar makes up.
pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}
