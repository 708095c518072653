//! The server's HTTP/2 against curl, nghttp, h2load and httpwg.

use testbed::{MAAR_IP, Pki, Veth, pattern, run};

use crate::{report, serve};

const LISTEN: &str = "--listen http:80 --listen https:443";

#[test]
fn curl_gets_what_each_route_promises() {
    let (veth, pki) = (Veth::create(), Pki::create());
    let upload: Vec<u8> = pattern(5_000_001).into_iter().rev().collect();
    let file = pki.write("upload", &upload);
    let server = serve(&veth, "packet", &format!("{LISTEN} --body-file {file}"));
    for start in ["--http2-prior-knowledge http", "-k https"] {
        let curl = |rest: &str| {
            let outcome = run(&mut veth.linux.command(&format!("curl -sS -m 200 --noproxy * -w %{{stderr}}%{{http_version}}/%{{http_code}} {start}://{MAAR_IP}{rest}"))).ok();
            (outcome.stderr, outcome.stdout)
        };
        let ok = |body: &[u8]| ("2/200".to_owned(), body.to_vec());
        assert!(curl("/") == ok(&upload) && curl("/delay/30?query") == ok(&upload));
        for route in ["bytes", "chunked", "until-close"] {
            assert!(
                curl(&format!("/{route}/100001")) == ok(&pattern(100_001))
                    && curl(&format!("/{route}/0")) == ok(&[]),
                "{route}"
            );
        }
        assert!(
            String::from_utf8(curl("/bytes/77 -I").1).unwrap().contains("content-length: 77\r\n")
        );
        for (path, code) in
            [("status/204", 204), ("status/304", 304), ("status/418", 418), ("nothing", 404)]
        {
            assert_eq!(curl(&format!("/{path}")), (format!("2/{code}"), Vec::new()));
        }
        assert!(curl(&format!("/echo --data-binary @{file}")) == ok(&upload));
        assert!(
            curl(&format!("/echo -T {file} -H Expect:100-continue --expect100-timeout 900"))
                == ok(&upload)
        );
    }
    report(&server.stop().ok()).has(&[
        ("requests.failed", 0),
        ("requests.completed", 30),
        ("bytes.body_rx", 4 * upload.len() as u64),
    ]);
}

#[test]
fn nghttp_gets_exact_bytes_with_tiny_windows_padding_continuations_and_trailers() {
    let (veth, pki) = (Veth::create(), Pki::create());
    let (server, file) = (serve(&veth, "packet", LISTEN), pki.write("upload", pattern(70_001)));
    for scheme in ["http", "https"] {
        let nghttp = |rest: &str| {
            run(&mut veth.linux.command(&format!("nghttp -t 200s {scheme}://{MAAR_IP}{rest}")))
                .ok()
                .stdout
        };
        assert!(nghttp("/bytes/300 -w 1") == pattern(300));
        assert!(nghttp("/bytes/200001 -w 10 -W 16 -c 0") == pattern(200_001));
        assert!(
            nghttp(&format!(
                "/echo -d {file} -b 200 --continuation --trailer x-sum:1 -w 12 -c 100"
            )) == pattern(70_001)
        );
        // The answers come as they are ready, and not in the order of their requests.
        let shown = nghttp(&format!("/delay/300 {scheme}://{MAAR_IP}/bytes/3"));
        assert!(shown == [pattern(3), pattern(64)].concat());
    }
    report(&server.stop().ok()).has(&[("requests.failed", 0), ("status.200", 10)]);
}

#[test]
fn h2load_and_the_server_count_the_same_requests_and_bytes() {
    let veth = Veth::create();
    for (scheme, flags, size) in [
        ("http", "", 64),
        ("https", "", 64),
        ("http", "-w 8", 1000),
        ("https", "-w 14 -W 16", 20_000),
    ] {
        let server =
            serve(&veth, "packet", &format!("{LISTEN} --impair loss=0.1%,reorder=0.5%,seed=2"));
        let text = veth
            .linux
            .sh(&format!("h2load -n 2000 -c 4 -m 50 {flags} {scheme}://{MAAR_IP}/bytes/{size}"));
        assert!(
            text.contains("2000 succeeded")
                && text.contains(&format!("({}) data", 2000 * size))
                && text.contains("protocol: h2"),
            "{text}"
        );
        report(&server.stop().ok()).has(&[
            ("status.200", 2000),
            ("bytes.body_tx", 2000 * size),
            ("connections.opened", 4),
        ]);
    }
}

/// RFC 9113 §8.3.1 would have a server compare Host with :authority. This one ignores both.
#[test]
#[ignore = "needs httpwg; run it with `make test-http2`"]
fn httpwg_finds_one_departure() {
    testbed::be_patient();
    let (veth, tools) = (Veth::create(), std::env::var("MAAR_TOOLS").unwrap());
    let server = serve(&veth, "packet", "");
    let line = format!(
        "env SEQUENTIAL=1 NO_COLOR=1 {tools}/bin/httpwg -a {MAAR_IP}:80 --frame-timeout 2000 --connect-timeout 5000"
    );
    let outcome = run(&mut veth.linux.command(&line));
    let failed: Vec<_> =
        outcome.stderr.lines().filter(|line| line.contains("Test failed")).collect();
    assert!(
        matches!(failed[..], [line] if line.ends_with("mismatched host authority")),
        "{failed:#?}"
    );
    assert_eq!(outcome.stderr.matches("Test passed").count(), 106);
    server.stop().ok();
}
