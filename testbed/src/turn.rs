//! How tests share the machine's cores. Most have maar sleep when it is idle, and run side by side.
//! One that lets it spin, or that needs it to keep time, has the machine to itself.
//!
//! `.config/nextest.toml` schedules them so. The lock here holds between test runners, and under
//! `cargo test`.

use std::cell::Cell;
use std::fs::File;

use rustix::process::setpriority_process;
use rustix::thread::{CpuSet, sched_getaffinity};

/// The subcommands that have cores.
const POLLING: [&str; 4] = ["demo", "load", "serve", "rfc9411"];

thread_local! {
    /// A test has a thread of its own, so its share of the lock ends with it.
    static LOCK: File = {
        let path = std::env::temp_dir().join(".maar-tests");
        // Another user's file can be locked, but not opened for writing.
        let file = File::create_new(&path).or_else(|_| File::open(&path));
        file.expect("there is a temporary folder")
    };
    static IS_ALONE: Cell<bool> = const { Cell::new(false) };
    static SPINS: Cell<bool> = const { Cell::new(false) };
}

/// While it lives, no other test runs maar, and this thread's runs spin, as they do by default.
#[derive(Debug)]
#[must_use]
pub struct Alone(());

/// Waits until the machine is free.
#[track_caller]
pub fn alone() -> Alone {
    let is_scheduled = std::env::var("NEXTEST_TEST_GROUP").map_or(true, |group| group == "alone");
    assert!(is_scheduled, "add this test to the group `alone` in .config/nextest.toml");
    LOCK.with(File::lock).expect("files can be locked");
    IS_ALONE.set(true);
    SPINS.set(true);
    // Its processes inherit this, and so lose their cores to a compiler more rarely. It needs root.
    let _ = setpriority_process(None, -10);
    Alone(())
}

impl Alone {
    /// Has the runs sleep after all. They still keep time, and work of idle priority can go on.
    pub fn sleeping(self) -> Self {
        SPINS.set(false);
        self
    }
}

impl Drop for Alone {
    fn drop(&mut self) {
        IS_ALONE.set(false);
        SPINS.set(false);
        let _ = setpriority_process(None, 0);
        LOCK.with(File::unlock).expect("files can be locked");
    }
}

/// The flag for a run of maar: none if it is to spin, and otherwise the one that has it sleep.
/// This waits until no other test is [`alone`].
pub fn idle() -> Option<&'static str> {
    if !IS_ALONE.get() {
        LOCK.with(File::lock_shared).expect("files can be locked");
    }
    (!SPINS.get()).then_some("--idle=sleep")
}

/// maar's arguments: `line` split at white space, with [`idle`] after a subcommand that takes it.
pub fn arguments(line: &str) -> Vec<&str> {
    let mut words: Vec<_> = line.split_whitespace().collect();
    if words.first().is_some_and(|word| POLLING.contains(word)) {
        words.splice(1..1, idle());
    }
    words
}

/// The first `count` cores that the tests may use, as `--cores` and `taskset -c` take them.
#[track_caller]
pub fn cores(count: usize) -> String {
    let allowed = sched_getaffinity(None).expect("a thread may know its cores");
    let cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(count);
    let cores: Vec<_> = cores.map(|core| core.to_string()).collect();
    assert_eq!(cores.len(), count, "this test needs {count} cores");
    cores.join(",")
}
