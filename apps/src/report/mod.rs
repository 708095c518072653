//! The result of a run: its stored format, merging, the verdicts of thresholds, and its forms for people.

mod between;
mod breakdown;
mod charts;
mod compare;
mod counts;
mod distribution;
mod files;
mod findings;
mod format;
mod html;
mod merge;
pub mod rfc9411;
mod series;
mod sheet;
mod summary;
mod text;
mod threshold;
mod tls;
mod verdict;
mod words;
mod workload;

pub use between::Between;
pub use compare::{Comparison, Figure, Sheet};
pub use counts::{Counts, error_statuses, of_class, total};
pub use distribution::Distribution;
pub use files::{Document, Origin, Outputs, Stored};
pub use findings::step_line;
pub use format::*;
pub use merge::merge;
pub use series::{Point, Series};
pub use summary::{summary, summary_within};
pub use text::{bad_answers, dead_targets};
pub use tls::{Tls, explain as explain_tls};
pub use verdict::{Decision, Verdict};

pub use crate::support::units::{bit_rate, grouped, quantity, size, time};
