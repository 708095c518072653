//! Outputs that cannot be written, and inputs that are too large.

use std::process::Command;

use testbed::{Outcome, run};

use crate::MAAR;

/// Runs a script with mounts of its own, in an empty folder. `$0` is maar.
fn shell(script: &str) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    run(Command::new("unshare").args(["--mount", "sh", "-c", script, MAAR]).current_dir(&folder))
}

#[test]
fn a_full_disk_keeps_the_earlier_report_and_the_summary_and_the_other_output() {
    let outcome = shell(
        "mkdir full; mount -t tmpfs -o size=4k none full; echo earlier >full/run.json
         $0 demo -n 77 --json full/run.json --html run.html; echo status $?; ls -A full; cat full/run.json; grep -c '<svg' run.html",
    );
    let text = outcome.text();
    assert!(
        text.contains("77 completed")
            && text.contains("status 1\nrun.json\nearlier\n")
            && outcome.code == Some(0),
        "{outcome:?}"
    );
    assert!(outcome.stderr.contains("cannot write") && outcome.stderr.contains("No space"));
}

#[test]
fn a_broken_standard_output_or_a_file_size_limit_does_not_lose_the_rest() {
    assert!(
        shell("$0 demo -n 77 --json run.json >/dev/full; cat run.json")
            .text()
            .contains("\"completed\": 77")
    );
    let limited = shell("echo earlier >run.json; $0 demo -n 77 -q --json big.json >/dev/null
        prlimit --fsize=2000 $0 report big.json --json run.json; echo status $?; ls -A; cat run.json");
    assert!(
        limited.text().contains("77 completed")
            && limited.text().ends_with("status 1\nbig.json\nrun.json\nearlier\n"),
        "{limited:?}"
    );
}

#[test]
fn an_input_past_its_limit_is_refused_under_a_memory_cap() {
    let huge_record = r"printf '\324\303\262\241\2\0\4\0\0\0\0\0\0\0\0\0\377\377\0\0\1\0\0\0\0\0\0\0\0\0\0\0\0\0\0\100\0\0\0\100' >in; truncate -s 2G in";
    for (prepare, line, complaint) in [
        ("truncate -s 5M in", "demo --scenario in", "limit of 4 MiB"),
        ("true", "demo --scenario /dev/zero", "limit of 4 MiB"),
        ("(echo -n 'version = '; yes [ | head -100000) >in", "demo --scenario in", "not TOML"),
        ("truncate -s 600M in", "report in", "limit of 512 MiB"),
        ("yes [ | head -1000000 >in", "report in", "is not a report"),
        ("true", "report /dev/zero", "cannot be read: out of memory"),
        ("truncate -s 2G in", "demo --body-file in", "limit of 1024 MiB"),
        (huge_record, "analyze in", "limit of 4 MiB"),
        (
            "(echo -n a; head -c 20M /dev/zero | tr '\\0' ,) >in",
            "demo /{a} --data in",
            "limit of 4 MiB",
        ),
        ("yes '' | head -20000001 >in", "demo /{a} --data in", "20 million lines"),
    ] {
        let outcome = shell(&format!("{prepare}; prlimit --data=100000000 $0 {line}"));
        assert!(
            outcome.code.is_some_and(|code| code <= 2) && outcome.stderr.contains(complaint),
            "{line}: {outcome:?}"
        );
    }
}

#[test]
fn a_file_that_many_requests_name_is_read_once() {
    for keys in
        ["path = \"/{a}\"\\ndata = \"in\"", "urls = \"in\"", "path = \"/\"\\nbody-file = \"in\""]
    {
        let first = if keys.starts_with("urls") { "/a" } else { "a" };
        let outcome = shell(&format!(
            "(echo {first}; yes /$(seq -s x 300) | head -c 18M) >in; echo version = 1 >run.toml
             for n in $(seq 100); do printf '[[request]]\\n{keys}\\n'; done >>run.toml
             prlimit --data=1000000000 $0 demo --scenario run.toml -n 2 -c 1 --timeout 100s"
        ));
        assert!(outcome.text().contains("2 completed"), "{keys}: {outcome:?}");
    }
}

#[test]
fn two_outputs_cannot_be_one_file_however_it_is_written() {
    for flags in [
        "--json x --pcap ./x",
        "--html x --json here/x",
        "--html $PWD/x --pcap x",
        "--json - --pcap /dev/stdout",
    ] {
        let outcome = shell(&format!("ln -s . here; $0 demo -n 1 {flags}"));
        assert!(outcome.code == Some(2) && outcome.stderr.contains("same file"), "{outcome:?}");
    }
}

#[test]
fn a_missing_driver_is_named_with_its_package() {
    for (driver, line) in [
        ("net_memif", "serve --dev memif:link --ip 198.18.0.1/24 -d 1s"),
        ("mempool_ring", "demo -n 1"),
    ] {
        let outcome = shell(&format!(
            "folder=$(echo /usr/lib/*/dpdk/pmds-*); mkdir some; cp -a $folder/* some; rm some/librte_{driver}.so*
             dpkg-query -S \"$folder/librte_{driver}.so.*\" | head -1 | cut -d: -f1
             mount --bind some $folder && $0 {line}"
        ));
        let remedy = format!("install {}", outcome.text());
        assert!(
            outcome.code == Some(1)
                && remedy.contains("librte")
                && outcome.stderr.ends_with(&remedy),
            "{outcome:?}"
        );
    }
}

#[test]
fn reports_of_any_kind_are_set_side_by_side() {
    let (folder, released) =
        (tempfile::tempdir().unwrap(), std::path::Path::new("tests/released/0.1.0"));
    let (capture, sim) = (released.join("capture.json"), folder.path().join("sim.json"));
    run(crate::maar("sim rtor --json").arg(&sim)).ok();
    let load = released.join("reports/load.json");
    for (files, row, is_alike) in [
        ([&capture, &capture], "median SRTT", true),
        ([&sim, &sim], "results", true),
        ([&load, &capture], "requests/s", false),
    ] {
        let text = run(crate::maar("report --compare").args(files)).ok().text();
        assert!(text.lines().any(|line| line.starts_with(row)), "{text}");
        assert_eq!(!text.contains("What was measured differs"), is_alike, "{text}");
    }
}
