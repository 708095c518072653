//! Several generators as one: `--shard`, `--start-at` and merged reports.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::SystemTime;

use testbed::{LINUX_IP, Namespace, Nginx, Outcome, arguments, run};

use crate::{MAAR, maar, report};

fn in_folder(folder: impl AsRef<Path>, line: &str) -> Outcome {
    run(maar(line).current_dir(folder))
}

/// A generator on each of the `machines`, from `start` on.
fn mpirun(server: &Namespace, machines: &[Namespace; 2], start: u64) -> Command {
    let line = format!(
        "load http://{LINUX_IP}/ --dev packet:maar0 --ip 198.18.0.2-198.18.0.6/16 -R 2000 -n 3001 -c 20 \
         --shard auto --start-at {start} --json run-{{shard}}.json"
    );
    let mut mpirun = server.command(
        "mpirun --allow-run-as-root --oversubscribe --bind-to none --mca plm_rsh_agent false",
    );
    // Open MPI 5.0.7 crashes if each rank has a command of its own.
    let names = machines.each_ref().map(|machine| &machine.name);
    let enter = r#"[ "$OMPI_COMM_WORLD_RANK" = 0 ] && own=$0 || own=$1; shift; exec ip netns exec "$own" "$@""#;
    mpirun.args(["-n", "2", "sh", "-c", enter]).args(names).arg(MAAR).args(arguments(&line));
    mpirun
}

#[test]
fn mpirun_starts_two_generators_whose_merged_count_is_that_of_the_log() {
    let folder = tempfile::tempdir().unwrap();
    let (server, machines) = (Namespace::create(), [Namespace::create(), Namespace::create()]);
    server.sh("ip link add bridge0 type bridge");
    for (number, machine) in machines.iter().enumerate() {
        server.sh(&format!(
            "ip link add port{number} master bridge0 type veth peer maar0 netns {}",
            machine.name
        ));
        server.sh(&format!("ethtool -K port{number} tx off"));
        server.sh(&format!("ip link set port{number} up"));
        machine.sh("ip link set maar0 up");
    }
    server.sh(&format!("ip address add {LINUX_IP}/16 dev bridge0"));
    server.sh("ip link set bridge0 up");
    server.sh("ip link set lo up");

    // The start has to be chosen before anyone knows how long the launch takes. If that was too soon,
    // nothing would show that they wait for it.
    let launch = |notice| {
        let nginx = Nginx::start(&server, "");
        let start = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + notice;
        let outcome = run(mpirun(&server, &machines, start).current_dir(&folder));
        let is_late =
            ["has passed", "allow more time"].iter().any(|it| outcome.stderr.contains(it));
        (!is_late).then_some((nginx, start, outcome))
    };
    let (nginx, start, outcome) =
        [3, 10, 40].into_iter().find_map(launch).expect("a start in time");
    assert_eq!(outcome.ok().stderr.matches("waiting ").count(), 2);

    let mut by_address = BTreeMap::new();
    for line in nginx.log() {
        *by_address.entry(line[5].clone()).or_insert(0) += 1;
    }
    let by_address: Vec<u64> = by_address.into_values().collect();
    assert_eq!([by_address[..3].iter().sum::<u64>(), by_address[3..].iter().sum()], [1501, 1500]);
    let merged = report(&in_folder(&folder, "report run-1.json run-0.json --json -").ok());
    merged.has(&[
        ("status.200", 3001),
        ("latency_us.request.count", 3001),
        ("connections.peak", 20),
    ]);
    assert_eq!(
        (merged.over_time("completed"), merged.0["cores"].as_array().unwrap().len()),
        (3001, 2)
    );
    let started: jiff::Timestamp = merged.text("started_at").parse().unwrap();
    assert!(started.as_millisecond() >= 1000 * start as i64 - 1, "neither starts early");

    let part = in_folder(&folder, "report run-1.json --json -").ok();
    assert!(
        part.stderr.contains("shard 0 of 2 is missing") && part.json()["shards"]["missing"][0] == 0
    );
    let twice = in_folder(&folder, "report run-1.json run-1.json");
    assert!(twice.code == Some(2) && twice.stderr.contains("both hold shard 1"));
}

#[test]
fn histograms_are_merged_and_not_percentiles() {
    let folder = tempfile::tempdir().unwrap();
    let quick = report(&in_folder(&folder, "demo -n 970 --json -").ok());
    let slow = report(&in_folder(&folder, "demo /delay/500 -n 30 --json -").ok());
    // As PowerShell saves what it is piped.
    let utf_16: Vec<u8> =
        format!("\u{feff}{:#}", slow.0).encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(folder.path().join("slow.json"), utf_16).unwrap();
    std::fs::write(folder.path().join("quick.json"), quick.0.to_string()).unwrap();
    let outcome = in_folder(&folder, "report quick.json slow.json --json - --threshold p99<500ms");
    let merged = report(&outcome);
    let latency =
        |report: &crate::Report, name| report.number(&format!("latency_us.request.{name}"));
    assert!(
        latency(&merged, "p90") <= latency(&quick, "max")
            && latency(&merged, "p99") >= latency(&slow, "min")
    );
    assert!(outcome.code == Some(3) && outcome.stderr.contains("another target or workload"));

    assert!(
        in_folder(&folder, "report quick.json --html ./quick.json").stderr.contains("is an input")
    );
    let text = quick.0.to_string();
    for (bytes, complaint) in [
        (&text[..text.len() / 2], "is cut short"),
        (&text.replace("\"schema\":1", "\"schema\":2"), "newer maar"),
        (&text.replace("\"request\":\"HISTF", "\"request\":\"HISTFAAA"), "histogram is damaged"),
        ("{\"schema\": 1, \"flows\": []}", "is not a report"),
    ] {
        std::fs::write(folder.path().join("bad.json"), bytes).unwrap();
        let outcome = in_folder(&folder, "report quick.json bad.json");
        assert!(outcome.code == Some(2) && outcome.stderr.contains(complaint), "{outcome:?}");
    }
}
