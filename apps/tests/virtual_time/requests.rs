//! The server reads every form of request, wherever it is cut.

use std::time::Duration;

use maar::plan::Site;
use maar::server::Server;
use maar::stats::{Cause, Measured, Tally};
use maar_engine::sim::{Pair, host};

use crate::script::{End, Script};

/// What the server sends, with `|` for each line end, whether it closes, and what it counts.
fn exchange(script: Script) -> (String, bool, Tally) {
    exchange_with(&Site::with_size(64), script)
}

fn exchange_with(site: &Site, mut script: Script) -> (String, bool, Tally) {
    script.is_client = true;
    let mut client = host(2, 1, script, |_| {});
    client.parts_mut().1.connect("198.18.0.1:80".parse().unwrap(), ()).unwrap();
    let server = host(1, 1, Server::new(site), |config| config.listen = vec![80]);
    let mut pair = Pair::new(client, server, &"delay=50us".parse().unwrap());
    pair.run(Duration::from_secs(5));
    let (script, tally) = (pair.client.parts_mut().0, pair.server.parts_mut().0.tally(pair.now).0);
    (script.text().replace("\r\n", "|"), script.heard_fin, tally)
}

#[test]
fn every_form_of_request_gets_its_answer_at_every_split() {
    const HELLO: &str = "HTTP/1.1 200 OK|Content-Length: 5||hello";
    for (request, response, closes) in [
        ("POST /echo HTTP/1.1|CONTENT-LENGTH: 5||hello", HELLO, false),
        (
            "PUT /echo?q HTTP/1.1|transfer-encoding: CHUNKED||2;a=b|he|03|llo|0|Sum: 1||",
            HELLO,
            false,
        ),
        (
            "POST /echo HTTP/1.1|expect: 100-Continue|Content-Length: 5||hello",
            &format!("HTTP/1.1 100 Continue||{HELLO}"),
            false,
        ),
        ("HEAD /bytes/9 HTTP/1.1||", "HTTP/1.1 200 OK|Content-Length: 9||", false),
        ("HEAD /chunked/9 HTTP/1.1||", "HTTP/1.1 200 OK|Transfer-Encoding: chunked||", false),
        (
            "GET /chunked/2 HTTP/1.1||",
            "HTTP/1.1 200 OK|Transfer-Encoding: chunked||2|\0\x01|0||",
            false,
        ),
        ("GET /until-close/2 HTTP/1.1||", "HTTP/1.1 200 OK|Connection: close||\0\x01", true),
        ("GET /status/204 HTTP/1.1||", "HTTP/1.1 204 No Content||", false),
        ("GET /status/304 HTTP/1.1||", "HTTP/1.1 304 Not Modified||", false),
        (
            "GET /chunked/1 HTTP/1.0||",
            "HTTP/1.1 200 OK|Content-Length: 1|Connection: close||\0",
            true,
        ),
        (
            "GET /bytes/0 HTTP/1.0|Connection: Keep-Alive||",
            "HTTP/1.1 200 OK|Content-Length: 0|Connection: keep-alive||",
            false,
        ),
        (
            "GET /nosuch HTTP/1.1|connection: Close||",
            "HTTP/1.1 404 Not Found|Content-Length: 0|Connection: close||",
            true,
        ),
        // Answers keep their order, and a body that a route has no use for is skipped.
        (
            "HEAD /delay/300 HTTP/1.1||POST /status/204 HTTP/1.1|Content-Length: 3||GET|POST /echo HTTP/1.1|Content-Length: 5||hello",
            &format!("HTTP/1.1 200 OK|Content-Length: 64||HTTP/1.1 204 No Content||{HELLO}"),
            false,
        ),
        (
            "POST / HTTP/1.1|Content-Length: 1, 2||",
            "HTTP/1.1 400 Bad Request|Content-Length: 0|Connection: close||",
            true,
        ),
        (
            "POST / HTTP/1.1|Transfer-Encoding: chunked||x",
            "HTTP/1.1 400 Bad Request|Content-Length: 0|Connection: close||",
            true,
        ),
    ] {
        for script in Script::every_split(request.replace('|', "\r\n").as_bytes(), End::Stay) {
            let (text, has_closed, tally) = exchange(script);
            assert_eq!(
                (&*text, has_closed, tally.unfinished()),
                (response, closes, 0),
                "{request}"
            );
        }
    }
}

#[test]
fn a_body_that_stops_short_is_a_failure_and_gets_no_answer() {
    for request in [
        "POST / HTTP/1.1\r\nContent-Length: 5\r\n\r\nhell",
        "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n",
    ] {
        let (text, _, tally) = exchange(Script::new([request], End::Fin));
        assert_eq!((&*text, tally.completed, tally.errors[Cause::Truncated as usize]), ("", 0, 1));
    }
}

#[test]
fn a_client_that_closes_its_side_still_gets_every_answer() {
    let (text, has_closed, _) =
        exchange(Script::new(["HEAD /delay/20 HTTP/1.1\r\n\r\n".repeat(3)], End::Fin));
    assert!(has_closed && text.matches("200 OK").count() == 3, "{text}");
}

#[test]
fn with_any_path_an_unknown_one_is_answered_as_the_root_and_the_routes_stay() {
    for size in [2, 20_000] {
        let site = Site { any_path: true, ..Site::with_size(size) };
        let answer = |line: &str| {
            exchange_with(&site, Script::new([format!("{line} HTTP/1.1\r\n\r\n")], End::Stay)).0
        };
        for line in ["GET /health", "OPTIONS *", "GET /bytes/many"] {
            assert_eq!(answer(line), answer("GET /"));
        }
        assert!(answer("GET /status/404").starts_with("HTTP/1.1 404"));
    }
}

#[test]
fn a_proxy_header_is_skipped_at_every_split_and_a_connection_without_one_is_reset() {
    let site = Site { expects_proxy: true, ..Site::with_size(0) };
    let request = b"GET / HTTP/1.1\r\n\r\n";
    for header in [
        &b"PROXY TCP4 198.18.0.7 198.18.0.1 56324 80\r\n"[..],
        b"PROXY TCP6 2001:db8::7 2001:db8::1 56324 80\r\n",
        b"PROXY UNKNOWN\r\n",
        b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0",
        // With an extension after the addresses.
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x11abcdefghijkl\x04\0\x02\r\n",
    ] {
        for script in Script::every_split(&[header, request].concat(), End::Stay) {
            assert_eq!(exchange_with(&site, script).0, "HTTP/1.1 200 OK|Content-Length: 0||");
        }
        let (answer, _, tally) = exchange(Script::new([[header, request].concat()], End::Stay));
        assert!(answer.starts_with("HTTP/1.1 400") && tally.stray_proxy_headers == 1);
    }
    for other in [
        &b""[..],
        b"PROXY TCP4 a b 1 2\r\n",
        b"PROXY\r\n",
        &b"PROXY ".repeat(20),
        b"\r\n\r\n\0\r\nQUIT\n\x31\x11\0\0",
    ] {
        let (answer, _, tally) =
            exchange_with(&site, Script::new([[other, request].concat()], End::Stay));
        assert_eq!(
            (answer.len(), tally.missing_proxy_headers, tally.failed(), tally.open()),
            (0, 1, 1, 0)
        );
    }
}

#[test]
fn the_generators_proxy_header_is_no_part_of_any_body() {
    for version in ["", "=v2"] {
        let server = Server::new(&Site { expects_proxy: true, ..Site::with_size(0) });
        let line = format!(
            "/echo -n 4 -c 2 --request-size 100kB --check-body echo --proxy-protocol{version}"
        );
        let tally = crate::Run::of(&line, server).tally;
        assert_eq!((tally.completed, tally.body_tx, tally.body_rx), (4, 400_000, 400_000));
    }
}
