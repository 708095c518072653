//! The server's HTTP against curl, ab and wrk.

use std::io::{Read, Write};

use testbed::{MAAR_IP, Veth, pattern, run};

use crate::{curl, report, serve};

#[test]
fn curl_gets_what_each_route_promises() {
    let (veth, file) = (Veth::create(), tempfile::NamedTempFile::new().unwrap());
    let text = |rest: &str| String::from_utf8(curl(&veth, rest)).unwrap();
    let upload: Vec<u8> = pattern(20_000_001).into_iter().rev().collect();
    std::fs::write(&file, &upload).unwrap();
    let name = file.path().display();
    let server = serve(&veth, "packet", &format!("--body-file {name}"));

    assert!(curl(&veth, "/") == upload && curl(&veth, "/delay/30?query") == upload);
    for route in ["/chunked/100001", "/chunked/100001 --http1.0", "/until-close/100001"] {
        assert!(curl(&veth, route) == pattern(100_001), "{route}");
    }
    assert!(curl(&veth, "/chunked/20 --raw").starts_with(b"14\r\n"));
    assert!(text("/bytes/77 -I").contains("Content-Length: 77\r\n"));
    for code in [204, 304, 418, 503] {
        // The second request shows that the first left the connection usable.
        let twice = format!(
            "/status/{code} http://{MAAR_IP}/status/{code} -w %{{http_code}}/%{{num_connects}},"
        );
        assert_eq!(text(&twice), format!("{code}/1,{code}/0,"));
    }
    for flags in [
        "-H Expect:",
        "-H transfer-encoding:chunked -H Expect:",
        "-H EXPECT:100-continue --expect100-timeout 900",
    ] {
        assert!(curl(&veth, &format!("/echo --data-binary @{name} {flags}")) == upload, "{flags}");
    }
    let served = report(&server.stop().ok());
    served.has(&[
        ("requests.failed", 0),
        ("requests.completed", 18),
        ("bytes.body_rx", 3 * upload.len() as u64),
    ]);
}

#[test]
fn ab_speaks_http_1_0_with_and_without_keep_alive() {
    for (flags, connections) in [("-k", 4), ("", 2000)] {
        let veth = Veth::create();
        let server = serve(&veth, "packet", "");
        let text = veth.linux.sh(&format!("ab -q -s 100 -n 2000 -c 4 {flags} http://{MAAR_IP}/"));
        let figure = |name| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        assert_eq!(
            (figure("Complete requests:"), figure("Failed requests:")),
            (Some("2000"), Some("0"))
        );
        assert_eq!(figure("Keep-Alive requests:"), (flags == "-k").then_some("2000"));
        // ab may open a few more than it uses.
        let opened =
            report(&server.stop().ok()).has(&[("status.200", 2000)]).count("connections.opened");
        assert!((connections..connections + 4).contains(&opened));
    }
}

#[test]
fn wrk_pipelines_different_requests() {
    let (veth, script) = (Veth::create(), tempfile::NamedTempFile::new().unwrap());
    let lua = "init = function() batch = wrk.format('GET', '/') .. wrk.format('GET', '/chunked/3000') .. wrk.format('POST', '/echo', nil, 'abc') end
               request = function() return batch end";
    std::fs::write(&script, lua).unwrap();
    let server = serve(&veth, "packet", "");
    let line =
        format!("wrk -t1 -c8 -d1s --timeout 60s -s {} http://{MAAR_IP}/", script.path().display());
    let text = veth.linux.sh(&line);
    assert!(!text.contains("Socket errors") && !text.contains("Non-2xx"), "{text}");
    let line = text.lines().find(|line| line.contains("requests in")).unwrap();
    let answered: u64 = line.split_whitespace().next().unwrap().parse().unwrap();
    let completed =
        report(&server.stop().ok()).has(&[("requests.failed", 0)]).count("requests.completed");
    assert!(answered > 0 && (answered..=answered + 24).contains(&completed));
}

#[test]
fn a_server_that_closes_by_reset_delivers_its_answer_first() {
    let veth = Veth::create();
    let server = serve(&veth, "packet", "--close rst");
    let line = format!("curl -sS -m 200 -H Connection:close http://{MAAR_IP}/bytes/500000");
    assert!(run(&mut veth.linux.command(&line)).ok().stdout == pattern(500_000));
    assert!(curl(&veth, "/until-close/5000") == pattern(5000));
    // curl may have closed by the time the reset comes. This client waits for it.
    let mut stream = veth.linux.enter(|| std::net::TcpStream::connect((MAAR_IP, 80)).unwrap());
    stream.write_all(b"GET /bytes/5000 HTTP/1.0\r\n\r\n").unwrap();
    let mut answer = Vec::new();
    assert_eq!(
        stream.read_to_end(&mut answer).unwrap_err().kind(),
        std::io::ErrorKind::ConnectionReset
    );
    assert!(answer.ends_with(&pattern(5000)));
    report(&server.stop().ok()).has(&[("status.200", 3)]);
}
