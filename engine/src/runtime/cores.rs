//! Choosing cores, so that two processes started side by side do not take the same one.

use std::fs::File;

use hugepage_setup::Host;

use super::Error;
use crate::ConfigError;

/// The cores that this thread may run on, in ascending order.
pub(super) fn allowed() -> Result<Vec<usize>, Error> {
    let cores = core_affinity::get_core_ids().filter(|cores| !cores.is_empty());
    let cores =
        cores.ok_or_else(|| Error::system("the process's CPU affinity cannot be read".into()))?;
    Ok(cores.iter().map(|core| core.id).collect())
}

/// A core that a shard will poll on.
#[derive(Debug)]
pub(super) struct Claim {
    pub core: usize,
    /// The first shard on the core locks one file, and those that come later share the lock of
    /// another. The kernel releases both however the process ends.
    first: Option<File>,
    later: Option<File>,
}

impl Claim {
    fn try_for(core: usize) -> Self {
        let open = |suffix: &str| {
            let path = std::env::temp_dir().join(format!(".maar-core-{core}{suffix}"));
            // Another user's file can be locked, but not opened for writing.
            let file = File::open(&path).or_else(|_| File::create_new(&path));
            file.or_else(|_| File::open(&path)).ok()
        };
        let (first, later) = (open("").filter(|file| file.try_lock().is_ok()), open("-shared"));
        if first.is_none() {
            // The first shard has this lock only for a moment, and another user's may be ignored.
            let mut tries = (0..100).map(|_| later.as_ref().map(File::try_lock_shared));
            tries.find(|outcome| !matches!(outcome, Some(Err(_))));
        }
        Self { core, first, later }
    }

    /// Whether another shard may have had the core first.
    pub fn is_shared(&self) -> bool {
        self.first.is_none()
    }

    /// Whether another shard may be polling on the core now.
    pub fn has_company(&self) -> bool {
        let is_locked = |file: &File| file.try_lock().map(|()| file.unlock()).is_err();
        self.is_shared() || self.later.as_ref().is_some_and(is_locked)
    }
}

/// Claims the `wanted` cores. If there are none, claims a free one: on `node` if it can, and the
/// highest, since the lowest take most interrupts. If none is free, shards that spin all take the
/// lowest, which spares the rest, and shards that sleep take any.
pub(super) fn claim(
    wanted: &[usize],
    node: Option<u32>,
    sleeps: bool,
) -> Result<Vec<Claim>, Error> {
    let mut allowed = allowed()?;
    if let Some(core) = wanted.iter().find(|core| !allowed.contains(core)) {
        let (first, last) = (allowed[0], allowed[allowed.len() - 1]);
        let message = format!(
            "this process cannot run on core {core}; it has {} of {first} to {last}",
            allowed.len()
        );
        return Err(ConfigError::new(message).into());
    }
    if wanted.is_empty() {
        let host = Host::this();
        allowed.sort_by_cached_key(|&core| node.is_some() && host.node_of_core(core) == node);
        let free =
            allowed.iter().rev().map(|&core| Claim::try_for(core)).find(|claim| !claim.is_shared());
        let spare = if sleeps { rustix::thread::sched_getcpu() } else { allowed[0] };
        return Ok(vec![free.unwrap_or_else(|| Claim::try_for(spare))]);
    }
    Ok(wanted.iter().map(|&core| Claim::try_for(core)).collect())
}
