//! Reading users' files, within a limit, however their editor saved them.

use std::fs::File;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::support::compressed::{is_compressed, unpacked};
use crate::support::console::warn;
use crate::support::failure::{Usage, refuse};

const MAX_LINES: usize = 20_000_000;
const MAX_LINE: usize = 4 << 20;

/// The files that this process has read, which no output may then replace.
static READ: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

pub fn note_read(path: &Path) {
    READ.lock()
        .expect("no holder panics")
        .extend(path.canonicalize().ok().filter(|path| path.is_file()));
}

/// The same for all the ways to write a path, whether or not its file exists.
pub fn identity(path: &Path) -> PathBuf {
    let in_folder = || {
        let whole = std::path::absolute(path).ok()?;
        Some(whole.parent()?.canonicalize().ok()?.join(whole.file_name()?))
    };
    path.canonicalize().ok().or_else(in_folder).unwrap_or_else(|| path.into())
}

pub fn was_read(path: &Path) -> bool {
    path.canonicalize().is_ok_and(|path| READ.lock().expect("no holder panics").contains(&path))
}

/// The bytes of the file at `path`, which errors call `what`.
pub fn bytes(what: &str, path: &Path, limit: u64) -> Result<Vec<u8>, Usage> {
    let (name, mut bytes) = (path.display(), Vec::new());
    let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
    note_read(path);
    let read = File::open(path).and_then(|file| match file.metadata()?.len() {
        len if len > limit => Ok(len),
        len => {
            bytes.try_reserve_exact(len as usize)?;
            file.take(limit + 1).read_to_end(&mut bytes).map(|len| len as u64)
        }
    });
    match read {
        Err(error) => refuse!("{what} {name} cannot be read: {error}; check the path"),
        Ok(len) if len > limit => {
            refuse!("{what} {name} is above the limit of {} MiB; give a smaller file", limit >> 20)
        }
        Ok(_) => Ok(bytes),
    }
}

/// The same, from a file that may be compressed.
fn unpacked_bytes(what: &str, path: &Path, limit: u64) -> Result<Vec<u8>, Usage> {
    let (mut bytes, name) = (bytes(what, path, limit)?, path.display());
    if is_compressed(&bytes) {
        let stored = Box::new(Cursor::new(std::mem::take(&mut bytes)));
        match unpacked(stored).and_then(|all| all.take(limit + 1).read_to_end(&mut bytes)) {
            Err(error) => refuse!("{what} {name} cannot be decompressed: {error}; copy it again"),
            Ok(len) if len as u64 > limit => refuse!(
                "{what} {name} is above the limit of {} MiB once decompressed; give a smaller file",
                limit >> 20
            ),
            Ok(_) => {}
        }
    }
    if bytes.starts_with(b"PK\x03\x04") {
        refuse!("{what} {name} is a zip archive or a workbook; unpack it, or save it as text");
    }
    Ok(bytes)
}

/// The file's text, from UTF-8 or UTF-16, without a byte-order mark and with plain line feeds.
pub fn text(what: &str, path: &Path, limit: u64) -> Result<String, Usage> {
    decoded(path, &unpacked_bytes(what, path, limit)?)
}

/// The same for a table or a list, which a spreadsheet may have saved in Windows-1252, and DOS ended with Ctrl-Z.
pub fn lines_of_text(what: &str, path: &Path, limit: u64) -> Result<String, Usage> {
    let (mut text, name) = (legacy_text(what, path, limit)?, path.display());
    for (number, line) in (1..).zip(text.lines()) {
        if number > MAX_LINES {
            refuse!("{what} {name} is above the limit of 20 million lines; give a smaller file");
        }
        if line.len() > MAX_LINE {
            refuse!("{name}:{number}: this line is above the limit of 4 MiB; shorten it");
        }
    }
    // It may have been joined to another.
    if text.contains('\x1a') {
        text = text.replace("\n\x1a", "\n").replace('\x1a', "\n");
    }
    Ok(text)
}

fn legacy_text(what: &str, path: &Path, limit: u64) -> Result<String, Usage> {
    let bytes = unpacked_bytes(what, path, limit)?;
    let error = match decoded(path, &bytes) {
        Ok(text) => return Ok(text),
        Err(error) => error,
    };
    let has_utf_8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    // Other scripts have whole words of such bytes, and other code pages use those that this one leaves out.
    let is_foreign = bytes.windows(4).any(|run| run.iter().all(|byte| !byte.is_ascii()))
        || bytes.iter().any(|byte| [0, 0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte));
    if has_utf_8 || is_foreign {
        return Err(error);
    }
    let text = with_line_feeds(&WINDOWS_1252.decode_without_bom_handling(&bytes).0);
    let (at, letter) =
        text.char_indices().find(|(_, letter)| !letter.is_ascii()).unwrap_or_default();
    let (name, line) = (path.display(), text[..at].matches('\n').count() + 1);
    warn(format_args!(
        "{name} is not UTF-8, so it is read as Windows-1252; if line {line} has no {letter:?}, save it as UTF-8"
    ));
    Ok(text)
}

fn with_line_feeds(text: &str) -> String {
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() }
}

fn decoded(path: &Path, bytes: &[u8]) -> Result<String, Usage> {
    // These files begin with ASCII, which gives UTF-16 away even without a mark.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes[..] {
        [0, 1..=127, ..] => (UTF_16BE, 0),
        [1..=127, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, has_errors) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if has_errors || text.starts_with('\0') {
        let before = text.split(['\0', char::REPLACEMENT_CHARACTER]).next().unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        refuse!("{}:{line}: this is not UTF-8 or UTF-16; save the file as UTF-8", path.display());
    }
    Ok(with_line_feeds(&text))
}
