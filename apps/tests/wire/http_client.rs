//! The generator's HTTP against nginx, and against scripts on Linux's TCP where nginx will not oblige.

use std::io::Write;

use testbed::{Nginx, Peer, Veth, arguments, pattern, read_head, run};

use crate::{Capture, load, on_veth, report, tshark};

/// A filter that cannot know the length beforehand makes nginx send chunks, or close.
const FRAMINGS: &str = "
    location /chunked { ssi on; ssi_types *; add_trailer X-Sum 1; try_files /file =404; }
    location /until-close { ssi on; ssi_types *; chunked_transfer_encoding off; try_files /file =404; }
    location /empty { return 204; }";

#[test]
fn every_framing_that_nginx_has_is_read_and_checked() {
    let veth = Veth::create();
    let nginx = Nginx::start(&veth.linux, FRAMINGS);
    nginx.add_file("file", 70_001);
    let cases = [
        ("/file", "status.200", 70_001, 2),
        ("/chunked", "status.200", 70_001, 2),
        ("/chunked --pipeline 5", "status.200", 70_001, 2),
        ("/until-close", "status.200", 70_001, 20),
        ("/file -X HEAD --pipeline 3", "status.200", 0, 2),
        ("/empty", "status.204", 0, 2),
        ("/file -H If-None-Match:*", "status.304", 0, 2),
        ("/file --http 1.0", "status.200", 70_001, 2),
        ("/file --http 1.0 --requests-per-connection 1", "status.200", 70_001, 20),
        ("/file -H Connection:close", "status.200", 70_001, 20),
    ];
    for (rest, status, size, connections) in cases {
        let outcome =
            load(&veth, "packet", &format!("{rest} -n 20 -c 2 --check-body pattern")).ok();
        report(&outcome).has(&[
            (status, 20),
            ("bytes.body_rx", 20 * size),
            ("connections.opened", connections),
            ("latency_us.first_byte.count", 20),
        ]);
    }
    let wrong = load(&veth, "packet", "/ -n 20 --check-body pattern");
    assert!(wrong.code == Some(1) && wrong.stderr.contains("--check-body"));
    report(&wrong).has(&[("errors.wrong_body", 20)]);
    let expected = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&expected, "x".repeat(64)).unwrap();
    let right =
        load(&veth, "packet", &format!("/ -n 20 --check-body {}", expected.path().display()));
    report(&right.ok()).has(&[("status.200", 20)]);
    assert_eq!(nginx.log().len(), 20 * (cases.len() + 2));
}

#[test]
fn pipelined_requests_survive_a_server_that_closes_every_so_often() {
    let veth = Veth::create();
    let nginx = Nginx::start(&veth.linux, "keepalive_requests 50;");
    let report = report(&load(&veth, "packet", "/ -n 5000 -c 4 --pipeline 16 --body x").ok());
    report.has(&[
        ("status.200", 5000),
        ("latency_us.request.count", 5000),
        ("bytes.body_tx", 5000),
    ]);
    assert!(report.count("requests.retried") > 0);
    assert_eq!(nginx.log().len(), 5000);
}

#[test]
fn uploads_arrive_whole_or_are_refused_early() {
    let veth = Veth::create();
    let nginx = Nginx::start(&veth.linux, "dav_methods PUT; client_max_body_size 40m;");
    let (file, text) = (tempfile::NamedTempFile::new().unwrap(), "some text\r\n".repeat(10_000));
    std::fs::write(&file, &text).unwrap();
    for (name, flags, body) in [
        ("a", "--body hello".into(), b"hello".to_vec()),
        ("b", format!("--body-file {} -H Expect:100-continue", file.path().display()), text.into()),
        ("c", "--request-size 30MB".into(), pattern(30_000_000)),
        (
            "d",
            "--request-size 3MB -H Transfer-Encoding:chunked -H Expect:100-continue".into(),
            pattern(3_000_000),
        ),
    ] {
        let outcome =
            load(&veth, "packet", &format!("/{name} -X PUT -n 2 -c 1 --timeout 100s {flags}"));
        report(&outcome.ok()).has(&[
            ("status.201", 1),
            ("status.204", 1),
            ("connections.opened", 1),
            ("bytes.body_tx", 2 * body.len() as u64),
        ]);
        assert!(nginx.stored(name) == body, "{flags}");
    }
    let refused = |flags| {
        report(
            &load(&veth, "packet", &format!("/e -X PUT -n 2 -c 1 --request-size 9GB {flags}")).ok(),
        )
    };
    refused("-H Expect:100-continue").has(&[("status.413", 2), ("bytes.body_tx", 0)]);
    assert!(refused("").has(&[("status.413", 2)]).count("bytes.body_tx") < 1 << 30);
}

#[test]
fn each_kind_of_failure_is_counted_under_its_cause_and_left_out_aloud() {
    let veth = Veth::create();
    let _peer = Peer::start(&veth.linux, 80, |mut stream| {
        match read_head(&mut stream)?.split(' ').nth(1).unwrap_or_default() {
            "/truncated" => stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort"),
            "/malformed" => stream.write_all(b"220 ready\r\n\r\n"),
            // Linux resets a connection that is closed with bytes unread.
            "/reset" => stream.peek(&mut [0]).map(drop),
            "/timeout" => read_head(&mut stream).map(drop),
            _ => stream.write_all(b"HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 200 OK\r\n\r\n"),
        }
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    let causes = ["truncated", "malformed", "reset", "timeout"];
    let requests: String =
        causes.iter().map(|cause| format!("[[request]]\npath = '/{cause}'\n")).collect();
    let requests = requests.replace("'/reset'", "'/reset'\nbody = 'unread'");
    std::fs::write(&file, format!("version = 1\n[[request]]\n{requests}")).unwrap();
    let outcome = load(
        &veth,
        "packet",
        &format!("/ -n 10 --timeout 3s --scenario {}", file.path().display()),
    )
    .ok();
    for cause in causes {
        report(&outcome).has(&[(&format!("errors.{cause}"), 2), ("latency_us.request.count", 2)]);
    }
    assert!(outcome.stderr.contains("not in these latencies: 8 failed"), "{}", outcome.stderr);
}

#[test]
fn a_host_name_is_looked_up_and_sent() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "if ($http_host != web.test) { return 421; }");
    let hosts = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&hosts, "2001:db8::7 web.test\n198.19.0.1 web.test\n198.18.0.1 web.test\n")
        .unwrap();
    // `ip netns exec` gives the command mounts of its own.
    let script = format!("mount --bind {} /etc/hosts && exec \"$@\"", hosts.path().display());
    let line = "load http://web.test/ -n 3 --dev packet:maar0 --ip 198.18.0.2/16 --json -";
    let mut command = veth.maar.command("env RESOLV_MULTI=on sh -c");
    let looked_up = run(command.args([&script, "sh", crate::MAAR]).args(arguments(line))).ok();
    assert!(looked_up.stderr.contains("web.test/ at 198.18.0.1"));
    let given = run(&mut on_veth(
        &veth,
        "packet",
        "load http://web.test/ -n 3 --resolve web.test:80:198.18.0.1",
    ));
    for outcome in [looked_up, given.ok()] {
        report(&outcome).has(&[("status.200", 3)]);
    }
}

#[test]
fn every_address_of_resolve_gets_its_share() {
    let veth = Veth::create();
    veth.linux.sh("ip address add 198.18.7.1/16 dev linux0");
    let _nginx = Nginx::start(&veth.linux, "if ($server_addr = 198.18.7.1) { return 204; }");
    for rest in [",198.18.7.1", " --resolve web.test:198.18.7.1 --resolve web.test:198.18.0.1"] {
        let line = format!(
            "load http://web.test/ -n 10 -c 1 --requests-per-connection 1 --resolve web.test:198.18.0.1{rest}"
        );
        report(&run(&mut on_veth(&veth, "packet", &line)).ok())
            .has(&[("status.200", 5), ("status.204", 5)]);
    }
}

#[test]
fn connections_end_by_fin_or_by_reset() {
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    for (closing, fins, resets) in [("fin", 10, 0), ("rst", 0, 10)] {
        let capture = Capture::start(&veth);
        let flags = format!("/ -n 30 -c 1 --requests-per-connection 3 --close {closing}");
        report(&load(&veth, "packet", &flags).ok())
            .has(&[("status.200", 30), ("connections.closed", 10)]);
        let file = capture.stop();
        assert_eq!(
            tshark(file.path(), ["tcp.flags.fin == 1", "tcp.flags.reset == 1"]),
            [fins, resets]
        );
    }
}
