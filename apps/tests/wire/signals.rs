//! A terminal that hangs up, and pipes that nothing reads.

use std::fs::File;
use std::process::Command;

use testbed::{Process, Signal, arguments, run};

use crate::{MAAR, maar, report};

#[test]
fn sighup_ends_a_run_with_its_report_unless_it_is_ignored() {
    for (disposition, is_interrupted) in
        [("--default-signal=HUP", true), ("--ignore-signal=HUP", false)]
    {
        let duration = if is_interrupted { "100s" } else { "3s" };
        let line = format!("{disposition} {MAAR} demo -R 100 -d {duration} --json -");
        let mut process =
            Process::spawn(Command::new("env").args(arguments(&line))).printed("req/s");
        process.signal(Signal::HUP);
        assert_eq!(report(&process.wait().ok()).0["interrupted"], is_interrupted);
    }
}

#[test]
fn a_capture_into_a_pipe_that_is_not_read_lets_the_run_end() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    run(Command::new("mkfifo").arg(&pipe)).ok();
    let _unread = File::options().read(true).write(true).open(&pipe).unwrap();
    let outcome = run(maar("demo /bytes/100000 -n 10 --json - --pcap").arg(&pipe));
    report(&outcome).has(&[("status.200", 10)]);
    assert!(
        outcome.code == Some(1) && outcome.stderr.contains("the capture is incomplete"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn a_signal_ends_the_wait_for_the_reader_of_a_report() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    run(Command::new("mkfifo").arg(&pipe)).ok();
    let mut process =
        Process::spawn(maar("demo -R 100 -d 100s --json").arg(&pipe)).printed("req/s");
    process.signal(Signal::INT);
    let outcome = process.wait();
    assert!(outcome.code == Some(1) && outcome.stderr.contains("nothing reads it"), "{outcome:?}");
    assert!(outcome.text().contains("completed"), "{outcome:?}");
}
