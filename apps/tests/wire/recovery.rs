//! Loss recovery against Linux's TCP, with `--impair`.

use std::io::Read;
use std::net::TcpStream;
use std::time::Duration;

use testbed::{Veth, pattern};

use crate::{Report, both_versions, curl, report, serve};

/// Linux downloads through a spike. The RTO is long, so that only the spike can outlast it. The spike is
/// timed from the handshake, and the download begins there too: it needs no request, which might come late.
fn through_spike(veth: Veth, tcp: &str) -> (Report, u64) {
    // The receiver's window keeps the bottleneck's queue from overflowing.
    testbed::run(veth.linux.command("sysctl -q").arg("net.ipv4.tcp_rmem=4096 131072 131072")).ok();
    let flags = format!(
        "--listen source:19 --tcp min-rto=1s,{tcp} --impair rate=20mbit,delay=5ms,spike=2s@300ms,direction=tx"
    );
    let (server, mut body) = (serve(&veth, "packet", &flags), vec![0; 3_000_000]);
    let mut stream = veth.linux.enter(|| TcpStream::connect((veth.maar_ip, 19)).unwrap());
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.read_exact(&mut body).unwrap();
    drop(stream);
    assert!(body == pattern(3_000_000));
    (report(&server.stop().ok()), veth.linux.counter("TcpExtTCPDSACKOldSent"))
}

#[test]
fn a_spike_is_a_spurious_timeout_with_no_go_back_n() {
    let cases = [("", "eifel"), ("eifel=safe", "eifel"), ("timestamps=off", "frto")];
    for (veth, (tcp, detector)) in cases.into_iter().flat_map(|case| both_versions().zip([case; 2]))
    {
        let (report, duplicates_seen_by_linux) = through_spike(veth, tcp);
        let timeouts = report.count("tcp.timeouts");
        assert!(timeouts > 0);
        report.has(&[("tcp.spurious_timeouts", 1), (&format!("tcp.{detector}_detections"), 1)]);
        if detector == "eifel" {
            assert_eq!([report.count("tcp.retransmits"), duplicates_seen_by_linux], [timeouts; 2]);
        }
    }
    let (report, duplicates_seen_by_linux) =
        through_spike(Veth::create(), "eifel=off,dsack=off,frto=off");
    assert!(
        report.has(&[("tcp.spurious_timeouts", 0)]).count("tcp.retransmits") > 10
            && duplicates_seen_by_linux > 10
    );
}

#[test]
fn a_real_loss_is_not_taken_for_spurious() {
    for veth in both_versions() {
        let server =
            serve(&veth, "packet", "--tcp min-rto=500ms --impair loss=12%,direction=tx,seed=3");
        assert!(curl(&veth, "/bytes/5000?[1-30]") == pattern(5000).repeat(30));
        let report = report(&server.stop().ok());
        report.has(&[("tcp.spurious_timeouts", 0), ("tcp.spurious_fast_retransmits", 0)]);
        assert!(report.count("tcp.timeouts") > 0 && report.count("tcp.fast_retransmits") > 0);
    }
}

#[test]
fn every_kind_of_recovery_delivers_exact_bytes_through_loss_reordering_and_duplication() {
    for tcp in ["", "loss=rack", "sack=off,cc=newreno", "timestamps=off,undo-fast=on"] {
        for veth in both_versions() {
            let server = serve(
                &veth,
                "packet",
                &format!(
                    "--tcp min-rto=50ms,{tcp} --impair loss=1%,reorder=2%,duplicate=1%,delay=1ms"
                ),
            );
            assert!(curl(&veth, "/bytes/1500000") == pattern(1_500_000), "{tcp}");
            assert!(report(&server.stop().ok()).count("tcp.fast_retransmits") > 0);
        }
    }
}

#[test]
fn linux_echoes_marks_and_the_window_is_reduced_without_a_retransmission() {
    for veth in both_versions() {
        // Linux 7.3 ignores a write to IPv6's second byte alone.
        let (ip, mark) =
            if veth.is_ipv6() { ("ip6", "@nh,0,16 set 0x6030") } else { ("ip", "ip ecn set ce") };
        veth.linux.sh("sysctl -q net.ipv4.tcp_ecn=1");
        veth.linux.sh("nft add table inet marks");
        veth.linux
            .sh("nft add chain inet marks early { type filter hook prerouting priority 0 ; }");
        veth.linux.sh(&format!(
            "nft add rule inet marks early {ip} ecn ect0 numgen inc mod 100 == 50 {mark}"
        ));
        let server = serve(&veth, "packet", "--tcp min-rto=20s --impair delay=1ms");
        assert!(curl(&veth, "/bytes/1500000") == pattern(1_500_000));
        let served = report(&server.stop().ok());
        let reductions = served.has(&[("tcp.retransmits", 0)]).count("tcp.ecn_reductions");
        assert!(reductions > 3, "{}", served.0);
    }
}
