//! Several cores, devices, addresses and ports.

use testbed::{LINUX_IP, MAAR_IP, Nginx, Process, Veth, cores, pattern, run};

use crate::{curl, load, maar, on_veth, report, serve};

#[test]
fn two_cores_generate_exactly_what_was_asked() {
    let veth = Veth::create();
    for (flags, requests, most_open) in [
        ("-n 5001 -c 33", 5001, 33),
        ("-n 2001 -c 8 --requests-per-connection 1", 2001, 8),
        ("-n 301 -R 1001 -c 33", 301, 33),
        ("-n 1", 1, 1),
        ("-n 50 -c 1", 50, 1),
    ] {
        let nginx = Nginx::start(&veth.linux, "");
        let report =
            report(&load(&veth, "packet", &format!("/ --cores {} {flags}", cores(2))).ok());
        report.has(&[("requests.started", requests), ("status.200", requests)]);
        assert_eq!(nginx.log().len() as u64, requests, "{flags}");
        assert!(report.count("connections.peak") <= most_open, "{flags}");
        if most_open > 1 {
            report.assert_all_cores_worked(2);
        }
    }
}

#[test]
fn two_cores_serve_curl() {
    let veth = Veth::create();
    let server = serve(&veth, "packet", &format!("--cores {}", cores(2)));
    for size in (0..40).map(|step| step * 5000) {
        assert!(curl(&veth, &format!("/bytes/{size}")) == pattern(size));
    }
    let report = report(&server.stop().ok());
    report.has(&[("status.200", 40)]).assert_all_cores_worked(2);
    assert!(report.handed_off() > 0, "af_packet has no RSS");
}

#[test]
fn memif_joins_queue_to_queue_and_refuses_another_number_of_them() {
    let folder = tempfile::tempdir().unwrap();
    let dev = format!("--dev memif:{}/link --json -", folder.path().display());
    let load = |count: usize| {
        run(&mut maar(&format!(
            "load http://198.18.0.1/ --ip 198.18.0.2/24 {dev} -n 20001 -c 256 --cores {}",
            cores(count)
        )))
    };
    for count in [2, 1] {
        let line = format!("serve -d 300s --ip 198.18.0.1/24 {dev} --cores {}", cores(count));
        let server = Process::spawn(&mut maar(&line)).printed("listening");
        let refused = load(3 - count);
        assert!(
            refused.code == Some(1) && refused.stderr.contains("same number of cores"),
            "{refused:?}"
        );
        for report in [report(&load(count).ok()), report(&server.stop().ok())] {
            report.has(&[("status.200", 20_001)]).assert_all_cores_worked(count);
            assert_eq!(report.handed_off(), 0);
        }
    }
}

#[test]
fn two_devices_share_a_run_in_both_roles() {
    let veth = Veth::create();
    veth.linux.sh(&format!("ip link add linux1 type veth peer maar1 netns {}", veth.maar.name));
    veth.linux.sh("ethtool -K linux1 tx off");
    veth.linux.sh("ip address add 198.19.0.1/24 dev linux1");
    veth.linux.sh("ip link set linux1 up");
    veth.maar.sh("ip link set maar1 up");
    let second = "--dev packet:maar1 --ip 198.19.0.2/24";

    let nginx = Nginx::start(&veth.linux, "");
    let flags = format!("/ -n 1001 {second} --gateway 198.19.0.1 --gateway {LINUX_IP}");
    report(&load(&veth, "packet", &flags).ok()).has(&[("status.200", 1001)]);
    let log = nginx.log();
    let from = |address| log.iter().filter(|line| line[5] == address).count();
    assert_eq!([from("198.19.0.2"), from(MAAR_IP)], [501, 500]);

    let server = serve(&veth, "packet", second);
    for address in [MAAR_IP, "198.19.0.2"] {
        veth.linux.sh(&format!("curl -sSf -m 200 http://{address}/bytes/0"));
    }
    report(&server.stop().ok()).has(&[("status.200", 2)]).assert_all_cores_worked(2);
}

#[test]
fn each_kind_of_range_takes_a_run_past_65535_connections() {
    let folder = tempfile::tempdir().unwrap();
    let dev = format!("--dev memif:{}/link --json -", folder.path().display());
    for range in ["--ip 198.18.0.10/24", "--target-addresses 2", "--target-ports 2"] {
        let line = format!("serve -d 300s --ip 198.18.0.1-198.18.0.2/24 --listen http:80-81 {dev}");
        let server = Process::spawn(&mut maar(&line)).printed("listening");
        let line = format!(
            "load http://198.18.0.1/ --ip 198.18.0.9/24 {dev} -c 70k -d 200s --think-time 100s {range}"
        );
        let client = Process::spawn(&mut maar(&line)).printed("70,000 open");
        report(&client.stop().ok()).has(&[("connections.peak", 70_000), ("requests.failed", 0)]);
        server.stop().ok();
    }
}

#[test]
fn a_neighbour_that_answers_late_is_named_and_then_used_by_every_core() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    let line = format!("load http://198.18.0.99/ -n 10000 --timeout 200s --cores {}", cores(2));
    let client = Process::spawn(&mut on_veth(&veth, "packet", &line))
        .printed("198.18.0.99 does not answer ARP");
    veth.linux.sh("ip address add 198.18.0.99/16 dev linux0");
    let report = report(&client.wait().ok());
    report.has(&[("status.200", 10_000 - report.count("errors.unreachable"))]);
    report.assert_all_cores_worked(2);
}
