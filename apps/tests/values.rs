//! Values and files as people type and save them, through the binary.

use std::process::Command;

use serde_json::Value;
use testbed::{Outcome, idle, run};

const REPORTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/0.1.0/reports");

/// Runs a shell script in an empty folder, where `maar` is the binary.
fn shell(script: &str) -> Outcome {
    let (folder, maar) = (tempfile::tempdir().unwrap(), env!("CARGO_BIN_EXE_maar"));
    let script = format!("maar() {{ '{maar}' \"$@\"; }}; {script}");
    run(Command::new("sh").args(["-ec", &script]).current_dir(&folder))
}

fn with_scenario(keys: &str, line: &str) -> Outcome {
    shell(&format!("printf 'version = 1\\n{keys}\\n' >s.toml; maar {line} --scenario s.toml"))
}

#[track_caller]
fn assert_refused(outcome: &Outcome, advice: &str) {
    assert!(outcome.code == Some(2) && outcome.stderr.contains(advice), "{advice}: {outcome:?}");
}

#[test]
fn what_could_mean_two_things_is_refused_with_both() {
    for (flags, advice) in [
        ("-d 1M", "write m for minutes"),
        ("--threshold 'p99<5M'", "write m for minutes"),
        ("--impair delay=1M", "write m for minutes"),
        ("--tcp min-rto=1M", "write m for minutes"),
        ("-d 1:30", "write 1m30s or 1h30m"),
        ("-n 10.000", "write 10000 or 10"),
        ("-R 1,500", "write 1500 or 1.5"),
        ("--body-size 1.500", "write 1500 or 1.5"),
        ("--impair queue=1.000", "write 1000 or 1"),
    ] {
        let outcome = shell(&format!("maar demo {flags}"));
        assert_refused(&outcome, advice);
        assert_refused(&outcome, "ambiguous");
    }
}

#[test]
fn usual_spellings_are_read() {
    let line = "demo /echo -n 1,000 --timeout 30S --body text --threshold 'P99<50000MS' --close RST --tcp SACK=No --json -";
    for (keys, flags) in [
        ("rate = 1e4", "--check-body ECHO --http HTTP/1.1"),
        ("check-body = \"Echo\"", "-R 600k/min --http h2"),
    ] {
        let report =
            with_scenario(keys, &format!("{line} {flags} {}", idle().unwrap())).ok().json();
        assert_eq!([&report["requests"]["completed"], &report["requests"]["failed"]], [1000, 0]);
        assert_eq!(report["thresholds"][0]["passed"], true);
        let elapsed = report["elapsed_s"].as_f64().unwrap();
        assert!(elapsed >= 0.099, "the rate holds it back: {elapsed}");
    }
}

#[test]
fn a_key_is_checked_although_a_flag_overrides_it() {
    for (keys, flags, advice) in [
        (
            "[[requests]]\\npath = \"/a\"",
            "-n 5",
            "s.toml:2: there is no [[requests]]; write [[request]]",
        ),
        ("requests = \"many\"", "-n 5", "s.toml:2: requests cannot be \"many\""),
        ("requests = [1, 2]", "-n 5", "s.toml:2: requests takes one"),
        ("quiet = 7", "-q", "s.toml:2: quiet takes true or false"),
        ("duration = \"1M\"", "-d 1s", "s.toml:2: duration cannot be"),
        ("[[stage]]\\nduration = 1\\nrate = \"fast\"", "-R 5", "s.toml:4: rate cannot be"),
        // The demo skips this one.
        ("gateway = \"router\"", "-n 5", "s.toml:2: gateway cannot be"),
    ] {
        assert_refused(&with_scenario(keys, &format!("demo {flags}")), advice);
    }
}

#[test]
fn reports_are_read_compressed_in_an_array_and_in_a_row() {
    let merged = |script: &str| -> Value {
        shell(&format!(
            "cp {REPORTS}/shard-0.json a; cp {REPORTS}/shard-1.json b; {script} --json -"
        ))
        .ok()
        .json()
    };
    let plain = merged("maar report a b");
    for script in [
        "gzip a; zstd -q b; maar report a.gz b.zst",
        "xz a; bzip2 b; maar report a.xz b.bz2",
        "jq -s . a b >all; maar report all",
        "jq -s . a >one; maar report one b",
        "jq -c . a b | gzip | maar report -",
    ] {
        assert_eq!(merged(script), plain, "{script}");
    }
    assert_refused(&shell("echo '[]' >a; maar report a"), "a is empty");
    assert_refused(&shell("echo '[{}, 3]' >a; maar report a"), "a (report 1) is not a report");
    assert_refused(
        &shell("seq 9999 | gzip | head -c 99 >a; maar report a"),
        "cannot be decompressed",
    );
}
