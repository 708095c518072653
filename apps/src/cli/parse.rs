//! From the process's arguments, and a scenario if they name one, to a command.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use clap::error::{ContextKind, ErrorKind};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser};

use super::args::{Cli, Command};
use super::message::one_line;
use super::scenario::Scenario;
use crate::plan::Slice;
use crate::support::failure::Usage;
use crate::support::output::note;

/// In a name of a file or device, this stands for the shard's number.
const SHARD: &str = "{shard}";
const NAMES_WITH_SHARD: [&str; 6] =
    ["--write-cert", "--json", "--html", "--pcap", "--dev", "--metrics"];

/// What people who come from wrk and oha will type.
const FOREIGN_FLAGS: [(&str, &str); 5] = [
    ("-t", "use --cores for threads, or --timeout"),
    ("-z", "use -d"),
    ("-m", "use -X"),
    ("-s", "it runs no scripts, but see --scenario"),
    ("--latency", "latencies are always shown, so leave it out"),
];

pub struct Parsed {
    pub command: Command,
    pub scenario: Option<Scenario>,
}

/// Help and the version are printed here, and end the process.
fn complaint(error: &clap::Error) -> Usage {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let unknown =
        error.get(ContextKind::InvalidArg).filter(|_| error.kind() == ErrorKind::UnknownArgument);
    if let Some((flag, own)) =
        FOREIGN_FLAGS.iter().find(|(flag, _)| unknown.is_some_and(|own| own.to_string() == *flag))
    {
        return Usage(format!("maar has no {flag}; {own}"));
    }
    let hint = if error.kind() == ErrorKind::ValueValidation { "" } else { "; see --help" };
    Usage(format!("{}{hint}", one_line(error)))
}

/// Reads arguments that may lack what a scenario supplies, or have `{shard}` in them.
fn skim(arguments: &[OsString]) -> Result<(String, ArgMatches), clap::Error> {
    let relaxed = Cli::command().mut_subcommands(|command| {
        command.mut_args(|arg| match arg.get_id().as_str() {
            "metrics" | "dev" => arg.required(false).value_parser(clap::value_parser!(String)),
            _ => arg.required(false),
        })
    });
    Ok(relaxed.try_get_matches_from(arguments)?.remove_subcommand().unwrap_or_default())
}

fn fill_in_shard(arguments: &mut [OsString]) {
    let slice = skim(arguments)
        .ok()
        .and_then(|(_, flags)| flags.try_get_one::<Slice>("shard").ok()?.copied());
    let (number, mut is_value) = (slice.unwrap_or_default().index.to_string(), false);
    for argument in arguments {
        let text = argument.to_str().unwrap_or_default();
        let is_named =
            |flag: &&str| text.strip_prefix(flag).is_some_and(|rest| rest.starts_with('='));
        let takes_shard = is_value || NAMES_WITH_SHARD.iter().any(is_named);
        is_value = NAMES_WITH_SHARD.contains(&text);
        if takes_shard && text.contains(SHARD) {
            *argument = text.replace(SHARD, &number).into();
        }
    }
}

pub fn parse() -> Result<Parsed> {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let (name, flags) = match skim(&arguments) {
        Ok(skimmed) => skimmed,
        // Only the real command knows which arguments to call required.
        Err(error) if !error.use_stderr() => {
            Err(complaint(&Cli::try_parse().err().unwrap_or(error)))?
        }
        Err(error) => Err(complaint(&error))?,
    };
    let path = flags.try_get_one::<PathBuf>("scenario").ok().flatten().cloned();
    let scenario = path.map(|path| Scenario::read(&path, flags)).transpose()?;
    if let Some(scenario) = &scenario {
        let mut maar = Cli::command();
        maar.build();
        // The demo can try out a scenario that was written for a real target.
        let sibling = maar.find_subcommand("load").filter(|_| name == "demo");
        let command = maar.find_subcommand(&name).expect("it has just been parsed");
        let (settings, skipped) = scenario.arguments(command, sibling)?;
        if !skipped.is_empty() {
            note(format_args!(
                "note: the demo has its own server and link, so it skips {}",
                skipped.join(", ")
            ));
        }
        // They go first, because the later of two settings in --tcp wins.
        arguments.splice(2..2, settings);
    }
    fill_in_shard(&mut arguments);
    let matches = Cli::command().try_get_matches_from(arguments).map_err(|error| {
        let explained = scenario.as_ref().and_then(|scenario| scenario.explain(&error));
        explained.unwrap_or_else(|| complaint(&error))
    })?;
    let mut command = Cli::from_arg_matches(&matches)?.command;
    let workload = match &mut command {
        Command::Demo(args) => Some(&mut args.workload),
        Command::Load(args) => Some(&mut args.workload),
        _ => None,
    };
    if let Some((scenario, workload)) = scenario.as_ref().zip(workload) {
        // --duration and --ramp are about the whole run, not each stage.
        workload.stages = scenario.tables("stage", &|key| key == "rate" || key == "connections")?;
        workload.mix =
            scenario.tables("request", &|key| !["path", "data", "urls"].contains(&key))?;
    }
    Ok(Parsed { command, scenario })
}
