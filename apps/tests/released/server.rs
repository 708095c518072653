//! What other programs ask maar for: the server's routes, and the metrics.

use std::collections::BTreeSet;

use testbed::{Process, run, wait_until};

use crate::{Bed, rows, stored};

#[test]
fn each_route_gives_its_status_and_size() {
    let bed = Bed::new();
    for row in stored("routes.txt").flat_map(|file| rows(&file)) {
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

#[test]
fn every_metric_has_its_type_and_labels() {
    let bed = Bed::new();
    let line = "demo -R 100 -d 200s --tcp icn=observe --metrics 127.0.0.1:9100";
    let (mut demo, mut page) = (Process::spawn(&mut bed.maar(line)), String::new());
    wait_until("the metrics have an answer", || {
        assert!(demo.is_running(), "{}", demo.stderr());
        page = run(&mut bed.namespace.command("curl -sf http://127.0.0.1:9100/metrics")).text();
        page.contains("\"200\"")
    });
    demo.stop().ok();
    let found = series(&page);
    let old = stored("metrics.txt").flat_map(|file| rows(&file)).map(|row| row.join(" "));
    let lost: Vec<_> = old.filter(|series| !found.contains(series)).collect();
    assert!(lost.is_empty(), "{lost:#?} are not in {page}");
}
