//! `maar load` against nginx.

use std::collections::HashSet;

use testbed::{LINUX_IP, Nginx, Process, Signal, Veth, run};

use crate::{
    Capture, assert_well_formed_beside_linux, beds, beds_from, both_versions, load, lose_inbound,
    on_veth, report, url,
};

#[test]
fn counts_agree_with_the_access_log() {
    for (flags, at_least) in [("", 200), ("--requests-per-connection 1", 20_000)] {
        for (veth, driver) in beds() {
            // nginx closes each connection after 100 requests, so keep-alive has to reconnect.
            let nginx = Nginx::start(&veth.linux, "keepalive_requests 100;");
            let report = report(&load(&veth, driver, &format!("/ -n 20000 {flags}")).ok());
            let log = nginx.log();
            let connections = log.iter().map(|line| &line[0]).collect::<HashSet<_>>().len() as u64;
            assert_eq!(log.len(), 20_000, "{driver} {flags}");
            assert!(log.iter().all(|line| line[1] == "200") && connections >= at_least);
            report.has(&[
                ("requests.started", 20_000),
                ("status.200", 20_000),
                ("bytes.body_rx", 64 * 20_000),
                ("latency_us.request.count", 20_000),
                ("connections.opened", connections),
                ("connections.closed", connections),
                ("latency_us.connect.count", connections),
            ]);
            assert!(report.count("connections.peak") <= 64);
        }
    }
}

#[test]
fn tshark_finds_nothing_wrong_on_the_wire_or_in_the_capture_file() {
    for (veth, driver) in beds() {
        let (nginx, capture) = (Nginx::start(&veth.linux, ""), Capture::start(&veth));
        nginx.add_file("file", 21_001);
        let own = tempfile::NamedTempFile::new().unwrap();
        let flags = format!(
            "/file -n 300 --requests-per-connection 3 --impair loss=2% --pcap {}",
            own.path().display()
        );
        let report = report(&load(&veth, driver, &flags).ok());
        capture.assert_well_formed(500);
        assert_well_formed_beside_linux(own.path(), 300 * 15);
        let packets = report.count("cores.0.rx_packets") + report.count("cores.0.tx_packets");
        assert!(crate::tshark(own.path(), ["frame"])[0] as u64 >= packets);
    }
}

#[test]
fn downloads_complete_with_two_percent_loss_each_way() {
    for (veth, driver) in beds() {
        let nginx = Nginx::start(&veth.linux, "");
        nginx.add_file("file", 1_000_000);
        lose_inbound(&veth, 2);
        let report = report(
            &load(&veth, driver, "/file -n 32 -c 16 --timeout 200s --impair loss=2%,direction=rx")
                .ok(),
        );
        report.has(&[("status.200", 32), ("bytes.body_rx", 32_000_000)]);
        assert!(
            report.count("tcp.out_of_order") > 100 && veth.linux.counter("TcpRetransSegs") > 100
        );
    }
}

#[test]
fn a_rate_sends_exactly_its_schedule_and_survives_idle_closes() {
    let veth = Veth::create();
    let nginx = Nginx::start(&veth.linux, "keepalive_timeout 1ms;");
    let report = report(&load(&veth, "packet", "/ -R 40 -n 60 -c 4").ok());
    report.has(&[("status.200", 60), ("requests.failed", 0)]);
    assert_eq!(nginx.log().len(), 60);
    assert!(report.number("elapsed_s") > 58.0 / 40.0 && report.count("connections.opened") > 4);
}

#[test]
fn either_signal_stops_the_run_with_a_report_and_no_false_failure() {
    for signal in [Signal::INT, Signal::TERM] {
        let veth = Veth::create();
        let _nginx = Nginx::start(&veth.linux, "access_log off;");
        let mut command = on_veth(&veth, "packet", &format!("load http://{LINUX_IP}/ -d 200s"));
        let mut generator = Process::spawn(&mut command).printed("req/s");
        generator.signal(signal);
        let outcome = generator.wait().ok();
        assert!(report(&outcome).has(&[("requests.failed", 0)]).count("requests.completed") > 0);
        assert!(outcome.json()["interrupted"] == true);
        assert!(outcome.stderr.contains("p99.9"), "the summary is printed");
    }
}

#[test]
fn a_target_behind_a_gateway_is_reached() {
    for (veth, far) in both_versions().zip(["198.19.0.7", "2001:db8:1::7"]) {
        veth.linux.sh(&format!("ip address add {far} dev lo"));
        veth.linux.sh("sysctl -q net.ipv4.conf.all.arp_ignore=1");
        let _nginx = Nginx::start(&veth.linux, "");
        let line = format!("load {}/ -n 10 --gateway {}", url(far), veth.linux_ip);
        report(&run(&mut on_veth(&veth, "packet", &line)).ok()).has(&[("status.200", 10)]);
    }
}

#[test]
fn default_offloads_end_the_run_with_the_ethtool_remedy() {
    for (veth, driver) in beds_from(Veth::with_default_offloads) {
        let _nginx = Nginx::start(&veth.linux, "");
        let outcome = load(&veth, driver, "/ -n 20000");
        assert_eq!(outcome.code, Some(1));
        assert!(
            outcome.stderr.lines().last().unwrap().contains("ethtool -K IFACE tx off"),
            "{}",
            outcome.stderr
        );
    }
}

#[test]
fn a_target_that_refuses_or_is_absent_is_named_as_the_cause() {
    let veth = Veth::create();
    let refused = load(&veth, "packet", ":81/ -n 100");
    report(&refused).has(&[("errors.refused", 100), ("connections.failed", 100)]);
    assert!(refused.code == Some(1) && refused.stderr.contains("refuses connections"));

    let absent = run(&mut on_veth(&veth, "packet", "load http://198.18.0.99/ -n 1m --timeout 4s"));
    assert!(report(&absent).count("errors.unreachable") >= 64);
    assert!(absent.code == Some(1) && absent.stderr.contains("198.18.0.99 does not answer ARP"));

    let veth = veth.with_ipv6();
    let absent =
        run(&mut on_veth(&veth, "packet", "load http://[2001:db8::99]/ -n 1m --timeout 4s"));
    assert!(absent.code == Some(1) && absent.stderr.contains("2001:db8::99 does not answer"));
}
