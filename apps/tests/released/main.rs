//! What each release promised, held against this binary. Needs root.
//!
//! Each folder here has files that one release made or accepted. They are never edited: if a test
//! fails, users' files and scripts would fail too. Additions, and new wording, pass. What several
//! releases have in common is run once.

mod capture;
mod comparisons;
mod flags;
mod json;
mod reports;
mod runs;
mod scenarios;
mod server;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use testbed::{Namespace, arguments};

const MAAR: &str = env!("CARGO_BIN_EXE_maar");
const RELEASES: [&str; 2] = ["0.1.0", "0.2.0"];

/// The file or folder `name` of each release.
fn stored(name: &str) -> impl Iterator<Item = PathBuf> {
    stored_since(RELEASES[0], name)
}

/// The same for something that the releases before `first` lack.
fn stored_since(first: &str, name: &str) -> impl Iterator<Item = PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released");
    let first = RELEASES.iter().position(|release| *release == first).unwrap();
    RELEASES[first..].iter().map(move |release| root.join(release).join(name))
}

/// The files in `folder` whose names begin and end like this. There must be some.
fn files(folder: &Path, prefix: &str, suffix: &str) -> Vec<PathBuf> {
    let names = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name());
    let mut files: Vec<_> = names
        .map(|name| name.into_string().unwrap())
        .filter(|name| name.starts_with(prefix) && name.ends_with(suffix))
        .map(|name| folder.join(name))
        .collect();
    assert!(!files.is_empty(), "no {prefix}*{suffix} in {}", folder.display());
    files.sort();
    files
}

/// The words of each line that is not empty or a comment. There must be some.
fn rows(file: &Path) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(file).unwrap();
    let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let rows: Vec<_> =
        lines.map(|line| line.split_whitespace().map(String::from).collect()).collect();
    assert!(!rows.is_empty(), "{} is empty", file.display());
    rows
}

/// The rows of all the files, each once.
fn distinct_rows(files: impl Iterator<Item = PathBuf>) -> BTreeSet<Vec<String>> {
    files.flat_map(|file| rows(&file)).collect()
}

/// The binary, for commands that open no device. `line` is split at white space.
fn maar(line: &str) -> Command {
    let mut command = Command::new(MAAR);
    command.args(line.split_whitespace());
    command
}

/// Where runs take place. The stored files name memif sockets, ports and outputs, so each test has
/// a network namespace and a folder of its own.
struct Bed {
    namespace: Namespace,
    folder: TempDir,
}

impl Bed {
    fn new() -> Self {
        let namespace = Namespace::create();
        namespace.sh("ip link set lo up");
        Self { namespace, folder: tempfile::tempdir().unwrap() }
    }

    /// One with the veth pair `near` and `far`, whose kernel rejects port 81 by ICMP.
    fn wired() -> Self {
        let bed = Self::new();
        for line in [
            "ip link add near up type veth peer name far",
            "ip link set far up",
            "nft table ip wall { chain own { type filter hook input priority 0; tcp dport 81 reject; }; }",
        ] {
            bed.namespace.sh(line);
        }
        bed
    }

    /// The binary, inside. `line` is split at white space.
    fn maar(&self, line: &str) -> Command {
        let mut command = self.namespace.command("");
        command.arg(MAAR).args(arguments(line)).current_dir(&self.folder);
        command
    }
}
