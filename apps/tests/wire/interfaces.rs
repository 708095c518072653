//! `packet:` and `xdp:` on interfaces with a real NIC's settings, and with its troubles.

use std::net::UdpSocket;

use testbed::{LINUX_IP, MAAR_IP, Nginx, Process, Signal, Veth, cores, pattern, run, wait_until};

use crate::{
    DRIVERS, MAAR, assert_well_formed_beside_linux, both_versions_from, curl, load, on_veth,
    report, serve, tshark,
};

fn statistic(veth: &Veth, name: &str) -> u64 {
    let path = format!("cat /sys/class/net/linux0/statistics/{name}");
    veth.linux.sh(&path).trim().parse().unwrap()
}

#[test]
fn downloads_that_gro_has_merged_arrive_whole_and_as_the_segments_that_were_sent() {
    for veth in both_versions_from(Veth::like_a_nic) {
        let nginx = Nginx::start(&veth.linux, "");
        nginx.add_file("file", 3_000_000);
        let [merged, split] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let line = format!(
            "tcpdump -i maar0 -Q in -Z root -c 1 -w {} greater 3000",
            merged.path().display()
        );
        let witness = Process::spawn(&mut veth.maar.command(&line)).printed("listening");
        let clean = [("status.200", 4), ("drops.truncated", 0), ("drops.bad_checksum", 0)];
        let line = format!("/file -n 4 -c 2 --check-body pattern --cores {}", cores(2));
        report(&load(&veth, "packet", &line).ok()).has(&clean).has(&[("requests.failed", 0)]);
        witness.wait().ok();

        let line = format!("/file -n 1 --pcap {}", split.path().display());
        report(&load(&veth, "packet", &line).ok()).has(&[("bytes.body_rx", 3_000_000)]);
        assert_well_formed_beside_linux(split.path(), 2000);
        assert_eq!(tshark(split.path(), ["frame.len > 1514"]), [0]);
        assert!(veth.maar.sh("ethtool -k maar0").contains("generic-receive-offload: on"));
    }
}

#[test]
fn with_gro_on_a_peer_need_not_finish_its_checksums_and_other_rings_get_the_command() {
    let veth = Veth::with_default_offloads();
    veth.maar.sh("ethtool -K maar0 gro on");
    let (server, file) = (serve(&veth, "packet", ""), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, pattern(1_000_000)).unwrap();
    let upload = format!("/echo --data-binary @{}", file.path().display());
    assert!(curl(&veth, &upload) == pattern(1_000_000));
    veth.maar.ip("link set maar0 down\nlink set maar0 up");
    assert!(curl(&veth, &upload) == pattern(1_000_000));
    report(&server.stop().ok()).has(&[
        ("drops.unfinished_checksum", 0),
        ("drops.truncated", 0),
        ("drops.device_missed", 0),
    ]);

    for argument in ["framecnt=64", "qdisc_bypass=0"] {
        let line = format!("serve -d 10ms --dev packet:maar0,{argument} --ip {MAAR_IP}/16");
        let said = run(veth.maar.command(MAAR).args(testbed::arguments(&line))).ok().stderr;
        assert!(said.contains("ethtool -K maar0 gro off"), "{said}");
    }
}

#[test]
fn every_frame_that_arrives_while_maar_is_stopped_is_received_or_counted_as_lost() {
    let beds =
        [(Veth::create(), "packet"), (Veth::like_a_nic(), "packet"), (Veth::create(), "xdp")];
    for (veth, driver) in beds {
        veth.linux.sysctl("net.ipv6.conf.linux0.disable_ipv6=1");
        let mut server = serve(&veth, driver, "");
        curl(&veth, "/");
        server.signal(Signal::STOP);
        let socket = veth.linux.enter(|| UdpSocket::bind((LINUX_IP, 0)).unwrap());
        let before = statistic(&veth, "tx_dropped");
        (0..20_000).for_each(|_| _ = socket.send_to(b"x", (MAAR_IP, 9)).unwrap());
        let sent = 20_000 - (statistic(&veth, "tx_dropped") - before);
        server.signal(Signal::CONT);
        // This is answered only after all that was waiting has been read.
        curl(&veth, "/");
        let report = report(&server.stop().ok());
        let [read, missed, other] = ["unsupported", "device_missed", "interface_dropped"]
            .map(|name| report.count(&format!("drops.{name}")));
        // A segment of curl's may be lost too.
        assert!(
            missed > 10_000 && (read + missed + other).abs_diff(sent) < 10,
            "{driver}: {}",
            report.0["drops"]
        );
    }
}

#[test]
fn xdp_can_send_from_every_buffer_of_its_pool() {
    let veth = Veth::create();
    let server = serve(&veth, "xdp", "--eal=--no-huge --tcp iw=100");
    // Thousands of frames are in the transmit ring at once.
    let line = format!("h2load --h1 -n 200 -c 200 http://{MAAR_IP}/bytes/300000");
    assert!(veth.linux.sh(&line).contains("200 succeeded"));
    report(&server.stop().ok()).has(&[("drops.device_invalid", 0)]);
}

#[test]
fn the_advice_on_queues_is_that_of_doctor_and_works() {
    let veth = Veth::like_a_nic();
    let _nginx = Nginx::start(&veth.linux, "");
    let refusal = load(&veth, "xdp", &format!("/ -n 1 --cores {}", cores(2)));
    let advice = refusal.stderr.trim().strip_prefix("maar: ").unwrap();
    assert!(
        refusal.code == Some(1) && advice.starts_with("maar0 has 4 receive queues"),
        "{advice}"
    );
    let doctor = run(veth.maar.command(MAAR).arg("doctor")).text();
    assert!(
        doctor.contains(advice) && doctor.contains("maar0 (veth): speed unknown, GRO on"),
        "{doctor}"
    );

    let command = advice.split_once("run: ").unwrap().1.split_once(", and the same for its peer");
    veth.maar.sh(command.unwrap().0);
    veth.linux.sh(&command.unwrap().0.replace("maar0", "linux0"));
    report(&load(&veth, "xdp", "/ -n 100 -c 20").ok()).has(&[("status.200", 100)]);
}

#[test]
fn the_interface_is_left_as_it_was_found_and_hears_solicitations_meanwhile() {
    for driver in DRIVERS {
        for promiscuous in ["on", "off"] {
            let veth = Veth::create().with_ipv6();
            veth.maar.sh(&format!("ip link set maar0 promisc {promiscuous}"));
            let state = || {
                veth.maar.sh("cat /sys/class/net/maar0/flags") + &veth.maar.sh("ethtool -k maar0")
            };
            let (before, mut server) = (state(), serve(&veth, driver, ""));
            let flags = u32::from_str_radix(&state().lines().next().unwrap()[2..], 16).unwrap();
            // IFF_PROMISC and IFF_ALLMULTI.
            assert_eq!(flags & 0x300, if promiscuous == "on" { 0x300 } else { 0x200 }, "{driver}");
            server.signal(Signal::KILL);
            server.wait();
            wait_until("the kernel has closed the sockets", || state() == before);
        }
    }
}

#[test]
fn a_run_waits_for_the_carrier_and_names_a_link_that_goes_down() {
    for driver in DRIVERS {
        let veth = Veth::create();
        let _nginx = Nginx::start(&veth.linux, "");
        veth.linux.sh("ip link set linux0 down");
        let server = serve(&veth, driver, "").printed("has no link yet");
        server.stop().ok();
        let line = format!("load http://{LINUX_IP}/ -R 200 -d 200s");
        let generator = Process::spawn(&mut on_veth(&veth, driver, &line));
        wait_until("the device is open", || {
            let sockets = veth.maar.sh("cat /proc/net/packet");
            sockets.lines().count() > 2
        });
        assert!(!generator.stderr().contains("maar load"));
        veth.linux.sh("ip link set linux0 up");
        let generator = generator.printed(" req/s ");
        veth.linux.sh("ip link set linux0 down");
        let outcome = generator.printed("the link has gone down on ").stop();
        let report = report(&outcome);
        assert!(report.count("requests.completed") > 0 && report.text("limit.cause") == "nic");
        assert!(!outcome.stderr.contains("MTU"), "{}", outcome.stderr);
    }
}

#[test]
fn a_closed_loop_whose_link_goes_down_is_incomplete() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    let line = format!("load http://{LINUX_IP}/ -c 2 -d 200s --think-time 1ms");
    let generator = Process::spawn(&mut on_veth(&veth, "packet", &line)).printed(" req/s ");
    veth.linux.sh("ip link set linux0 down");
    let report = report(&generator.printed("the link has gone down on ").stop());
    assert!(
        report.0["verdict"]["reasons"].to_string().contains("packet:maar0 went down"),
        "{report:?}"
    );
}

#[test]
fn an_address_that_the_kernel_has_too_is_not_blamed_on_the_target() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    veth.maar.sh("ethtool -K maar0 tx off");
    veth.maar.sh(&format!("ip address add {MAAR_IP}/16 dev maar0"));
    let report = report(&load(&veth, "packet", "/ -n 20 --timeout 1s"));
    assert!(
        report.text("limit.cause") == "settings"
            && report.text("limit.reason").contains("also the kernel's")
    );
}
