//! The command line: flags and scenario files in, a plan out. Nothing else knows clap.

mod args;
mod demo;
mod dots;
mod endpoint;
mod entries;
mod escape;
mod far_end;
mod guess;
mod header;
mod load;
mod manual;
mod message;
mod mix;
mod output;
mod parse;
mod plans;
mod request;
mod rfc9411;
mod scenario;
mod scope;
mod sheet;
mod site;
mod target;
mod templates;
mod tls;
mod urls;
mod var;
mod variables;
mod workload;

use std::process::ExitCode;

use anyhow::Result;
pub use args::{Cli, Command};
use parse::Parsed;
pub use parse::{parse, read_flags};
pub use tls::TlsArgs;
pub use workload::{MixArgs, StageArgs, WorkloadArgs};

use crate::commands;
use crate::support::console::note;
use crate::support::failure::exit_code;

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(args) => commands::load::demo(&args.plan()?),
        Command::Load(args) => commands::load::load(&args.plan()?),
        Command::Serve(args) => commands::serve::run(&args.plan()?),
        Command::Rfc9411(args) => commands::rfc9411::run(&args.plan()?),
        Command::Report(args) if args.compare => {
            commands::report::compare(&args.runs, &args.files.plan())
        }
        Command::Report(args) => {
            commands::report::run(&args.runs, &args.threshold, &args.files.plan())
        }
        Command::Analyze(args) => commands::analyze::run(&args.plan()?),
        Command::Sim(args) => {
            commands::sim::run(args.plan()?, args.seed, args.json.as_deref(), args.svg.as_deref())
        }
        Command::Doctor => commands::host::doctor(),
        Command::Setup(args) => commands::host::setup(&args.plan(), args.undo, args.dry_run),
        Command::Completions { shell } => manual::completions(shell),
        Command::Manual { folder } => manual::pages(&folder),
    }
}

pub fn main() -> ExitCode {
    // Caught, a file size limit fails the write and does not kill the process. If it cannot be, no harm is done yet.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    let outcome = parse(std::env::args_os().collect()).and_then(|Parsed { command, scenario }| {
        run(command).map_err(|error| match scenario {
            Some(scenario) => scenario.locate(error),
            None => error,
        })
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("maar: {error:#}"));
            exit_code(&error)
        }
    }
}
