//! Scenarios that between them use every key of a release.

use std::path::Path;
use std::process::Command;

use testbed::{Outcome, Process, run};

use crate::{Bed, files, stored};

fn command(bed: &Bed, role: &str, scenario: &Path) -> Command {
    let mut command = bed.maar(&format!("{role} --scenario"));
    command.arg(scenario);
    command
}

fn assert_ran(scenario: &Path, outcome: &Outcome) {
    // Status 1 still shows that the file was accepted, since a mistake in it gives 2.
    let code = if scenario.to_string_lossy().ends_with("-unrunnable.toml") { 1 } else { 0 };
    assert_eq!(outcome.code, Some(code), "{}: {}", scenario.display(), outcome.stderr);
}

fn run_each(bed: &Bed, role: &str, folder: &Path, prefix: &str) {
    for scenario in files(folder, prefix, ".toml") {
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
    for folder in stored("scenarios") {
        let bed = Bed::new();
        run_each(&bed, "demo", &folder, "demo-");
        assert_written(&bed, "run");
    }
}

#[test]
fn those_of_the_generator_run_against_that_of_the_server() {
    for folder in stored("scenarios") {
        let (bed, scenario) = (Bed::new(), folder.join("serve.toml"));
        // Alone first, so that a server that does not start is not taken for a generator's failure.
        assert_ran(&scenario, &run(command(&bed, "serve", &scenario).args(["-d", "100ms"])));
        assert_written(&bed, "serve");
        run_each(&bed, "serve", &folder, "serve-");
        let server = Process::spawn(&mut command(&bed, "serve", &scenario));
        run_each(&bed, "load", &folder, "load-");
        assert_ran(&scenario, &server.stop());
        assert_written(&bed, "run-1");
    }
}
