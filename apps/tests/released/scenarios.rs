//! Scenarios that between them use every key of a release.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use testbed::{Outcome, Pki, Process, cores, run};

use crate::{Bed, files, stored, stored_since};

/// The scenarios in `folders` whose names begin like this, without their later copies.
fn distinct(folders: impl Iterator<Item = PathBuf>, prefix: &str) -> Vec<PathBuf> {
    let mut seen = BTreeSet::new();
    let all = folders.flat_map(|folder| files(&folder, prefix, ".toml"));
    all.filter(|scenario| seen.insert(std::fs::read(scenario).unwrap())).collect()
}

fn command(bed: &Bed, role: &str, scenario: &Path) -> Command {
    let mut command = bed.maar(&format!("{role} --scenario"));
    command.arg(scenario);
    // These name cores 0 and 1, which may not be ours. A key is still checked if a flag overrides it.
    if scenario.to_string_lossy().ends_with("-cores.toml") && cores(2) != "0,1" {
        command.args(["--cores", &cores(if role == "serve" { 2 } else { 1 })]);
    }
    command
}

fn assert_ran(scenario: &Path, outcome: &Outcome) {
    // Status 1 still shows that the file was accepted, since a mistake in it gives 2.
    let code = if scenario.to_string_lossy().ends_with("-unrunnable.toml") { 1 } else { 0 };
    assert_eq!(outcome.code, Some(code), "{}: {}", scenario.display(), outcome.stderr);
}

fn run_each(bed: &Bed, role: &str, scenarios: Vec<PathBuf>) {
    for scenario in scenarios {
        assert_ran(&scenario, &run(&mut command(bed, role, &scenario)));
    }
}

fn assert_written(bed: &Bed, stem: &str) {
    for name in ["json", "html", "pcap"].map(|extension| format!("{stem}.{extension}")) {
        let size = bed.folder.path().join(&name).metadata().map_or(0, |file| file.len());
        assert!(size > 0, "{name} was not written");
    }
}

#[test]
fn those_of_the_demo_run() {
    let bed = Bed::new();
    run_each(&bed, "demo", distinct(stored("scenarios"), "demo-"));
    assert_written(&bed, "run");
}

#[test]
fn those_of_the_generator_run_against_that_of_the_server() {
    let (bed, all) = (Bed::wired(), |prefix| distinct(stored("scenarios"), prefix));
    let servers = all("serve.");
    // Alone first, so that a server that does not start is not taken for a generator's failure.
    for scenario in &servers {
        assert_ran(scenario, &run(command(&bed, "serve", scenario).args(["-d", "100ms"])));
    }
    assert_written(&bed, "serve");
    run_each(&bed, "serve", all("serve-"));
    assert!(bed.folder.path().join("made.pem").is_file());
    let latest = servers.last().unwrap();
    let server = Process::spawn(&mut command(&bed, "serve", latest));
    run_each(&bed, "load", all("load-"));
    assert_ran(latest, &server.stop());
    assert_written(&bed, "run-1");
}

#[test]
fn those_that_name_certificates_run() {
    let (bed, pki) = (Bed::new(), Pki::create());
    pki.issue("own", "p256", 1);
    // A scenario's inputs are in its own folder.
    let copy = |scenario: PathBuf| -> PathBuf {
        let name = scenario.file_name().unwrap().to_str().unwrap();
        let release = scenario.iter().nth_back(2).unwrap().display();
        pki.write(&format!("{release}-{name}"), std::fs::read(&scenario).unwrap()).into()
    };
    let all = |prefix| -> Vec<_> {
        distinct(stored_since("0.2.0", "scenarios"), prefix).into_iter().map(copy).collect()
    };
    for scenario in all("tls-serve.") {
        let server = Process::spawn(&mut command(&bed, "serve", &scenario));
        run_each(&bed, "load", all("tls-load-"));
        assert_ran(&scenario, &server.stop());
    }
    run_each(&bed, "rfc9411", all("tls-rfc9411-"));
}

/// They are not run, since the machine may lack those cores.
#[test]
fn those_that_name_the_servers_cores_are_read() {
    for role in ["load", "rfc9411"] {
        for scenario in distinct(stored_since("0.2.0", "scenarios"), &format!("cores-{role}")) {
            let arguments = ["maar".as_ref(), role.as_ref(), "--scenario".as_ref(), &*scenario];
            let parsed = maar::cli::parse(arguments.map(|word: &Path| word.into()).into());
            assert_eq!(parsed.err().map(|error| error.to_string()), None);
        }
    }
}
