//! Verdicts and causes that need a real process, or a real device before the server.

use std::io::Write;

use rustix::process::Signal;
use testbed::{Haproxy, Lab, Nginx, Outcome, Peer, Pki, Process, Veth, arguments, read_head, run};

use crate::{MAAR, Report, demo, load, maar, on_veth, report};

/// Through haproxy, which takes its server for down until that has passed some checks.
fn behind_checks(line: &str) -> Outcome {
    let lab = Lab::create(false);
    lab.wire_both_to_client();
    let web = "listen web\n bind 198.18.0.1:80\n option httpchk\n server a 198.18.1.2:80 check inter 100ms rise 15";
    let haproxy = Haproxy::start(&lab.router, web);
    testbed::wait_until("haproxy has given its server up", || {
        haproxy.stat("a", "status") == "DOWN"
    });
    let ends =
        "--dev packet:eth0 --ip 198.18.0.2/24 --server-dev packet:eth1 --server-ip 198.18.1.2/24";
    let line = format!("load http://198.18.0.1/ {line} --threshold 5xx<0.1% {ends} --json -");
    run(lab.client.command("").arg(MAAR).args(arguments(&line)))
}

#[test]
fn a_run_that_begins_with_503_advises_to_wait_and_waiting_avoids_them() {
    let early = behind_checks("-R 100 -d 1s");
    assert!(early.code == Some(3) && early.stderr.contains("--wait-ready"), "{}", early.stderr);
    let patient = behind_checks("-n 100 --wait-ready 60s").ok();
    report(&patient).has(&[("status.200", 100), ("requests.started", 100)]);
}

#[test]
fn a_search_tries_its_failing_bound_again_and_ends_at_its_ceiling() {
    let outcome = behind_checks("--find-max -R 100 --max-rate 200 -d 500ms").ok();
    let search = &outcome.json()["search"];
    assert!(search["steps"][0]["passed"] == false && search["max_rate"] == 200.0, "{search}");
    assert_eq!(search["at_ceiling"], true);
}

#[test]
fn waiting_for_a_target_that_stays_down_is_an_error() {
    let outcome = load(&Veth::create(), "packet", "/ -n 1 --wait-ready 300ms");
    assert!(
        outcome.code == Some(1)
            && outcome.stderr.contains("not ready after 300ms: the target refuses"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn a_signal_makes_a_run_or_a_search_incomplete_in_every_output() {
    let folder = tempfile::tempdir().unwrap();
    let [json, page] = ["run.json", "run.html"].map(|name| folder.path().join(name));
    for flags in ["", "--find-max"] {
        let line = format!("demo -R 100 -d 100s --threshold p99<60s {flags} --json");
        let mut process =
            Process::spawn(maar(&line).arg(&json).arg("--html").arg(&page)).printed("req/s");
        process.signal(Signal::TERM);
        let text = process.wait().ok().text();
        let stored = Report(serde_json::from_slice(&std::fs::read(&json).unwrap()).unwrap());
        assert!(stored.0["interrupted"] == true && stored.text("verdict.result") == "incomplete");
        for shown in [text, std::fs::read_to_string(&page).unwrap()] {
            assert!(shown.contains("INCOMPLETE") && !shown.contains("PASS"), "{shown}");
        }
    }
    assert_eq!(run(maar("report --threshold p99<60s").arg(&json)).code, Some(3));
}

#[test]
fn handshakes_that_find_no_time_are_counted_and_leave_no_second_empty() {
    let crowd = report(&demo("https:// -c 60k -d 1s --threshold errors<=0"));
    let [opened, unopened] =
        ["opened", "unopened"].map(|own| crowd.count(&format!("connections.{own}")));
    assert!(
        opened + unopened >= 60_000 && crowd.text("verdict.result") == "incomplete",
        "{crowd:?}"
    );

    let flood = report(&demo("https:// --connection-rate 500k -d 3s"));
    let seconds = flood.0["series"].as_array().unwrap();
    assert!(seconds.iter().all(|second| second["completed"] != 0), "{seconds:?}");
}

#[test]
fn no_connection_waits_for_arp() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    let loaded = report(&load(&veth, "packet", "/ -n 4 -c 4 --impair delay=1s").ok());
    // A round trip takes two seconds, and a SYN behind ARP would take four.
    assert!(loaded.number("latency_us.connect.max") < 3.9e6, "{loaded:?}");
}

#[track_caller]
fn assert_limited(report: &Report, cause: &str, words: &str) {
    let limit = &report.0["limit"];
    assert!(limit["cause"] == cause && report.text("limit.reason").contains(words), "{limit}");
}

#[test]
fn the_target_is_not_blamed_for_our_own_settings() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let web = format!(
        "global\n tune.h2.max-concurrent-streams 2\nlisten web\n bind :443 ssl crt {}\n bind :81 proto h2\n \
         server a 127.0.0.1:80",
        pki.path("web.pem")
    );
    let _haproxy = Haproxy::start(&veth.linux, &web);
    let _origin = Peer::start(&veth.linux, 80, |mut stream| {
        while read_head(&mut stream).is_ok() {
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 400000\r\n\r\n")?;
            stream.write_all(&[0; 400_000])?;
        }
        Ok(())
    });
    let distrust =
        run(&mut on_veth(&veth, "packet", &format!("load https://{} -n 4", veth.linux_ip)));
    assert_limited(&report(&distrust), "settings", "certificate");
    let narrow = load(&veth, "packet", "/ -n 2 -c 1 --receive-window 16KiB --impair delay=20ms");
    assert_limited(&report(&narrow), "settings", "--receive-window");
    let streams = report(&load(
        &veth,
        "packet",
        ":81/ -n 30 -c 1 --http 2 --streams 100 --impair delay=20ms",
    ));
    assert!(streams.text("limit.reason").contains("2 of"), "{}", streams.0["limit"]);
}
