//! `maar rfc9411` through devices that cheat or misbehave. No step here has to pass, so none needs an idle machine.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::Value;
use testbed::{Haproxy, Lab, Pki, Process, run};

use crate::both_ends::lab;
use crate::rfc9411::{assert_clean, criterion, through};

const SHORT: &str = "http-cps --sizes 1KiB --objective 500 --sustain 1s";

/// The exit status and the first test, through haproxy with these lines.
fn through_haproxy(line: &str, lines: &str) -> (Option<i32>, Value) {
    let check = if lines.contains("chk") || lines.contains("-check") {
        "check inter 100ms rise 1 fall 100"
    } else {
        ""
    };
    let lab = lab(false);
    let config = format!(
        "cache all\n total-max-size 4\nlisten web\n bind 198.18.0.1:80\n {lines}\n server a 198.18.1.2:80 {check}"
    );
    let _haproxy = Haproxy::start(&lab.router, &config);
    let outcome = run(&mut through(&lab, &format!("{line} --target 198.18.0.1")));
    (outcome.code, outcome.json()["tests"][0].take())
}

#[test]
fn a_block_page_with_status_200_is_no_transaction() {
    let block = "http-request return status 200 content-type text/plain string blocked";
    let (code, test) = through_haproxy(SHORT, block);
    assert!(code != Some(0) && test["result"].is_null() && test["passed"] == false, "{test}");
    assert!(test.to_string().contains("wrong_body"), "{test}");
}

#[test]
fn a_cache_is_remarked_on() {
    let cache = "http-request cache-use all\n http-response set-header Cache-Control max-age=60\n \
        http-response cache-store all";
    let (_, test) = through_haproxy(SHORT, cache);
    assert!(
        test["remarks"].to_string().contains("The server saw only 0% of the requests"),
        "{test}"
    );
}

#[test]
fn resets_towards_the_server_fail_their_criterion() {
    let (code, test) = through_haproxy(SHORT, "mode tcp\n option nolinger");
    let resets = criterion(&test, "unexpected_resets");
    assert!(code == Some(3) && resets["value"].as_f64() > Some(0.8), "{test}");
}

#[test]
fn health_checks_that_end_by_reset_are_not_the_tests_connections() {
    // If the server closed first, haproxy would not always reset.
    let by_http = "option httpchk\n http-check send meth GET uri /health ver HTTP/1.1 hdr host a hdr connection keep-alive";
    for check in ["option tcp-check", by_http] {
        let line = format!("{SHORT} --wait-ready 60s");
        let (_, test) = through_haproxy(&line, &format!("mode tcp\n {check}"));
        assert!(test["steps"][0]["kpis"]["server_resets"].as_u64() > Some(0), "{check}: {test}");
        assert_eq!(criterion(&test, "unexpected_resets")["value"], 0.0, "{test}");
    }
}

#[test]
fn an_objective_for_connections_is_not_met_at_the_links_speed() {
    let line = "http-cps --sizes 64KiB --objective 85 --impair rate=50mbit --sustain 1s";
    let outcome = run(&mut through(&lab(false), line));
    let test = &outcome.json()["tests"][0];
    assert!(outcome.code == Some(3) && test["passed"] == false, "{test}");
}

#[test]
fn frames_of_other_hosts_are_no_throughput() {
    let lab = lab(false);
    let socket = lab.router.enter(|| UdpSocket::bind("198.18.0.1:0")).unwrap();
    socket.set_broadcast(true).unwrap();
    let mut process = Process::spawn(&mut through(&lab, SHORT));
    while process.is_running() {
        socket.send_to(&[0; 1400], "198.18.0.255:9").unwrap();
        std::thread::sleep(Duration::from_millis(1));
    }
    let results = process.wait().json();
    let kpis = &results["tests"][0]["steps"][0]["kpis"];
    let rate = |name: &str| kpis[name].as_f64().unwrap();
    // The broadcasts alone would be 20,000 bytes for each.
    let bytes_each = rate("throughput_bits_per_s") / 8.0 / rate("transactions_per_s");
    assert!((1500.0..2500.0).contains(&bytes_each), "{kpis}");
}

#[test]
fn the_report_has_the_mss_that_was_used() {
    let changes: [fn(&Lab); 3] = [
        |lab| lab.client.ip("link set eth0 mtu 1400\nlink set eth1 mtu 1400"),
        |lab| lab.router.ip("route replace 198.18.0.0/24 dev left mtu lock 1400"),
        |lab| crate::both_ends::forward(lab, "tcp flags syn tcp option maxseg size set 1360"),
    ];
    for change in changes {
        let lab = lab(false);
        change(&lab);
        let results = run(&mut through(&lab, &SHORT.replace("1KiB", "4KiB"))).json();
        for part in [&results["setup"]["parameters"], &results["departures"]] {
            assert!(part.to_string().contains("MSS 1360 in IPv4"), "{part}");
        }
    }
}

#[test]
fn the_servers_certificate_can_be_exported_and_given() {
    let (lab, pki) = (lab(false), Pki::create());
    let line = "https-cps --sizes 1KiB --objective 100 --sustain 1s";
    let [cert, key] = ["made.crt", "made.key"].map(|name| pki.path(name));
    run(&mut through(&lab, &format!("{line} --write-cert {cert} --write-key {key}")));
    assert_eq!(std::fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
    pki.openssl("pkey -in made.key -check -noout");
    // Only the exported certificate is trusted, so only its key can serve.
    let given = format!("--server-cert {cert} --server-key {key} --cacert {cert}");
    assert_clean(&run(&mut through(&lab, &format!("{line} {given}"))).json(), 1);

    pki.issue("web", "rsa2048", 2);
    pki.self_signed("other", "DNS:other.test");
    let given =
        format!("--server-cert {} --server-key {}", pki.path("other.crt"), pki.path("other.key"));
    let distrust = run(&mut through(&lab, &format!("{line} {given}"))).json();
    assert_eq!(distrust["tests"][0]["limit"]["by"], "tester", "{distrust}");
    let given = format!("--server-cert {} --sni 198.18.0.1", pki.path("web.pem"));
    let results = run(&mut through(&lab, &format!("{line} {given}"))).json();
    assert_clean(&results, 1);
    assert!(results["setup"]["parameters"].to_string().contains("the key of --server-cert"));
}
