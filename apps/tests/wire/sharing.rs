//! `xdp:` on an interface that the kernel uses too.

use std::io::{ErrorKind, Read, Write, copy};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};

use testbed::{Namespace, Nginx, Peer, Process, Signal, Veth, pattern, run};

use crate::{both_versions, curl, load, report, serve};

/// The kernel on maar's side gets this address.
fn give_address(veth: &Veth, address: &str) {
    veth.maar.sh("ethtool -K maar0 tx off");
    veth.maar.sh("ip link set lo up");
    if veth.is_ipv6() {
        veth.maar.sh("sysctl -q net.ipv6.conf.maar0.disable_ipv6=0");
        veth.maar.sh(&format!("ip address add {address}/64 dev maar0 nodad"));
    } else {
        veth.maar.sh(&format!("ip address add {address}/16 dev maar0"));
    }
}

fn forget_neighbours(veth: &Veth) {
    veth.maar.sh("ip neighbour flush all");
    veth.linux.sh("ip neighbour flush all");
}

fn echo_through(stream: &mut TcpStream) {
    let (sent, mut back) = (pattern(50_000), vec![0; 50_000]);
    stream.write_all(&sent).and_then(|()| stream.read_exact(&mut back)).unwrap();
    assert!(sent == back);
}

fn connect(from: &Namespace, address: &str) -> TcpStream {
    let stream = from.enter(|| TcpStream::connect((address, 22)).unwrap());
    stream.set_read_timeout(Some(std::time::Duration::from_secs(100))).unwrap();
    stream
}

/// Runs both roles while Linux and the kernel at `kernel` exchange data, on a connection each way.
fn run_beside_the_kernel(veth: &Veth, kernel: &str) -> String {
    give_address(veth, kernel);
    let echo = |at| Peer::start(at, 22, |stream| copy(&mut &stream, &mut &stream).map(drop));
    let (_echoes, nginx) = ([&veth.linux, &veth.maar].map(echo), Nginx::start(&veth.linux, ""));
    nginx.add_file("file", 100_000);
    let both_ways = || [connect(&veth.linux, kernel), connect(&veth.maar, veth.linux_ip)];
    let (mut streams, is_over) = (both_ways(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                streams.iter_mut().for_each(echo_through);
            }
        });
        let roles = scope.spawn(|| {
            let server = serve(veth, "xdp", "");
            forget_neighbours(veth);
            both_ways().iter_mut().for_each(echo_through);
            veth.linux.sh(&format!("ping -c 1 -W 100 {kernel}"));
            forget_neighbours(veth);
            assert!(curl(veth, "/bytes/500000") == pattern(500_000));
            let served = server.stop().ok();
            report(&served).has(&[
                ("status.200", 1),
                ("drops.not_for_us", 0),
                ("drops.no_connection", 0),
            ]);

            forget_neighbours(veth);
            let loaded = load(veth, "xdp", "/file -n 200 -c 8 --requests-per-connection 2").ok();
            report(&loaded).has(&[
                ("status.200", 200),
                ("drops.not_for_us", 0),
                ("tcp.resets_received", 0),
            ]);
            served.stderr + &loaded.stderr
        });
        let said = roles.join();
        is_over.store(true, Ordering::Relaxed);
        assert_eq!(veth.maar.counter("TcpOutRsts"), 0);
        said.unwrap()
    })
}

#[test]
fn the_kernel_keeps_what_is_not_for_maars_addresses() {
    for veth in both_versions() {
        let said = run_beside_the_kernel(&veth, &format!("{}0", veth.maar_ip));
        assert!(!said.contains("kernel"), "{said}");
    }
}

#[test]
fn at_the_kernels_own_address_maar_takes_only_its_ports() {
    for veth in both_versions() {
        let said = run_beside_the_kernel(&veth, veth.maar_ip);
        assert!(said.contains("only TCP port 80 there") && said.contains("-29999 there"), "{said}");
    }
}

#[test]
fn the_kernel_is_kept_off_maars_ports_and_maar_off_the_kernels_until_sigkill() {
    let veth = Veth::create();
    give_address(&veth, veth.maar_ip);
    let (_nginx, _taken) = (Nginx::start(&veth.linux, ""), veth.maar.listen(29_000));
    let bind = |port| {
        veth.maar
            .enter(|| TcpListener::bind(("0.0.0.0", port)).map(drop).map_err(|error| error.kind()))
    };
    let line = format!("load http://{}/ -R 10 -d 200s", veth.linux_ip);
    let mut generator = Process::spawn(&mut crate::on_veth(&veth, "xdp", &line)).printed("req/s");
    assert!(generator.stderr().contains("-28999 there"), "{}", generator.stderr());
    assert_eq!([bind(28_999), bind(29_001)], [Err(ErrorKind::AddrInUse), Ok(())]);
    assert!(veth.maar.sh("ip link show maar0").contains("xdp"));
    generator.signal(Signal::KILL);
    generator.wait();
    assert!(bind(28_999).is_ok() && !veth.maar.sh("ip link show maar0").contains("xdp"));

    for line in [&format!("{line} --source-ports 28900-29010"), "serve --listen http:29000"] {
        let outcome = run(&mut crate::on_veth(&veth, "xdp", line));
        assert!(outcome.code == Some(1) && outcome.stderr.contains("port 29000"), "{outcome:?}");
    }
}

#[test]
fn at_the_kernels_own_address_maar_hears_of_a_narrow_path() {
    for veth in both_versions() {
        give_address(&veth, veth.maar_ip);
        let far = Namespace::create();
        let [router, client] = if veth.is_ipv6() {
            ["2001:db8:1::1/64 nodad", "2001:db8:1::2/64 nodad"]
        } else {
            ["198.19.0.1/24", "198.19.0.2/24"]
        };
        veth.linux.sh(&format!(
            "ip link add far0 mtu 1300 up type veth peer name eth0 netns {}",
            far.name
        ));
        veth.linux.sh(&format!("ip address add dev far0 {router}"));
        veth.linux.sh("sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
        far.sh(&format!("ip address add dev eth0 {client}"));
        far.sh("ip link set eth0 up");
        far.sh(&format!("ip route add default via {}", router.split('/').next().unwrap()));
        let server = serve(&veth, "xdp", "");
        let line = format!("curl -sS -m 100 {}/bytes/100000", crate::url(veth.maar_ip));
        assert!(run(&mut far.command(&line)).ok().stdout == pattern(100_000));
        report(&server.stop().ok()).has(&[("tcp.mtu_reductions", 1), ("tcp.timeouts", 0)]);
    }
}

#[test]
fn on_packet_the_kernels_connections_at_its_own_address_are_not_reset() {
    for veth in both_versions() {
        give_address(&veth, veth.maar_ip);
        let _echo =
            Peer::start(&veth.maar, 22, |stream| copy(&mut &stream, &mut &stream).map(drop));
        let (mut stream, server) = (connect(&veth.linux, veth.maar_ip), serve(&veth, "packet", ""));
        (0..20).for_each(|_| echo_through(&mut stream));
        let served = report(&server.stop().ok());
        served.has(&[("tcp.resets_sent", 0)]);
        assert!(served.0["tcp"]["resets_withheld"].as_u64() > Some(0));
    }
}

#[test]
fn an_address_that_the_kernel_has_by_a_local_route_is_shared_too() {
    let veth = Veth::create();
    give_address(&veth, &format!("{}0", veth.maar_ip));
    veth.maar.sh(&format!("ip route add local {}/31 dev maar0", veth.maar_ip));
    let _echo = Peer::start(&veth.maar, 22, |stream| copy(&mut &stream, &mut &stream).map(drop));
    let server = serve(&veth, "xdp", "");
    echo_through(&mut connect(&veth.linux, veth.maar_ip));
    assert!(curl(&veth, "/bytes/5000") == pattern(5000));
    assert!(server.stop().ok().stderr.contains("only TCP port 80 there"));
}

#[test]
fn on_packet_the_kernels_own_address_is_named_as_the_cause() {
    let veth = Veth::create();
    give_address(&veth, veth.maar_ip);
    let _nginx = Nginx::start(&veth.linux, "");
    let outcome = load(&veth, "packet", "/ -n 5 --timeout 1s");
    let cause = "198.18.0.2 is also the kernel's";
    assert!(outcome.stderr.contains(&format!("warning: {cause}")), "{}", outcome.stderr);
    assert!(outcome.code == Some(0) || outcome.stderr.contains(&format!("completed: {cause}")));
}
