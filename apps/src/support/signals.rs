//! The signals that end a run early, with its report.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

static HAS_COME: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// As `nohup` leaves it.
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap_or_default();
    u64::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask >> (signal - 1) & 1 == 1)
}

/// From now on they do not end the process.
pub fn take_over() -> io::Result<()> {
    for signal in [SIGINT, SIGTERM].into_iter().chain(Some(SIGHUP).filter(|&own| !is_ignored(own)))
    {
        signal_hook::flag::register(signal, HAS_COME.clone())?;
    }
    Ok(())
}

pub fn has_come() -> bool {
    HAS_COME.load(Ordering::Relaxed)
}
