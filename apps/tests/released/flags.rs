//! The command line. The head of `flags.txt` describes its rows.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::ErrorKind::{DisplayHelp, DisplayVersion, MissingRequiredArgument};
use maar::cli::{self, Command};
use testbed::run;

use crate::{Bed, distinct_rows, maar, stored};

struct Row {
    command: String,
    /// The long flag first, then its other spellings.
    names: Vec<String>,
    default: Option<String>,
    /// None for a switch.
    values: Vec<String>,
}

fn table() -> Vec<Row> {
    table_of(stored("flags.txt"))
}

fn table_of(files: impl Iterator<Item = PathBuf>) -> Vec<Row> {
    let row = |words: Vec<String>| Row {
        command: if words[0] == "maar" { String::new() } else { words[0].clone() },
        names: words[1].split(',').map(String::from).collect(),
        default: Some(words[2].clone()).filter(|default| default != "-"),
        values: words[3..].to_vec(),
    };
    distinct_rows(files).into_iter().map(row).collect()
}

impl Row {
    fn is_setting(&self) -> bool {
        self.command.starts_with("--")
    }

    fn is_argument(&self) -> bool {
        self.names[0].starts_with('<')
    }
}

fn arguments(line: &str) -> Vec<OsString> {
    ["maar"].into_iter().chain(line.split_whitespace()).map(OsString::from).collect()
}

/// Whether all that is in `line` is read, whatever else the command would need.
fn is_accepted(line: &str) -> bool {
    if line.contains("--shard") && line.contains("auto") {
        // This needs a launcher's variables. `--help` ends the command after it has been read.
        let launcher = [("SLURM_PROCID", "0"), ("SLURM_NTASKS", "2")];
        return run(maar(&format!("{line} --help")).envs(launcher)).code == Some(0);
    }
    cli::read_flags(arguments(line)).err().is_none_or(|error| {
        matches!(error.kind(), MissingRequiredArgument | DisplayHelp | DisplayVersion)
    })
}

#[test]
fn every_flag_is_accepted_in_each_spelling_with_each_value() {
    for mistake in [
        "nothing",
        "demo --nothing",
        "demo -c x",
        "demo --quiet=1",
        "sim nothing",
        "load -c x",
        "load --dev nothing",
        "load --shard auto/x",
    ] {
        assert!(!is_accepted(mistake), "{mistake} is accepted, so this test shows nothing");
    }
    let mut lines = BTreeSet::new();
    for row @ Row { command, names, values, .. } in table().iter().filter(|row| !row.is_setting()) {
        for name in names {
            if values.is_empty() {
                lines.insert(format!("{command} {name}"));
            }
            for value in values {
                if row.is_argument() {
                    lines.insert(format!("{command} {value}"));
                } else {
                    // Only with the sign is it sure that the value is not taken for an argument.
                    lines.extend(["=", " "].map(|sign| format!("{command} {name}{sign}{value}")));
                }
            }
        }
    }
    lines.retain(|line| !is_accepted(line));
    assert!(lines.is_empty(), "refused: {lines:#?}");
    run(&mut maar("help load")).ok();
}

/// The words that `help` has for the flag or argument of `row`.
fn entry<'a>(help: &'a str, row: &Row) -> Vec<&'a str> {
    // Descriptions are indented further than the names that they follow.
    let is_head = |line: &str| !line.is_empty() && !line.starts_with("       ");
    let is_ours = |line: &str| {
        let mut words = line.split_whitespace().take(2);
        words
            .any(|word| word == row.names[0] || (row.is_argument() && word.starts_with(['<', '['])))
    };
    let mut lines = help.lines().skip_while(|line| !(is_head(line) && is_ours(line)));
    let head = lines.next();
    let lines = head.into_iter().chain(lines.take_while(|line| !is_head(line)));
    lines.flat_map(str::split_whitespace).map(|word| word.trim_end_matches([']', ','])).collect()
}

#[test]
fn the_help_gives_the_same_defaults_and_short_flags() {
    let mut helps = BTreeMap::new();
    for row in table().iter().filter(|row| !row.is_setting()) {
        let short = row.names.iter().find(|name| name.len() == 2);
        if short.is_none() && row.default.is_none() {
            continue;
        }
        let ask = || run(&mut maar(&format!("{} --help", row.command))).ok().text();
        let help = helps.entry(row.command.clone()).or_insert_with(ask);
        let (words, place) = (entry(help, row), format!("{} {}", row.command, row.names[0]));
        if let Some(short) = short {
            assert_eq!(words.first(), Some(&short.as_str()), "{place}");
        }
        if let Some(default) = &row.default {
            let shown = words.iter().skip_while(|word| **word != "[default:").nth(1);
            assert_eq!(shown, Some(&default.as_str()), "{place}");
        }
    }
}

/// Makes the plan of a command that has `item` in the list of `flag`, since only that reads it.
fn plan(flag: &str, item: &str) -> anyhow::Result<()> {
    let command = match flag {
        "--icn" => "analyze a.pcap",
        "--tls" => "demo https://",
        "--ciphers" => "rfc9411 http-cps --demo",
        _ => "demo",
    };
    match cli::parse(arguments(&format!("{command} {flag} {item}")))?.command {
        Command::Analyze(args) => Ok(args.plan().map(drop)?),
        Command::Demo(args) => args.plan().map(drop),
        Command::Rfc9411(args) => args.plan().map(drop),
        other => panic!("{other:?} has no list"),
    }
}

#[test]
fn every_setting_is_accepted_with_each_value() {
    let mut lists = BTreeMap::<_, BTreeSet<_>>::new();
    for Row { command, names, values, .. } in table().into_iter().filter(Row::is_setting) {
        let key = if names[0] == "-" { String::new() } else { format!("{}=", names[0]) };
        lists.entry(command).or_default().extend(values.iter().map(|value| key.clone() + value));
    }
    for (flag, items) in &lists {
        assert!(plan(flag, "nothing=1").is_err(), "{flag} is not read");
        for item in items {
            plan(flag, item).unwrap_or_else(|error| panic!("{flag} {item}: {error:#}"));
        }
    }
}

/// Later ones include limits, such as on retries, at whose ends no run need work.
#[test]
fn a_run_works_with_each_value_of_the_first_releases_settings() {
    let (bed, table) = (Bed::new(), table_of(stored("flags.txt").take(1)));
    let capture = stored("capture.pcap").next().unwrap();
    let demo = "demo -c 1 -n 1 --timeout 100s";
    for (flag, line) in [("--tcp", demo), ("--impair", demo), ("--icn", "analyze")] {
        let with = |list: &str| {
            let mut command = bed.maar(&format!("{line} {flag} {list}"));
            run(command.args((flag == "--icn").then_some(&capture)))
        };
        assert_eq!(with("nothing=1").code, Some(2));
        // Each run takes the next value of every key.
        let keys: Vec<_> = table.iter().filter(|row| row.command == flag).collect();
        for at in 0..keys.iter().map(|key| key.values.len()).max().unwrap() {
            let setting = |key: &&Row| Some(format!("{}={}", key.names[0], key.values.get(at)?));
            with(&keys.iter().filter_map(setting).collect::<Vec<_>>().join(",")).ok();
        }
    }
}
