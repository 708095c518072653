//! Sleeping, for a shard that has nothing to do.
//!
//! DPDK's virtual devices have no receive interrupts. But two of them are made of the kernel's
//! sockets, which can be waited on, and the other end of a ring is a shard of this process, which
//! can ring a bell. Any other device has to be looked at from time to time.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use dpdk_ffi::linux::{self, PacketSocket};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, epoll, eventfd, poll};

use crate::Instant;

/// A device that gives no signal is looked at again after the first of these times, and then ever
/// more rarely, down to once in the second. So is one that is slow to take frames.
const FIRST_NAP: Duration = Duration::from_micros(20);
const LONGEST_NAP: Duration = Duration::from_millis(1);
/// An application that does not say when it next has work is still polled this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// Wakes every shard of the process.
#[derive(Clone, Debug)]
pub(super) struct Bell(Arc<OwnedFd>);

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    /// The count is never read: each write is an edge for every shard that watches it.
    pub fn ring(&self) {
        // It fails only at a count of 2^64.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}

/// How a shard hears that its device has a frame.
#[derive(Clone, Debug)]
pub(super) enum Signal {
    /// From one of the driver's sockets.
    Sockets(Vec<RawFd>),
    /// The shard at the other end rings.
    Bell,
    None,
}

/// What a link has done and is waiting for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Activity {
    /// The device gave or took frames in the last step.
    pub has_moved: bool,
    /// It has yet to take some.
    pub is_blocked: bool,
    /// When a delayed frame is due.
    pub next_due: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Sleeper {
    epoll: OwnedFd,
    bell: Bell,
    /// What this shard sends or hands over may be work for another.
    has_listeners: bool,
    has_signal: bool,
    nap: Duration,
}

impl Sleeper {
    /// For the calling thread, which is one of `shards` on a device.
    pub fn new(
        bell: Bell,
        signal: &Signal,
        shards: usize,
        snooper: Option<&PacketSocket>,
    ) -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        // By edge, since a socket may be another shard's, which this one cannot empty.
        linux::watch_edges(epoll.as_fd(), bell.0.as_raw_fd())?;
        if let Signal::Sockets(sockets) = signal {
            sockets.iter().try_for_each(|&socket| linux::watch_edges(epoll.as_fd(), socket))?;
        }
        if let Some(socket) = snooper {
            epoll::add(&epoll, socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        // Otherwise the kernel may end each sleep 50 µs late.
        rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN))?;
        Ok(Self {
            epoll,
            bell,
            has_listeners: shards > 1 || matches!(signal, Signal::Bell),
            has_signal: !matches!(signal, Signal::None),
            nap: FIRST_NAP,
        })
    }

    /// The last step did something.
    pub fn note_work(&mut self) {
        self.nap = FIRST_NAP;
        if self.has_listeners {
            self.bell.ring();
        }
    }

    /// Returns after `longest`, or sooner if a frame or a job may have come since the last sleep.
    pub fn sleep(&mut self, longest: Option<Duration>, is_blocked: bool) {
        let patience = if self.has_signal && !is_blocked { LONGEST_SLEEP } else { self.nap };
        let time = longest.map_or(patience, |longest| longest.min(patience));
        if time.is_zero() {
            return;
        }
        self.nap = LONGEST_NAP.min(self.nap * 2);
        // `epoll_wait` counts in milliseconds. After a failure the shard merely polls once more.
        let timeout = Timespec { tv_sec: 0, tv_nsec: time.subsec_nanos().into() };
        if poll(&mut [PollFd::new(&self.epoll, PollFlags::IN)], Some(&timeout)) == Ok(1) {
            let mut events = [MaybeUninit::uninit(); 16];
            let _ = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default()));
        }
    }
}
