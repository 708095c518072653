//! The subcommands: each wires a plan to the layers below.

pub mod analyze;
pub mod host;
pub mod load;
pub mod report;
pub mod rfc9411;
pub mod serve;
pub mod sim;
