//! The demo, and what a mistake on the command line gets.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use testbed::{Namespace, alone, arguments, cores, run};

use crate::{MAAR, maar, report};

#[test]
fn the_demo_runs_unprivileged_without_hugepages() {
    let (_alone, folder) = (alone(), tempfile::tempdir().unwrap());
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
    let copy = folder.path().join("maar");
    std::fs::copy(MAAR, &copy).unwrap();
    let mut command = Command::new("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(&copy);
    // Where the machine has hugepages, anyone may use them.
    let outcome = run(command
        .args(["demo", "-d", "1500ms", "--json", "-", "--eal", "--no-huge --no-pci --no-huge"])
        .current_dir("/"))
    .ok();
    let report = report(&outcome);
    assert!(report.has(&[("requests.failed", 0), ("schema", 1)]).count("requests.completed") > 0);
    assert!(report.number("latency_us.request.p50") > 0.0 && report.0["hugepages"] == false);
    assert!(
        outcome.stderr.contains("no hugepages") && !outcome.stderr.contains("EAL"),
        "{}",
        outcome.stderr
    );
}

#[test]
fn the_demo_runs_on_one_core_and_writes_its_report_to_a_file() {
    let (_alone, file) = (alone(), tempfile::NamedTempFile::new().unwrap());
    let mut command = Command::new("taskset");
    command
        .args(["-c", &cores(1), MAAR, "demo", "/bytes/100000", "-n", "333", "--json"])
        .arg(file.path());
    assert!(run(&mut command).ok().text().contains("333 completed"));
    crate::Report(serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap())
        .has(&[("bytes.body_rx", 33_300_000)]);
}

/// Under round-robin scheduling a time slice is 100 ms. With two for each round trip, this would take an hour.
#[test]
fn two_shards_on_one_core_advance_handshakes_by_step() {
    let _alone = alone();
    let mut command = Command::new("chrt");
    command.args(["--rr", "1", "taskset", "-c", &cores(1), MAAR]);
    report(&run(command.args(arguments("demo -c 1 -n 18000 --json -"))).ok())
        .has(&[("status.200", 18_000)]);
}

#[test]
fn more_connections_than_memory_are_warned_of() {
    let line =
        "load http://10.0.0.1/ --dev vdev:net_ring0 --ip 10.0.0.2-10.99.0.0/8 -c 100000m -n 1";
    let outcome = run(&mut maar(&format!("{line} --timeout 100ms")));
    assert!(outcome.stderr.contains("need at least 18.0 TB of memory, and "), "{}", outcome.stderr);
}

#[test]
fn a_virtual_device_opens() {
    let outcome =
        run(&mut maar("serve --dev vdev:net_ring0 --ip 198.18.0.1/24 -d 100ms --json -")).ok();
    assert_eq!(report(&outcome).0["role"], "serve");
}

#[test]
fn a_mistake_gets_one_line_that_names_it() {
    let namespace = Namespace::create();
    let load = "load http://198.18.0.1/ --ip 198.18.0.2/24 --dev";
    for (line, code, complaint) in [
        ("demo --conections 3", 2, "--connections"),
        ("demo -c 0", 2, "above 0"),
        ("demo -d soon", 2, "such as 500ms"),
        ("demo --tcp sak=on", 2, "the settings are"),
        ("demo --tcp min-rto=5", 2, "with its unit"),
        ("demo --impair loss=2", 2, "such as 2%"),
        ("demo -t2", 2, "--cores"),
        ("demo -H X", 2, "'Name: value'"),
        ("demo -X CONNECT", 2, "tunnels"),
        ("demo --body abc -H Content-Length:2", 2, "does not match"),
        ("demo --body-file /nowhere", 2, "/nowhere"),
        ("demo --upload 1MB", 2, "tcp://"),
        ("demo --pipeline 2 --think-time 1s", 2, "leave one out"),
        ("demo --arrivals poisson", 2, "--rate"),
        ("demo --threshold p99<5", 2, "with its unit"),
        ("demo --find-max", 2, "--threshold"),
        ("demo --html /nowhere/run.html", 2, "/nowhere/run.html"),
        ("demo --metrics nowhere", 2, "address and port"),
        ("report /nowhere/run.json", 2, "/nowhere/run.json"),
        ("serve --dev packet:lo --ip 198.18.0.1/24 --listen ftp:21", 2, "echo:PORT"),
        ("load tcp://198.18.0.1 --ip 198.18.0.2/24 --dev packet:lo", 2, "tcp://HOST:PORT"),
        ("load http://nosuch.invalid/ --ip 198.18.0.2/24 --dev packet:lo", 2, "--resolve"),
        (&format!("{load} packet:lo --shard 0/2"), 2, "too few addresses"),
        (&format!("{load} packet:lo --shard 2/2"), 2, "from 0"),
        (&format!("{load} packet:lo --start-at 2020-01-01T00:00:00Z"), 2, "has passed"),
        ("demo --mtu 10", 2, "576"),
        ("demo --cores 4000", 2, "core 4000"),
        ("demo --eal --nonsense", 2, "--nonsense"),
        ("demo --json /nowhere/run.json", 2, "/nowhere/run.json"),
        ("demo --pcap /nowhere/run.pcap", 2, "/nowhere/run.pcap"),
        ("demo --eal -n2 --eal -n0", 2, "check the EAL arguments"),
        ("serve --ip 198.18.0.1/24", 2, "--dev local"),
        ("load http://localhost:8080/", 2, "--dev local"),
        ("load http://localhost/ --ip 198.18.0.2/24 --dev packet:lo", 2, "--dev local"),
        ("serve --dev packet:lo", 2, "--ip is missing"),
        ("serve --dev local --vlan 7", 2, "leave out the VLAN"),
        ("demo --disable-keepalive", 2, "use --requests-per-connection 1"),
        ("demo -disable-keepalive", 2, "use --requests-per-connection 1"),
        ("demo -rate=100", 2, "write --rate=100"),
        ("load http://localhost/ --dev local -h2", 2, "use --http 2"),
        ("demo -host a.test", 2, "use -H 'Host: NAME'"),
        ("demo -hx", 2, "maar has no -hx"),
        ("demo -h X:y", 2, "use -H"),
        ("load -h 198.18.0.1 -c 5", 2, "part of the URL"),
        ("demo --rps 5", 2, "use -R"),
        ("demo -qps 100", 2, "use -R"),
        ("demo --ciphers x", 2, "use --tls cipher="),
        ("load https://localhost/ --dev local --servername x", 2, "use --sni"),
        ("load https://localhost/ --dev local --ca x", 2, "use --cacert"),
        ("demo -m 10", 2, "--streams for streams"),
        ("demo -m POST", 2, "use -X"),
        ("demo --cookie a=b", 2, "'--cookie' found; see --help"),
        ("serve --rps 5", 2, "'--rps' found; see --help"),
        ("demo -duration 5s", 2, "write --duration"),
        ("demo --zzz", 2, "'--zzz' found; see --help"),
        (
            "load http://[2001:db8::1]/ --ip 198.18.0.2/24 --dev packet:lo",
            2,
            "give an IPv6 address",
        ),
        ("serve --dev packet:lo --ip 198.18.0.300/24", 2, "not an IP address"),
        ("serve --dev packet:lo --ip 198.18.0.1/24 --gateway 198.19.0.1", 2, "gateway"),
        ("load ftp://198.18.0.1/ --ip 198.18.0.2/24 --dev packet:lo", 2, "https://"),
        ("load http://198.19.0.1/ --ip 198.18.0.2/24 --dev packet:lo", 2, "--gateway"),
        (&format!("{load} packet:lo -c 100k"), 2, "--ip"),
        (&format!("{load} eth0"), 2, "xdp:IFACE"),
        (&format!("{load} xdp:nosuch0"), 1, "there are lo"),
        (&format!("{load} packet:lo"), 1, "ip link set lo up"),
        (&format!("{load} ffff:ff:1f.7"), 1, "no PCI device"),
        (&format!("{load} vdev:net_nosuch"), 1, "net_nosuch"),
        (&format!("{load} memif:/nowhere/socket"), 1, "start the server"),
    ] {
        let outcome = run(namespace.command("").arg(MAAR).args(line.split_whitespace()));
        let is_clear = outcome.stderr.lines().count() == 1 && outcome.stderr.contains(complaint);
        assert!(
            is_clear && outcome.stdout.is_empty() && outcome.code == Some(code),
            "{line}: {outcome:?}"
        );
    }
}

#[test]
fn a_line_break_cannot_be_put_into_a_request() {
    for arguments in [
        &["-H", "X-A: b\r\nX-Injected: c"][..],
        &["-H", "X-A: b\nc"],
        &["-H", "X\rA: b"],
        &["-X", "GET / HTTP/1.1\r\n"],
        &["/a\r\nX-Injected: c"],
    ] {
        let outcome = run(maar("demo -n 1").args(arguments));
        let is_named = outcome.stderr.contains("line break") || outcome.stderr.contains("one word");
        assert!(outcome.code == Some(2) && is_named, "{outcome:?}");
    }
}
