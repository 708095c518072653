//! The `maar` command's insides, as a library for its own tests and benchmarks. The command line
//! and the report are stable; this API is not. Programs build on `maar-engine`.
//!
//! The modules are layers, in the order that `docs/architecture.md` draws and `tests/layers.rs` checks.
#![doc(hidden)]
#![allow(missing_docs)]

#[cfg(feature = "command")]
pub mod analyze;
#[cfg(feature = "command")]
pub mod cli;
#[cfg(feature = "command")]
pub mod commands;
pub mod generator;
#[cfg(feature = "command")]
pub mod method;
#[cfg(feature = "command")]
pub mod monitor;
pub mod plan;
pub mod protocol;
#[cfg(feature = "command")]
pub mod report;
pub mod server;
#[cfg(feature = "command")]
pub mod sim;
pub mod stats;
pub mod support;
