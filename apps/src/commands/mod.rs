//! The subcommands: each wires a plan to the layers below.

pub mod demo;
pub mod host;
pub mod serve;
