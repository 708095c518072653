//! A capture's bytes: from a file or a pipe, perhaps compressed, with a progress bar.

use std::fs::File;
use std::io::{self, Cursor, IsTerminal, Read};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::support::failure::{Usage, refuse};

/// How other formats begin, and what to do about each.
const OTHER_FORMATS: [(&[u8], &str, &str); 9] = [
    (b"\x28\xb5\x2f\xfd", "compressed with zstd", "pipe it in: zstd -dc FILE | maar analyze -"),
    (b"\xfd7zXZ", "compressed with xz", "pipe it in: xz -dc FILE | maar analyze -"),
    (b"BZh", "compressed with bzip2", "pipe it in: bzip2 -dc FILE | maar analyze -"),
    (b"\x04\x22\x4d\x18", "compressed with lz4", "pipe it in: lz4 -dc FILE | maar analyze -"),
    (b"\x1f\x8b", "compressed with gzip twice", "pipe it in: gzip -dc FILE | maar analyze -"),
    (b"PK\x03\x04", "a zip archive", "unpack it first"),
    (b"snoop\0", "a snoop capture", "convert it with editcap -F pcapng"),
    (b"GMBU", "a Network Monitor capture", "convert it with editcap -F pcapng"),
    (b"\xff\xfe", "UTF-16 text, as PowerShell's > makes of anything", "capture with -w FILE"),
];

/// pcap's, with microseconds, nanoseconds and in its modified form; and pcapng's.
const MAGIC: [u32; 4] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34, 0x0a0d_0d0a];

/// Fills each buffer, which the parser expects even of a pipe. An error ends the stream, so that
/// what came before it still counts.
pub struct Source {
    inner: Box<dyn Read + Send>,
    pub error: Arc<OnceLock<io::Error>>,
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut len = 0;
        while len < buffer.len() && self.error.get().is_none() {
            match self.inner.read(&mut buffer[len..]) {
                Ok(0) => break,
                Ok(more) => len += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => drop(self.error.set(error)),
            }
        }
        Ok(len)
    }
}

impl Source {
    /// Opens a pcap or pcapng file; `-` is standard input. Errors call it `name`.
    pub fn open(path: &Path, name: &str, is_quiet: bool) -> Result<Self, Usage> {
        let is_stdin = path == Path::new("-");
        if is_stdin && io::stdin().is_terminal() {
            refuse!("standard input is a terminal; pipe a capture in, or name its file");
        }
        let (file, size): (Box<dyn Read + Send>, _) = if is_stdin {
            (Box::new(io::stdin()), None)
        } else {
            let file = File::open(path).map_err(|error| unreadable(name, &error))?;
            let size = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
            crate::support::input::note_read(path);
            (Box::new(file), size)
        };
        Self::new(Box::new(progress(size, is_quiet).wrap_read(file)), name)
    }

    pub fn new(inner: Box<dyn Read + Send>, name: &str) -> Result<Self, Usage> {
        let mut source = Self { inner, error: Arc::default() };
        let mut start = source.peek();
        if let Some(error) = source.error.get() {
            return Err(unreadable(name, error));
        }
        if start.starts_with(b"\x1f\x8b") {
            source.inner = Box::new(flate2::read::MultiGzDecoder::new(source.inner));
            start = source.peek();
        }
        let is_magic = |word: u32| {
            start.starts_with(&word.to_le_bytes()) || start.starts_with(&word.to_be_bytes())
        };
        if MAGIC.into_iter().any(is_magic) {
            return Ok(source);
        }
        match OTHER_FORMATS.iter().find(|(magic, ..)| start.starts_with(magic)) {
            Some((_, format, remedy)) => {
                refuse!("{name} is {format}, not pcap or pcapng; {remedy}")
            }
            None if start.is_empty() => refuse!("{name} is empty; check that the capture ran"),
            None if start.is_ascii() && !start.contains(&0) => {
                refuse!("{name} is text, not pcap or pcapng; capture with tcpdump -w FILE")
            }
            None => refuse!(
                "{name} is not pcap or pcapng; if Wireshark opens it, convert it with editcap -F pcapng"
            ),
        }
    }

    /// The first bytes, which are still to be read.
    fn peek(&mut self) -> Vec<u8> {
        let mut start = vec![0; 16];
        let len = self.read(&mut start).unwrap_or(0);
        start.truncate(len);
        let rest = std::mem::replace(&mut self.inner, Box::new(io::empty()));
        self.inner = Box::new(Cursor::new(start.clone()).chain(rest));
        start
    }
}

fn unreadable(name: &str, error: &io::Error) -> Usage {
    Usage(format!("{name} cannot be read: {error}; check the path"))
}

/// It shows only on a terminal.
fn progress(size: Option<u64>, is_quiet: bool) -> ProgressBar {
    let (bar, template) = match size {
        _ if is_quiet => return ProgressBar::hidden(),
        Some(size) => (
            ProgressBar::new(size),
            "{wide_bar:.cyan/blue} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{decimal_bytes} read, {decimal_bytes_per_sec}"),
    };
    bar.with_style(ProgressStyle::with_template(template).expect("it is valid"))
        .with_finish(ProgressFinish::AndClear)
}
