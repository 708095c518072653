//! maar on the benchmarks' mirror, which does a NIC's offloads. tshark judges the frames of both.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use testbed::{Process, run};

use crate::{assert_well_formed, maar, report, tshark, tshark_on, url};

/// The server's address, the clients', the prefix length and the VLAN.
const NETWORKS: [(&str, &str, u8, u16); 3] = [
    ("198.18.0.1", "198.18.1.1-198.18.1.200", 16, 0),
    ("198.18.0.1", "198.18.1.1-198.18.1.200", 16, 7),
    ("2001:db8::1", "2001:db8::101-2001:db8::1c8", 64, 0),
];
const TROUBLE: &str =
    "tcp.analysis.retransmission || tcp.analysis.lost_segment || tcp.analysis.ack_lost_segment";

struct Mirror(TempDir);

impl Mirror {
    fn build() -> Self {
        let folder = TempDir::new().unwrap();
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../benches/mirror/build");
        run(Command::new(script).arg(folder.path().join("mirror.so"))).ok();
        Self(folder)
    }

    fn capture(&self) -> PathBuf {
        self.0.path().join("wire.pcap")
    }

    fn maar(&self, line: &str, vlan: u16) -> Command {
        let tag = if vlan == 0 { String::new() } else { format!("--vlan {vlan}") };
        let mut command = maar(&format!("{line} {tag} --dev vdev:net_ring0 --json -"));
        command
            .env("LD_PRELOAD", self.0.path().join("mirror.so"))
            .env("MIRROR_PCAP", self.capture());
        command
    }
}

#[test]
fn requests_and_connections_are_well_formed_with_checksums_left_to_the_device() {
    let mirror = Mirror::build();
    for ((server, clients, prefix, vlan), closes) in NETWORKS.into_iter().zip([true, false, true]) {
        let terms = if closes { "--requests-per-connection 1" } else { "" };
        let line = format!("load {}/ --ip {clients}/{prefix} -c 8 -n 500 {terms}", url(server));
        let mut command = mirror.maar(&line, vlan);
        command.env("MIRROR_HEADS", "ragged").env("MIRROR_CLOSE", u8::from(closes).to_string());
        let opened = if closes { 500 } else { 8 };
        report(&run(&mut command).ok()).has(&[
            ("requests.completed", 500),
            ("connections.opened", opened),
            ("tcp.timeouts", 0),
        ]);
        assert_well_formed(&mirror.capture(), 1000);
        let found = ["http.request", "http.response.code == 200", "tcp.flags.fin == 1", TROUBLE];
        assert_eq!(tshark(&mirror.capture(), found), [500, 500, 2 * opened as usize, 0]);
    }
}

/// The first few hundred kilobytes are copied into the chains, and the rest go by reference.
#[test]
fn bodies_that_the_device_cuts_arrive_byte_for_byte() {
    const BODY: usize = 1_000_000;
    let mirror = Mirror::build();
    for (server, _, prefix, vlan) in NETWORKS {
        let mut command =
            mirror.maar(&format!("serve --ip {server}/{prefix} --body-size {BODY} -d 300s"), vlan);
        command.envs([("MIRROR_CLIENTS", "2"), ("MIRROR_HOLD", "1"), ("MIRROR_TARGET", server)]);
        command.env("MIRROR_BODY", BODY.to_string()).env("MIRROR_VLAN", vlan.to_string());
        let served = report(&Process::spawn(&mut command).printed(", 2 answers").stop().ok());
        served.has(&[("requests.completed", 2), ("tcp.timeouts", 0)]);
        assert_well_formed(&mirror.capture(), 2 * BODY / 1500);
        assert_eq!(tshark(&mirror.capture(), ["frame.len > 1518", TROUBLE]), [0; 2]);
        let bodies = TempDir::new().unwrap();
        let export = format!("http,{}", bodies.path().display());
        run(tshark_on(&mirror.capture()).args(["-q", "--export-objects", &export])).ok();
        let pattern: Vec<u8> = (0..BODY).map(|at| (at % 251) as u8).collect();
        let bodies = std::fs::read_dir(bodies.path()).unwrap();
        let are_right = bodies.map(|file| std::fs::read(file.unwrap().path()).unwrap() == pattern);
        assert_eq!(are_right.collect::<Vec<_>>(), [true; 2]);
    }
}
