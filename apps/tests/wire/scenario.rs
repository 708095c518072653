//! `--scenario`.

use std::path::Path;

use testbed::{Nginx, Outcome, Veth, arguments, run};

use crate::{MAAR, demo, report};

const SCENARIO: &str = r#"version = 1
url = "http://198.18.0.1/"
dev = "packet:maar0"
ip = ["198.18.0.2/16"]
connections = 4
header = { X-Team = "café", X-Run = "file" }
tcp = { sack = false, iw = 4 }
threshold = ["errors<=0"]
quiet = true

[[stage]]
duration = "500ms"
ramp = "500ms"
rate = 400

[[stage]]
duration = 0.25
rate = "1.2k"

[[request]]
name = "home"
weight = 7

[[request]]
weight = 2
path = "/echo?q"
body = """
two
lines"""

[[request]]
path = "/bytes/3"
method = "PUT"
body-file = "body.bin"
header = "X-Run: own"
"#;

fn folder_with(scenario: impl AsRef<[u8]>) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("test.toml"), scenario).unwrap();
    std::fs::write(folder.path().join("body.bin"), "abcd").unwrap();
    folder
}

fn demo_with(folder: &Path, flags: &str) -> Outcome {
    demo(&format!("--scenario {}/test.toml {flags}", folder.display()))
}

#[test]
fn a_file_alone_runs_stages_and_a_mix_against_nginx() {
    let (veth, folder) = (Veth::create(), folder_with(SCENARIO));
    let nginx = Nginx::start(
        &veth.linux,
        "if ($http_x_team != café) { return 400; } if ($http_x_run = own) { return 201; } return 200;",
    );
    let mut command = veth.maar.command("");
    // With a count, a slow machine cannot leave the last requests unstarted.
    command.arg(MAAR).args(arguments("load --json - -n 400 -d 100s --scenario"));
    let outcome = run(command.arg(folder.path().join("test.toml"))).ok();
    report(&outcome).has(&[
        ("status.200", 360),
        ("status.201", 40),
        ("workload.mix.0.completed", 280),
        ("connections.peak", 4),
        ("bytes.body_tx", 80 * 9 + 40 * 4),
    ]);
    let log = nginx.log();
    let count = |request: [&str; 2]| log.iter().filter(|line| line[2..4] == request).count();
    assert_eq!([["GET", "/"], ["POST", "/echo?q"], ["PUT", "/bytes/3"]].map(count), [280, 80, 40]);
}

#[test]
fn flags_win_over_the_file() {
    let folder = folder_with(SCENARIO);
    let flags = "-R 40 -c 2 -H x-run:flag -X DELETE --request-size 1 --threshold rate>0";
    let report = report(&demo_with(folder.path(), flags).ok());
    assert_eq!(report.text("workload.description"), "2 connections, up to 40 requests/s, 750ms");
    assert_eq!(report.count("requests.started") + report.count("requests.missed"), 20);
    assert_eq!(report.count("bytes.body_tx"), report.count("requests.completed"));
    let last = &report.0["workload"]["mix"][2];
    assert_eq!(last["name"], "DELETE /bytes/3");
    assert_eq!(
        last["headers"],
        serde_json::json!(["Host: 198.18.0.1", "Content-Length: 1", "X-Team: café", "x-run: flag"])
    );
    assert_eq!(report.text("thresholds.0.rule"), "rate>0");
}

#[test]
fn marks_line_ends_and_utf_16_make_no_difference() {
    let windows = format!("\u{feff}{}", SCENARIO.replace('\n', "\r\n"));
    let utf_16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let result = |bytes: Vec<u8>| {
        let report = report(&demo_with(folder_with(bytes).path(), "-n 10 -d 100s").ok());
        let mut workload = report.0["workload"].clone();
        for request in workload["mix"].as_array_mut().unwrap() {
            request
                .as_object_mut()
                .unwrap()
                .retain(|key, _| key != "latency_us" && key != "histogram");
        }
        (workload, report.count("bytes.body_tx"))
    };
    let clean = result(SCENARIO.into());
    for bytes in [
        utf_16(&windows, u16::to_le_bytes),
        utf_16(&windows, u16::to_be_bytes),
        utf_16(SCENARIO, u16::to_le_bytes),
        windows.into(),
    ] {
        assert_eq!(result(bytes), clean);
    }
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    for (good, bad, line, complaint) in [
        ("connections = 4", "conections = 4", 5, "the nearest is 'connections'"),
        ("weight = 2", "wieght = 2", 25, "the nearest is 'weight'"),
        ("[[stage]]", "[[stages]]", 11, "write [[stage]]"),
        ("connections = 4", "connections = 0", 5, "above 0"),
        ("connections = 4", "connections = [4]", 5, "one number"),
        ("connections = 4", "close = 'later'", 5, "fin, rst"),
        ("connections = 4", "connections 4", 5, "not TOML"),
        ("quiet = true", "quiet = 'yes'", 9, "true or false"),
        ("iw = 4", "iv = 4", 7, "the settings are"),
        ("\"1.2k\"", "'fast'", 18, "rate cannot be \"fast\""),
        ("duration = 0.25", "", 16, "duration"),
        ("X-Run: own", "X-Run: a\\r\\nb: c", 35, "line break"),
        ("method = \"PUT\"", "body = 'x'", 33, "not both"),
        ("body.bin", "nosuch.bin", 31, "nosuch.bin"),
        ("/bytes/3", "http://198.18.0.9/", 31, "only a path"),
        ("version = 1", "version = 2", 1, "newer maar"),
        ("version = 1", "", 1, "version = 1"),
    ] {
        let outcome = demo_with(folder_with(SCENARIO.replace(good, bad)).path(), "");
        let message = outcome.stderr.lines().last().unwrap();
        let is_clear =
            message.contains(&format!("test.toml:{line}: ")) && message.contains(complaint);
        assert!(is_clear && outcome.code == Some(2), "{bad}: {outcome:?}");
    }
    let latin_1: Vec<u8> = SCENARIO.chars().map(|c| c as u8).collect();
    assert!(
        demo_with(folder_with(latin_1).path(), "")
            .stderr
            .contains("test.toml:6: this is not UTF-8")
    );
}

#[test]
fn a_server_takes_its_settings_from_a_file_too() {
    let (veth, folder) =
        (Veth::create(), folder_with("version = 1\nlisten = ['http:81']\nbody-file = 'body.bin'"));
    let _server =
        crate::serve(&veth, "packet", &format!("--scenario {}/test.toml", folder.path().display()));
    assert_eq!(crate::curl(&veth, ":81/"), b"abcd");
}
