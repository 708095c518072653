//! The small parts that every layer uses: errors, files, units, tables and plots.

pub mod by_slot;
#[cfg(feature = "command")]
pub mod compressed;
#[cfg(feature = "command")]
pub mod console;
pub mod failure;
#[cfg(feature = "command")]
pub mod input;
#[cfg(feature = "command")]
pub mod machine;
#[cfg(feature = "command")]
pub mod output;
#[cfg(feature = "command")]
pub mod pipe;
#[cfg(feature = "command")]
pub mod plot;
#[cfg(feature = "command")]
pub mod signals;
pub mod spares;
#[cfg(feature = "command")]
pub mod table;
#[cfg(feature = "command")]
pub mod units;
pub mod values;

/// Marks a branch as seldom taken, so that the compiler keeps its registers for the others.
#[cold]
#[inline(always)]
pub fn cold_path() {}

/// `condition`, for such a branch.
#[inline(always)]
pub fn rarely(condition: bool) -> bool {
    if condition {
        cold_path();
    }
    condition
}
