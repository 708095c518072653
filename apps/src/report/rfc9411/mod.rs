//! The report of a benchmark after RFC 9411.

mod format;
mod page;
mod sheet;
mod text;
mod verdict;
mod words;

pub use format::*;
pub use page::page;
pub use text::text;
pub use words::amount;
