//! haproxy in a namespace.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use tempfile::TempDir;

use crate::{Namespace, Process, wait_until};

/// One thread, and a socket that tells its counters.
#[derive(Debug)]
pub struct Haproxy {
    process: Process,
    folder: TempDir,
}

impl Haproxy {
    /// Starts it with these `sections` after its defaults, which are for HTTP.
    pub fn start(namespace: &Namespace, sections: &str) -> Self {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        let root = folder.path().display();
        let config = format!(
            "global\n nbthread 1\n maxconn 1000\n stats socket {root}/stats\n\
             defaults\n mode http\n timeout connect 1m\n timeout client 1m\n timeout server 1m\n timeout check 1m\n{sections}\n"
        );
        std::fs::write(folder.path().join("config"), config).expect("the folder is ours");
        let mut process =
            Process::spawn(&mut namespace.command(&format!("haproxy -db -f {root}/config")));
        wait_until("haproxy listens", || {
            assert!(process.is_running(), "{}", process.stderr());
            UnixStream::connect(folder.path().join("stats")).is_ok()
        });
        Self { process, folder }
    }

    /// What it has logged, with `log stdout`, once that is `count` lines.
    pub fn log(&self, count: usize) -> Vec<String> {
        let lines = || {
            String::from_utf8_lossy(&self.process.stdout())
                .lines()
                .map(String::from)
                .collect::<Vec<_>>()
        };
        wait_until("haproxy has logged its requests", || lines().len() >= count);
        lines()
    }

    /// A column of `show stat`, in the row of this server, or of `FRONTEND` or `BACKEND`.
    pub fn stat(&self, row: &str, column: &str) -> String {
        let (mut socket, mut table) = (
            UnixStream::connect(self.folder.path().join("stats")).expect("it listens"),
            String::new(),
        );
        socket
            .write_all(b"show stat\n")
            .and_then(|()| socket.read_to_string(&mut table))
            .expect("it answers");
        let cells = table
            .lines()
            .find(|line| line.split(',').nth(1) == Some(row))
            .expect("there is such a row");
        let mut columns =
            table.lines().take(1).flat_map(|names| names.split(',')).zip(cells.split(','));
        columns.find(|(name, _)| *name == column).expect("there is such a column").1.into()
    }
}
