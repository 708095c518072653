//! Child processes with a time limit, which end when they are dropped.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, kill_process_group, pidfd_open};
use tempfile::NamedTempFile;

/// In seconds. Far beyond what anything should take, so that it catches hangs and not slow machines.
static LIMIT: AtomicU64 = AtomicU64::new(60);

/// Raises this process's limit on a wait from one minute to ten, for an emulated machine or a benchmark.
pub fn be_patient() {
    LIMIT.store(600, Ordering::Relaxed);
}

fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(LIMIT.load(Ordering::Relaxed))
}

/// Waits for `condition`, and panics with `what` if it never holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let (deadline, mut pause) = (deadline(), Duration::from_millis(1));
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(pause);
        pause = Duration::from_millis(20).min(pause * 3 / 2);
    }
}

/// What a process that has ended left behind.
#[derive(Debug)]
pub struct Outcome {
    /// Its exit status, unless a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Outcome {
    /// Panics unless it succeeded.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{:.2000}", self.stderr, self.text());
        self
    }

    /// Its standard output as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// Its standard output as JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout)
            .unwrap_or_else(|error| panic!("{error}: {}{}", self.stderr, self.text()))
    }
}

/// A running process, with its output going to files.
#[derive(Debug)]
pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// Runs `command` to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    Process::spawn(command).wait()
}

impl Process {
    /// Starts `command` in a process group of its own.
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] =
            [(); 2].map(|()| NamedTempFile::new().expect("there is a temporary folder"));
        let handle = |file: &NamedTempFile| {
            File::options().append(true).open(file).expect("the file is ours")
        };
        let child = command
            .stdin(Stdio::null())
            .stdout(handle(&stdout))
            .stderr(handle(&stderr))
            .process_group(0)
            .spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")),
            stdout,
            stderr,
        }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has written to standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stderr).unwrap_or_default()).into()
    }

    /// What it has written to standard output so far.
    pub fn stdout(&self) -> Vec<u8> {
        std::fs::read(&self.stdout).unwrap_or_default()
    }

    /// Whether it has not ended.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("it is our child").is_none()
    }

    /// Waits until it has printed `text`.
    #[track_caller]
    pub fn printed(mut self, text: &str) -> Self {
        wait_until(&format!("'{text}' is printed"), || {
            let was_running = self.is_running();
            let all = self.stderr() + &String::from_utf8_lossy(&self.stdout());
            assert!(was_running || all.contains(text), "it ended without printing '{text}': {all}");
            all.contains(text)
        });
        self
    }

    /// Sends it a signal, unless it has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).expect("it is our child");
        }
    }

    /// Waits for its end.
    #[track_caller]
    pub fn wait(mut self) -> Outcome {
        let deadline = deadline();
        // Its id stays its own until `is_running` has seen it end.
        while self.is_running() {
            let left = deadline.saturating_duration_since(Instant::now());
            assert!(!left.is_zero(), "timed out waiting until the process ends: {}", self.stderr());
            let end = pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty());
            let end = end.expect("it is our child");
            // A signal only makes this look again.
            let _ = poll(&mut [PollFd::new(&end, PollFlags::IN)], left.try_into().ok().as_ref());
        }
        let code = self.child.wait().expect("it has ended").code();
        Outcome { code, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Interrupts it, and waits for its end.
    #[track_caller]
    pub fn stop(mut self) -> Outcome {
        self.signal(Signal::INT);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            // It may end by itself meanwhile.
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
    }
}
