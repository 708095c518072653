//! Scenario files. A key is a flag's name, and its value goes to that flag's own parser, so the two
//! cannot drift apart. `docs/scenarios.md` describes the format.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::error::{ContextKind, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use toml::de::DeTable;

use super::entries::{Entry, Value, entries};
use super::guess::nearest;
use super::header::Header;
use super::request::check_word;
use super::workload::Placed;
use crate::support::failure::{Usage, refuse};
use crate::support::input;

const VERSION: &str = "1";
/// In a name of a file or device, this stands for the shard's number.
pub const SHARD: &str = "{shard}";
const MAX_BYTES: u64 = 4 << 20;
const MAX_TABLES: usize = 1000;
/// Keys that name a file to read, which is found from the scenario's folder.
const INPUTS: [&str; 9] = [
    "body-file",
    "cacert",
    "cert",
    "key",
    "server-cert",
    "server-key",
    "data",
    "urls",
    "check-body",
];
/// Keys of the file that are not flags.
const OWN_KEYS: [&str; 3] = ["version", "request", "stage"];

#[derive(Debug, Args)]
pub struct ScenarioArgs {
    /// Take settings, and a generator's stages and mix of requests, from this TOML file; flags win over it
    #[arg(long, value_name = "FILE")]
    pub scenario: Option<PathBuf>,
}

#[derive(Debug)]
pub struct Scenario {
    path: PathBuf,
    entries: Vec<Entry>,
    /// The command line's own flags, which win.
    flags: ArgMatches,
}

/// The key that sets `arg`.
fn key_of(arg: &Arg) -> &str {
    arg.get_long().unwrap_or(arg.get_id().as_str())
}

/// The flag, with its choices taken in any case.
pub fn in_any_case(arg: Arg) -> Arg {
    let has_value = arg.get_action().takes_values();
    arg.ignore_case(has_value)
}

/// The name of the flag that `error` has in this place.
fn flag_in(error: &clap::Error, place: ContextKind) -> Option<String> {
    let flag = error.get(place)?.to_string();
    Some(flag.strip_prefix("--")?.split([' ', ',']).next()?.to_owned())
}

impl Scenario {
    pub fn read(path: &Path, flags: ArgMatches) -> Result<Self> {
        let text = input::text("the scenario", path, MAX_BYTES)?;
        let ends: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
        let line_at = |offset: usize| ends.partition_point(|&end| end < offset) + 1;
        let mut scenario = Self { path: path.into(), entries: Vec::new(), flags };
        let table = DeTable::parse(&text).map_err(|error| {
            let line = line_at(error.span().unwrap_or_default().start);
            let has_backslash = text.lines().nth(line - 1).is_some_and(|text| text.contains('\\'));
            let hint =
                if has_backslash { "; put text with backslashes in 'single quotes'" } else { "" };
            scenario.error(line, format!("this is not TOML: {}{hint}", error.message().trim_end()))
        })?;
        scenario.entries = entries(table.get_ref(), &line_at);
        match scenario.entry("version") {
            Some(Entry { value: Value::Text(version), .. }) if version == VERSION => Ok(scenario),
            Some(entry) => Err(scenario.error(
                entry.line,
                format!("this maar reads scenarios of version {VERSION}; write that, or use a newer maar"),
            ))?,
            None => Err(scenario.error(1, format!("add version = {VERSION} at the top")))?,
        }
    }

    fn entry(&self, key: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    fn place(&self, line: usize) -> String {
        format!("{}:{line}", self.path.display())
    }

    fn error(&self, line: usize, message: impl std::fmt::Display) -> Usage {
        Usage(format!("{}: {message}", self.place(line)))
    }

    fn is_flag(&self, arg: &Arg) -> bool {
        let id = arg.get_id();
        self.flags.ids().any(|given| given == id)
            && self.flags.value_source(id.as_str()) == Some(ValueSource::CommandLine)
    }

    /// The arguments that the top of the file gives `command`, and the keys that it skipped because
    /// they belong to `sibling`.
    pub fn arguments(
        &self,
        command: &Command,
        sibling: Option<&Command>,
    ) -> Result<(Vec<OsString>, Vec<&str>)> {
        let has = |command: &Command, key| command.get_arguments().any(|arg| key_of(arg) == key);
        // A command has the tables whose keys it has as flags.
        let own_keys = &OWN_KEYS
            [..1 + usize::from(has(command, "header")) + usize::from(has(command, "rate"))];
        let (mut arguments, mut skipped) = (Vec::new(), Vec::new());
        for entry in self.entries.iter().filter(|entry| !own_keys.contains(&&*entry.key)) {
            if let Some(other) =
                sibling.filter(|other| !has(command, &entry.key) && has(other, &entry.key))
            {
                self.translate(other, entry, own_keys, &|_| true)?;
                skipped.push(entry.key.as_str());
            } else {
                arguments.extend(self.translate(command, entry, own_keys, &|_| true)?);
            }
        }
        Ok((arguments, skipped))
    }

    /// Each `[[name]]`, without the keys for which the command line has a flag that `competes`.
    pub fn tables<T: Args + FromArgMatches>(
        &self,
        name: &str,
        competes: &dyn Fn(&str) -> bool,
    ) -> Result<Vec<Placed<T>>> {
        let Some(entry) = self.entry(name) else { return Ok(Vec::new()) };
        let misshapen = || self.error(entry.line, format!("begin each {name} with [[{name}]]"));
        let Value::List(tables) = &entry.value else { return Err(misshapen().into()) };
        if tables.len() > MAX_TABLES {
            Err(self.error(entry.line, format!("there are at most {MAX_TABLES} of [[{name}]]")))?;
        }
        let command = Command::new("table").no_binary_name(true).disable_help_flag(true);
        let mut command = T::augment_args(command).mut_args(in_any_case);
        command.build();
        let parse = |table: &Value| -> Result<Placed<T>> {
            let Value::Table(entries, line) = table else { return Err(misshapen().into()) };
            let mut arguments = Vec::new();
            for entry in entries {
                arguments.extend(self.translate(&command, entry, &[], competes)?);
            }
            let matches = command.clone().try_get_matches_from(arguments).map_err(|error| {
                self.explain_among(entries, &error)
                    .unwrap_or_else(|| self.error(*line, super::message::one_line(&error)))
            })?;
            Ok((self.place(*line), T::from_arg_matches(&matches)?))
        };
        tables.iter().map(parse).collect()
    }

    fn translate(
        &self,
        command: &Command,
        entry @ Entry { key, line, value }: &Entry,
        own_keys: &[&str],
        competes: &dyn Fn(&str) -> bool,
    ) -> Result<Vec<OsString>> {
        if let Value::List(items) = value
            && matches!(items.first(), Some(Value::Table(..)))
            && own_keys.len() > 1
        {
            let tables = &own_keys[1..];
            let name = nearest(key, tables.iter().copied());
            let name = name.map_or_else(|| tables.join("]] or [["), String::from);
            Err(self.error(
                *line,
                format!("there is no [[{}]]; write [[{name}]]", key.escape_debug()),
            ))?;
        }
        let settable =
            || command.get_arguments().filter(|arg| !["help", "scenario"].contains(&key_of(arg)));
        let Some(arg) = settable().find(|arg| key_of(arg) == key) else {
            let valid = settable().map(key_of).chain(own_keys.iter().copied());
            let advice = match nearest(key, valid) {
                Some(nearest) => format!("the nearest is '{nearest}'"),
                None => "the keys are the long flags of --help".into(),
            };
            let key = key.escape_debug();
            let hint = if own_keys.is_empty() {
                ", and settings of the whole run go above the first [[table]]"
            } else {
                ""
            };
            refuse!("{}: '{key}' is not a key here; {advice}{hint}", self.place(*line));
        };
        let conflict = |a: &Arg, b: &Arg| command.get_arg_conflicts_with(a).contains(&b);
        // These are lists of settings, in which the later one wins.
        let replaces_itself =
            !["header", "var", "tcp", "tls", "impair", "dut", "objective"].contains(&key.as_str());
        let overrides = |other: &Arg| {
            self.is_flag(other)
                && competes(key_of(other))
                && if other == arg {
                    replaces_itself
                } else {
                    conflict(arg, other) || conflict(other, arg)
                }
        };
        let is_overridden = command.get_arguments().any(overrides);
        let texts = match (arg.get_action(), value) {
            (_, Value::Switch(on))
                if arg.get_num_args().is_some_and(|count| count.min_values() == 0) =>
            {
                return Ok((*on && !is_overridden)
                    .then(|| format!("--{key}").into())
                    .into_iter()
                    .collect());
            }
            (ArgAction::SetTrue, _) => Err("true or false"),
            _ => texts(arg, value),
        };
        let texts = texts.map_err(|form| self.error(*line, format!("{key} takes {form}")))?;
        self.check(arg, entry, &texts)?;
        if is_overridden {
            return Ok(Vec::new());
        }
        let flag_headers = self.flags.try_get_many::<Header>("header").ok().flatten();
        let flag_headers: Vec<_> = flag_headers.into_iter().flatten().collect();
        let is_replaced = |text: &String| {
            let header = text.parse::<Header>().ok().filter(|_| key == "header");
            header.is_some_and(|header| flag_headers.iter().any(|flag| flag.is(&header.name)))
        };
        let argument = |text: String| {
            let mut argument =
                OsString::from(arg.get_long().map_or(String::new(), |long| format!("--{long}=")));
            let is_input = INPUTS.contains(&key.as_str());
            let is_word =
                |folder| key == "check-body" && check_word(text.as_ref(), folder).is_some();
            match self.path.parent().filter(|folder| is_input && !is_word(folder)) {
                Some(folder) => argument.push(folder.join(text)),
                None => argument.push(text),
            }
            argument
        };
        Ok(texts.into_iter().filter(|text| !is_replaced(text)).map(argument).collect())
    }

    /// Gives the key's values to its parser alone, since the command may never see them.
    fn check(&self, arg: &Arg, entry: &Entry, texts: &[String]) -> Result<(), Usage> {
        let alone = Arg::new("key").long("key").action(ArgAction::Append).ignore_case(true);
        let alone = alone
            .value_parser(arg.get_value_parser().clone())
            .value_delimiter(arg.get_value_delimiter());
        let arguments = texts.iter().map(|text| format!("--key={}", text.replace(SHARD, "0")));
        let command = Command::new("key").no_binary_name(true).disable_help_flag(true).arg(alone);
        command.try_get_matches_from(arguments).map(drop).map_err(|error| {
            let explained = self.explain_at(entry, &error);
            explained.unwrap_or_else(|| self.error(entry.line, super::message::one_line(&error)))
        })
    }

    /// clap's complaint in the file's terms, if it is about a key at the top of the file.
    pub fn explain(&self, error: &clap::Error) -> Option<Usage> {
        self.explain_among(&self.entries, error)
    }

    fn explain_among(&self, entries: &[Entry], error: &clap::Error) -> Option<Usage> {
        let key = flag_in(error, ContextKind::InvalidArg)?;
        self.explain_at(entries.iter().find(|entry| entry.key == key)?, error)
    }

    fn explain_at(&self, entry: &Entry, error: &clap::Error) -> Option<Usage> {
        let key = &entry.key;
        let remedy = match error.kind() {
            ErrorKind::ArgumentConflict => {
                let other = flag_in(error, ContextKind::PriorArg)?;
                return Some(self.error(entry.line, format!("give {key} or {other}, not both")));
            }
            ErrorKind::ValueValidation => std::error::Error::source(error)?.to_string(),
            ErrorKind::InvalidValue => match error.get(ContextKind::ValidValue)?.to_string() {
                choices if choices.is_empty() => "give it a value".into(),
                choices => format!("use one of {choices}"),
            },
            _ => return None,
        };
        let value = error.get(ContextKind::InvalidValue)?.to_string();
        Some(self.error(entry.line, format!("{key} cannot be {value:?}: {remedy}")))
    }

    /// Adds the file and line to a later error about a flag that only the file gave.
    pub fn locate(&self, error: anyhow::Error) -> anyhow::Error {
        let entry = error.downcast_ref::<Usage>().and_then(|Usage(message)| {
            let key = message.strip_prefix("--")?.split([' ', ':']).next()?;
            let is_flag = self.flags.try_get_raw(&key.replace('-', "_")).is_ok_and(|raw| {
                raw.is_some()
                    && self.flags.value_source(&key.replace('-', "_"))
                        == Some(ValueSource::CommandLine)
            });
            self.entry(key).filter(|_| !is_flag)
        });
        match entry {
            Some(entry) => self.error(entry.line, error).into(),
            None => error,
        }
    }
}

/// The values that `arg` gets, or the form that they should have had.
fn texts(arg: &Arg, value: &Value) -> Result<Vec<String>, &'static str> {
    let is_repeatable = matches!(arg.get_action(), ArgAction::Append);
    let form = if is_repeatable { "a value or a list of values" } else { "one number or string" };
    let text = |value: &Value| match value {
        Value::Text(text) => Ok(text.clone()),
        _ => Err(form),
    };
    match (key_of(arg), value) {
        ("header", Value::Table(entries, _)) => entries
            .iter()
            .map(|entry| Ok(format!("{}: {}", entry.key, text(&entry.value)?)))
            .collect(),
        ("var" | "tcp" | "tls" | "impair" | "dut" | "objective", Value::Table(entries, _)) => {
            let setting = |entry: &Entry| match &entry.value {
                Value::List(items) if key_of(arg) == "dut" => Ok(format!(
                    "{}={}",
                    entry.key,
                    items.iter().map(text).collect::<Result<Vec<_>, _>>()?.join(", ")
                )),
                Value::Switch(on) => {
                    Ok(format!("{}={}", entry.key, if *on { "on" } else { "off" }))
                }
                _ => Ok(format!("{}={}", entry.key, text(&entry.value)?)),
            };
            entries.iter().map(setting).collect()
        }
        ("cores" | "server-cores", Value::List(items)) => {
            Ok(vec![items.iter().map(text).collect::<Result<Vec<_>, _>>()?.join(",")])
        }
        (_, Value::List(items)) if is_repeatable => items.iter().map(text).collect(),
        _ => Ok(vec![text(value)?]),
    }
}
