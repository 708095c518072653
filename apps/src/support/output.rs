//! Printing and writing files, in ways that a closed pipe or a full disk cannot turn into lost results.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result};
use rustix::io::Errno;
use tempfile::NamedTempFile;
use terminal_size::terminal_size_of;

use crate::support::console::note;
use crate::support::failure::{Usage, refuse};
use crate::support::{input, pipe, signals};

/// Each file that this process is to write, and the flag that names it.
static CLAIMED: Mutex<Vec<(PathBuf, String)>> = Mutex::new(Vec::new());

/// Refuses a file that is an input, or another flag's output.
fn claim(flag: &str, path: &Path) -> Result<(), Usage> {
    if input::was_read(path) {
        refuse!("{flag} would replace {}, which is an input; choose another path", path.display());
    }
    let (file, mut claimed) = (input::identity(path), CLAIMED.lock().expect("no holder panics"));
    if let Some((_, other)) = claimed.iter().find(|own| own.0 == file && own.1 != flag) {
        refuse!("{other} and {flag} name the same file; give each its own");
    }
    let is_device = path.metadata().is_ok_and(|own| own.file_type().is_char_device());
    claimed.extend((!is_device).then(|| (file, flag.into())));
    Ok(())
}

/// Prints on standard output. A reader that has left is no error.
pub fn print(text: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout();
    match stdout.write_all(text).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        // The terminal has hung up.
        Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) && signals::has_come() => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Prints a result's text, and writes the result as JSON if that is wanted. The text comes first,
/// so that a file that cannot be written does not lose it.
pub fn publish(
    text: &str,
    json: Option<&Destination>,
    result: &impl serde::Serialize,
) -> Result<()> {
    let printed = tell(text, json == Some(&Destination::Stdout));
    json.map_or(Ok(()), |json| json.write_json(result)).and(printed)
}

/// The width of the terminal that [`tell`] prints to, if it is one.
pub fn columns(is_taken: bool) -> Option<usize> {
    let size =
        if is_taken { terminal_size_of(io::stderr()) } else { terminal_size_of(io::stdout()) };
    size.map(|(width, _)| width.0.into())
}

/// Prints a result's text: on standard error if standard output `is_taken`.
pub fn tell(text: &str, is_taken: bool) -> Result<()> {
    if is_taken {
        note(format_args!("{}", text.trim_end()));
        return Ok(());
    }
    print(text.as_bytes()).context("cannot write to standard output")
}

/// Where a result goes. It is checked before the run, and an earlier file there stays whole until
/// the new one is.
#[derive(Debug, PartialEq, Eq)]
pub enum Destination {
    Stdout,
    Replace(PathBuf),
    /// A pipe or a device, which can only be written to.
    Stream(PathBuf),
}

impl Destination {
    /// The destination that `flag` names, if it was given.
    pub fn of(flag: &str, path: Option<&Path>) -> Result<Option<Self>> {
        path.map(|path| Self::check(flag, path)).transpose()
    }

    fn check(flag: &str, path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            claim(flag, Path::new("/dev/stdout"))?;
            return Ok(Self::Stdout);
        }
        claim(flag, path)?;
        let checked = match std::fs::metadata(path) {
            Ok(file) if file.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
            Ok(file) if !file.is_file() => Ok(Self::Stream(path.into())),
            Ok(_) => File::options()
                .append(true)
                .open(path)
                .and_then(|_| path.canonicalize())
                .and_then(Self::replacing),
            Err(_) => Self::replacing(path.into()),
        };
        checked.map_err(|error| unwritable(flag, path, &error).into())
    }

    fn replacing(path: PathBuf) -> io::Result<Self> {
        draft_beside(&path, None).map(|_| Self::Replace(path))
    }

    pub fn is_file(&self) -> bool {
        matches!(self, Self::Replace(_))
    }

    pub fn write_json(&self, result: &impl serde::Serialize) -> Result<()> {
        self.write((serde_json::to_string_pretty(result)? + "\n").as_bytes())
    }

    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        self.write_with(bytes, None)
    }

    /// A file is then only its owner's to read.
    pub fn write_secret(&self, bytes: &[u8]) -> Result<()> {
        self.write_with(bytes, Some(0o600))
    }

    fn write_with(&self, bytes: &[u8], mode: Option<u32>) -> Result<()> {
        let (path, outcome) = match self {
            Self::Stdout => (Path::new("standard output"), print(bytes)),
            Self::Stream(path) => (path.as_path(), pipe::write(path, bytes)),
            Self::Replace(path) => (path.as_path(), replace(path, bytes, mode)),
        };
        outcome.with_context(|| format!("cannot write {}", path.display()))
    }
}

/// It is not emptied yet: an earlier capture outlives a run that fails to start.
pub fn open_capture(path: &Path) -> Result<File, Usage> {
    claim("--pcap", path)?;
    let file = if pipe::is_pipe(path) {
        pipe::open(path)
    } else {
        File::options().write(true).create(true).truncate(false).open(path)
    };
    file.map_err(|error| unwritable("--pcap", path, &error))
}

fn unwritable(flag: &str, path: &Path, error: &io::Error) -> Usage {
    // The error's own text may name the draft.
    let cause = if error.kind() == io::ErrorKind::NotFound {
        "no such folder".into()
    } else if error.kind() == io::ErrorKind::TimedOut {
        error.to_string()
    } else {
        error.kind().to_string()
    };
    Usage(format!("{flag} cannot write {} ({cause}); choose another path", path.display()))
}

fn draft_beside(path: &Path, mode: Option<u32>) -> io::Result<NamedTempFile> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::Builder::new()
        .prefix(".maar")
        .permissions(Permissions::from_mode(mode.unwrap_or(0o666)))
        .tempfile_in(folder)
}

/// Without a `mode`, an earlier file's is kept.
fn replace(path: &Path, bytes: &[u8], mode: Option<u32>) -> io::Result<()> {
    let mut draft = draft_beside(path, mode)?;
    if let (None, Ok(earlier)) = (mode, std::fs::metadata(path)) {
        draft.as_file().set_permissions(earlier.permissions())?;
    }
    draft.as_file_mut().write_all(bytes)?;
    draft.as_file().sync_all()?;
    draft.persist(path).map(drop).map_err(|error| error.error)
}
