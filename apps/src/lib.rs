//! The `maar` command's insides, as a library for its own tests and benchmarks. The command line
//! and the report are stable; this API is not. Programs build on `maar-engine`.
//!
//! The modules are layers, in the order that `docs/architecture.md` draws and `tests/layers.rs` checks.
#![doc(hidden)]
#![allow(missing_docs)]

pub mod analyze;
pub mod cli;
pub mod commands;
pub mod generator;
pub mod method;
pub mod monitor;
pub mod plan;
pub mod protocol;
pub mod report;
pub mod server;
pub mod sim;
pub mod stats;
pub mod support;
