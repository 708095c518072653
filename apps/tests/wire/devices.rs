//! maar on both sides of Linux as a NAT, firewall, router and load balancer. Its counts have to be the device's.

use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use testbed::{
    BALANCER_MAC, Haproxy, Lab, Namespace, Nginx, Outcome, Process, SERVER_MAC, arguments, cores,
    pattern, run, wait_until,
};

use crate::{MAAR, Report, maar, report};

fn labs() -> impl Iterator<Item = Lab> {
    [false, true].into_iter().map(Lab::create)
}

fn in_namespace(namespace: &Namespace, line: &str) -> Command {
    let mut command = namespace.command("");
    command.arg(MAAR).args(arguments(line)).args(["--dev", "packet:eth0", "--json", "-"]);
    command
}

/// A server at hosts 2 to `last` of net 1.
fn serve(lab: &Lab, last: u8, flags: &str) -> Process {
    let line = format!("serve -d 300s --ip {} {flags}", lab.own(1, 2, last));
    Process::spawn(&mut in_namespace(&lab.server, &line)).printed("listening")
}

/// A generator at hosts 2 to 9 of net 0. `rest` is the URL's path and any flags.
fn generator(lab: &Lab, (net, host): (u8, u8), rest: &str) -> Command {
    let line = format!(
        "load http://{}{rest} --ip {} --gateway {}",
        lab.host(net, host),
        lab.own(0, 2, 9),
        lab.ip(0, 1)
    );
    in_namespace(&lab.client, &line)
}

fn load(lab: &Lab, target: (u8, u8), rest: &str) -> Outcome {
    run(&mut generator(lab, target, rest))
}

/// Rules for what the router forwards, with these named counters.
fn forward(lab: &Lab, counters: &[&str], rules: &str) {
    let counters: String = counters.iter().map(|name| format!("counter {name} {{}}\n")).collect();
    lab.nft(&lab.router, &format!("table IP box {{\n{counters}chain pass {{ type filter hook forward priority 0\n{rules}\n}}\n}}"));
}

fn column(report: &Report, list: &str, name: &str) -> Vec<u64> {
    report.0[list].as_array().unwrap().iter().map(|entry| entry[name].as_u64().unwrap()).collect()
}

#[test]
fn a_nat_balancer_counts_for_each_backend_what_the_server_does() {
    for lab in labs() {
        let backends = (0..3).map(|n| {
            format!("meta mark {n} counter name backend{n} dnat to {}\n", lab.ip(1, 2 + n))
        });
        lab.nft(&lab.router, &format!(
            "table IP box {{
               counter backend0 {{}}; counter backend1 {{}}; counter backend2 {{}}
               chain spread {{ type nat hook prerouting priority -100; tcp dport 80 meta mark set numgen inc mod 3 jump choose; }}
               chain choose {{\n{}}}
               chain hide {{ type nat hook postrouting priority 100; oifname right masquerade; }}
             }}", backends.collect::<String>()));
        let server = serve(&lab, 5, "");
        let sent = report(&load(&lab, (2, 100), "/ -n 2000 -c 1 --requests-per-connection 4").ok());
        let served = report(&server.stop().ok());
        let counted = ["backend0", "backend1", "backend2"].map(|name| lab.router.nft_count(name));
        sent.has(&[
            ("status.200", 2000),
            ("connections.opened", counted.iter().sum()),
            ("targets.0.completed", 2000),
        ]);
        // The fourth address is in no rule.
        assert_eq!(column(&served, "addresses", "connections"), [&counted[..], &[0]].concat());
        assert_eq!(
            column(&served, "addresses", "requests")[..3],
            counted.map(|connections| 4 * connections)
        );
    }
}

#[test]
fn a_nat_with_one_port_never_meets_time_wait_with_an_old_timestamp() {
    for (lab, tcp) in labs().zip(["eifel=on", "eifel=safe"]) {
        lab.address_server();
        let nginx = Nginx::start(&lab.server, "");
        lab.nft(&lab.router, &format!(
            "table IP box {{ chain hide {{ type nat hook postrouting priority 100; tcp dport 80 snat to {}:7777; }}; }}",
            lab.host(1, 1)
        ));
        // The port has to be free again soon, even if an ACK comes after the NAT has forgotten its connection.
        for timeout in ["time_wait=0", "unacknowledged=1", "last_ack=1", "close=1"] {
            lab.router.sh(&format!("sysctl -q net.netfilter.nf_conntrack_tcp_timeout_{timeout}"));
        }
        let flags = "/ -n 20 -c 1 --think-time 30ms --requests-per-connection 1 --request-size 60kB --timeout 1m";
        // The second run has to go on from the first one's timestamps.
        for _ in 0..2 {
            let sent = report(&load(&lab, (1, 2), &format!("{flags} --tcp {tcp}")).ok());
            sent.has(&[("status.200", 20), ("drops.bad_ack", 0), ("tcp.resets_sent", 0)]);
            if tcp == "eifel=safe" {
                // Each segment has put the timestamps a tick ahead of the time of day.
                std::thread::sleep(Duration::from_millis(sent.count("cores.0.tx_packets")));
            }
        }
        assert_eq!(nginx.log().len(), 40);
    }
}

#[test]
fn every_source_reaches_every_target_and_a_dead_one_is_named() {
    for lab in labs() {
        let dead = lab.ip(1, 17);
        let kind = if lab.is_ipv6 { "ipv6_addr" } else { "ipv4_addr" };
        lab.nft(
            &lab.router,
            &format!("table IP box {{ set pairs {{ type {kind} . {kind}; flags dynamic; }}; }}"),
        );
        forward(
            &lab,
            &["refused"],
            &format!(
                "tcp flags & (syn | ack) == syn add @pairs {{ IP saddr . IP daddr }}\nIP daddr {dead} tcp dport 80 counter name refused reject with tcp reset"
            ),
        );
        let server = Process::spawn(&mut in_namespace(
            &lab.server,
            &format!("serve -d 300s --ip {}", lab.own(1, 10, 17)),
        ))
        .printed("listening");
        let outcome =
            load(&lab, (1, 10), "/ -n 64 -c 4 --requests-per-connection 1 --target-addresses 8")
                .ok();
        let (sent, served) = (report(&outcome), report(&server.stop().ok()));
        assert_eq!(lab.router.sh("nft list sets").matches(" . ").count(), 1 + 64);
        assert_eq!(column(&sent, "targets", "completed"), column(&served, "addresses", "requests"));
        assert_eq!(
            column(&sent, "targets", "failed"),
            [0, 0, 0, 0, 0, 0, 0, lab.router.nft_count("refused")]
        );
        assert!(
            outcome.stderr.contains(&format!("{}:80 ANSWERED NOTHING", lab.host(1, 17))),
            "{}",
            outcome.stderr
        );
    }
}

/// The balancer has host 100, and hands what comes for it to the server with only the Ethernet header changed.
fn route_directly(lab: &Lab) {
    let vip = lab.ip(1, 100);
    lab.balancer.sh(&format!("ip address add {} dev eth0", lab.own(1, 100, 100)));
    lab.nft(&lab.balancer, &format!(
        "table netdev box {{
           counter syns {{}}; counter replies {{}}
           chain hand_on {{ type filter hook ingress device eth0 priority 0
             IP saddr {vip} meta l4proto tcp counter name replies drop
             IP daddr {vip} tcp flags & (syn | ack) == syn counter name syns
             IP daddr {vip} meta l4proto tcp ether saddr set {BALANCER_MAC} ether daddr set {SERVER_MAC} fwd to eth0
           }}
         }}"
    ));
}

#[test]
fn behind_direct_routing_every_connection_passes_the_balancer_and_no_reply_does() {
    for way in [
        &format!("--gateway GATEWAY --cores {}", cores(2)),
        "--gateway-mac 02:00:00:00:01:01",
        "--gateway GATEWAY --max-half-open 0",
    ] {
        for lab in labs() {
            route_directly(&lab);
            let server = serve(
                &lab,
                2,
                &format!("--vip {} {}", lab.ip(1, 100), way.replace("GATEWAY", &lab.ip(1, 1))),
            );
            // The router's own kernel is a client on the link.
            let fetched = run(&mut lab
                .router
                .command(&format!("curl -sS -m 200 http://{}/bytes/50000", lab.host(1, 100))));
            assert!(fetched.ok().stdout == pattern(50_000));
            let sent = report(
                &load(&lab, (1, 100), "/bytes/5000 -n 150 -c 5 --requests-per-connection 1").ok(),
            );
            let served = report(&server.stop().ok());
            sent.has(&[("status.200", 150)]);
            assert_eq!(column(&served, "addresses", "requests"), [0, 151]);
            assert!(
                lab.router
                    .sh(&format!("ip neighbour show {}", lab.ip(1, 100)))
                    .contains(BALANCER_MAC)
            );
            let (syns, replies) =
                (lab.balancer.nft_count("syns"), lab.balancer.nft_count("replies"));
            // A cookie cannot wait for the client's Ethernet address, so curl has to repeat its SYN.
            let lost = u64::from(way.contains("half-open"));
            assert!(
                (151..=151 + lost + sent.count("tcp.retransmits")).contains(&syns)
                    && replies <= lost,
                "{way}: {syns}, {replies}"
            );
        }
    }
}

#[test]
fn one_client_address_is_answered_through_each_of_two_boxes() {
    for lab in labs() {
        // Odd ports go by way of the balancer.
        let family = if lab.is_ipv6 { "-6" } else { "-4" };
        lab.router.sh(&format!("ip {family} rule add fwmark 1 table 1"));
        lab.router.sh(&format!("ip route add default via {} table 1", lab.ip(1, 9)));
        lab.nft(&lab.router, "table IP box { counter odd {}; chain divert { type filter hook prerouting priority -150
            iifname left tcp sport & 1 == 1 meta mark set 1 tcp flags & syn == syn counter name odd; }; }");
        lab.balancer
            .sh("sysctl -q net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.eth0.send_redirects=0");
        lab.nft(&lab.balancer, "table IP box { counter answers {}; counter strays {}; chain pass { type filter hook forward priority 0
            tcp sport 80 tcp dport & 1 == 0 counter name strays; tcp sport 80 tcp flags & syn == syn counter name answers; }; }");
        let server = serve(&lab, 2, "");
        let sent = report(&load(&lab, (1, 2), "/delay/20 -n 320 -c 32").ok());
        report(&server.stop().ok()).has(&[("status.200", 320), ("tcp.next_hop_changes", 0)]);
        sent.has(&[("status.200", 320), ("connections.opened", 32)]);
        let odd = lab.router.nft_count("odd");
        assert!(
            odd >= 16
                && [lab.balancer.nft_count("answers"), lab.balancer.nft_count("strays")]
                    == [odd, 0]
        );
    }
}

#[test]
fn connections_outlive_a_router_that_moves_to_another_ethernet_address() {
    for (announces, has_gateway) in [(1, true), (1, false), (0, true), (0, false)] {
        for lab in labs() {
            forward(&lab, &["syns"], "tcp flags & (syn | ack) == syn counter name syns");
            let server = serve(
                &lab,
                2,
                &if has_gateway { format!("--gateway {}", lab.ip(1, 1)) } else { String::new() },
            );
            let flags =
                "/bytes/30000 -n 480 -c 16 --think-time 50ms --timeout 1m --check-body pattern";
            let generator = Process::spawn(&mut generator(&lab, (1, 2), flags)).printed("req/s");
            for (side, mac) in [("left", "02:00:00:00:00:77"), ("right", "02:00:00:00:01:77")] {
                lab.router.sh(&format!("sysctl -q net.ipv4.conf.{side}.arp_notify={announces} net.ipv6.conf.{side}.ndisc_notify={announces}"));
                lab.router.sh(&format!("ip link set {side} address {mac}"));
            }
            for report in [report(&generator.wait().ok()), report(&server.stop().ok())] {
                report.has(&[("status.200", 480), ("connections.opened", 16)]);
                assert!(lab.router.nft_count("syns") >= 16);
            }
        }
    }
}

#[test]
fn a_neighbour_that_has_an_old_ethernet_address_learns_the_new_one_at_the_start() {
    for lab in labs() {
        let hosts = [2, 8].map(|host| lab.ip(1, host));
        for host in &hosts {
            lab.router.sh(&format!(
                "ip neighbour add {host} lladdr 02:00:00:00:01:66 dev right nud stale"
            ));
        }
        let _server = serve(&lab, 8, "");
        wait_until("the router knows the server", || {
            hosts.iter().all(|host| {
                lab.router.sh(&format!("ip neighbour show {host}")).contains(SERVER_MAC)
            })
        });
    }
}

#[test]
fn a_firewall_that_rejects_fails_each_attempt_at_once_and_is_named() {
    for (how, words) in [
        ("admin-prohibited", "administratively prohibited"),
        ("port-unreachable", "port unreachable"),
    ] {
        for lab in labs() {
            let icmp = if lab.is_ipv6 { "icmpv6" } else { "icmp" };
            lab.router.sh("sysctl -q net.ipv4.icmp_ratemask=0 net.ipv6.icmp.ratelimit=0");
            forward(
                &lab,
                &["rejected"],
                &format!("tcp dport 80 counter name rejected reject with {icmp} type {how}"),
            );
            let outcome =
                load(&lab, (1, 2), &format!("/ -n 30 -c 4 --timeout 1m --cores {}", cores(2)));
            let sent = report(&outcome);
            assert_eq!(lab.router.nft_count("rejected"), 30 + sent.count("tcp.retransmits"));
            sent.has(&[("errors.rejected", 30), ("rejections.0.connections", 30)]);
            let complaint = outcome.stderr.lines().last().unwrap();
            assert!(
                outcome.code == Some(1)
                    && complaint.contains(&format!("{}: {words}", lab.ip(0, 1))),
                "{complaint}"
            );
        }
    }
}

#[test]
fn a_firewall_that_admits_a_hundred_leaves_the_others_unopened() {
    let lab = Lab::create(false);
    forward(&lab, &[], "ct state new ct count over 100 drop");
    let server = serve(&lab, 2, "");
    // A request that is due before any connection is open goes with the next, which may be turned away.
    let outcome = load(&lab, (1, 2), "/ -c 300 -R 1 -d 2500ms").ok();
    report(&outcome).has(&[
        ("connections.opened", 100),
        ("connections.unopened", 200),
        ("status.200", 3),
    ]);
    report(&server.stop().ok()).has(&[("connections.opened", 100)]);
    assert!(outcome.stderr.contains("200 never opened"));
}

#[test]
fn a_syn_proxy_validates_every_connection_and_its_round_trip_is_not_the_paths() {
    // Linux's IPv6 SYN proxy ignores SYNs whose checksum no device has verified, even Linux's own.
    let lab = Lab::create(false);
    lab.nft(&lab.router, "table IP box {
            chain early { type filter hook prerouting priority -300; iifname left tcp flags & (syn | ack) == syn notrack; }
            chain pass { type filter hook forward priority 0
              iifname left tcp dport 80 ct state invalid,untracked synproxy mss 1440 wscale 7 timestamp sack-perm
            }
          }");
    lab.router.sh("sysctl -q net.netfilter.nf_conntrack_tcp_loose=0");
    let (server, capture) =
        (serve(&lab, 2, "--impair delay=50ms"), tempfile::NamedTempFile::new().unwrap());
    let flags = format!(
        "/echo -n 40 -c 10 --request-size 20kB --check-body echo --timeout 1m --pcap {}",
        capture.path().display()
    );
    let sent = report(&load(&lab, (1, 2), &flags).ok());
    // The fourth column, for each CPU, is of the cookies that came back valid.
    let table = lab.router.sh("cat /proc/net/stat/synproxy");
    let valid = table
        .lines()
        .skip(1)
        .map(|line| u64::from_str_radix(line.split_whitespace().nth(3).unwrap(), 16).unwrap());
    // A request that overtakes the server's handshake is validated again.
    assert!(valid.sum::<u64>() >= 10);
    for report in [sent, report(&server.stop().ok())] {
        report.has(&[("status.200", 40), ("connections.opened", 10)]);
    }
    let findings = run(maar("analyze --json -").arg(capture.path())).ok().json();
    let is_upload = |flow: &&Value| flow["dst"].as_str().unwrap().ends_with(":80");
    let least = findings["flows"]
        .as_array()
        .unwrap()
        .iter()
        .filter(is_upload)
        .map(|flow| flow["rtt_us"]["min"].as_f64().unwrap());
    assert!(least.reduce(f64::min).unwrap() >= 100_000.0);
}

#[test]
fn damaged_sack_blocks_and_stripped_timestamps_are_counted_and_cost_no_data() {
    let flip = |side: &str, field: &str| {
        format!("iifname {side} tcp {field} set tcp {field} ^ 0x80000000\n")
    };
    for (rules, counter) in [
        ("iifname left reset tcp option sack".to_owned(), "sack_fallbacks"),
        (
            flip("right", "sequence")
                + "iifname left tcp flags & ack == ack "
                + &flip("left", "ackseq"),
            "sack_fallbacks",
        ),
        ("iifname right reset tcp option timestamp".to_owned(), "missing_timestamps"),
    ] {
        for lab in labs() {
            let loss =
                "iifname right meta length > 1000 numgen inc mod 100 == 50 counter name lost drop";
            forward(&lab, &["lost"], &format!("{loss}\n{rules}"));
            let server = serve(&lab, 2, "--tcp min-rto=2s --impair delay=1ms");
            report(
                &load(&lab, (1, 2), "/bytes/3000000 -n 1 --check-body pattern --timeout 200s").ok(),
            )
            .has(&[("status.200", 1)]);
            let outcome = server.stop().ok();
            let (served, lost) = (report(&outcome), lab.router.nft_count("lost"));
            assert!(
                served.count(&format!("tcp.{counter}")) > 0
                    && outcome.stderr.contains("a device on the path"),
                "{rules}"
            );
            assert!(
                served.count("tcp.retransmits") >= lost
                    && served.count("tcp.fast_retransmits") > lost / 2,
                "{}",
                served.0["tcp"]
            );
        }
    }
}

#[test]
fn ends_that_a_firewall_puts_out_of_each_others_window_do_not_flood_it() {
    let lab = Lab::create(false);
    let server = serve(&lab, 2, "");
    let generator =
        Process::spawn(&mut generator(&lab, (1, 2), "/ -c 1 -d 3s --think-time 10ms --timeout 1m"))
            .printed("req/s");
    forward(
        &lab,
        &["segments"],
        "meta l4proto tcp counter name segments tcp sequence set tcp sequence ^ 0x40000000",
    );
    let reports = [report(&generator.wait().ok()), report(&server.stop().ok())];
    let withheld: u64 =
        reports.iter().map(|report| report.count("tcp.challenge_acks_withheld")).sum();
    assert!(withheld > 0 && lab.router.nft_count("segments") < 1000);
}

#[test]
fn haproxy_finds_the_backends_healthy_and_counts_what_both_ends_do() {
    for (lab, version) in labs().zip([("", "send-proxy-v2"), ("=v2", "send-proxy")]) {
        let server = serve(&lab, 3, "--any-path --proxy-protocol");
        let backend = |host: u8| {
            format!(" server s{host} {}:80 check inter 200ms {}\n", lab.host(1, host), version.1)
        };
        let config = format!(
            "listen web\n bind {}:80 accept-proxy\n balance roundrobin\n option httpchk GET /health\n{}{}",
            lab.ip(0, 1),
            backend(2),
            backend(3)
        );
        let haproxy = Haproxy::start(&lab.router, &config);
        wait_until("both are checked", || {
            ["s2", "s3"].iter().all(|name| haproxy.stat(name, "check_status").ends_with("L7OK"))
        });
        let sent = report(
            &load(
                &lab,
                (0, 1),
                &format!(
                    "/a/page -n 1000 -c 10 --requests-per-connection 50 --proxy-protocol{}",
                    version.0
                ),
            )
            .ok(),
        );
        let count = |row, column| haproxy.stat(row, column).parse::<u64>().unwrap();
        sent.has(&[("status.200", 1000), ("connections.opened", count("FRONTEND", "conn_tot"))]);
        wait_until("haproxy has counted them", || {
            count("s2", "hrsp_2xx") + count("s3", "hrsp_2xx") == 1000
        });
        let relayed = [count("s2", "hrsp_2xx"), count("s3", "hrsp_2xx")];
        assert_eq!([count("s2", "chkfail"), count("s3", "chkfail")], [0, 0]);
        drop(haproxy);
        // Each health check is one more request, on a connection of its own.
        let served = report(&server.stop().ok());
        let (requests, connections) =
            (column(&served, "addresses", "requests"), column(&served, "addresses", "connections"));
        for at in 0..2 {
            assert!(
                (relayed[at] + 1..=relayed[at] + connections[at]).contains(&requests[at]),
                "{requests:?} against {relayed:?}"
            );
        }
        served.has(&[("requests.failed", 0), ("status.200", requests.iter().sum())]);
    }
}
