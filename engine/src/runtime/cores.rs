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
    /// Held while the shard runs, and released by the kernel however the process ends.
    lock: Option<File>,
}

impl Claim {
    fn try_for(core: usize) -> Self {
        let path = std::env::temp_dir().join(format!(".maar-core-{core}"));
        // Another user's file can be locked, but not opened for writing.
        let file =
            File::open(&path).or_else(|_| File::create_new(&path)).or_else(|_| File::open(&path));
        Self { core, lock: file.ok().filter(|file| file.try_lock().is_ok()) }
    }

    /// Whether another shard may be polling on the core too.
    pub fn is_shared(&self) -> bool {
        self.lock.is_none()
    }
}

/// Claims the `wanted` cores. If there are none, claims a free one: on `node` if it can, and the
/// highest, since the lowest take most interrupts.
pub(super) fn claim(wanted: &[usize], node: Option<u32>) -> Result<Vec<Claim>, Error> {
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
        return Ok(vec![free.unwrap_or_else(|| Claim::try_for(allowed[0]))]);
    }
    Ok(wanted.iter().map(|&core| Claim::try_for(core)).collect())
}
