//! What other programs ask maar for: the server's routes, and the metrics.

use std::collections::BTreeSet;
use std::path::PathBuf;

use testbed::{Process, run, wait_until};

use crate::{Bed, distinct_rows, stored, stored_since};

#[test]
fn each_route_gives_its_status_and_size() {
    let bed = Bed::new();
    for row in distinct_rows(stored("routes.txt")) {
        let (status, size, request) = (&row[0], &row[1], row[2..].join(" "));
        let line = format!("demo {request} -c 1 -n 1 --timeout 100s --json -");
        let report = run(&mut bed.maar(&line)).ok().json();
        assert_eq!(report["status"][status], 1, "{request}: {}", report["status"]);
        assert_eq!(report["bytes"]["body_rx"].to_string(), *size, "{request}");
    }
}

/// Each type and each series on a page, without the figures.
fn series(page: &str) -> BTreeSet<String> {
    let name = |line: &str| match line.strip_prefix("# TYPE ") {
        Some(declaration) => Some(declaration.into()),
        None if line.starts_with('#') => None,
        None => line.rsplit_once(' ').map(|(series, _)| match series.split_once("{core=") {
            // Which core is free differs from run to run.
            Some((name, _)) => format!("{name}{{core}}"),
            None => series.into(),
        }),
    };
    page.lines().filter_map(name).collect()
}

/// Once they count an answer, the metrics have all that `files` list.
fn assert_series_kept(bed: &Bed, mut maar: Process, files: impl Iterator<Item = PathBuf>) {
    let mut page = String::new();
    wait_until("the metrics have an answer", || {
        assert!(maar.is_running(), "{}", maar.stderr());
        page = run(&mut bed.namespace.command("curl -sf http://127.0.0.1:9100/metrics")).text();
        page.contains("\"200\"")
    });
    maar.stop().ok();
    let found = series(&page);
    let old = distinct_rows(files).into_iter().map(|row| row.join(" "));
    let lost: Vec<_> = old.filter(|series| !found.contains(series)).collect();
    assert!(lost.is_empty(), "{lost:#?} are not in {page}");
}

#[test]
fn every_metric_has_its_type_and_labels() {
    let bed = Bed::new();
    let line =
        "demo https:// --http 2 -c 1 -R 100 -d 200s --tcp icn=observe --metrics 127.0.0.1:9100";
    let demo = Process::spawn(&mut bed.maar(line));
    assert_series_kept(&bed, demo, stored("metrics.txt"));
}

#[test]
fn every_metric_of_the_server_has_its_type_and_labels() {
    let bed = Bed::new();
    let line = "serve --dev memif:@maar --ip 198.18.0.1/24 --listen https:443 -d 200s --metrics 127.0.0.1:9100";
    let server = Process::spawn(&mut bed.maar(line));
    let load = |target: &str| {
        run(&mut bed.maar(&format!("load {target} --dev memif:@maar -c 1 -n 1 --timeout 100s")))
    };
    // The failure comes first, so it has been counted by the time that the answer has.
    load("http://198.18.0.1:443/ --ip 198.18.0.2/24");
    load("https://198.18.0.1/ --ip 198.18.0.3/24 -k").ok();
    assert_series_kept(&bed, server, stored_since("0.2.0", "server-metrics.txt"));
}
