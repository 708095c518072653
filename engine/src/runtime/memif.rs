//! A relay on the control socket of a memif device.
//!
//! When the peer of DPDK's memif driver goes away, DPDK's interrupt thread unmaps the shared rings
//! with no regard for the cores that are polling them, and the process crashes. So the driver talks
//! to this relay, which passes messages on to the real peer, and which stops the shards before it
//! lets the driver hear of a disconnection. Packets do not go through it.
//!
//! It also turns away a client whose number of queues is not the server's. The driver would accept
//! one with fewer, and leave the server's other queues unconnected.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, Result};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};

use super::Error;

/// Every message of the memif protocol is this long, and begins with its type.
const MESSAGE_LEN: usize = 128;
const ADD_RING: [u8; 2] = 5u16.to_ne_bytes();
const CONNECT: [u8; 2] = 6u16.to_ne_bytes();
const DISCONNECT: [u8; 2] = 8u16.to_ne_bytes();
/// Where a disconnection has its reason, as text.
const REASON: Range<usize> = 6..102;
/// How long a client waits for its server, so that the two can be started together.
const PATIENCE: Duration = Duration::from_secs(3);

/// Lets the relay keep all shards of a port off the device for a moment.
#[derive(Debug, Default)]
pub(super) struct Gate {
    closing: AtomicBool,
    lock: RwLock<()>,
}

impl Gate {
    /// A shard holds this while it polls, and gives it up when the gate [is closing](Self::is_closing).
    pub fn enter(&self) -> RwLockReadGuard<'_, ()> {
        while self.is_closing() {
            sleep(Duration::from_micros(50));
        }
        self.lock.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    fn while_closed(&self, action: impl FnOnce()) {
        self.closing.store(true, Ordering::Relaxed);
        let _exclusive = self.lock.write().unwrap_or_else(PoisonError::into_inner);
        action();
        self.closing.store(false, Ordering::Relaxed);
    }
}

/// Dropping it disconnects the peer and removes the socket file.
#[derive(Debug)]
pub(super) struct Relay {
    /// The abstract socket that the driver is to use.
    pub inner_name: String,
    /// A server accepts nobody until this is dropped.
    not_ready: Option<Sender<()>>,
    stop: UnixStream,
    /// A client's returns the reason that its server gave for disconnecting.
    thread: Option<JoinHandle<Option<String>>>,
    file: Option<String>,
}

impl Relay {
    /// Listens on `socket` or connects to it. A name that begins with `@` is abstract.
    pub fn start(
        socket: &str,
        listens: bool,
        queues: usize,
        gate: Arc<Gate>,
    ) -> std::result::Result<Self, Error> {
        Self::try_start(socket, listens, queues, gate).map_err(|errno| {
            Error::system(match errno {
                Errno::ADDRINUSE => {
                    format!("{socket} is in use; stop what listens there, or choose another path")
                }
                Errno::NOENT | Errno::CONNREFUSED if !listens => {
                    format!("nothing listens on the memif socket {socket}; start the server first")
                }
                _ => {
                    format!("cannot use {socket} as a memif socket ({errno}); choose another path")
                }
            })
        })
    }

    /// The port has started, so the driver can take a client.
    pub fn admit(&mut self) {
        self.not_ready = None;
    }

    /// Whether a client's conversation with its server is over.
    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Why the server ended the conversation, if it has and it said.
    pub fn refusal(&mut self) -> Option<String> {
        self.thread.take_if(|thread| thread.is_finished())?.join().ok()?
    }

    fn try_start(socket: &str, listens: bool, queues: usize, gate: Arc<Gate>) -> Result<Self> {
        let inner_name = format!("maar-{:032x}", super::seed::random_seed()?);
        let inner = SocketAddrUnix::new_abstract_name(inner_name.as_bytes())?;
        let outer = match socket.strip_prefix('@') {
            Some(name) => SocketAddrUnix::new_abstract_name(name.as_bytes())?,
            None => SocketAddrUnix::new(socket)?,
        };
        let (stop, stopped) = UnixStream::pair().map_err(|_| Errno::MFILE)?;
        let stopped = OwnedFd::from(stopped);
        let (not_ready, ready) = bounded::<()>(0);
        let thread = if listens {
            let is_socket =
                std::fs::metadata(socket).is_ok_and(|file| file.file_type().is_socket());
            if is_socket && connect(&outer).err() == Some(Errno::CONNREFUSED) {
                // A server that was killed left it. If it cannot be removed, listening says so.
                let _ = std::fs::remove_file(socket);
            }
            let listener = listen(&outer)?;
            std::thread::spawn(move || {
                ready.iter().for_each(drop);
                while let Some(peer) = accept(&listener, &stopped) {
                    if let Ok(driver) = connect(&inner) {
                        carry(&peer, &driver, &listener, &stopped, &gate, Some(queues));
                    }
                }
                None
            })
        } else {
            let (peer, listener) = (connect_patiently(&outer)?, listen(&inner)?);
            std::thread::spawn(move || {
                carry(&peer, &accept(&listener, &stopped)?, &listener, &stopped, &gate, None)
            })
        };
        let file = (listens && !socket.starts_with('@')).then(|| socket.to_owned());
        Ok(Self { inner_name, not_ready: Some(not_ready), stop, thread: Some(thread), file })
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.admit();
        // Each of these fails only if there is nothing left to undo.
        let _ = self.stop.shutdown(std::net::Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
        let _ = self.file.take().map(std::fs::remove_file);
    }
}

fn new_socket() -> Result<OwnedFd> {
    net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)
}

fn listen(address: &SocketAddrUnix) -> Result<OwnedFd> {
    let socket = new_socket()?;
    net::bind(&socket, address).and_then(|()| net::listen(&socket, 4)).map(|()| socket)
}

fn connect(address: &SocketAddrUnix) -> Result<OwnedFd> {
    let socket = new_socket()?;
    net::connect(&socket, address).map(|()| socket)
}

fn connect_patiently(address: &SocketAddrUnix) -> Result<OwnedFd> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match connect(address) {
            Err(Errno::NOENT | Errno::CONNREFUSED) if Instant::now() < deadline => {
                sleep(Duration::from_millis(20))
            }
            outcome => return outcome,
        }
    }
}

/// The position of the first of `sockets` that can be read, or `None` after `timeout`.
fn first_readable<const N: usize>(
    sockets: [&OwnedFd; N],
    timeout: Option<&Timespec>,
) -> Option<usize> {
    let mut polled = sockets.map(|socket| PollFd::new(socket, PollFlags::IN));
    rustix::io::retry_on_intr(|| poll(&mut polled, timeout)).ok()?;
    polled.iter().position(|socket| !socket.revents().is_empty())
}

fn accept(listener: &OwnedFd, stopped: &OwnedFd) -> Option<OwnedFd> {
    first_readable([stopped, listener], None).filter(|&ready| ready == 1)?;
    net::accept_with(listener, SocketFlags::CLOEXEC).ok()
}

/// Carries messages both ways until either side leaves, then disconnects both. A server gives its
/// number of `queues`. Returns the reason that the peer gave, if it gave one.
fn carry(
    peer: &OwnedFd,
    driver: &OwnedFd,
    listener: &OwnedFd,
    stopped: &OwnedFd,
    gate: &Gate,
    queues: Option<usize>,
) -> Option<String> {
    let (mut goodbye, mut rings, mut reason) = ([0; MESSAGE_LEN], 0, None);
    goodbye[..2].copy_from_slice(&DISCONNECT);
    let mut vet = |message: &[u8; MESSAGE_LEN]| {
        if message[..2] == DISCONNECT {
            let text = message[REASON].iter().take_while(|byte| (b' '..=b'~').contains(byte));
            reason = Some(text.map(|&byte| char::from(byte)).collect::<String>());
        }
        let Some(queues) = queues else { return true };
        // A queue is a ring each way.
        rings += usize::from(message[..2] == ADD_RING);
        let index = usize::from(u16::from_ne_bytes([message[4], message[5]]));
        let differs = message[..2] == ADD_RING && index >= queues
            || message[..2] == CONNECT && rings != 2 * queues;
        if differs {
            let text = format!("both ends need the same number of cores, and it has {queues}");
            goodbye[REASON][..text.len()].copy_from_slice(text.as_bytes());
        }
        !differs
    };
    loop {
        match first_readable([stopped, peer, driver, listener], None) {
            Some(1) if forward(peer, driver, &mut vet) => {}
            Some(2) if forward(driver, peer, |_| true) => {}
            // A memif has one peer, so a second is turned away.
            Some(3) => drop(net::accept(listener)),
            _ => break,
        }
    }
    // Either side may have gone already.
    let _ = net::send(peer, &goodbye, SendFlags::NOSIGNAL);
    gate.while_closed(|| {
        let _ = net::send(driver, &goodbye, SendFlags::NOSIGNAL);
        // The driver closes its socket after it has unmapped the rings.
        let limit = Timespec { tv_sec: 5, tv_nsec: 0 };
        while first_readable([driver], Some(&limit)).is_some()
            && net::recv(driver, &mut goodbye, RecvFlags::empty()).is_ok_and(|(len, _)| len > 0)
        {
        }
    });
    reason.filter(|reason| !reason.is_empty())
}

/// Passes on one message, if `vet` agrees, with its descriptor. False if it ends the conversation.
fn forward(from: &OwnedFd, to: &OwnedFd, vet: impl FnOnce(&[u8; MESSAGE_LEN]) -> bool) -> bool {
    let mut message = [0; MESSAGE_LEN];
    let mut space = [[MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]; 2];
    let [inbound, outbound] = &mut space;
    let mut inbound = RecvAncillaryBuffer::new(inbound);
    let received = net::recvmsg(
        from,
        &mut [IoSliceMut::new(&mut message)],
        &mut inbound,
        RecvFlags::CMSG_CLOEXEC,
    );
    if !received.is_ok_and(|received| received.bytes == MESSAGE_LEN)
        || !vet(&message)
        || message[..2] == DISCONNECT
    {
        return false;
    }
    let descriptor = inbound.drain().find_map(|part| match part {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    let borrowed = descriptor.as_ref().map(AsFd::as_fd);
    let mut outbound = SendAncillaryBuffer::new(outbound);
    if borrowed.is_some() {
        outbound.push(SendAncillaryMessage::ScmRights(borrowed.as_slice()));
    }
    net::sendmsg(to, &[IoSlice::new(&message)], &mut outbound, SendFlags::NOSIGNAL).is_ok()
}
