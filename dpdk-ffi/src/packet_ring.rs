//! An AF_PACKET receive ring that also takes the frames of GRO, which are larger than its slots.
//!
//! DPDK's driver cuts such a frame off at the end of the slot. Here the kernel queues a whole copy
//! on the socket (`PACKET_COPY_THRESH`), and says how it was merged (`PACKET_VNET_HDR`).

use std::ffi::c_int;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::net::sockopt;

use crate::linux::{PacketSocket, option};

/// The size of `virtio_net_hdr`.
const VNET_HEADER: usize = 10;
/// For the copies of large frames that wait to be read.
const SOCKET_BUFFER: usize = 16 << 20;
const BLOCK: usize = 64 << 10;

/// What the kernel says of a frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Received {
    /// Its length.
    pub len: usize,
    /// The kernel had no room for all of it, or the caller had none. Its bytes were then not copied.
    pub is_lost: bool,
    /// The VLAN tag that was taken out of it.
    pub tag: Option<[u8; 4]>,
    /// If a checksum is unfinished: where the bytes that it covers begin, and its offset from there.
    pub unfinished: Option<(usize, usize)>,
    /// If it was merged from several segments, the payload of each but the last.
    pub segment_size: Option<usize>,
}

/// One socket and its ring.
#[derive(Debug)]
pub struct PacketRing {
    socket: PacketSocket,
    memory: NonNull<u8>,
    slots: usize,
    slot_size: usize,
    next: usize,
}

// SAFETY: the mapping belongs to this value alone, and any thread may use it.
unsafe impl Send for PacketRing {}

impl PacketRing {
    /// `count` rings, among which the kernel divides the flows of `interface`. `slot_size` is a
    /// power of two, of at most 64 KiB.
    pub fn group(
        interface: u32,
        count: usize,
        slots: usize,
        slot_size: usize,
    ) -> io::Result<Vec<Self>> {
        // The first socket has the kernel choose the group's number.
        let mut group = (libc::PACKET_FANOUT_HASH | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
        let join = |_| {
            let ring = Self::open(interface, slots, slot_size)?;
            ring.socket.set(libc::SOL_PACKET, libc::PACKET_FANOUT, &group)?;
            [group] =
                option(ring.socket.as_fd().as_raw_fd(), libc::SOL_PACKET, libc::PACKET_FANOUT)?;
            Ok(ring)
        };
        (0..count).map(join).collect()
    }

    fn open(interface: u32, slots: usize, slot_size: usize) -> io::Result<Self> {
        assert!(slot_size.is_power_of_two() && slot_size <= BLOCK);
        let len = (slots.max(1) * slot_size).next_multiple_of(BLOCK);
        let slots = len / slot_size;
        let socket = PacketSocket::open(interface, None)?;
        let version = libc::tpacket_versions::TPACKET_V2 as c_int;
        socket.set(libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_COPY_THRESH, &1)?;
        // Without the right to it, the usual size will do.
        let _ = sockopt::set_socket_recv_buffer_size_force(&socket, SOCKET_BUFFER);
        let request = libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: (len / BLOCK) as u32,
            tp_frame_size: slot_size as u32,
            tp_frame_nr: slots as u32,
        };
        socket.set(libc::SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address.
        let memory =
            unsafe { mmap(std::ptr::null_mut(), len, access, MapFlags::SHARED, &socket, 0) }?;
        let memory = NonNull::new(memory.cast()).expect("a mapping is never at zero");
        let ring = Self { socket, memory, slots, slot_size, next: 0 };
        ring.socket.bind(true)?;
        Ok(ring)
    }

    /// Copies the next frame to the start of `room`, if one has come.
    pub fn receive(&mut self, room: &mut [u8]) -> Option<Received> {
        // SAFETY: the slot is inside the mapping and aligned, and begins with its status, which
        // the kernel also reads and writes atomically.
        let (start, status) = unsafe {
            let start = self.memory.as_ptr().add(self.next * self.slot_size);
            (start, AtomicU32::from_ptr(start.cast()))
        };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the kernel leaves the slot alone until its status is given back.
        let (header, slot) = unsafe {
            let header = start.cast::<libc::tpacket2_hdr>().read();
            (header, std::slice::from_raw_parts(start, self.slot_size))
        };
        let received = self.read(&header, slot, room);
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % self.slots;
        Some(received)
    }

    fn read(&self, header: &libc::tpacket2_hdr, slot: &[u8], room: &mut [u8]) -> Received {
        const NEEDS_CHECKSUM: u8 = 1;
        let (before, frame) = slot.split_at(header.tp_mac.into());
        let merged = &before[before.len() - VNET_HEADER..];
        let field = |at: usize| usize::from(u16::from_ne_bytes([merged[at], merged[at + 1]]));
        let has = |flag: u32| header.tp_status & flag != 0;
        let len = header.tp_len as usize;
        let is_whole = if has(libc::TP_STATUS_COPY) {
            let mut skipped = [0; VNET_HEADER];
            let mut parts = [IoSliceMut::new(&mut skipped), IoSliceMut::new(room)];
            let mut read = || rustix::io::readv(&self.socket, &mut parts);
            // After the interface has been down, the first read gives that error and leaves the copy.
            read().or_else(|_| read()) == Ok(VNET_HEADER + len)
        } else if header.tp_snaplen == header.tp_len && len <= room.len() {
            room[..len].copy_from_slice(&frame[..len]);
            true
        } else {
            false
        };
        let protocol =
            if has(libc::TP_STATUS_VLAN_TPID_VALID) { header.tp_vlan_tpid } else { 0x8100 };
        let tag = u32::from(protocol) << 16 | u32::from(header.tp_vlan_tci);
        Received {
            len,
            is_lost: !is_whole,
            tag: has(libc::TP_STATUS_VLAN_VALID).then(|| tag.to_be_bytes()),
            unfinished: (merged[0] & NEEDS_CHECKSUM != 0).then(|| (field(6), field(8))),
            segment_size: Some(field(4)).filter(|&size| size > 0),
        }
    }
}

impl Drop for PacketRing {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the mapping any more. If this fails, it goes with the process.
        let _ = unsafe { munmap(self.memory.as_ptr().cast(), self.slots * self.slot_size) };
    }
}
