//! One `maar load` on both sides of Linux. What it says of the way between has to be what the device did.

use testbed::{Haproxy, Lab, Outcome, Pki, alone, arguments, cores, run, wait_until};

use crate::{MAAR, maar, report};

pub fn lab(is_ipv6: bool) -> Lab {
    let lab = Lab::create(is_ipv6);
    lab.wire_both_to_client();
    lab
}

/// The server is hosts 2 to 4 of net 1.
fn on_both_ports(lab: &Lab, line: &str) -> Outcome {
    let line = format!(
        "load {line} --dev packet:eth0 --server-dev packet:eth1 --server-ip {} --json -",
        lab.own(1, 2, 4)
    );
    run(lab.client.command("").arg(MAAR).args(arguments(&line)))
}

fn routed(lab: &Lab, line: &str) -> Outcome {
    on_both_ports(lab, &format!("{line} --ip {} --gateway {}", lab.own(0, 2, 9), lab.ip(0, 1)))
}

pub fn forward(lab: &Lab, rule: &str) {
    let chain = format!("chain pass {{ type filter hook forward priority 0\n{rule}\n}}");
    lab.nft(&lab.router, &format!("table IP box {{\ncounter hit {{}}\n{chain}\n}}"));
}

#[test]
fn every_protocol_crosses_a_router_and_all_that_was_sent_arrives() {
    let runs = [
        (false, "http", "/any/page"),
        (true, "https", "/bytes/5000 --http 2"),
        (false, "https", ":8443/ --tls version=1.2,key=rsa2048"),
        (true, "tls", ":7 --request-size 3000 --check-body echo"),
    ];
    for (is_ipv6, scheme, rest) in runs {
        let lab = lab(is_ipv6);
        let url = format!("{scheme}://{}{rest}", lab.host(1, 2));
        let both =
            report(&routed(&lab, &format!("{url} -n 200 -c 1 --requests-per-connection 5")).ok());
        both.has(&[
            ("requests.completed", 200),
            ("between.connections.sent", 40),
            ("between.connections.arrived", 40),
            ("between.to_server.foreign_resets", 0),
            ("between.to_client.foreign_resets", 0),
            ("server.bytes.body_tx", both.count("bytes.body_rx")),
        ]);
        if scheme == "tls" {
            assert!(both.0["between"].get("requests").is_none());
        } else {
            both.has(&[("between.requests.sent", 200), ("between.requests.arrived", 200)]);
        }
    }
}

#[test]
fn across_a_bridge_each_step_of_a_search_has_its_own_counts_with_its_warm_up() {
    let lab = lab(false);
    lab.router.sh("ip link set left master right");
    // No rate keeps this, so the report is that of the last of several steps.
    let line = "http://198.18.1.2/ --ip 198.18.1.100/24 --find-max -R 40 -d 300ms --warmup 300ms --drain 5s --threshold p50<1ns";
    let both = report(&on_both_ports(&lab, line));
    assert!(both.0["search"]["steps"].as_array().unwrap().len() > 1, "{}", both.0);
    let sent = both.count("requests.started") + both.count("requests.warmup");
    assert!(both.count("requests.warmup") > 0);
    both.has(&[("between.requests.sent", sent), ("between.requests.arrived", sent)]);
}

#[test]
fn each_end_has_its_own_vlan() {
    let lab = lab(false);
    lab.router.sh("ip link set left master right");
    let bridged = |vlans| {
        let line = format!("http://198.18.1.2/ --ip 198.18.1.100/24 -n 5 {vlans}");
        report(&on_both_ports(&lab, &line))
    };
    bridged("--vlan 7 --server-vlan 7").has(&[("requests.completed", 5)]);
    let apart = bridged("--vlan 7 --server-vlan 8");
    assert!(apart.count("requests.completed") == 0 && apart.count("server.drops.other_vlan") > 0);
}

#[test]
fn a_nat_balancer_spreads_as_the_report_says_and_saved_reports_add_up() {
    let (lab, folder) = (lab(false), tempfile::tempdir().unwrap());
    let spread = "numgen inc mod 3 map { 0: 198.18.1.2, 1: 198.18.1.3, 2: 198.18.1.3 }";
    lab.nft(
        &lab.router,
        &format!(
            "table ip box {{
           chain spread {{ type nat hook prerouting priority -100; tcp dport 80 dnat to {spread}; }}
           chain hide {{ type nat hook postrouting priority 100; oifname right masquerade; }}
         }}"
        ),
    );
    let files = ["one", "two"].map(|name| {
        let outcome =
            routed(&lab, "http://198.18.2.100/ -n 90 -c 1 --requests-per-connection 3").ok();
        report(&outcome).has(&[
            ("server.addresses.0.requests", 30),
            ("server.addresses.1.requests", 60),
            ("server.addresses.2.requests", 0),
        ]);
        std::fs::write(folder.path().join(name), &outcome.stdout).unwrap();
        folder.path().join(name)
    });
    let merged = run(maar("report --json -").args(&files)).ok();
    report(&merged)
        .has(&[("between.requests.arrived", 180), ("server.addresses.1.connections", 40)]);
    let compared = run(maar("report --compare").args(&files)).ok().text();
    let arrived = compared.lines().find_map(|line| line.strip_prefix("requests that arrived"));
    assert!(arrived.unwrap().split_whitespace().eq(["90", "90"]), "{compared}");
    let page = run(maar("report --html -").arg(&files[0])).ok().text();
    for part in ["90 requests sent, 90 arrived", "198.18.1.3:80: 20 connections", "At the server"] {
        assert!(page.contains(part), "{part}");
    }
}

#[test]
fn a_firewalls_resets_are_told_from_those_of_the_ends() {
    let lab = lab(false);
    forward(
        &lab,
        "tcp flags syn / syn,ack numgen inc mod 10 == 9 counter name hit reject with tcp reset",
    );
    // The generator ends each connection with a reset of its own.
    let line = "http://198.18.1.2/ -n 100 -c 1 --requests-per-connection 1 --close rst";
    let both = report(&routed(&lab, line));
    let refused = lab.router.nft_count("hit");
    assert!(refused > 0 && both.count("server.tcp.resets_received") > 0);
    both.has(&[
        ("between.connections.sent", both.count("between.connections.arrived") + refused),
        ("between.syns.sent", both.count("between.syns.arrived") + refused),
        ("between.to_client.foreign_resets", refused),
        ("between.to_server.foreign_resets", 0),
    ]);
}

#[test]
fn syns_that_a_firewall_drops_are_sent_and_do_not_arrive() {
    let lab = lab(false);
    forward(&lab, "tcp flags syn / syn,ack numgen inc mod 10 == 9 counter name hit drop");
    let line = "http://198.18.1.2/ -n 50 -c 1 --requests-per-connection 1 --tcp initial-rto=50ms";
    let both = report(&routed(&lab, line).ok());
    let dropped = lab.router.nft_count("hit");
    assert!(dropped >= 5 && both.count("between.syns.arrived") >= 50);
    both.has(&[
        ("between.syns.sent", both.count("between.syns.arrived") + dropped),
        ("between.connections.sent", 50),
        ("between.connections.arrived", 50),
    ]);
}

#[test]
fn loss_shows_in_the_direction_that_it_happened() {
    let lab = lab(false);
    forward(&lab, "tcp sport 80 meta length > 1000 numgen inc mod 50 == 25 counter name hit drop");
    let line =
        "http://198.18.1.2/bytes/100000 -n 20 -c 1 --offload off --timeout 1m --tcp icn=observe";
    let both = report(&routed(&lab, line).ok());
    let lost = lab.router.nft_count("hit");
    assert!(lost > 20 && both.count("between.to_client.retransmits") >= lost, "{}", both.0);
    assert!(both.count("between.to_server.retransmits") < lost);
    both.has(&[(
        "between.to_client.congestion_events",
        both.count("server.tcp.congestion_events"),
    )]);
    assert!(both.count("between.to_client.congestion_events") > 0);
}

#[test]
fn haproxy_ends_tls_and_counts_what_both_ends_do() {
    let (lab, pki) = (lab(false), Pki::create());
    pki.issue("web", "p256", 2);
    let sections = format!(
        "listen web\n bind 198.18.0.1:443 ssl crt {}\n balance roundrobin\n server a 198.18.1.2:8080\n server b 198.18.1.3:8080",
        pki.path("web.pem")
    );
    let haproxy = Haproxy::start(&lab.router, &sections);
    let line = format!(
        "https://198.18.0.1/ -n 400 -c 4 --server-listen http:8080 --cacert {}",
        pki.path("ca.crt")
    );
    let both = report(&routed(&lab, &line).ok());
    let count = |row| haproxy.stat(row, "hrsp_2xx").parse::<u64>().unwrap();
    wait_until("haproxy has counted them", || count("a") + count("b") == 400);
    both.has(&[
        ("between.requests.sent", 400),
        ("between.requests.arrived", 400),
        ("server.addresses.0.requests", count("a")),
        ("server.addresses.1.requests", count("b")),
    ]);
}

#[test]
fn two_ends_with_one_core_between_them_get_a_warning() {
    // Or another test's shard might be the one that it shares with.
    let (_alone, lab) = (alone(), lab(false));
    let line = "load http://198.18.1.2/ -n 1 --dev packet:eth0 --ip 198.18.0.2/24 --gateway 198.18.0.1 --server-dev packet:eth1 --server-ip 198.18.1.2/24";
    let core = cores(1);
    let said =
        run(lab.client.command("taskset -c").args([&core, MAAR]).args(arguments(line))).stderr;
    let warning = format!("the server has core {core}\nwarning: core {core} is shared");
    assert!(said.contains(&warning), "{said}");
}

#[test]
fn ends_that_would_share_something_are_refused() {
    let near =
        "load http://198.18.0.1/ --dev memif:/nowhere/a --ip 198.18.0.2-198.18.0.9/24 --cores 0";
    for (far, message) in [
        ("memif:/nowhere/a --server-ip 198.18.0.1/24", "--dev and --server-dev both name"),
        ("memif:/nowhere/b --server-ip 198.18.0.1/24 --server-cores 0", "both name core 0"),
        ("memif:/nowhere/b --server-ip 198.18.0.1-198.18.0.3/24", "overlap"),
        (
            "memif:/nowhere/b --server-dev memif:/nowhere/c --server-ip 198.18.0.1/24",
            "give one --server-ip for each",
        ),
    ] {
        let output = maar(&format!("{near} --server-dev {far}")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(message), "{said}");
    }
}
