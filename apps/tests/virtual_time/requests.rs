//! The server reads every form of request, wherever it is cut.

use std::time::Duration;

use maar::stats::{Cause, Measured, Tally};
use maar_engine::sim::{Pair, host};

use crate::script::{End, Script};

/// What the server sends, with `|` for each line end, whether it closes, and what it counts.
fn exchange(mut script: Script) -> (String, bool, Tally) {
    script.is_client = true;
    let mut client = host(2, 1, script, |_| {});
    client.parts_mut().1.connect("198.18.0.1:80".parse().unwrap(), ()).unwrap();
    let server = host(1, 1, crate::server(), |config| config.listen = vec![80]);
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
