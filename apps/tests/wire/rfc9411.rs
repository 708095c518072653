//! `maar rfc9411` through Linux. Whether a step's traffic is even depends on the machine being idle,
//! so a test that needs a step to pass runs alone. The searches are left to `make test-rfc9411`.

use std::process::Command;

use serde_json::Value;
use testbed::{Haproxy, Lab, Pki, Process, alone, arguments, be_patient, run, wait_until};

use crate::both_ends::{forward, lab};
use crate::{MAAR, maar};

const ENDS: &str = "--dev packet:eth0 --ip 198.18.0.2-198.18.0.20/24 --gateway 198.18.0.1 \
    --server-dev packet:eth1 --server-ip 198.18.1.2/24";

/// A quick benchmark across the lab's router.
pub fn through(lab: &Lab, line: &str) -> Command {
    let mut command = lab.client.command("");
    command.arg(MAAR).args(arguments(&format!("rfc9411 {line} --quick {ENDS} --json -")));
    command
}

/// The criterion of this name, in a test or a step.
#[track_caller]
pub fn criterion<'a>(of: &'a Value, name: &str) -> &'a Value {
    of["criteria"].as_array().unwrap().iter().find(|own| own["name"] == name).unwrap()
}

/// Every test has run, and in none of its steps has a transaction failed or a connection been reset.
#[track_caller]
pub fn assert_clean(results: &Value, tests: usize) {
    assert_eq!(results["tests"].as_array().unwrap().len(), tests, "{results}");
    for step in results["tests"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|test| test["steps"].as_array().unwrap())
    {
        for own in
            step["criteria"].as_array().unwrap().iter().filter(|own| !own["out_of"].is_null())
        {
            assert!(own["passed"] == true && own["out_of"] != 0, "{step}");
        }
    }
}

#[track_caller]
fn assert_finds(lab: &Lab, line: &str, limit: f64) {
    let _alone = alone();
    be_patient();
    let outcome = run(&mut through(lab, line));
    let test = &outcome.json()["tests"][0];
    let share = test["result"].as_f64().unwrap_or(0.0) / limit;
    println!(
        "{line}: {share:.3} of the limit, in {} steps",
        test["steps"].as_array().unwrap().len()
    );
    assert!((0.9..=1.1).contains(&share), "{}", outcome.stderr);
    assert_eq!(outcome.code, Some(if line.contains("--objective") { 3 } else { 0 }));
}

#[test]
#[ignore = "make test-rfc9411"]
fn a_limit_on_new_connections_is_found() {
    let lab = lab(false);
    forward(&lab, "tcp flags syn / syn,ack limit rate over 3000/second burst 100 packets drop");
    assert_finds(&lab, "http-cps --sizes 1KiB", 3000.0);
    assert_finds(&lab, "http-cps --sizes 4KiB --objective 5k --http 2", 3000.0);
}

#[test]
#[ignore = "make test-rfc9411"]
fn a_limit_on_concurrent_connections_is_found() {
    let lab = lab(false);
    // Not nftables' `ct count`, which walks a list of connections for each SYN.
    let relay = "listen relay\n mode tcp\n bind 198.18.0.1:80,198.18.0.1:443\n \
        tcp-request connection reject if { fe_conn gt 700 }\n server a 198.18.1.2";
    let _haproxy = Haproxy::start(&lab.router, relay);
    // Or the search for a rate would use up haproxy's ports, and leave its `connect` slow.
    lab.router.sh("sysctl -q net.ipv4.tcp_max_tw_buckets=0");
    let slow = "tcp flags syn / syn,ack limit rate over 1000/second burst 100 packets drop";
    lab.nft(
        &lab.router,
        &format!("table IP box {{\nchain own {{ type filter hook input priority 0\n{slow}\n}}\n}}"),
    );
    assert_finds(&lab, "http-concurrency --target 198.18.0.1", 700.0);
    assert_finds(&lab, "https-concurrency --target 198.18.0.1 --objective 1000", 700.0);
}

#[test]
#[ignore = "make test-rfc9411"]
fn a_limit_on_throughput_is_found() {
    let lab = lab(false);
    lab.router.sh("tc qdisc add dev left root tbf rate 200mbit burst 200k latency 50ms");
    assert_finds(&lab, "http-throughput --sizes 64KiB", 2e8);
    assert_finds(&lab, "https-throughput --sizes mixed --objective 1G", 2e8);
}

#[test]
fn objectives_that_linux_carries_are_met_by_every_criterion() {
    let (_alone, lab) = (alone().sleeping(), lab(false));
    forward(&lab, "tcp flags & (syn | ack) == syn counter name hit");
    for (line, objective, each) in [
        ("http-cps --sizes 1KiB --objective 1000", 1000.0, 1),
        ("https-throughput --sizes 4KiB --objective 40M", 4e7, 10),
    ] {
        let (before, outcome) = (lab.router.nft_count("hit"), run(&mut through(&lab, line)).ok());
        let test = &outcome.json()["tests"][0];
        let criteria = test["criteria"].as_array().unwrap();
        assert!(criteria.len() >= 3 && criteria.iter().all(|own| own["passed"] == true), "{test}");
        let share = test["result"].as_f64().unwrap() / objective;
        assert!((0.99..1.02).contains(&share), "{line}: {share}");
        let transactions = criterion(test, "failed_transactions")["out_of"].as_u64().unwrap();
        let connections = lab.router.nft_count("hit") - before;
        assert!((1000..=each * connections).contains(&transactions), "{connections}: {test}");
    }
}

#[test]
fn a_device_that_resets_one_connection_in_a_thousand_fails_that_criterion() {
    let lab = lab(false);
    // In place of the server's FIN, so that no transaction fails.
    forward(
        &lab,
        "tcp dport 80 tcp flags & fin == fin numgen inc mod 1000 == 999 counter name hit reject with tcp reset",
    );
    // The first step has a tenth of this rate, which any machine keeps, and time for two resets.
    let outcome = run(&mut through(&lab, "http-cps --sizes 1KiB --objective 5k --sustain 5s"));
    let test = &outcome.json()["tests"][0];
    let resets = criterion(test, "unexpected_resets");
    assert!(resets["passed"] == false && resets["clause"] == "7.2.3.3 b", "{test}");
    let counted = resets["value"].as_f64().unwrap() * resets["out_of"].as_f64().unwrap();
    assert!(counted.round() as u64 <= lab.router.nft_count("hit"));
    assert_eq!(criterion(test, "failed_transactions")["passed"], true);
    assert_eq!((outcome.code, test["steps"].as_array().unwrap().len()), (Some(3), 1));
    assert!(
        test["result"].is_null() && outcome.stderr.contains("connections were reset (§7.2.3.3 b)")
    );
}

#[test]
fn haproxy_ends_tls_and_counts_the_transactions() {
    let (lab, pki) = (lab(false), Pki::create());
    pki.issue("web", "p256", 2);
    // Unless it keeps its connections to the server, haproxy ends each with a reset.
    let web = format!(
        "listen web\n bind 198.18.0.1:443 ssl crt {} alpn h2,http/1.1\n http-reuse always\n server a 198.18.1.2:80",
        pki.path("web.pem")
    );
    let haproxy = Haproxy::start(&lab.router, &web);
    let trust = format!("--sizes 16KiB --target 198.18.0.1 --cacert {}", pki.path("ca.crt"));
    let mut transactions = 0;
    for (line, agreed) in [
        (
            "https-cps --objective 100 --ciphers p256 --sustain 1s",
            "TLS 1.2, TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, ",
        ),
        (
            "https-throughput --objective 80M --http 2 --sustain 1s",
            "TLS 1.3, TLS_AES_128_GCM_SHA256, ",
        ),
    ] {
        let results = run(&mut through(&lab, &format!("{line} {trust}"))).json();
        assert_clean(&results, 1);
        let test = &results["tests"][0];
        assert!(test["kpis"]["tls"].as_str().unwrap().starts_with(agreed), "{test}");
        transactions += test["kpis"]["objects"][0]["transactions"].as_u64().unwrap();
    }
    // It is given up in its ramp-up, and so has no failure in its sustain phase.
    let distrust = "https-throughput --sizes 1KiB --target 198.18.0.1 --objective 10M --ramp 9s";
    let outcome = run(&mut through(&lab, distrust));
    assert!(outcome.code == Some(1) && outcome.json()["tests"][0]["result"].is_null());
    wait_until("haproxy has counted them", || {
        haproxy.stat("a", "hrsp_2xx").parse::<u64>().unwrap() >= transactions
    });
}

#[test]
fn a_path_that_carries_nothing_is_an_error_with_its_cause() {
    let lab = lab(false);
    forward(&lab, "reject with icmp type admin-prohibited");
    let outcome = run(&mut through(&lab, ""));
    assert!(
        outcome.code == Some(1) && outcome.stderr.contains("rejected by 198.18.0.1"),
        "{}",
        outcome.stderr
    );
    assert_eq!(outcome.json()["tests"].as_array().unwrap().len(), 1);
}

#[test]
fn a_signal_keeps_what_is_done_and_the_files_open_again() {
    let folder = tempfile::tempdir().unwrap();
    let [early, last, page] =
        ["early.json", "last.json", "page.html"].map(|name| folder.path().join(name));
    let line = "rfc9411 --demo --quick http-cps --sizes 1KiB,2KiB,4KiB --objective 500 --json";
    let process = Process::spawn(maar(line).arg(&last).arg("--html").arg(&page)).printed("2 of 3");
    std::fs::copy(&last, &early).unwrap();
    let outcome = process.stop();
    assert!(
        outcome.stderr.contains("The plan, which takes about 0:1")
            && outcome.stderr.contains(" left")
    );

    let read = |path| run(maar("report --json -").arg(path)).ok().json();
    let [saved, whole] = [&early, &last].map(read);
    assert_eq!(
        (saved["tests"][0]["complete"].as_bool(), saved["interrupted"].as_bool()),
        (Some(true), Some(false))
    );
    assert_eq!(
        (&whole["tests"][0], whole["interrupted"].as_bool()),
        (&saved["tests"][0], Some(true))
    );
    assert_eq!(whole["tests"].as_array().unwrap().last().unwrap()["complete"], false);
    let shown = run(maar("report --html -").arg(&last)).ok().text();
    assert!(
        shown == std::fs::read_to_string(page).unwrap() && shown.contains("Cut short by a signal")
    );
    let compared = run(maar("report --compare").args([&early, &last])).ok().text();
    assert!(compared.contains("cut short"), "{compared}");
    assert_eq!(run(maar("report").args([&early, &last])).code, Some(2));
}

#[test]
fn a_scenario_gives_the_devices_facts_and_the_mix_and_its_text_stays_text() {
    let (lab, file) = (lab(false), tempfile::NamedTempFile::new().unwrap());
    let scenario = "version = 1\ntests = ['mix']\nobjective = { mix = '20M' }\nencrypted = '50%'\n\
        [dut]\nmodel = '<script>x'\nfeatures = ['IPS', 'NAT']\nrack = 7\n\
        [[request]]\nname = 'page'\npath = '/bytes/20000'\nweight = 3\n\
        [[request]]\npath = '/echo?id={id}'\nvar = 'id=1..9'\nbody = 'hello'";
    std::fs::write(&file, scenario).unwrap();
    let outcome = run(through(&lab, "").arg("--scenario").arg(file.path()));
    assert_clean(&outcome.json(), 1);
    std::fs::write(&file, outcome.stdout).unwrap();
    let page = run(maar("report --html -").arg(file.path())).ok().text();
    for part in [
        "&lt;script&gt;x",
        "IPS, NAT",
        "rack",
        "75.0% page (GET /bytes/20000)",
        "50% of them have TLS",
        "not a certification",
    ] {
        assert!(page.contains(part) && !page.contains("<script"), "{part}");
    }
}

#[test]
fn the_reference_test_needs_no_root_and_never_blames_a_device() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("maar");
    std::fs::copy(MAAR, &copy).unwrap();
    std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let mut command = Command::new("setpriv");
    command.args("--reuid 65534 --regid 65534 --clear-groups".split(' ')).arg(copy);
    // No core does a tenth of this.
    let outcome =
        run(command.args(arguments("rfc9411 --demo --quick https-cps --objective 10m --json -")));
    let results = outcome.json();
    assert_eq!((outcome.code, &results["reference"]), (Some(3), &true.into()));
    assert_eq!(results["tests"][0]["limit"]["by"], "tester");
    assert!(results["tests"][0]["kpis"]["tls_handshakes_per_s"].as_f64().unwrap() > 0.0);
}

#[test]
fn a_tester_that_cannot_keep_up_says_so_through_a_device_too() {
    let lab = lab(false);
    let outcome = run(&mut through(&lab, "https-cps --sizes 1KiB --objective 10m"));
    assert_eq!(outcome.json()["tests"][0]["limit"]["by"], "tester", "{}", outcome.stderr);
}
