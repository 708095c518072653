//! A capture's bytes: from a file or a pipe, perhaps compressed, with a progress bar.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::support::compressed::{Reader, peek, unpacked};
use crate::support::failure::{Usage, refuse};

/// editcap refuses Network Monitor's files that hold its own notes, and some dumps in text, unless told the link.
const CONVERT: &str = "convert it with editcap -F pcapng, adding -T ether if that fails";

/// How other formats begin, and what to do about each.
const OTHER_FORMATS: [(&[u8], &str, &str); 6] = [
    (b"7z\xbc\xaf", "a 7z archive", "unpack it first"),
    (b"Rar!", "a RAR archive", "unpack it first"),
    (b"PK\x03\x04", "a zip archive", "unpack it first"),
    (b"snoop\0", "a snoop capture", CONVERT),
    (b"GMBU", "a Network Monitor capture", CONVERT),
    (b"\xff\xfe", "UTF-16 text, as PowerShell's > makes of anything", "capture with -w FILE"),
];

/// pcap's, with microseconds, nanoseconds and in its modified form; and pcapng's.
const MAGIC: [u32; 4] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34, 0x0a0d_0d0a];

/// Fills each buffer, which the parser expects even of a pipe. An error ends the stream, so that
/// what came before it still counts.
pub struct Source {
    inner: Reader,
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
        let (file, size): (Reader, _) = if is_stdin {
            (Box::new(io::stdin()), None)
        } else {
            let file = File::open(path).map_err(|error| unreadable(name, &error))?;
            let size = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
            crate::support::input::note_read(path);
            (Box::new(file), size)
        };
        Self::new(Box::new(progress(size, is_quiet).wrap_read(file)), name)
    }

    pub fn new(inner: Reader, name: &str) -> Result<Self, Usage> {
        let mut inner = unpacked(inner).map_err(|error| unreadable(name, &error))?;
        let start = peek(&mut inner);
        if start.is_empty()
            && let Err(error) = inner.read(&mut [0])
        {
            return Err(unreadable(name, &error));
        }
        let is_magic = |word: u32| {
            start.starts_with(&word.to_le_bytes()) || start.starts_with(&word.to_be_bytes())
        };
        if MAGIC.into_iter().any(is_magic) {
            return Ok(Self { inner, error: Arc::default() });
        }
        match OTHER_FORMATS.iter().find(|(magic, ..)| start.starts_with(magic)) {
            Some((_, format, remedy)) => {
                refuse!("{name} is {format}, not pcap or pcapng; {remedy}")
            }
            None if start.is_empty() => refuse!("{name} is empty; check that the capture ran"),
            None if is_tar(inner) => refuse!("{name} is a tar archive; unpack it first"),
            None if start.is_ascii() && !start.contains(&0) => {
                refuse!(
                    "{name} is text, not pcap or pcapng; capture with tcpdump -w FILE, or if Wireshark opens it, {CONVERT}"
                )
            }
            None => refuse!("{name} is not pcap or pcapng; if Wireshark opens it, {CONVERT}"),
        }
    }
}

fn is_tar(mut reader: Reader) -> bool {
    let mut header = [0; 262];
    reader.read_exact(&mut header).is_ok() && header.ends_with(b"ustar")
}

fn unreadable(name: &str, error: &io::Error) -> Usage {
    Usage(format!("{name} cannot be read: {error}; check its path, and that it is whole"))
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
