//! From the process's arguments, and a scenario if they name one, to a command.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser};

use super::args::{Cli, Command};
use super::scenario::{SHARD, Scenario, in_any_case};
use crate::plan::Slice;
use crate::support::console::note;
use crate::support::failure::Usage;

const NAMES_WITH_SHARD: [&str; 6] =
    ["--write-cert", "--json", "--html", "--pcap", "--dev", "--metrics"];

pub struct Parsed {
    pub command: Command,
    pub scenario: Option<Scenario>,
}

fn maar() -> clap::Command {
    Cli::command().mut_subcommands(|command| command.mut_args(in_any_case))
}

fn complaint(error: &clap::Error) -> Usage {
    super::message::complaint(error, &Cli::command())
}

/// Reads arguments that may lack what a scenario supplies, or have `{shard}` in them.
fn skim(arguments: &[OsString]) -> Result<(String, ArgMatches), clap::Error> {
    let relaxed = maar().mut_subcommands(|command| {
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

/// Reads a whole command line. Unlike [`parse`], it returns help as an error and never ends the process.
pub fn read_flags(arguments: Vec<OsString>) -> Result<ArgMatches, clap::Error> {
    maar().try_get_matches_from(arguments)
}

pub fn parse(mut arguments: Vec<OsString>) -> Result<Parsed> {
    let (name, flags) = match skim(&arguments) {
        Ok(skimmed) => skimmed,
        // Only the real command knows which arguments to call required.
        Err(error) if !error.use_stderr() => {
            Err(complaint(&Cli::try_parse_from(&arguments).err().unwrap_or(error)))?
        }
        Err(error) => Err(complaint(&error))?,
    };
    let path = flags.try_get_one::<PathBuf>("scenario").ok().flatten().cloned();
    let scenario = path.map(|path| Scenario::read(&path, flags)).transpose()?;
    if let Some(scenario) = &scenario {
        let mut maar = maar();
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
    let matches = read_flags(arguments).map_err(|error| {
        let explained = scenario.as_ref().and_then(|scenario| scenario.explain(&error));
        explained.unwrap_or_else(|| complaint(&error))
    })?;
    let mut command = Cli::from_arg_matches(&matches)?.command;
    let (stages, mix) = match &mut command {
        Command::Demo(args) => (Some(&mut args.workload.stages), Some(&mut args.workload.mix)),
        Command::Load(args) => (Some(&mut args.workload.stages), Some(&mut args.workload.mix)),
        Command::Rfc9411(args) => (None, Some(&mut args.mix)),
        _ => (None, None),
    };
    if let Some((scenario, stages)) = scenario.as_ref().zip(stages) {
        // --duration and --ramp are about the whole run, not each stage.
        *stages = scenario.tables("stage", &|key| key == "rate" || key == "connections")?;
    }
    if let Some((scenario, mix)) = scenario.as_ref().zip(mix) {
        *mix = scenario.tables("request", &|key| !["path", "data", "urls"].contains(&key))?;
    }
    Ok(Parsed { command, scenario })
}
