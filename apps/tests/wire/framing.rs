//! VLAN tags, jumbo frames and path MTU.

use testbed::{Namespace, Nginx, Process, Veth, arguments, pattern, run};

use crate::{Capture, MAAR, assert_well_formed, both_versions, curl, load, report, serve, tshark};

/// maar is at both ends, since not every kernel has VLAN devices. tshark is the judge.
#[test]
fn tshark_sees_the_vlan_tag_on_every_frame() {
    let veth = Veth::create();
    let (_server, capture) = (serve(&veth, "packet", "--vlan 42"), Capture::start(&veth));
    let client = |flags: &str| {
        let line = format!(
            "load http://198.18.0.2/bytes/21000 --dev packet:linux0 --ip 198.18.0.3/16 --json - {flags}"
        );
        report(&run(veth.linux.command("").arg(MAAR).args(arguments(&line))))
    };
    client("-n 20 --vlan 42").has(&[("status.200", 20), ("bytes.body_rx", 420_000)]);
    client("-n 1 --vlan 43 --timeout 500ms").has(&[("requests.completed", 0)]);
    let file = capture.stop();
    assert_well_formed(file.path(), 20 * 15);
    assert_eq!(tshark(file.path(), ["!(vlan.id == 42)"]), [0]);
}

#[test]
fn jumbo_frames_go_both_ways() {
    for veth in both_versions() {
        veth.linux.sh("ip link set linux0 mtu 9000");
        veth.maar.sh("ip link set maar0 mtu 9000");
        let (server, capture) = (serve(&veth, "packet", "--mtu 9000"), Capture::start(&veth));
        assert!(curl(&veth, "/bytes/1000000") == pattern(1_000_000));
        server.stop().ok();
        let file = capture.stop();
        assert_well_formed(file.path(), 100);
        assert!(tshark(file.path(), ["frame.len == 9014"])[0] > 80);

        let nginx = Nginx::start(&veth.linux, "");
        nginx.add_file("file", 1_000_000);
        let report = report(&load(&veth, "packet", "/file -n 1 --mtu 9000").ok());
        report.has(&[("bytes.body_rx", 1_000_000)]);
        assert!(report.count("cores.0.rx_packets") < 300);
    }
}

#[test]
fn xdp_carries_its_largest_mtu_and_leaves_the_interface_as_it_was() {
    let veth = Veth::create();
    veth.linux.sh("ip link set linux0 mtu 3100");
    veth.maar.sh("ip link set maar0 mtu 3100");
    let nginx = Nginx::start(&veth.linux, "");
    nginx.add_file("file", 1_000_000);
    report(&load(&veth, "xdp", "/file -n 1 --mtu 3054").ok()).has(&[("bytes.body_rx", 1_000_000)]);
    assert!(load(&veth, "xdp", "/ --mtu 3055").stderr.contains("at most 3054"));
    assert!(veth.maar.sh("ip link show maar0").contains("mtu 3100"));
}

/// Linux's end routes on to a client, over a route that is narrower than either end knows.
#[test]
fn a_router_with_a_narrow_link_lowers_the_segment_size() {
    for veth in both_versions() {
        let (router, client) = (&veth.linux, Namespace::create());
        let (net, prefix) =
            if veth.is_ipv6() { ("2001:db8:1::", "64 nodad") } else { ("198.19.0.", "24") };
        router.sh(&format!("ip link add far0 type veth peer far1 netns {}", client.name));
        router.sh("sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
        for (side, name, host) in [(router, "far0", 1), (&client, "far1", 2)] {
            side.sh(&format!("ip address add {net}{host}/{prefix} dev {name}"));
            side.sh(&format!("ethtool -K {name} tx off"));
            side.sh(&format!("ip link set {name} up"));
        }
        router.sh("ip link set far0 mtu 1300");
        client.sh(&format!("ip route add default via {net}1"));

        let server = serve(&veth, "packet", &format!("--gateway {}", veth.linux_ip));
        let line = format!("curl -sS -m 200 {}/bytes/300000", crate::url(veth.maar_ip));
        assert!(Process::spawn(&mut client.command(&line)).wait().ok().stdout == pattern(300_000));
        report(&server.stop().ok()).has(&[("tcp.mtu_reductions", 1)]);
    }
}
