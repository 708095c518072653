//! The `maar` binary on real DPDK ports, against software that we did not write. Needs root.

mod both_ends;
mod command_line;
mod congestion;
mod cores;
mod devices;
mod drivers;
mod files;
mod framing;
mod http2_client;
mod http2_server;
mod http_client;
mod http_server;
mod idle;
mod interfaces;
mod journeys;
mod load;
mod local;
mod machines;
mod memif;
mod mirror;
mod nic;
mod raw;
mod recovery;
mod results;
mod retries;
mod rfc9411;
mod rfc9411_cheats;
mod rfc9411_settings;
mod scenario;
mod serve;
#[path = "../shared/journeys.rs"]
mod shared;
mod sharing;
mod signals;
mod survival;
mod tls_client;
mod tls_files;
mod tls_server;
mod variables;
mod verdicts;

use std::convert::identity;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use testbed::{LINUX_IP, LINUX_IPV6, Outcome, Process, Veth, arguments, run};

const MAAR: &str = env!("CARGO_BIN_EXE_maar");
const DRIVERS: [&str; 2] = ["packet", "xdp"];

/// The binary, outside any namespace. `line` is split at white space.
fn maar(line: &str) -> Command {
    let mut command = Command::new(MAAR);
    command.args(arguments(line));
    command
}

/// `maar demo`, with its report on standard output.
fn demo(line: &str) -> Outcome {
    run(&mut maar(&format!("demo {line} --json -")))
}

/// A fresh pair for each driver with each version of IP, and one for each with a NIC's settings.
fn beds() -> impl Iterator<Item = (Veth, &'static str)> {
    let nics = [identity, |veth: Veth| veth.on_one_queue().with_ipv6()].into_iter();
    beds_from(Veth::create).chain(nics.map(|adapt| adapt(Veth::like_a_nic())).zip(DRIVERS))
}

fn beds_from(create: fn() -> Veth) -> impl Iterator<Item = (Veth, &'static str)> {
    DRIVERS.into_iter().flat_map(move |driver| both_versions_from(create).zip([driver; 2]))
}

/// A fresh pair for each version of IP.
fn both_versions() -> impl Iterator<Item = Veth> {
    both_versions_from(Veth::create)
}

fn both_versions_from(create: fn() -> Veth) -> impl Iterator<Item = Veth> {
    [identity, Veth::with_ipv6].into_iter().map(move |version| version(create()))
}

fn url(address: &str) -> String {
    if address.contains(':') { format!("http://[{address}]") } else { format!("http://{address}") }
}

fn on_veth(veth: &Veth, driver: &str, line: &str) -> Command {
    let (mut command, prefix) = (veth.maar.command(""), if veth.is_ipv6() { 64 } else { 16 });
    let line = format!("{line} --dev {driver}:maar0 --ip {}/{prefix} --json -", veth.maar_ip);
    command.arg(MAAR).args(arguments(&line));
    command
}

/// Runs `maar load` against Linux's end. `rest` is the URL's path and any flags.
fn load(veth: &Veth, driver: &str, rest: &str) -> Outcome {
    run(&mut on_veth(veth, driver, &format!("load {}{rest}", url(veth.linux_ip))))
}

fn serve(veth: &Veth, driver: &str, flags: &str) -> Process {
    Process::spawn(&mut on_veth(veth, driver, &format!("serve -d 300s {flags}")))
        .printed("listening")
}

/// What curl gets from `maar serve`. `rest` is the URL's path and any flags.
#[track_caller]
fn curl(veth: &Veth, rest: &str) -> Vec<u8> {
    run(&mut veth.linux.command(&format!("curl -sS -m 200 {}{rest}", url(veth.maar_ip))))
        .ok()
        .stdout
}

/// A run's report, which must add up.
#[track_caller]
fn report(outcome: &Outcome) -> Report {
    let report = Report(outcome.json());
    let parts =
        ["completed", "failed", "unfinished"].map(|part| report.count(&format!("requests.{part}")));
    assert_eq!(report.count("requests.started"), parts.iter().sum::<u64>());
    report
}

#[derive(Debug)]
struct Report(Value);

impl Report {
    #[track_caller]
    fn number(&self, path: &str) -> f64 {
        let value = self.0.pointer(&format!("/{}", path.replace('.', "/")));
        value.and_then(Value::as_f64).unwrap_or_else(|| panic!("no {path} in {:#}", self.0))
    }

    #[track_caller]
    fn count(&self, path: &str) -> u64 {
        self.number(path) as u64
    }

    #[track_caller]
    fn has(&self, expected: &[(&str, u64)]) -> &Self {
        for &(path, count) in expected {
            assert_eq!(self.count(path), count, "{path} in {}", self.0);
        }
        self
    }

    fn text(&self, path: &str) -> &str {
        self.0
            .pointer(&format!("/{}", path.replace('.', "/")))
            .and_then(Value::as_str)
            .unwrap_or_default()
    }

    /// The sum of a count over the series.
    fn over_time(&self, name: &str) -> u64 {
        self.0["series"].as_array().unwrap().iter().map(|point| point[name].as_u64().unwrap()).sum()
    }

    fn of_each_core(&self, name: &str) -> Vec<u64> {
        let cores = self.0["cores"].as_array().unwrap();
        cores.iter().map(|core| core[name].as_u64().unwrap()).collect()
    }

    fn handed_off(&self) -> u64 {
        self.of_each_core("handed_off").iter().sum()
    }

    #[track_caller]
    fn assert_all_cores_worked(&self, cores: usize) {
        let opened = self.of_each_core("connections");
        assert!(opened.len() == cores && !opened.contains(&0), "{}", self.0);
    }
}

/// tcpdump on Linux's end, so that what is judged is what really arrived.
struct Capture {
    tcpdump: Process,
    file: tempfile::NamedTempFile,
}

impl Capture {
    fn start(veth: &Veth) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        let line = format!(
            "tcpdump -i linux0 -Q in -Z root -B 65536 --immediate-mode -w {}",
            file.path().display()
        );
        Self { tcpdump: Process::spawn(&mut veth.linux.command(&line)).printed("listening"), file }
    }

    /// tshark finds at least `segments` good segments, and nothing wrong.
    fn assert_well_formed(self, segments: usize) {
        assert_well_formed(self.stop().path(), segments);
    }

    fn stop(self) -> tempfile::NamedTempFile {
        self.tcpdump.stop().ok();
        self.file
    }
}

/// It only computes, and so gives way to the runs of other tests.
fn tshark_on(capture: &Path) -> Command {
    let mut command = Command::new("nice");
    command.args(["-n", "5", "tshark", "-n", "-r"]).arg(capture);
    command
}

fn tshark_checking(capture: &Path, more: &[&str]) -> String {
    let checks =
        ["tcp.check_checksum:TRUE", "ip.check_checksum:TRUE", "tcp.desegment_tcp_streams:FALSE"];
    run(tshark_on(capture).args(checks.map(|check| ["-o", check]).concat()).args(more)).ok().text()
}

/// How many frames match each filter.
fn tshark<const N: usize>(capture: &Path, filters: [&str; N]) -> [usize; N] {
    let table =
        tshark_checking(capture, &["-q", "-z", &format!("io,stat,0,{}", filters.join(","))]);
    // The only row has the interval, and then frames and bytes for each filter.
    let row = table.lines().find(|line| line.contains(" <> ")).expect("the capture has frames");
    let mut frames = row.split('|').skip(2).step_by(2);
    filters.map(|_| frames.next().unwrap().trim().parse().unwrap())
}

#[track_caller]
fn assert_well_formed(capture: &Path, segments: usize) {
    assert_well_formed_among(capture, "frame", segments);
}

/// The same with Linux's own frames in the capture. It may write a checksum of zero as 0xffff,
/// which adds up alike, but which tshark calls bad after RFC 1624.
#[track_caller]
fn assert_well_formed_beside_linux(capture: &Path, segments: usize) {
    let from_linux = format!("ip.src == {LINUX_IP} || ipv6.src == {LINUX_IPV6}");
    assert_well_formed_among(capture, &format!("!(tcp.checksum.ffff && ({from_linux}))"), segments);
}

#[track_caller]
fn assert_well_formed_among(capture: &Path, judged: &str, segments: usize) {
    let bad = "_ws.malformed || tcp.checksum.status == 0 || ip.checksum.status == 0 || icmp.checksum.status == 0 || icmpv6.checksum.status == 0";
    let bad = format!("{judged} && ({bad})");
    let [found, good] = tshark(capture, [&bad, "tcp.checksum.status == 1"]);
    assert_eq!(found, 0, "{}", tshark_checking(capture, &["-Y", &bad]));
    assert!(good >= segments, "{good} good segments of {segments}");
}

/// Linux's firewall drops this share of the TCP that reaches it.
fn lose_inbound(veth: &Veth, percent: u32) {
    veth.linux.sh("nft add table inet loss");
    veth.linux.sh("nft add chain inet loss input { type filter hook input priority 0 ; }");
    veth.linux.sh(&format!(
        "nft add rule inet loss input meta l4proto tcp numgen random mod 100 < {percent} drop"
    ));
}
