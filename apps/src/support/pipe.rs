//! Writing to a named pipe or a device, whose reader may never come or read. A signal ends the wait.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags, fcntl_setfl};
use rustix::io::Errno;

use super::signals;

/// After a signal, a reader has this long for each step.
const PATIENCE: Duration = Duration::from_secs(2);

pub fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.file_type().is_fifo())
}

/// Tries `step` for as long as it fails with `code`.
fn patiently<T>(code: Errno, mut step: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match step() {
            Err(error) if Errno::from_io_error(&error) != Some(code) => return Err(error),
            Err(_) if signals::has_come() && began.elapsed() > PATIENCE => {
                return Err(io::Error::new(io::ErrorKind::TimedOut, "nothing reads it"));
            }
            Err(_) => std::thread::sleep(Duration::from_millis(2)),
            done => return done,
        }
    }
}

/// Waits for a reader. Writes to the file do not block.
fn await_reader(path: &Path) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    patiently(Errno::NXIO, || Ok(rustix::fs::open(path, flags, Mode::empty())?.into()))
}

/// Waits for a reader, and opens the pipe for writes that block.
pub fn open(path: &Path) -> io::Result<File> {
    let file = await_reader(path)?;
    fcntl_setfl(&file, OFlags::empty())?;
    Ok(file)
}

pub fn write(path: &Path, mut bytes: &[u8]) -> io::Result<()> {
    if !is_pipe(path) {
        return std::fs::write(path, bytes);
    }
    let mut file = await_reader(path)?;
    while !bytes.is_empty() {
        bytes = &bytes[patiently(Errno::AGAIN, || file.write(bytes))?..];
    }
    Ok(())
}
