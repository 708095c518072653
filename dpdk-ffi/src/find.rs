//! From a device to its port.

use std::ffi::CStr;

use dpdk_sys as sys;
use rustix::io::Errno;

use crate::error::{c_string, check};
use crate::{Eal, Error, PortId};

impl Eal {
    /// The port of a device, such as `0000:3b:00.0,KEY=VALUE` or `vdev:net_null0,size=64`, which is
    /// probed unless the start has done that.
    pub fn open(self, device: &str) -> Result<PortId, Error> {
        let name = device.trim_start_matches("vdev:").split(',').next().unwrap_or_default();
        let (text, name) = (c_string(device)?, c_string(name)?);
        self.control(|| {
            // The start hides a probe that has failed, so that one is tried again for its reason.
            if device.starts_with("vdev:") || ports_of(&name).is_empty() {
                // SAFETY: the string is terminated, and is copied.
                check("probing the device", unsafe { sys::rte_dev_probe(text.as_ptr()) })?;
            }
            match ports_of(&name)[..] {
                [port] => Ok(PortId(owner_of(port))),
                [] => Err(Error::new("finding the port", Errno::NODEV.raw_os_error())),
                _ => Err(Error::new(
                    "choosing among its ports, which takes port=N or mac=MAC after the device",
                    Errno::INVAL.raw_os_error(),
                )),
            }
        })
    }
}

/// The ports that `next` finds, each from the id after the last.
fn ports(next: impl Fn(u16) -> u64) -> impl Iterator<Item = u16> {
    let from = move |id| Some(next(id) as u16).filter(|&id| u32::from(id) < sys::RTE_MAX_ETHPORTS);
    std::iter::successors(from(0), move |&last| from(last + 1))
}

/// The port of that name, or else those on the device of that name: MANA and mlx4 name theirs otherwise.
fn ports_of(name: &CStr) -> Vec<u16> {
    let mut named = 0;
    // SAFETY: both pointers are valid for the call.
    if unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut named) } == 0 {
        return vec![named];
    }
    let is_on_device = |&port: &u16| {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the pointer is valid for the call. A device has a name for as long as it has a port.
        unsafe {
            sys::rte_eth_dev_info_get(port, &mut info) == 0
                && !info.device.is_null()
                && CStr::from_ptr(sys::rte_dev_name(info.device)) == name
        }
    };
    // SAFETY: any id may be asked for.
    ports(|id| unsafe { sys::rte_eth_find_next(id) }.into()).filter(is_on_device).collect()
}

/// On Hyper-V, netvsc or failsafe owns a virtual function's port, and has the same Ethernet address.
fn owner_of(port: u16) -> u16 {
    let mac = |port| {
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: the pointer is valid for the call. On failure the address stays zero.
        unsafe { sys::rte_eth_macaddr_get(port, &mut address) };
        address.addr_bytes
    };
    // SAFETY: any id may be asked for, and 0 stands for no owner.
    let unowned = || ports(|id| unsafe { sys::rte_eth_find_next_owned_by(id, 0) });
    if unowned().any(|other| other == port) {
        return port;
    }
    unowned().find(|&other| mac(other) == mac(port)).unwrap_or(port)
}
