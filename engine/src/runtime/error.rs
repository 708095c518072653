//! The runtime's error.

use crate::ConfigError;

/// Why the runtime could not do something. The message is one line, with a remedy where there is one.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are wrong, whatever the machine.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The machine, DPDK or the device would not do it.
    #[error("{message}")]
    #[non_exhaustive]
    System {
        /// The cause and the remedy.
        message: String,
    },
    /// A shard's thread has panicked.
    #[error("the shard on core {core} has stopped: {message}")]
    #[non_exhaustive]
    ShardFailed {
        /// Where it ran.
        core: usize,
        /// What the panic said.
        message: String,
    },
}

impl Error {
    pub(super) fn system(message: String) -> Self {
        Self::System { message }
    }
}
