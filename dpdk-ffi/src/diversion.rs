//! Keeping DPDK's output off the terminal.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use rustix::stdio::{dup2_stderr, dup2_stdout};

use crate::error::failure_in;

struct Streams {
    log: File,
    stdout: OwnedFd,
    stderr: OwnedFd,
}

static DIVERTED: Mutex<Option<Streams>> = Mutex::new(None);

/// Standard output and error, sent to a file in memory for a while. There is one at a time.
pub(crate) struct Diversion(());

impl Diversion {
    pub fn begin() -> io::Result<Self> {
        let streams = Streams {
            log: rustix::fs::memfd_create("dpdk-log", rustix::fs::MemfdFlags::CLOEXEC)?.into(),
            stdout: io::stdout().as_fd().try_clone_to_owned()?,
            stderr: io::stderr().as_fd().try_clone_to_owned()?,
        };
        let mut diverted = DIVERTED.lock().unwrap_or_else(PoisonError::into_inner);
        let log = &diverted.insert(streams).log;
        let outcome = dup2_stdout(log).and_then(|()| dup2_stderr(log));
        drop(diverted);
        let diversion = Self(());
        Ok(outcome.map(|()| diversion)?)
    }

    /// Returns what was printed.
    pub fn end(self) -> String {
        restore().unwrap_or_default()
    }
}

impl Drop for Diversion {
    fn drop(&mut self) {
        restore();
    }
}

fn restore() -> Option<String> {
    let mut streams = DIVERTED.lock().unwrap_or_else(PoisonError::into_inner).take()?;
    // SAFETY: a null stream means all of C's streams.
    unsafe { libc::fflush(std::ptr::null_mut()) };
    let mut bytes = Vec::new();
    // There is nowhere left to report a failure of these.
    let _ = (dup2_stdout(&streams.stdout), dup2_stderr(&streams.stderr));
    let _ = streams.log.rewind().and_then(|()| streams.log.read_to_end(&mut bytes));
    Some(String::from_utf8_lossy(&bytes).into())
}

static IS_STARTING: AtomicBool = AtomicBool::new(false);

/// From 25.11 on, the EAL ends the process for a bad or repeated argument. If `start` does that, its
/// reason is shown, which would be lost with the diversion.
pub(crate) fn explaining_exit<R>(start: impl FnOnce() -> R) -> R {
    // SAFETY: the function lives as long as the process.
    unsafe { libc::atexit(explain_exit) };
    IS_STARTING.store(true, Ordering::Relaxed);
    let outcome = start();
    IS_STARTING.store(false, Ordering::Relaxed);
    outcome
}

extern "C" fn explain_exit() {
    let Some(log) = IS_STARTING.load(Ordering::Relaxed).then(restore).flatten() else { return };
    let reason = failure_in(&log).unwrap_or(log.trim());
    let _ = writeln!(io::stderr(), "maar: DPDK did not start ({reason}); check the EAL arguments");
    // SAFETY: the process is ending anyway. This is the status of a usage error.
    unsafe { libc::_exit(2) }
}
