//! `maar serve` against curl and wrk.

use testbed::{Process, Veth, pattern};

use crate::{Capture, beds, beds_from, curl, lose_inbound, report, serve, url};

#[test]
fn curl_gets_exact_bytes_and_tshark_finds_nothing_wrong() {
    for (veth, driver) in beds() {
        let (server, capture) = (serve(&veth, driver, ""), Capture::start(&veth));
        assert_eq!(curl(&veth, "/?query"), pattern(64));
        // A segment holds 1,448 bytes, or 1,428 with IPv6, of which the head takes 41.
        let sizes = [
            0, 1, 1387, 1388, 1406, 1407, 1408, 1447, 1448, 1449, 1459, 1460, 1461, 21_000,
            30_000_000,
        ];
        for size in sizes {
            assert!(
                curl(&veth, &format!("/bytes/{size}")) == pattern(size),
                "{size} bytes over {driver}"
            );
        }
        let sent = 64 + sizes.iter().sum::<usize>() as u64;
        report(&server.stop().ok()).has(&[
            ("status.200", 16),
            ("connections.opened", 16),
            ("bytes.body_tx", sent),
        ]);
        capture.assert_well_formed(10_000);
        assert_eq!(veth.linux.counter("TcpInErrs"), 0);
    }
}

#[test]
fn wrk_sees_no_error() {
    for (veth, driver) in beds() {
        let server = serve(&veth, driver, "");
        let mut answered = 0;
        for header in ["X:y", "Connection:close"] {
            let mut wrk = veth
                .linux
                .command(&format!("wrk -t1 -c64 -d1s --timeout 60s {}/ -H", url(veth.maar_ip)));
            let text = testbed::run(wrk.arg(header.replace(':', ": "))).ok().text();
            assert!(!text.contains("Socket errors") && !text.contains("Non-2xx"), "{text}");
            let line = text.lines().find(|line| line.contains("requests in")).unwrap();
            answered += line.split_whitespace().next().unwrap().parse::<u64>().unwrap();
        }
        // wrk leaves each connection's last request uncounted.
        let completed =
            report(&server.stop().ok()).has(&[("requests.failed", 0)]).count("requests.completed");
        assert!(
            answered > 0 && (answered..=answered + 128).contains(&completed),
            "{answered} against {completed}"
        );
    }
}

#[test]
fn transfers_complete_with_two_percent_loss_each_way() {
    for (veth, driver) in beds() {
        lose_inbound(&veth, 2);
        let server = serve(&veth, driver, "--impair loss=2%,direction=rx");
        assert!(curl(&veth, "/bytes/2000000") == pattern(2_000_000));
        assert!(report(&server.stop().ok()).count("tcp.retransmits") > 5);
    }
}

#[test]
fn every_address_of_a_range_answers_ping_and_http() {
    let veth = Veth::create();
    veth.linux.sh("ip address add 2001:db8::1/64 dev linux0 nodad");
    let ranges = "--ip 198.18.0.10-198.18.0.12/16 --ip 2001:db8::10-2001:db8::12/64";
    let _server = serve(&veth, "packet", &format!("{ranges} --listen http:8080 --body-size 3"));
    for address in ["198.18.0.10", "198.18.0.12", "2001:db8::10", "2001:db8::12"] {
        veth.linux.sh(&format!("ping -c 1 -W 60 -s 1400 {address}"));
        assert_eq!(
            veth.linux.sh(&format!("curl -sS {}:8080/", url(address))).as_bytes(),
            pattern(3)
        );
    }
}

#[test]
fn default_offloads_get_a_warning_with_the_ethtool_remedy_which_works() {
    for (veth, driver) in beds_from(Veth::with_default_offloads) {
        let server = serve(&veth, driver, "");
        let client = Process::spawn(
            &mut veth.linux.command(&format!("curl -sS -m 200 {}/", url(veth.maar_ip))),
        );
        let _server = server.printed("ethtool -K IFACE tx off");
        veth.linux.sh("ethtool -K linux0 tx off");
        assert_eq!(client.wait().ok().stdout, pattern(64));
    }
}
