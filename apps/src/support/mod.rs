//! The small parts that every layer uses: errors, files, units, tables and plots.

pub mod failure;
pub mod input;
pub mod output;
pub mod plot;
pub mod spares;
pub mod table;
pub mod units;
pub mod values;
