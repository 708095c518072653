//! ICN on Linux's traffic, with drops that the test chose: in captures, and in maar's own stack.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use serde_json::Value;
use testbed::{Namespace, Process, Veth, run, wait_until};

use crate::{MAAR, both_versions, curl, report, serve};

/// The first of each group begins a congestion event. Windows are smaller than the gaps.
const DROPS: [&[u32]; 4] = [&[200], &[500, 501, 503], &[800], &[1100, 1102]];

fn firewall(receiver: &Namespace, rule: &str) {
    receiver.sh("nft add table inet chosen");
    receiver.sh("nft add chain inet chosen input { type filter hook input priority 0 ; }");
    receiver.sh(&format!("nft add rule inet chosen input {rule} drop"));
}

fn drop_chosen(receiver: &Namespace) {
    let numbers: Vec<_> = DROPS.concat().iter().map(u32::to_string).collect();
    firewall(
        receiver,
        &format!(
            "meta l4proto tcp meta length > 200 numgen inc mod 1000000 {{ {} }}",
            numbers.join(",")
        ),
    );
    receiver.enter(|| std::fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 131072 131072").unwrap());
}

/// Linux at both ends. Runs `send` under a tcpdump for each of `flags`, and returns their files.
fn captured(
    veth: &Veth,
    flags: &[&str],
    send: impl FnOnce(TcpStream) + Send,
) -> Vec<tempfile::NamedTempFile> {
    let prefix = if veth.is_ipv6() { "64 nodad" } else { "16" };
    veth.maar.sh("sysctl -q net.ipv6.conf.maar0.disable_ipv6=0");
    veth.maar.sh(&format!("ip address add {}/{prefix} dev maar0", veth.maar_ip));
    veth.linux.sh(&format!("ping -c 1 -w 60 {}", veth.maar_ip));
    let start = |flags: &&str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let line = format!("tcpdump {flags} -Z root -B 65536 -U -w {}", file.path().display());
        (Process::spawn(&mut veth.linux.command(&line)).printed("listening"), file)
    };
    let (captures, listener): (Vec<_>, _) =
        (flags.iter().map(start).collect(), veth.maar.listen(9));
    veth.linux.enter(|| {
        // On several cores, a veth reorders.
        let mut core = CpuSet::new();
        core.set(sched_getcpu());
        sched_setaffinity(None, &core).unwrap();
        let stream = TcpStream::connect((veth.maar_ip, 9)).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| listener.accept().unwrap().0.read_to_end(&mut Vec::new()).unwrap());
            send(stream);
        });
    });
    let stop = |(tcpdump, file): (Process, tempfile::NamedTempFile)| {
        wait_until("tcpdump has the receiver's FIN", || {
            let packets = run(Command::new("tcpdump").arg("-nr").arg(file.path())).text();
            packets.lines().any(|line| line.contains(".9 > ") && line.contains("[F"))
        });
        assert!(tcpdump.stop().ok().stderr.contains("\n0 packets dropped by kernel"));
        file
    };
    captures.into_iter().map(stop).collect()
}

fn analyzed(capture: &Path) -> Value {
    let found = run(Command::new(MAAR).args(["analyze", "--json", "-"]).arg(capture)).ok().json();
    assert_eq!(found["flows"].as_array().unwrap().len(), 1, "{found}");
    found["flows"][0].clone()
}

fn of_events<'a>(flow: &'a Value, name: &str) -> Vec<&'a Value> {
    flow["events"].as_array().unwrap().iter().map(|event| &event[name]).collect()
}

#[test]
fn the_events_are_the_chosen_drops_and_the_retransmits_are_the_kernels() {
    for veth in both_versions() {
        drop_chosen(&veth.maar);
        // If the reader lost its core, Linux would send a tail loss probe, which no drop explains.
        veth.linux.sysctl("net.ipv4.tcp_early_retrans=0");
        let forms = ["-i linux0", "-i any -y LINUX_SLL -s 128", "-i any -y LINUX_SLL2 --nano"];
        let captures =
            captured(&veth, &forms, |mut stream| stream.write_all(&vec![0; 2_500_000]).unwrap());
        let filter =
            ["-n", "-Y", "tcp.len > 0 && frame.len > 214", "-T", "fields", "-e", "tcp.seq", "-r"];
        let sent = run(Command::new("tshark").args(filter).arg(captures[0].path())).ok().text();
        let sent: Vec<u64> = sent.lines().map(|seq| seq.parse::<u64>().unwrap() - 1).collect();
        for capture in &captures {
            let flow = analyzed(capture.path());
            assert_eq!(
                of_events(&flow, "offset"),
                DROPS.map(|group| sent[group[0] as usize]).each_ref(),
                "{flow}"
            );
            assert_eq!(flow["retransmits"], veth.linux.counter("TcpRetransSegs"));
            assert_eq!(
                flow["retransmits"].as_u64().unwrap()
                    - flow["spurious_retransmits"].as_u64().unwrap(),
                7
            );
        }
    }
}

#[test]
fn a_retransmission_that_is_dropped_too_is_a_second_event() {
    let veth = Veth::create();
    // Only the last write has this length.
    firewall(&veth.maar, "meta l4proto tcp meta length 829 numgen inc mod 1000000 < 2");
    let captures = captured(&veth, &["-i linux0"], |mut stream| {
        stream.write_all(&[0; 777]).unwrap();
        wait_until("it has been sent twice more", || veth.linux.counter("TcpRetransSegs") >= 2);
    });
    let flow = analyzed(captures[0].path());
    assert_eq!(of_events(&flow, "cause"), ["loss", "recongestion"]);
    assert_eq!(flow["retransmits"], veth.linux.counter("TcpRetransSegs"));
}

#[test]
fn large_segments_with_unfinished_checksums_count_as_the_kernel_counts_them() {
    let veth = Veth::with_default_offloads();
    firewall(&veth.maar, "meta l4proto tcp meta length > 5000 numgen inc mod 1000000 { 20, 150 }");
    veth.maar
        .enter(|| std::fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 262144 262144").unwrap());
    let captures = captured(&veth, &["-i linux0 -s 96"], |mut stream| {
        stream.write_all(&vec![0; 20_000_000]).unwrap()
    });
    let (flow, retransmits) = (analyzed(captures[0].path()), veth.linux.counter("TcpRetransSegs"));
    assert!(
        retransmits > 6 && flow["retransmits"] == retransmits && flow["congestion_events"] == 2,
        "{retransmits}: {flow}"
    );
    assert_eq!(flow["segments"], veth.linux.counter("TcpExtTCPOrigDataSent") + retransmits);
}

#[test]
fn the_stack_reports_its_own_events_only_when_asked_to() {
    for icn in ["off", "observe", "control"] {
        let veth = Veth::create();
        drop_chosen(&veth.linux);
        let server =
            serve(&veth, "packet", &format!("--tcp icn={icn},icn-timestamps=on,min-rto=5s"));
        assert!(curl(&veth, "/bytes/2500000") == testbed::pattern(2_500_000));
        let outcome = server.stop().ok();
        let report = report(&outcome);
        // A rescue retransmission (RFC 6675) in the tick of its first copy looks like a loss.
        let (most, reductions) =
            (report.count("tcp.retransmits") - 3, report.count("tcp.window_reductions"));
        assert!(most >= 4 && (reductions == 4 || icn == "control"));
        if icn == "off" {
            assert!(
                report.0["loss_event_ratio"].is_null()
                    && report.0["tcp"]["congestion_events"].is_null()
            );
        } else {
            let events = report.count("tcp.congestion_events");
            assert!((4..=most).contains(&events) && (reductions == events || icn == "observe"));
            assert_eq!(
                report.number("loss_event_ratio"),
                events as f64 / report.number("tcp.icn_segments")
            );
            assert!(
                report.count("tcp.icn_segments") > 2_500_000 / 1448
                    && outcome.stderr.contains(&format!("{events} events in"))
            );
        }
    }
}
