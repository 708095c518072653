//! Scarce ports, floods, and a world that changes under the run.

use std::io::copy;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use rustix::net::{AddressFamily, SendFlags, SocketType, ipproto, sendto, socket};
use testbed::{LINUX_IP, MAAR_IP, Nginx, Peer, Process, Signal, Veth, pattern, run, wait_until};

use crate::{curl, load, on_veth, report, serve};

#[test]
fn ten_thousand_connections_go_through_a_hundred_ports_whichever_side_closes_first() {
    let few = "-n 10000 -c 16 --requests-per-connection 1 --source-ports 2000-2099 --timeout 100s";
    let veth = Veth::create();
    let _servers = (
        Nginx::start(&veth.linux, ""),
        Peer::start(&veth.linux, 7, |stream| copy(&mut &stream, &mut &stream).map(drop)),
    );
    // nginx closes first, and Linux holds TIME-WAIT. With raw TCP, maar does both.
    for target in [
        format!("http://{LINUX_IP}/"),
        format!("http://{LINUX_IP}/ --tcp timestamps=off"),
        format!("tcp://{LINUX_IP}:7"),
    ] {
        let report =
            report(&run(&mut on_veth(&veth, "packet", &format!("load {target} {few}"))).ok());
        report.has(&[("requests.completed", 10_000), ("connections.failed", 0)]);
        let held = veth.linux.sh("ss -Htn state time-wait sport = :80").lines().count();
        assert!(
            held > 50 && (report.count("tcp.time_wait_reuses") > 9000) == target.starts_with("tcp")
        );
    }

    let server = serve(&veth, "packet", "");
    veth.linux
        .enter(|| std::fs::write("/proc/sys/net/ipv4/ip_local_port_range", "3000 3099").unwrap());
    veth.linux.sh("sysctl -q net.ipv4.tcp_max_tw_buckets=0");
    assert!(
        veth.linux
            .sh(&format!("ab -q -s 100 -n 10000 -c 8 http://{MAAR_IP}/"))
            .contains("Failed requests:        0")
    );
    assert!(
        report(&server.stop().ok()).has(&[("status.200", 10_000)]).count("tcp.time_wait_reuses")
            > 9000
    );
}

#[test]
fn after_sigkill_the_next_start_resets_the_connections_that_linux_still_has() {
    for driver in crate::DRIVERS {
        let veth = Veth::create();
        let _nginx = Nginx::start(&veth.linux, "");
        let flags = "-c 8 --source-ports 2000-2007 --think-time 100s";
        let mut doomed = Process::spawn(&mut on_veth(
            &veth,
            driver,
            &format!("load http://{LINUX_IP}/ -d 200s {flags}"),
        ))
        .printed("8 open");
        doomed.signal(Signal::KILL);
        doomed.wait();
        // Only the reset can have the SYN sent again in time.
        let report = report(
            &load(&veth, driver, &format!("/ -n 8 {flags} --tcp initial-rto=60s --timeout 50s"))
                .ok(),
        );
        report.has(&[("status.200", 8), ("drops.bad_ack", 8), ("tcp.timeouts", 0)]);
    }
}

#[test]
fn the_run_goes_on_when_the_peer_restarts_the_link_drops_or_the_neighbour_moves() {
    let veth = Veth::create();
    veth.maar.sh("ip link set lo up");
    let mut nginx = Nginx::start(&veth.linux, "");
    let line =
        format!("load http://{LINUX_IP}/ -R 200 -c 4 -d 200s --timeout 500ms --metrics 9100");
    let generator = Process::spawn(&mut on_veth(&veth, "packet", &line)).printed("req/s");
    let total = |name: &str| -> u64 {
        let page = veth.maar.sh("curl -sSf http://127.0.0.1:9100/metrics");
        page.lines()
            .filter(|line| line.starts_with(name))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    };
    let grows = |name: &str, by: u64| {
        let before = total(name);
        wait_until(&format!("{name} grows"), || total(name) >= before + by);
    };
    let (fails, recovers) =
        (|| grows("maar_requests_failed", 1), || grows("maar_requests_completed", 300));
    let mut logged = nginx.log().len();
    fails();
    nginx = Nginx::start(&veth.linux, "");
    recovers();
    veth.linux.sh("ip link set linux0 down");
    fails();
    veth.linux.sh("ip link set linux0 up");
    recovers();
    veth.linux.sh("ip link set linux0 address 02:00:00:00:00:77");
    recovers();
    let report = report(&generator.stop().ok());
    logged += nginx.log().len();
    assert!(report.count("errors.refused") > 0 && report.count("errors.timeout") > 0);
    // An answer that was sent may have been lost, and nginx's log is behind when it is stopped.
    let completed = report.count("requests.completed");
    assert!(
        (completed..=completed + report.count("errors.timeout") + 8).contains(&(logged as u64)),
        "{logged}: {}",
        report.0
    );
}

#[test]
fn a_pause_of_ten_seconds_is_in_the_latencies_and_fails_nothing() {
    let veth = Veth::create();
    let nginx = Nginx::start(&veth.linux, "");
    let line = format!("load http://{LINUX_IP}/ -R 2000 -n 26k -c 200 --timeout 5s");
    let mut generator = Process::spawn(&mut on_veth(&veth, "packet", &line)).printed("req/s");
    generator.signal(Signal::STOP);
    std::thread::sleep(Duration::from_secs(10));
    generator.signal(Signal::CONT);
    let report = report(&generator.wait().ok());
    assert!(report.has(&[("status.200", 26_000)]).number("latency_us.request.max") > 9.9e6);
    assert_eq!((nginx.log().len(), report.text("limit.cause")), (26_000, "cpu"));
}

#[test]
fn curl_gets_through_a_syn_flood_by_cookie_and_corrupt_frames_cost_no_buffer() {
    let veth = Veth::create();
    let server = serve(&veth, "packet", "--max-half-open 50");
    // Nobody has this address, so the flood's SYN-ACKs get no answer.
    veth.linux.sh("sysctl -q net.ipv4.ip_nonlocal_bind=1");
    let raw = veth
        .linux
        .enter(|| socket(AddressFamily::INET, SocketType::RAW, Some(ipproto::RAW)).unwrap());
    let [stranger, own] =
        [9, 2].map(|host| move |port| maar_engine::sim::packet::End::of_host(host, port));
    assert_eq!(curl(&veth, "/"), pattern(64));
    for port in 1..=16_000 {
        let syn = maar_engine::sim::packet::Seg::new(stranger(port), own(80), 1);
        let mut frame = maar_engine::sim::packet::Seg { flags: "S".into(), ..syn }.to_frame();
        frame[40] ^= u8::from(port > 500);
        sendto(
            &raw,
            &frame[14..],
            SendFlags::empty(),
            &SocketAddrV4::new(Ipv4Addr::new(198, 18, 0, 2), 0),
        )
        .unwrap();
        // An answer shows that the ring has been emptied.
        if port % 1000 == 0 {
            assert!(curl(&veth, "/bytes/100000") == pattern(100_000));
        }
    }
    let report = report(&server.stop().ok());
    report.has(&[
        ("drops.bad_checksum", 15_500),
        ("tcp.cookies_accepted", 16),
        ("cores.0.buffers_held", 0),
    ]);
    assert!(report.count("tcp.cookies_sent") >= 450 + 16);
}

#[test]
fn a_second_maar_on_a_busy_xdp_interface_fails_and_leaves_the_first_alone() {
    let veth = Veth::create();
    let _server = serve(&veth, "xdp", "");
    let second = load(&veth, "xdp", "/ -n 1");
    assert!(
        second.code == Some(1) && second.stderr.contains("nothing else uses XDP"),
        "{second:?}"
    );
    assert_eq!(curl(&veth, "/"), pattern(64));
}
