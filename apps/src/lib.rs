//! The `maar` command's insides, as a library for its own tests and benchmarks. The command line
//! and the report are stable; this API is not. Programs build on `maar-engine`.
#![doc(hidden)]
#![allow(missing_docs)]

pub mod analyze;
pub mod cli;
mod commands;
pub mod generator;
pub mod method;
pub mod monitor;
pub mod plan;
pub mod protocol;
pub mod report;
pub mod server;
mod sim;
pub mod stats;
pub mod support;

use std::process::ExitCode;

use cli::{Command, Parsed, manual};
use commands::{demo, host};
use support::{failure, output};

pub fn main() -> ExitCode {
    // Caught, a file size limit fails the write and does not kill the process. If it cannot be, no harm is done yet.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    let outcome = cli::parse().and_then(|Parsed { command, scenario }| {
        let outcome = match command {
            Command::Demo(args) => demo::run(args),
            Command::Load(args) => generator::run(args),
            Command::Serve(args) => commands::serve::run(args),
            Command::Report(args) => report::run(args),
            Command::Analyze(args) => analyze::run(args),
            Command::Completions { shell } => manual::completions(shell),
            Command::Manual { folder } => manual::pages(&folder),
            Command::Doctor => host::doctor(),
            Command::Setup(args) => host::setup(args),
            Command::Sim(args) => sim::run(args),
        };
        outcome.map_err(|error| match scenario {
            Some(scenario) => scenario.locate(error),
            None => error,
        })
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("maar: {error:#}"));
            failure::exit_code(&error)
        }
    }
}
