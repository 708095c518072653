//! The command line. The head of `flags.txt` describes its rows.

use testbed::run;

use crate::{Bed, maar, rows, stored};

struct Row {
    command: String,
    /// The long flag first, then its other spellings.
    names: Vec<String>,
    default: Option<String>,
    /// None for a switch.
    values: Vec<String>,
}

fn table() -> Vec<Row> {
    let row = |words: Vec<String>| Row {
        command: if words[0] == "maar" { String::new() } else { words[0].clone() },
        names: words[1].split(',').map(String::from).collect(),
        default: Some(words[2].clone()).filter(|default| default != "-"),
        values: words[3..].to_vec(),
    };
    stored("flags.txt").flat_map(|file| rows(&file)).map(row).collect()
}

impl Row {
    fn is_setting(&self) -> bool {
        self.command.starts_with("--")
    }

    fn is_argument(&self) -> bool {
        self.names[0].starts_with('<')
    }
}

/// Arguments are checked in order, and `--help` ends the command before it acts. So even those of
/// `maar setup` can be tried.
fn is_accepted(line: &str) -> bool {
    // `--shard auto` needs a launcher.
    let launcher = [("SLURM_PROCID", "0"), ("SLURM_NTASKS", "2")];
    run(maar(&format!("{line} --help")).envs(launcher)).code == Some(0)
}

#[test]
fn every_flag_is_accepted_in_each_spelling_with_each_value() {
    for mistake in ["nothing", "demo --nothing", "demo -c x", "demo --quiet=1", "sim nothing"] {
        assert!(!is_accepted(mistake), "--help hides mistakes, so this test shows nothing");
    }
    let mut lines = Vec::new();
    for row @ Row { command, names, values, .. } in table().iter().filter(|row| !row.is_setting()) {
        for name in names {
            if values.is_empty() {
                lines.push(format!("{command} {name}"));
            }
            for value in values {
                if row.is_argument() {
                    lines.push(format!("{command} {value}"));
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
    for row in table().iter().filter(|row| !row.is_setting()) {
        let short = row.names.iter().find(|name| name.len() == 2);
        if short.is_none() && row.default.is_none() {
            continue;
        }
        let help = run(&mut maar(&format!("{} --help", row.command))).ok().text();
        let (words, place) = (entry(&help, row), format!("{} {}", row.command, row.names[0]));
        if let Some(short) = short {
            assert_eq!(words.first(), Some(&short.as_str()), "{place}");
        }
        if let Some(default) = &row.default {
            let shown = words.iter().skip_while(|word| **word != "[default:").nth(1);
            assert_eq!(shown, Some(&default.as_str()), "{place}");
        }
    }
}

#[test]
fn every_setting_is_accepted_with_each_value() {
    let (bed, table) = (Bed::new(), table());
    let capture = stored("capture.pcap").next().unwrap();
    let demo = "demo -c 1 -n 1 --timeout 100s";
    for (flag, line) in [("--tcp", demo), ("--impair", demo), ("--icn", "analyze")] {
        let with = |list: &str| {
            let mut command = bed.maar(&format!("{line} {flag} {list}"));
            run(command.args((flag == "--icn").then_some(&capture)))
        };
        assert_eq!(with("nothing=1").code, Some(2));
        // These are read only by a run, so each run takes the next value of every key.
        let keys: Vec<_> = table.iter().filter(|row| row.command == flag).collect();
        for at in 0..keys.iter().map(|key| key.values.len()).max().unwrap() {
            let setting = |key: &&Row| Some(format!("{}={}", key.names[0], key.values.get(at)?));
            with(&keys.iter().filter_map(setting).collect::<Vec<_>>().join(",")).ok();
        }
    }
}
