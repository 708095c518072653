//! The ways of each driver, on a mock of it in front of Linux; and frames that a device never takes.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use testbed::{Namespace, Nginx, Outcome, Process, Veth, alone, arguments, cores, pattern, run};

use crate::{MAAR, Report, curl, on_veth, report, serve, url};

static MOCK: LazyLock<&str> = LazyLock::new(|| {
    let (root, mock) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join(".."),
        concat!(env!("CARGO_TARGET_TMPDIR"), "/mock.so"),
    );
    // The first of a run's processes builds it for all.
    let (mut stamp, mut built_for) = (
        File::options().read(true).append(true).create(true).open(format!("{mock}.run")).unwrap(),
        String::new(),
    );
    stamp.lock().and_then(|()| stamp.read_to_string(&mut built_for)).unwrap();
    let this_run = std::env::var("NEXTEST_RUN_ID").ok();
    if this_run.as_ref() != Some(&built_for) {
        run(Command::new(root.join("benches/mirror/build"))
            .arg(mock)
            .arg(root.join("testbed/mock/mock.c")))
        .ok();
        stamp
            .set_len(0)
            .and_then(|()| stamp.write_all(this_run.unwrap_or_default().as_bytes()))
            .unwrap();
    }
    mock
});

fn on_mock(veth: &Veth, model: &str, line: &str) -> Command {
    let mut command = veth
        .maar
        .command(&format!("env LD_PRELOAD={} MOCK_MODEL={model} MOCK_INTERFACE=maar0", *MOCK));
    let own = format!("{}/{}", veth.maar_ip, if veth.is_ipv6() { 64 } else { 16 });
    command.arg(MAAR).args(arguments(&format!("{line} --dev vdev:net_ring0 --ip {own} --json -")));
    command
}

/// What the mock has counted.
fn seen(outcome: &Outcome, name: &str) -> u64 {
    let mut words = outcome.stderr.split_whitespace().skip_while(|word| *word != name);
    words.nth(1).unwrap().parse().unwrap()
}

/// Over TLS, bodies are copied, so chains are as long as they get.
fn serve_on(veth: &Veth, model: &str, flags: &str) -> (Outcome, Report) {
    let line = format!("serve -d 200s --listen http:80 --listen https:443 {flags}");
    let server = Process::spawn(&mut on_mock(veth, model, &line)).printed("listening");
    let secure = url(veth.maar_ip).replace("http", "https");
    let line = format!("curl -ksS -m 100 {secure}/bytes/1000000");
    assert!(run(&mut veth.linux.command(&line)).ok().stdout == pattern(1_000_000), "{model}");
    assert!(curl(veth, "/bytes/1000000") == pattern(1_000_000), "{model}");
    let outcome = server.stop().ok();
    let report = report(&outcome);
    (outcome, report)
}

const CLEAN: [(&str, u64); 3] =
    [("drops.device_refused", 0), ("drops.device_errors", 0), ("drops.truncated", 0)];

#[test]
fn each_driver_is_sent_only_what_it_takes_and_its_rss_is_followed() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    // A large window from the start, for long chains.
    let eager = "--tcp iw=100";
    for (model, longest_chain) in [
        ("ixgbe", 32),
        ("i40e", 32),
        ("iavf", 8),
        ("ice", 8),
        ("igb", 32),
        ("thor", 31),
        ("mlx5", 32),
        ("mlx4", 8),
        ("mana", 1),
        ("netvsc", 8),
        ("ena", 16),
        ("gve", 8),
        ("gve-before-24.03", 8),
        ("vmxnet3", 24),
    ] {
        let (outcome, served) = serve_on(&veth, model, eager);
        served.has(&CLEAN);
        assert!(seen(&outcome, "longest_chain") >= longest_chain, "{model}: {}", outcome.stderr);
        assert_eq!(outcome.stderr.contains("the MTU is 1460"), model.starts_with("gve"));

        let line = format!("load {}/ -n 100 -c 32 --cores {}", url(veth.linux_ip), cores(2));
        let loaded = report(&run(&mut on_mock(&veth, model, &line)).ok());
        loaded.has(&CLEAN).has(&[("status.200", 100)]).assert_all_cores_worked(2);
        let follows = loaded.0["devices"][0]["rss"] == true;
        let has_rss = !["mlx4", "gve-before-24.03"].contains(&model);
        assert_eq!([follows, loaded.handed_off() == 0], [has_rss; 2], "{model}");
    }
}

#[test]
fn tso_is_left_alone_where_it_is_offered_and_would_fail() {
    let veth = Veth::create();
    serve_on(&veth, "gve-dqo", "").1.has(&CLEAN).has(&[("tcp.timeouts", 0)]);
    veth.linux.sh("ip route change 198.18.0.0/16 dev linux0 advmss 200");
    serve_on(&veth, "i40e", "").1.has(&CLEAN);
    let report = serve_on(&veth.with_ipv6(), "ena", "").1;
    assert_eq!(report.has(&CLEAN).0["devices"][0]["tx_checksum"], false);
}

#[test]
fn gves_chained_frames_are_joined_and_too_large_an_mtu_is_named() {
    let veth = Veth::create();
    veth.linux.sh("ip link set linux0 mtu 8896");
    veth.maar.sh("ip link set maar0 mtu 8896");
    let nginx = Nginx::start(&veth.linux, "");
    nginx.add_file("file", 100_000);
    let line = format!("load {}/file -n 5 --check-body pattern --mtu", url(veth.linux_ip));
    report(&run(&mut on_mock(&veth, "gve-jumbo", &format!("{line} 8896"))).ok())
        .has(&CLEAN)
        .has(&[("status.200", 5)]);
    let beyond = run(&mut on_mock(&veth, "gve-jumbo", &format!("{line} 9000")));
    assert!(beyond.stderr.contains("an MTU above 8896); lower maar's"), "{beyond:?}");
}

#[test]
fn a_driver_that_gives_32_frames_at_a_time_is_asked_for_the_rest() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    let line = format!("load {}/ -n 1000 -c 500", url(veth.linux_ip));
    assert!(seen(&run(&mut on_mock(&veth, "ixgbe", &line)).ok(), "bursts_continued") > 0);
}

#[test]
fn chains_that_wait_for_a_full_link_are_bounded_in_buffers() {
    // The mock's congestion is counted in polls.
    let (_alone, veth) = (alone(), Veth::create());
    let mut command = on_mock(&veth, "i40e", "serve -d 200s --listen https:443 --tcp iw=100");
    let server = Process::spawn(command.env("MOCK_CONGESTION", "300")).printed("listening");
    let line = format!("h2load --h1 -n 100 -c 100 https://{}/bytes/300000", veth.maar_ip);
    assert!(veth.linux.sh(&line).contains("100 succeeded"));
    let outcome = server.stop().ok();
    assert!((400..=576).contains(&seen(&outcome, "most_offered")), "{}", outcome.stderr);
}

#[test]
fn an_unknown_device_that_never_takes_a_tso_packet_is_sent_no_more() {
    let (outcome, report) = serve_on(&Veth::create(), "stranger", "");
    assert!((1..64).contains(&report.count("drops.device_refused")), "{}", report.0);
    assert_eq!(seen(&outcome, "longest_chain"), 1);
}

#[test]
fn a_real_tap_carries_a_large_body() {
    let machine = Namespace::create();
    let line = "serve -d 200s --dev vdev:net_tap0,iface=tap0,mac=02:00:00:00:00:02 --ip 198.18.0.2/24 --json -";
    let server =
        Process::spawn(machine.command("").arg(MAAR).args(arguments(line))).printed("listening");
    machine.sh("ip address add 198.18.0.1/24 dev tap0");
    let fetched = run(&mut machine.command("curl -sS -m 100 http://198.18.0.2/bytes/1000000")).ok();
    assert!(fetched.stdout == pattern(1_000_000));
    report(&server.stop().ok()).has(&CLEAN);
}

#[test]
fn a_frame_that_the_peers_mtu_refuses_is_counted_and_the_rest_goes_out() {
    for driver in crate::DRIVERS {
        let veth = Veth::create();
        let server = serve(&veth, driver, "");
        veth.linux.sh("ip link set linux0 mtu 1300");
        veth.linux.sh("ip route change 198.18.0.0/16 dev linux0 advmss 1460");
        for _ in 0..3 {
            run(&mut veth
                .linux
                .command(&format!("curl -sS -m 0.3 {}/bytes/50000", url(veth.maar_ip))));
            assert_eq!(curl(&veth, "/"), pattern(64));
        }
        let outcome = server.stop().ok();
        assert!(report(&outcome).count("drops.device_refused") > 0, "{}", outcome.stderr);
    }
}

#[test]
fn the_usual_mtu_is_lowered_to_the_interfaces() {
    let veth = Veth::create();
    veth.maar.sh("ip link set maar0 mtu 1460");
    let server = serve(&veth, "packet", "");
    assert!(curl(&veth, "/bytes/100000") == pattern(100_000));
    assert!(server.stop().ok().stderr.contains("the MTU is 1460"));
    let beyond = run(&mut on_veth(&veth, "packet", "serve --mtu 1480"));
    assert!(beyond.stderr.contains("has an MTU of 1460"), "{beyond:?}");
}

/// The run has mounts of its own, in which a made-up card is the only PCI device.
#[test]
fn a_run_warns_before_it_takes_an_interface_in_use_from_the_kernel() {
    let veth = Veth::create();
    let script = "mount -t tmpfs none /sys/bus/pci && cd /sys/bus/pci &&
        mkdir -p devices/00ff:3b:00.0/net/maar0 && cd devices/00ff:3b:00.0 &&
        echo 0x020000 >class && echo 0x15b3 >vendor && ln -s ../mlx5_core driver &&
        $0 serve --dev 00ff:3b:00.0 --ip 198.18.0.2/16 -d 1s --eal=--no-huge";
    let said = || run(veth.maar.command("unshare --mount sh -c").args([script, MAAR])).stderr;
    let unused = said();
    assert!(unused.contains("cannot open 00ff:3b:00.0") && !unused.contains("SSH"), "{unused}");

    veth.maar.sh("ip address add 198.18.0.9/16 dev maar0");
    let used = said();
    let warning = used.find("maar0 is up and has an address, and a run on 00ff:3b:00.0 takes all");
    assert!(warning.is_some() && warning < used.find("cannot open"), "{used}");
}
