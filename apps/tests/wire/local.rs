//! `--dev local`, in a namespace that stands for the user's machine.

use std::process::Command;

use testbed::{Namespace, Nginx, Process, Signal, arguments, pattern, run, wait_until};

use crate::{MAAR, report};

/// It has a default route, and uses the subnet that maar would choose first.
fn machine() -> Namespace {
    let machine = Namespace::create();
    machine.sh("ip link add eth0 type veth peer name eth1");
    machine.sh("sysctl -q net.ipv6.conf.eth0.disable_ipv6=1 net.ipv6.conf.eth1.disable_ipv6=1");
    machine.sh("sysctl -q net.ipv4.conf.all.rp_filter=1");
    machine.sh("ip address add 198.19.255.9/24 dev eth0");
    ["lo", "eth0", "eth1"]
        .iter()
        .for_each(|name| drop(machine.sh(&format!("ip link set {name} up"))));
    machine.sh("ip route add default via 198.19.255.1");
    machine.sh("ip route add 198.19.254.128/25 via 198.19.255.1 table 7");
    machine
}

fn state(machine: &Namespace) -> String {
    let lines = [
        "ip -br address",
        "ip route show table all",
        "tc qdisc",
        "sysctl -a -r ^net.ipv..conf.*(localnet|filter|forward)",
    ];
    lines.map(|line| machine.sh(line)).concat()
}

fn maar(machine: &Namespace, line: &str) -> Command {
    let mut command = machine.command("");
    command.arg(MAAR).args(arguments(&format!("{line} --dev local --json -")));
    command
}

#[test]
fn a_server_is_reached_at_every_address_of_the_machine_and_nothing_is_left() {
    let machine = machine();
    let nginx = Nginx::start(&machine, "listen 127.0.0.1:8080; listen [::1]:8086;");
    nginx.add_file("file", 300_000);
    let before = state(&machine);
    for host in ["localhost:8080", "localhost:8086", "0.0.0.0:8080", "198.19.255.9", "[::1]"] {
        let line = format!("load http://{host}/file -n 20 -c 4 --check-body pattern");
        let outcome = run(&mut maar(&machine, &line)).ok();
        report(&outcome).has(&[("status.200", 20), ("bytes.body_rx", 6_000_000)]);
        let is_ipv6 = host.ends_with(['6', ']']);
        let own = if is_ipv6 {
            "maar is at fd6d:"
        } else {
            "maar is at 198.19.253.2/24 and the kernel at 198.19.253.1"
        };
        assert!(outcome.stderr.contains(own), "{}", outcome.stderr);
        assert_eq!(state(&machine), before);
    }
    assert_eq!(nginx.log().len(), 100);

    let closed = run(&mut maar(&machine, "load http://localhost:9/ -n 1"));
    assert!(closed.stderr.contains("refuses connections"), "{closed:?}");
    let clash = run(&mut maar(&machine, "load http://localhost/ --ip 198.19.254.2/24"));
    assert!(
        clash.code == Some(2) && clash.stderr.contains("route to 198.19.254.128/25"),
        "{clash:?}"
    );
}

#[test]
fn curl_reaches_two_servers_and_sigkill_leaves_nothing() {
    let machine = machine();
    let before = state(&machine);
    let lines = ["serve -d 200s", "serve -d 200s", "serve -d 200s --ip 2001:db8::2/64"];
    let servers = lines.map(|line| Process::spawn(&mut maar(&machine, line)));
    let mut urls = Vec::new();
    let servers = servers.map(|server| server.printed("try: curl"));
    for server in &servers {
        let advice =
            server.stderr().split("try: ").nth(1).unwrap().lines().next().unwrap().to_owned();
        assert!(
            run(&mut machine.command(&format!("{advice}bytes/500000"))).ok().stdout
                == pattern(500_000)
        );
        assert!(!urls.contains(&advice));
        urls.push(advice);
    }
    let others = |state: String| -> Vec<String> {
        state.lines().filter(|line| !line.contains("maar-local")).map(String::from).collect()
    };
    assert_eq!(others(state(&machine)), others(before.clone()));
    for mut server in servers {
        server.signal(Signal::KILL);
        server.wait();
    }
    wait_until("the links are gone", || !machine.sh("ip link").contains("maar"));
    assert_eq!(state(&machine), before);
}
