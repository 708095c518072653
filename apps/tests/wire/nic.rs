//! Real drivers in a QEMU guest, with Linux outside it: DPDK's behind vfio, and the kernel's own.

use testbed::{Guest, GuestNic, Nginx, Process, arguments, idle, pattern, run};

use crate::{MAAR, Report, report};

const NICS: [GuestNic; 2] = [Guest::VIRTIO, Guest::E1000E];
/// All that `maar setup` may change.
const STATE: &str = "for nic in /sys/bus/pci/devices/0000:00:0[45].0; do
    readlink $nic/driver; cat $nic/driver_override; done
    cat /sys/devices/system/node/node*/hugepages/*/nr_hugepages; grep hugetlbfs /proc/mounts; true";
/// DPDK loads every driver that is installed, which takes the guest two seconds for each run.
const HIDE_OTHER_DRIVERS: &str = "cd /usr/lib/*/dpdk/pmds-* && mkdir /tmp/few &&
    cp -a librte_bus_pci.* librte_bus_vdev.* librte_mempool_ring.* librte_net_ring.* /tmp/few &&
    cp -a librte_net_af_packet.* librte_net_af_xdp.* /tmp/few &&
    cp -a librte_net_e1000.* librte_net_virtio.* /tmp/few && mount --bind /tmp/few $PWD";

fn flags(nic: GuestNic) -> String {
    format!("--dev {} --ip {}.2/24 --json -", nic.address, nic.subnet)
}

#[track_caller]
fn refused(guest: &Guest, line: &str, complaints: &[&str]) {
    let outcome = guest.sh(line);
    let text = outcome.text() + &outcome.stderr;
    assert!(outcome.code == Some(1) && complaints.iter().all(|it| text.contains(it)), "{text}");
}

fn prepare(guest: &Guest) {
    let [virtio, e1000e] = NICS.map(|nic| nic.address);
    let (before, serve) = (guest.sh(STATE).text(), format!("maar serve -d 1s {}", flags(NICS[0])));
    refused(guest, "maar doctor", &["setup --hugepages", "setup --bind", "IOMMU: on", "e1000e"]);
    refused(guest, &serve, &["MiB are needed and 0 MiB are free", "maar setup --hugepages"]);
    refused(guest, "maar serve --dev 0000:00:09.0 --ip 198.18.1.2/24", &[virtio, e1000e]);

    let setup = format!("maar setup --hugepages 256MiB --bind {virtio} --bind {e1000e}");
    guest.sh("ip address add 198.18.2.9/24 dev eth1 && ip link set eth1 up").ok();
    refused(guest, &setup, &["eth1", "--force"]);
    assert!(guest.sh(&format!("{setup} --force --dry-run")).ok().text().contains("would "));
    assert_eq!(guest.sh(STATE).text(), before);

    guest.sh("maar setup --hugepages 128MiB --node 0").ok();
    refused(guest, &serve, &["maar setup --bind"]);
    guest.sh(&format!("{setup} --force")).ok();
    assert_eq!(guest.sh(&setup).ok().text(), "nothing to do\n");
    assert!(guest.sh("maar doctor").ok().text().contains("machine: virtual"));
    let unfit = serve.replace(virtio, &format!("{virtio},speed=7"));
    refused(guest, &unfit, &["probing the device", "speed"]);
}

/// With RSS both cores receive their own packets. Without it they still share the work.
#[track_caller]
fn assert_steered(report: &Report, nic: GuestNic) {
    let has_rss = nic.tap == "virtio";
    let device = &report.0["devices"][0];
    assert!(device["rss"] == has_rss && device["tso"] == has_rss, "{device}");
    assert!(device["rx_checksum"] == true && device["tx_checksum"] == true, "{device}");
    report.has(&[("requests.failed", 0)]).assert_all_cores_worked(2);
    assert_eq!(report.handed_off() == 0, has_rss, "{}", report.0);
}

fn load_nginx(guest: &Guest, nic: GuestNic, more: &str) {
    let nginx = Nginx::start(&guest.outside, "");
    nginx.add_file("file", 21_001);
    let line = format!(
        "maar load http://{}.1/file -n 500 -c 16 --requests-per-connection 5 --timeout 100s --cores 0-1 {} {more}",
        nic.subnet,
        flags(nic)
    );
    let report = report(&guest.sh(&line).ok());
    assert_steered(report.has(&[("status.200", 500), ("bytes.body_rx", 500 * 21_001)]), nic);
    assert_eq!(nginx.log().len(), 500);
}

/// Returns the server's report and warnings, and the mean size of the frames that Linux received.
fn serve_curl(guest: &Guest, nic: GuestNic, more: &str) -> (Report, String, u64) {
    let received = |what: &str| -> u64 {
        let file = format!("cat /sys/class/net/{}/statistics/rx_{what}", nic.tap);
        guest.outside.sh(&file).trim().parse().unwrap()
    };
    let line = format!("echo $$ >/tmp/server; exec maar serve -d 200s {} {more}", flags(nic));
    let server = guest.start(&line).printed("listening");
    let before = (received("bytes"), received("packets"));
    // Enough connections that RSS leaves no core out by chance.
    for size in [0, 1, 1407, 1408, 21_000, 3_000_000].into_iter().chain([64; 30]) {
        let line = format!("curl -sS -m 100 http://{}.2/bytes/{size}", nic.subnet);
        assert!(run(&mut guest.outside.command(&line)).ok().stdout == pattern(size), "{size}");
    }
    let frame = (received("bytes") - before.0) / (received("packets") - before.1);
    refused(guest, "maar setup --undo", &["in use"]);
    guest.sh("kill $(cat /tmp/server)").ok();
    let outcome = server.wait().ok();
    (report(&outcome), outcome.stderr, frame)
}

/// Outside the guest, on VLAN 7. It is maar, since not every kernel has VLAN devices.
fn serve_on_vlan(guest: &Guest, nic: GuestNic) -> Process {
    let line = format!("serve -d 500s --dev packet:{} --ip 198.18.7.1/24 --vlan 7", nic.tap);
    Process::spawn(guest.outside.command(MAAR).args(arguments(&line))).printed("listening")
}

fn load_on_vlan(device: &str, sleep: &str) -> String {
    let own = format!("--dev {device} --ip 198.18.7.2/24 --vlan 7");
    format!("maar load http://198.18.7.1/bytes/50000 -n 5 --timeout 100s --json - {own} {sleep}")
}

/// `packet:` and `xdp:` on the kernel's driver for `nic`, with the settings that it comes with.
fn use_kernel_driver(guest: &Guest, nic: GuestNic, sleep: &str) {
    let is_virtio = nic.tap == "virtio";
    let find =
        format!("basename $(find /sys/bus/pci/devices/{}/ -path '*/net/*' -prune)", nic.address);
    let name = guest.sh(&find).ok().text().trim().to_owned();
    guest.sh(&format!("ip link set {name} up")).ok();
    let state = format!("cat /sys/class/net/{name}/flags; /usr/sbin/ethtool -k {name}");
    let before = guest.sh(&state).ok().text();
    assert!(before.contains("generic-receive-offload: on"), "{before}");

    let nginx = Nginx::start(&guest.outside, "");
    nginx.add_file("file", 3_000_000);
    let load = |driver: &str| {
        let own = format!("--dev {driver}:{name} --ip {}.2/24 --json - {sleep}", nic.subnet);
        format!(
            "maar load http://{}.1/file -n 2 --check-body pattern --timeout 100s {own}",
            nic.subnet
        )
    };
    let loaded = report(&guest.sh(&load("packet")).ok());
    loaded.has(&[("status.200", 2), ("requests.failed", 0), ("drops.truncated", 0)]);
    let speed = loaded.0["devices"][0]["speed_bits_per_s"].as_u64();
    assert_eq!(speed, (!is_virtio).then_some(1_000_000_000));
    let _server = serve_on_vlan(guest, nic);
    let tagged = guest.sh(&load_on_vlan(&format!("packet:{name}"), sleep)).ok();
    assert!(tagged.stderr.contains("filters VLANs"), "{}", tagged.stderr);
    report(&tagged).has(&[("status.200", 5)]);
    assert_eq!(guest.sh(&state).text(), before);

    // Each NIC has one obstacle to XDP: virtio its queues, and e1000e that it strips tags.
    let tagged = load_on_vlan(&format!("xdp:{name}"), sleep);
    let refusal = guest.sh(&tagged);
    let advice = refusal.stderr.trim().split_once("run: ").expect(&refusal.stderr).1;
    assert!(advice.ends_with(if is_virtio { "combined 1" } else { "rxvlan off" }), "{advice}");
    assert!(guest.sh("maar doctor").text().contains(advice));
    guest.sh(&format!("/usr/sbin/{advice}")).ok();
    report(&guest.sh(&tagged).ok()).has(&[("status.200", 5)]);
    report(&guest.sh(&load("xdp")).ok()).has(&[("status.200", 2), ("requests.failed", 0)]);
}

#[test]
#[ignore = "boots a guest; run it with `make test-nic`"]
fn a_bare_guest_is_prepared_runs_both_roles_on_both_nics_and_is_restored() {
    let image = std::env::var_os("MAAR_GUEST").expect("`make test-nic` sets MAAR_GUEST");
    let sleep = idle().expect("other tests run beside this one");
    let guest = Guest::boot(image.as_ref(), MAAR);
    let before = guest.sh(STATE).text();
    assert!(before.contains("virtio-pci") && before.contains("e1000e"), "{before}");
    prepare(&guest);
    guest.sh(HIDE_OTHER_DRIVERS).ok();

    // Each role spins in one run, as it does by default. A spinning guest is costly to emulate.
    for (nic, generator) in NICS.into_iter().zip(["", sleep]) {
        load_nginx(&guest, nic, generator);
        let (served, _, frame) = serve_curl(&guest, nic, &format!("--cores 0-1 {sleep}"));
        assert_steered(served.has(&[("status.200", 36)]), nic);
        assert_eq!(frame > 1514, nic.tap == "virtio", "only TSO gives frames above the MTU");
    }

    guest.sh(&format!("echo 0 >/sys/bus/pci/devices/{}/numa_node", NICS[0].address)).ok();
    let (served, warnings, frame) = serve_curl(&guest, NICS[0], "--cores 1 --offload off");
    assert!(served.0["devices"][0]["tx_checksum"] == false && frame <= 1514);
    assert!(warnings.contains("NUMA node"), "{warnings}");
    assert_eq!(guest.outside.counter("TcpInErrs"), 0);

    for nic in NICS {
        let _server = serve_on_vlan(&guest, nic);
        report(&guest.sh(&load_on_vlan(nic.address, sleep)).ok()).has(&[("status.200", 5)]);
    }

    guest.sh("maar setup --undo").ok();
    assert_eq!(guest.sh(STATE).text(), before);
    NICS.into_iter().for_each(|nic| use_kernel_driver(&guest, nic, sleep));
}
