//! Keeping the kernel off our ports, at an address that it has too.
//!
//! A socket that is bound and never listens does that, and goes with the process.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Where source ports are sought, from the top: below the kernel's own, and Kubernetes' node ports.
const SOUGHT: RangeInclusive<u16> = 1024..=29_999;
const WANTED: usize = 16_384;
/// Descriptors that are left for everything else.
const SPARE: u64 = 512;

/// Raises the limit on descriptors as far as it goes. Returns how many ports can then be held.
pub fn most(addresses: usize) -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // The limit that is read next says whether it has worked.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).saturating_sub(SPARE) as usize
        / addresses
}

/// With `despite_time_wait`, connections that a former server has left are no obstacle.
pub fn hold(address: IpAddr, port: u16, despite_time_wait: bool) -> io::Result<OwnedFd> {
    let family = if address.is_ipv6() { AddressFamily::INET6 } else { AddressFamily::INET };
    let socket = socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // The address may still be tentative.
    sockopt::set_ip_freebind(&socket, true)?;
    let place = SocketAddr::new(address, port);
    if let Err(error) = bind(&socket, &place) {
        if !despite_time_wait {
            return Err(error.into());
        }
        sockopt::set_socket_reuseaddr(&socket, true)?;
        bind(&socket, &place)?;
        sockopt::set_socket_reuseaddr(&socket, false)?;
    }
    Ok(socket)
}

/// The first run of free ports that is as long as is wanted, or else the longest.
pub fn free_run(addresses: &[IpAddr], listening: usize) -> Option<RangeInclusive<u16>> {
    let wanted = WANTED.min(most(addresses.len()).saturating_sub(listening));
    let (mut best, mut top) = (None::<RangeInclusive<u16>>, *SOUGHT.end());
    for port in SOUGHT.rev() {
        let longest = best.as_ref().map_or(0, ExactSizeIterator::len);
        if longest >= wanted {
            break;
        } else if addresses.iter().any(|&address| hold(address, port, false).is_err()) {
            top = port - 1;
        } else if (port..=top).len() > longest {
            best = Some(port..=top);
        }
    }
    best
}
