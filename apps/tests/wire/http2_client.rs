//! The generator's HTTP/2 against nginx and haproxy.

use std::collections::HashSet;

use testbed::{Haproxy, Nginx, Outcome, Pki, Veth, pattern, run};

use crate::{on_veth, report};

/// In the clear, and over TLS.
pub const ORIGINS: [&str; 2] = ["http://198.18.0.1:82", "https://198.18.0.1:444"];

pub fn nginx(veth: &Veth, more: &str) -> Nginx {
    let pki = Pki::create();
    pki.issue("web", "p256", 2);
    crate::tls_client::nginx(
        veth,
        &pki,
        "web",
        &format!("listen 82 http2; listen 444 ssl http2; {more}"),
    )
}

/// `line` is a URL and flags.
pub fn load(veth: &Veth, line: &str) -> Outcome {
    let trust = if line.starts_with("https") { "-k" } else { "" };
    run(&mut on_veth(veth, "packet", &format!("load {line} --http 2 {trust}")))
}

#[test]
fn every_kind_of_answer_that_nginx_has_is_read_and_checked() {
    let veth = Veth::create();
    let more = format!(
        "location /trailers {{ ssi on; ssi_types *; add_trailer X-Sum 1; try_files /file =404; }}
         location /empty {{ return 204; }}
         location /long {{ set $a {}; add_header X-A $a$a$a$a$a$a$a$a$a$a; try_files /file =404; }}",
        "a~".repeat(1500)
    );
    let nginx = nginx(&veth, &more);
    nginx.add_file("file", 70_001);
    let cases = [
        ("/file --streams 8", "status.200", 70_001),
        (
            "/file --streams 8 --impair loss=1%,reorder=2%,seed=1 --timeout 200s",
            "status.200",
            70_001,
        ),
        ("/trailers --streams 3", "status.200", 70_001),
        ("/long --think-time 1ms", "status.200", 70_001),
        ("/file -X HEAD -R 200 --streams 4", "status.200", 0),
        ("/empty", "status.204", 0),
        ("/file -H If-None-Match:*", "status.304", 0),
    ];
    for origin in ORIGINS {
        for (rest, status, size) in cases {
            report(&load(&veth, &format!("{origin}{rest} -n 40 -c 2 --check-body pattern")).ok())
                .has(&[
                    (status, 40),
                    ("bytes.body_rx", 40 * size),
                    ("connections.opened", 2),
                    ("latency_us.request.count", 40),
                ]);
        }
    }
    report(&load(&veth, &format!("{}/ -n 5 --check-body pattern", ORIGINS[0])))
        .has(&[("errors.wrong_body", 5)]);
    let log = nginx.log();
    assert!(log.len() == 2 * 40 * cases.len() + 5 && log.iter().all(|line| line[12] == "HTTP/2.0"));
}

#[test]
fn requests_that_goaway_left_out_are_sent_again_and_the_servers_limit_is_kept() {
    let veth = Veth::create();
    for origin in ORIGINS {
        let nginx = nginx(&veth, "keepalive_requests 50; http2_max_concurrent_streams 9;");
        let line = format!("{origin}/?{{n}} --var n=1..3000 -n 3000 -c 3 --streams 16 -X POST");
        let report = report(&load(&veth, &line).ok());
        assert!(
            report.has(&[("status.200", 3000), ("connections.peak", 3)]).count("requests.retried")
                > 0
        );
        // Only a request that was in flight at a GOAWAY is sent again, and so none was refused.
        assert!(report.count("requests.retried") < 9 * report.count("connections.opened"));
        let log = nginx.log();
        assert_eq!(
            (log.len(), log.iter().map(|line| &line[3]).collect::<HashSet<_>>().len()),
            (3000, 3000)
        );
    }
}

#[test]
fn uploads_keep_within_the_windows_and_arrive_whole_or_are_refused_early() {
    let veth = Veth::create();
    let nginx = nginx(
        &veth,
        "dav_methods PUT; client_max_body_size 40m; http2_body_preread_size 1k; large_client_header_buffers 8 64k;",
    );
    let long = format!("-H X-Long:{}", "a~".repeat(20_000));
    for origin in ORIGINS {
        for (flags, size) in [
            ("", 5),
            (&*long, 60_000),
            ("-H Expect:100-continue", 100_000),
            ("-H Transfer-Encoding:chunked", 3_000_000),
        ] {
            let line = format!(
                "{origin}/{size}-{{n}} --var n=1..6 -X PUT -n 6 -c 1 --streams 3 --timeout 200s --request-size {size} {flags}"
            );
            report(&load(&veth, &line).ok()).has(&[
                ("requests.completed", 6),
                ("connections.opened", 1),
                ("bytes.body_tx", 6 * size),
            ]);
            assert!(
                (1..=6)
                    .all(|number| nginx.stored(&format!("{size}-{number}"))
                        == pattern(size as usize))
            );
        }
        let refused =
            report(&load(&veth, &format!("{origin}/e -X PUT -n 2 -c 1 --request-size 9GB")).ok());
        assert!(
            refused.has(&[("status.413", 2), ("connections.opened", 1)]).count("bytes.body_tx")
                < 1 << 30
        );
    }
}

#[test]
fn a_server_that_will_not_speak_it_is_an_error_and_gets_no_other_version() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let nginx = nginx(&veth, "");
    // In this mode, it has no ALPN at all.
    let _haproxy = Haproxy::start(
        &veth.linux,
        &format!(
            "listen web\n mode tcp\n bind :445 ssl crt {}\n server nginx 198.18.0.1:80",
            pki.path("web.pem")
        ),
    );
    for origin in ["http://198.18.0.1", "https://198.18.0.1", "https://198.18.0.1:445"] {
        let outcome = load(&veth, &format!("{origin}/ -d 1h -c 2"));
        assert!(
            outcome.code == Some(1)
                && outcome.stderr.lines().last().unwrap().contains("speak HTTP/2"),
            "{}",
            outcome.stderr
        );
    }
    assert!(nginx.log().iter().all(|line| line[1] != "200"));
}

#[test]
fn haproxy_logs_each_requests_values_with_tiny_windows() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    for origin in ORIGINS {
        let sections = format!(
            "global\n  tune.h2.initial-window-size 10\n\
             frontend web\n bind :82 proto h2\n bind :444 ssl crt {} alpn h2\n log stdout format raw local0\n option http-buffer-request\n\
             http-request set-var-fmt(txn.all) '%[path] %[req.hdr(x-fixed)] %[req.hdr(x-n)] %[req.body]'\n log-format '%HV %[var(txn.all)]'\n http-request return status 200",
            pki.path("web.pem")
        );
        let haproxy = Haproxy::start(&veth.linux, &sections);
        let line = format!(
            "{origin}/p/{{n}} --var n=1..200 -n 200 -c 2 --streams 10 -H X-Fixed:same -H X-N:{{n}} --body 0123456789-0123456789-{{n}}"
        );
        report(&load(&veth, &line).ok()).has(&[("status.200", 200)]);
        let expected: HashSet<_> = (1..=200)
            .map(|n| format!("HTTP/2.0 /p/{n} same {n} 0123456789-0123456789-{n}"))
            .collect();
        assert_eq!(HashSet::from_iter(haproxy.log(200)), expected);
    }
}
