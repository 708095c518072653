//! Which errors give which exit status.

use std::process::ExitCode;

use maar_engine::{ConfigError, runtime};

/// The arguments or the configuration are wrong.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// The run took place, and did not keep a threshold.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Missed(pub String);

/// Returns a [`Usage`] error with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::support::failure::Usage(format!($($message)*)).into()) };
}
pub(crate) use refuse;

pub fn exit_code(error: &anyhow::Error) -> ExitCode {
    let is_usage = error.is::<Usage>()
        || error.is::<ConfigError>()
        || matches!(error.downcast_ref(), Some(runtime::Error::Config(_)));
    ExitCode::from(if is_usage {
        2
    } else if error.is::<Missed>() {
        3
    } else {
        1
    })
}
