//! The few calls to Linux that rustix has no safe form of.

use std::ffi::{c_int, c_long};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use arrayvec::ArrayVec;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with, sockopt};

use crate::Mbuf;

pub(crate) fn check(status: impl Into<c_long>) -> io::Result<c_long> {
    let status = status.into();
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(status) }
}

/// Moves this thread to a new network namespace.
pub fn leave_network() -> io::Result<()> {
    // SAFETY: no descriptor or memory is affected.
    check(unsafe { libc::unshare(libc::CLONE_NEWNET) }).map(drop)
}

/// An `ioctl`'s request about the interface of this name.
pub(crate) fn request_for(interface: &str) -> libc::ifreq {
    // SAFETY: zeros are a valid request.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as _;
    }
    request
}

/// Whether `ip link set promisc on` holds for the interface with this index.
pub(crate) fn is_promiscuous(interface: u32) -> io::Result<bool> {
    let socket = socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    let mut request = request_for(&rustix::net::netdevice::index_to_name(&socket, interface)?);
    // SAFETY: the kernel fills in the flags of the request.
    unsafe {
        check(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS as _, &mut request))?;
        Ok(c_int::from(request.ifr_ifru.ifru_flags) & libc::IFF_PROMISC != 0)
    }
}

/// A socket's option that consists of `N` numbers. Those that the kernel leaves out are zero.
pub(crate) fn option<T: Copy + From<u8>, const N: usize>(
    fd: RawFd,
    level: c_int,
    name: c_int,
) -> io::Result<[T; N]> {
    let mut numbers = [T::from(0); N];
    let mut len = size_of_val(&numbers) as u32;
    // SAFETY: the kernel writes at most `len` bytes, and refuses a descriptor that is no socket's.
    check(unsafe { libc::getsockopt(fd, level, name, numbers.as_mut_ptr().cast(), &mut len) })?;
    Ok(numbers)
}

/// How many frames an AF_PACKET socket has had no room for, since it was last asked.
pub fn take_packet_drops(fd: RawFd) -> u64 {
    let stats = option::<u32, 2>(fd, libc::SOL_PACKET, libc::PACKET_STATISTICS);
    stats.map_or(0, |[_, drops]| drops.into())
}

/// The losses of an AF_XDP socket that DPDK's driver does not report.
#[derive(Clone, Copy, Debug, Default)]
pub struct XdpDrops {
    /// Frames that found its receive ring full.
    pub ring_full: u64,
    /// Descriptors that the kernel has refused, in either direction.
    pub invalid: u64,
}

/// Those of `fd` since it was opened. Any other kind of socket has none.
pub fn xdp_drops(fd: RawFd) -> XdpDrops {
    let stats = option::<u64, 6>(fd, libc::SOL_XDP, libc::XDP_STATISTICS);
    let [_, rx_invalid, tx_invalid, ring_full, ..] = stats.unwrap_or_default();
    XdpDrops { ring_full, invalid: rx_invalid + tx_invalid }
}

fn set_option<T>(fd: RawFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let value = std::ptr::from_ref(value).cast();
    // SAFETY: the kernel only reads the value, and what that points to.
    check(unsafe { libc::setsockopt(fd, level, name, value, size_of::<T>() as u32) }).map(drop)
}

fn attach_filter(fd: RawFd, filter: &[libc::sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    set_option(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

/// Has a socket receive nothing more.
pub fn mute(fd: RawFd) -> io::Result<()> {
    const RETURN: u16 = 0x06;
    attach_filter(fd, &[libc::sock_filter { code: RETURN, jt: 0, jf: 0, k: 0 }])
}

/// This process's AF_PACKET and AF_XDP sockets. DPDK's drivers do not say which are theirs.
pub fn frame_sockets() -> io::Result<Vec<RawFd>> {
    let carries_frames = |&fd: &RawFd| {
        let domain = option::<c_int, 1>(fd, libc::SOL_SOCKET, libc::SO_DOMAIN);
        matches!(domain, Ok([libc::AF_PACKET | libc::AF_XDP]))
    };
    let entries = std::fs::read_dir("/proc/self/fd")?.flatten();
    let numbers = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(numbers.filter(carries_frames).collect())
}

/// Has `epoll` report each arrival of input at `fd`, for as long as that is open.
pub fn watch_edges(epoll: BorrowedFd<'_>, fd: RawFd) -> io::Result<()> {
    let mut event = libc::epoll_event { events: (libc::EPOLLIN | libc::EPOLLET) as u32, u64: 0 };
    // SAFETY: the kernel only reads the event, and `fd` is neither read nor kept open.
    check(unsafe { libc::epoll_ctl(epoll.as_raw_fd(), libc::EPOLL_CTL_ADD, fd, &mut event) })
        .map(drop)
}

/// A raw socket on one interface, which never blocks.
#[derive(Debug)]
pub struct PacketSocket {
    socket: OwnedFd,
    interface: u32,
}

impl PacketSocket {
    /// It receives what the classic BPF `filter` lets through, or without one nothing.
    pub fn open(interface: u32, filter: Option<&[libc::sock_filter]>) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
        let opened = Self { socket, interface };
        if let Some(filter) = filter {
            attach_filter(opened.socket.as_raw_fd(), filter)?;
        }
        opened.bind(filter.is_some())?;
        Ok(opened)
    }

    pub(crate) fn bind(&self, receives: bool) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: if receives { (libc::ETH_P_ALL as u16).to_be() } else { 0 },
            sll_ifindex: self.interface as c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (fd, len) = (self.socket.as_raw_fd(), size_of_val(&address) as u32);
        // SAFETY: the address has that length.
        check(unsafe { libc::bind(fd, (&raw const address).cast(), len) }).map(drop)
    }

    pub(crate) fn set<T>(&self, level: c_int, name: c_int, value: &T) -> io::Result<()> {
        set_option(self.socket.as_raw_fd(), level, name, value)
    }

    /// Has the interface receive every multicast group, for as long as the socket is open.
    pub fn hear_all_groups(&self) -> io::Result<()> {
        self.join(libc::PACKET_MR_ALLMULTI)
    }

    /// The same for every frame, which also lifts a NIC's VLAN filter.
    pub fn hear_everything(&self) -> io::Result<()> {
        self.join(libc::PACKET_MR_PROMISC)
    }

    fn join(&self, kind: c_int) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: self.interface as c_int,
            mr_type: kind as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
    }

    /// The next frame, if one is waiting.
    pub fn receive<'a>(&self, room: &'a mut [u8]) -> Option<&'a [u8]> {
        let len = rustix::io::read(&self.socket, &mut *room).ok()?;
        Some(&room[..len])
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Sends frames straight to an interface's driver.
#[derive(Debug)]
pub(crate) struct Sender(PacketSocket);

impl Sender {
    pub fn open(interface: u32) -> io::Result<Self> {
        let opened = PacketSocket::open(interface, None)?;
        opened.set(libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, &1)?;
        // Without the right to it, the usual size will do.
        let _ = sockopt::set_socket_send_buffer_size_force(&opened.socket, 2 << 20);
        Ok(Self(opened))
    }

    /// Sends single buffers from the front of `list`, up to the first that the interface drops.
    #[inline(never)]
    pub fn send<const N: usize>(&self, list: &mut ArrayVec<Mbuf, N>) {
        let part = |frame: &[u8]| libc::iovec {
            iov_base: frame.as_ptr().cast_mut().cast(),
            iov_len: frame.len(),
        };
        let mut parts: ArrayVec<_, N> = list.iter().map(Mbuf::frame).map(part).collect();
        let message = |part: &mut libc::iovec| {
            // SAFETY: zeros are an empty message.
            let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
            message
        };
        let mut messages: ArrayVec<_, N> = parts.iter_mut().map(message).collect();
        let (fd, count) = (self.0.socket.as_raw_fd(), messages.len() as u32);
        // SAFETY: each message points to one frame of `list`, which the kernel only reads.
        let sent = unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) };
        list.drain(..sent.max(0) as usize);
    }
}

/// A BPF program that the kernel has loaded.
#[derive(Debug)]
pub struct Program(OwnedFd);

/// # Safety
/// `attributes` must be as `command` expects them, and any pointer among them valid.
unsafe fn bpf(command: c_int, attributes: &mut [u32]) -> io::Result<c_long> {
    // SAFETY: the kernel takes the fields that are left out for zeros.
    check(unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of_val(attributes))
    })
}

impl Program {
    /// The one with this id.
    pub fn open(id: u32) -> io::Result<Self> {
        const BPF_PROG_GET_FD_BY_ID: c_int = 13;
        // SAFETY: the command takes an id, and returns a new descriptor.
        unsafe { Ok(Self(OwnedFd::from_raw_fd(bpf(BPF_PROG_GET_FD_BY_ID, &mut [id])? as c_int))) }
    }

    /// Its name, or the first 15 bytes of it.
    pub fn name(&self) -> io::Result<String> {
        const BPF_OBJ_GET_INFO_BY_FD: c_int = 15;
        // The start of `bpf_prog_info`, which ends in the name.
        let mut info = [0u8; 80];
        let [a, b, c, d, e, f, g, h] = (info.as_mut_ptr().expose_provenance() as u64).to_ne_bytes();
        let [low, high] = [[a, b, c, d], [e, f, g, h]].map(u32::from_ne_bytes);
        let fd = self.0.as_raw_fd() as u32;
        // SAFETY: the command writes at most the given length, and with zeros follows no pointer.
        unsafe { bpf(BPF_OBJ_GET_INFO_BY_FD, &mut [fd, info.len() as u32, low, high])? };
        Ok(String::from_utf8_lossy(&info[64..]).trim_end_matches('\0').into())
    }

    /// Runs it as the interface's XDP program, until the descriptor that is returned is closed.
    pub fn link_to(&self, interface: u32) -> io::Result<OwnedFd> {
        const BPF_LINK_CREATE: c_int = 28;
        const BPF_XDP: u32 = 37;
        let mut attributes = [self.0.as_raw_fd() as u32, interface, BPF_XDP];
        // SAFETY: the command takes these three numbers, and returns a new descriptor.
        unsafe { Ok(OwnedFd::from_raw_fd(bpf(BPF_LINK_CREATE, &mut attributes)? as c_int)) }
    }
}

impl AsFd for Program {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
