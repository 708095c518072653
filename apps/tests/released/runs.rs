//! The commands that made the stored JSON still give what scripts read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use testbed::{Outcome, Process, run};

use crate::json::{assert_fields_kept, read, values_at};
use crate::{Bed, maar, rows, stored, stored_since};

/// A point has only the counters that grew in its second, which timing decides.
const VARYING: [&str; 4] =
    [".series[].tcp.", ".series[].errors.", ".server.series[].tcp.", ".server.series[].errors."];

/// The fields whose values scripts compare, and timing does not decide.
const NAMES: [&str; 17] = [
    "schema",
    "role",
    "experiment",
    "server.role",
    "tls.version",
    "tls.cipher",
    "tls.group",
    "tls.alpn",
    "tests.test",
    "tests.section",
    "tests.unit",
    "tests.cipher",
    "tests.criteria.name",
    "tests.steps.purpose",
    "supporting.test",
    "supporting.unit",
    "supporting.criteria.name",
];

/// One row of `runs.txt`, or a server's and those of its generators.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    rows: Vec<Vec<String>>,
    /// The files that they name.
    inputs: Vec<Vec<u8>>,
}

/// Each group, with those of `folders` that have it.
fn groups(folders: impl Iterator<Item = PathBuf>) -> BTreeMap<Group, Vec<PathBuf>> {
    let needs_server =
        |row: &[String]| row[2] == "load" && row.iter().any(|word| word.starts_with("memif:"));
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for folder in folders {
        for rows in rows(&folder.join("runs.txt")).chunk_by(|_, next| needs_server(next)) {
            let words = rows.iter().flatten();
            let inputs = words.filter_map(|word| std::fs::read(folder.join(word)).ok()).collect();
            groups.entry(Group { rows: rows.into(), inputs }).or_default().push(folder.clone());
        }
    }
    groups
}

fn line(row: &[String]) -> String {
    format!("{} --json -", row[2..].join(" "))
}

fn compare(row: &[String], outcome: &Outcome, folder: &Path) {
    let file = folder.join(format!("{}.json", row[0]));
    let place = file.display().to_string();
    assert_eq!(outcome.code, row[1].parse().ok(), "{place}: {}", outcome.stderr);
    let (old, new) = (read(&file), outcome.json());
    assert_fields_kept(&old, &new, &VARYING, &place);
    for path in NAMES {
        let [old, new] = [&old, &new].map(|report| values_at(report, path));
        assert!(old.is_subset(&new), "{place}: {path} was {old:?}, and is {new:?}");
    }
}

/// Runs the groups whose first subcommand `is_wanted`. There must be some.
fn repeat(is_wanted: fn(&str) -> bool) {
    let (bed, mut groups) = (Bed::wired(), groups(stored("reports")));
    groups.retain(|group, _| is_wanted(&group.rows[0][2]));
    assert!(!groups.is_empty());
    for (Group { rows, .. }, folders) in &groups {
        let start = |row| Process::spawn(bed.maar(&line(row)).current_dir(&folders[0]));
        let check = |row, outcome| folders.iter().for_each(|own| compare(row, &outcome, own));
        let first = start(&rows[0]);
        rows[1..].iter().for_each(|row| check(row, start(row).wait()));
        check(&rows[0], if rows[0][2] == "serve" { first.stop() } else { first.wait() });
    }
}

#[test]
fn the_generator_and_the_server_give_every_field_and_counter() {
    repeat(|command| !["demo", "rfc9411"].contains(&command));
}

#[test]
fn the_demo_gives_every_field_and_counter() {
    repeat(|command| command == "demo");
}

#[test]
fn the_benchmark_gives_every_field_and_criterion() {
    repeat(|command| command == "rfc9411");
}

#[test]
fn each_experiment_gives_every_field() {
    for (Group { rows, .. }, folders) in groups(stored_since("0.2.0", "experiments")) {
        let outcome = run(&mut maar(&line(&rows[0])));
        folders.iter().for_each(|folder| compare(&rows[0], &outcome, folder));
    }
}
