//! Our filter on an interface that the kernel goes on using.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use dpdk_ffi::linux::{PacketSocket, Program};
use rustix::fs::{MemfdFlags, memfd_create};

use super::netlink::{self, Message};
use super::program;
use super::rules::Rule;

#[derive(Debug)]
pub struct Filter {
    name: String,
    index: u32,
    object: File,
    /// The filter runs for as long as this is open.
    link: Option<OwnedFd>,
}

impl Filter {
    /// Fails with `ResourceBusy` if the interface has an XDP program.
    pub fn prepare(name: &str, rules: &[Rule]) -> io::Result<Self> {
        let mut object = File::from(memfd_create("maar-filter", MemfdFlags::CLOEXEC)?);
        object.write_all(&program::object_file(rules).map_err(io::Error::other)?)?;
        let index = netlink::interface(name)?.index;
        let filter = Self { name: name.into(), index, object, link: None };
        filter.remove_leftover();
        match filter.attached()? {
            Some(_) => Err(io::ErrorKind::ResourceBusy.into()),
            None => Ok(filter),
        }
    }

    /// Where the driver finds the program.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.object.as_raw_fd())
    }

    /// The id of the interface's XDP program.
    fn attached(&self) -> io::Result<Option<u32>> {
        const IFLA_XDP_PROG_ID: u16 = 4;
        let attributes = netlink::interface(&self.name)?.attributes;
        let xdp = netlink::attribute(&attributes, libc::IFLA_XDP);
        Ok(xdp.and_then(|xdp| netlink::number(netlink::attribute(xdp, IFLA_XDP_PROG_ID)?)))
    }

    /// Attaches a program for good, or detaches one that was attached so.
    fn set(&self, program: Option<&Program>) -> io::Result<()> {
        const IFLA_XDP_FD: u16 = 1;
        let fd = program.map_or(-1, |program| program.as_fd().as_raw_fd());
        let xdp = Message::default().number(IFLA_XDP_FD, fd as u32);
        Message::link(self.index).nest(libc::IFLA_XDP, xdp).send(libc::RTM_SETLINK, 0).map(drop)
    }

    fn own_program(&self) -> Option<Program> {
        let program = Program::open(self.attached().ok()??).ok()?;
        (program.name().ok()? == program::NAME).then_some(program)
    }

    /// Removes the filter of a start that did not get as far as [`tie_to_process`](Self::tie_to_process).
    fn remove_leftover(&self) {
        if self.own_program().is_some() {
            // The kernel refuses this for the filter of a maar that is running.
            let _ = self.set(None);
        }
    }

    /// The driver attaches a program so that it would outlive a process that is killed. This attaches
    /// it again by a link, where the kernel has those (from 5.9 on) and allows it.
    pub fn tie_to_process(&mut self) -> io::Result<()> {
        let Some(program) = self.own_program() else { return Ok(()) };
        self.set(None)?;
        self.link = program.link_to(self.index).ok();
        if self.link.is_none() { self.set(Some(&program)) } else { Ok(()) }
    }

    /// A socket that gets copies of the ARP and the neighbour advertisements that go to the kernel.
    /// They tell of neighbours that move, and at a shared address they answer our own questions.
    pub fn snoop(&self, vlan: Option<u16>) -> io::Result<PacketSocket> {
        const AND: u16 = 0x54;
        const RETURN: u16 = 0x06;
        let step = |code, k| libc::sock_filter { code, jt: 0, jf: 0, k };
        let [byte, half] = [0x30, 0x28].map(|code| move |offset: i32| step(code, offset as u32));
        // It skips `jt` steps if the value is `k`, and otherwise `jf`.
        let is = |k, jt, jf| libc::sock_filter { code: 0x15, jt, jf, k };
        let filter = [
            byte(libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE),
            is(libc::PACKET_OUTGOING.into(), 11, 0),
            half(libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG),
            step(AND, 0xfff),
            is(vlan.unwrap_or(0).into(), 0, 8),
            half(12),
            is(0x0806, 5, 0),
            is(0x86dd, 0, 5),
            byte(20),
            is(58, 0, 3),
            byte(54),
            is(136, 0, 1),
            step(RETURN, u32::MAX),
            step(RETURN, 0),
        ];
        PacketSocket::open(self.index, Some(&filter))
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        if self.link.is_none() {
            self.remove_leftover();
        }
    }
}
