//! The generator's TLS against nginx, haproxy and OpenSSL.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use testbed::{Haproxy, Nginx, Outcome, Peer, Pki, Process, Veth, pattern, run};

use crate::{on_veth, report};

/// nginx with TLS on port 443, and the certificate of this name.
pub fn nginx(veth: &Veth, pki: &Pki, name: &str, more: &str) -> Nginx {
    let file = pki.path(&format!("{name}.pem"));
    let directives = format!(
        "listen 443 ssl; listen [::]:443 ssl; ssl_protocols TLSv1.2 TLSv1.3; ssl_certificate {file}; ssl_certificate_key {file}; {more}"
    );
    Nginx::start(&veth.linux, &directives)
}

/// `line` is a URL and flags. The root is trusted.
fn load(veth: &Veth, pki: &Pki, line: &str) -> Outcome {
    run(&mut on_veth(veth, "packet", &format!("load {line} --cacert {}", pki.path("ca.crt"))))
}

#[track_caller]
fn assert_fails(outcome: &Outcome, cause: &str, words: &str) {
    let report = report(outcome);
    assert!(
        outcome.code == Some(1) && outcome.stderr.lines().last().unwrap().contains(words),
        "{}",
        outcome.stderr
    );
    let failed = report.count(&format!("tls.failures.{cause}"));
    report.has(&[("requests.completed", 0), ("tls.failed", failed)]);
    assert!(
        failed > 0
            && report.count(if cause == "timeout" { "errors.timeout" } else { "errors.tls" })
                == failed
    );
}

#[test]
fn nginx_logs_what_the_report_names_for_each_version_cipher_group_and_key() {
    let (veth, pki) = (Veth::create(), Pki::create());
    for (kind, cases) in [
        (
            "p256",
            &[
                ("", "TLSv1.3 TLS_AES_128_GCM_SHA256 X25519", "TLS_AES_128_GCM_SHA256 X25519"),
                (
                    "cipher=chacha20,group=p384",
                    "TLSv1.3 TLS_CHACHA20_POLY1305_SHA256 secp384r1",
                    "TLS_CHACHA20_POLY1305_SHA256 secp384r1",
                ),
                (
                    "version=1.2,cipher=aes256",
                    "TLSv1.2 ECDHE-ECDSA-AES256-GCM-SHA384 X25519",
                    "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384 X25519",
                ),
            ][..],
        ),
        (
            "p384",
            &[
                (
                    "cipher=TLS_AES_256_GCM_SHA384,group=P-256",
                    "TLSv1.3 TLS_AES_256_GCM_SHA384 prime256v1",
                    "TLS_AES_256_GCM_SHA384 secp256r1",
                ),
                (
                    "cipher=ECDHE-ECDSA-CHACHA20-POLY1305",
                    "TLSv1.2 ECDHE-ECDSA-CHACHA20-POLY1305 X25519",
                    "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256 X25519",
                ),
            ],
        ),
        (
            "rsa2048",
            &[
                (
                    "version=1.3,key-update=2",
                    "TLSv1.3 TLS_AES_128_GCM_SHA256 X25519",
                    "TLS_AES_128_GCM_SHA256 X25519",
                ),
                (
                    "version=1.2,group=p256",
                    "TLSv1.2 ECDHE-RSA-AES128-GCM-SHA256 prime256v1",
                    "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256 secp256r1",
                ),
            ],
        ),
    ] {
        pki.issue(kind, kind, 2);
        // Later releases of OpenSSL would take the hybrid group.
        let nginx = nginx(&veth, &pki, kind, "ssl_ecdh_curve X25519:prime256v1:secp384r1;");
        nginx.add_file("file", 70_001);
        for (settings, logged, reported) in cases {
            let line = format!(
                "https://198.18.0.1/file -n 30 -c 1 --requests-per-connection 10 --check-body pattern --tls ,{settings}"
            );
            let report = report(&load(&veth, &pki, &line).ok());
            report.has(&[
                ("status.200", 30),
                ("bytes.body_rx", 30 * 70_001),
                ("tls.handshakes", 3),
                ("latency_us.handshake.count", 3),
                ("tls.resumed", 0),
                ("tls.failed", 0),
                ("tcp.resets_sent", 0),
            ]);
            assert_eq!(
                format!("{} {}", report.text("tls.cipher"), report.text("tls.group")),
                *reported
            );
            assert_eq!(
                [report.text("tls.version"), report.text("tls.alpn")],
                [&logged[4..7], "http/1.1"]
            );
            assert_eq!(report.0["tls"]["verified"], true);
        }
        let logged: Vec<_> = nginx.log().iter().map(|line| line[6..10].join(" ")).collect();
        assert_eq!(
            logged,
            cases.iter().flat_map(|case| vec![format!("{} .", case.1); 30]).collect::<Vec<_>>()
        );
    }
}

#[test]
fn resumed_handshakes_are_those_that_nginx_logs() {
    let (veth, pki) = (Veth::create().with_ipv6(), Pki::create());
    pki.issue("web", "p256", 2);
    for version in ["1.2", "1.3"] {
        let nginx = nginx(&veth, &pki, "web", "");
        let line = format!(
            "https://[2001:db8::1]/ -n 300 -c 30 --requests-per-connection 1 --tls resume=on,version={version}"
        );
        let report = report(&load(&veth, &pki, &line).ok());
        let resumed = nginx.log().iter().filter(|line| line[9] == "r").count() as u64;
        report.has(&[
            ("tls.handshakes", 300),
            ("tls.resumed", resumed),
            ("latency_us.resumed_handshake.count", resumed),
        ]);
        assert!((240..300).contains(&resumed), "{resumed}");
    }
}

#[test]
fn names_and_client_certificates_reach_nginx() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    pki.issue("alice", "rsa2048", 2);
    let nginx = nginx(
        &veth,
        &pki,
        "web",
        &format!(
            "ssl_verify_client on; ssl_verify_depth 2; ssl_client_certificate {};",
            pki.path("ca.crt")
        ),
    );
    let (both, cert, key) = (pki.path("alice.pem"), pki.path("alice.crt"), pki.path("alice.key"));
    for line in [
        format!("https://web.test/ --resolve web.test:443:198.18.0.1 --cert {both}"),
        format!("https://198.18.0.1/ --sni web.test --cert {cert} --key {key} --tls version=1.2"),
        format!("https://198.18.0.1/ --cert {both}"),
    ] {
        report(&load(&veth, &pki, &format!("{line} -n 1")).ok()).has(&[("status.200", 1)]);
    }
    report(&load(&veth, &pki, "https://198.18.0.1/ -n 1").ok()).has(&[("status.400", 1)]);
    let names: Vec<_> = nginx.log().iter().map(|line| line[10..12].join(" ")).collect();
    assert_eq!(names, ["web.test CN=alice", "web.test CN=alice", "- CN=alice", "- -"]);
}

#[test]
fn bodies_pipelines_and_closes_work_over_an_impaired_link() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let more = "dav_methods PUT; client_max_body_size 40m; keepalive_requests 50;
        location /until-close { ssi on; ssi_types *; chunked_transfer_encoding off; try_files /file =404; }";
    let nginx = nginx(&veth, &pki, "web", more);
    nginx.add_file("file", 300_001);
    let load = |rest: &str| {
        let line = format!(
            "https://198.18.0.1{rest} --timeout 200s --impair loss=1%,reorder=2%,delay=200us,seed=3"
        );
        report(&load(&veth, &pki, &line).ok())
    };
    for path in ["/file", "/until-close"] {
        load(&format!("{path} -n 8 -c 4 --check-body pattern")).has(&[
            ("status.200", 8),
            ("bytes.body_rx", 8 * 300_001),
            ("tls.failed", 0),
        ]);
    }
    for (name, flags) in [
        ("a", "--tls key-update=7"),
        ("b", "-H Transfer-Encoding:chunked -H Expect:100-continue --tls version=1.2"),
    ] {
        load(&format!("/{name} -X PUT -n 1 --request-size 3MB {flags}"))
            .has(&[("status.201", 1), ("bytes.body_tx", 3_000_000)]);
        assert!(nginx.stored(name) == pattern(3_000_000));
    }
    assert!(
        load("/ -n 600 -c 3 --pipeline 16").has(&[("status.200", 600)]).count("requests.retried")
            > 0
    );
    assert_eq!(nginx.log().len(), 16 + 2 + 600);
}

#[test]
fn haproxy_counts_the_same_requests_and_handshakes() {
    let (veth, pki) = (Veth::create(), Pki::create());
    for (kind, version) in
        [("p256", "1.3"), ("p256", "1.2"), ("rsa2048", "1.3"), ("rsa2048", "1.2")]
    {
        pki.issue(kind, kind, 2);
        let sections = format!(
            "frontend web\n bind :443 accept-proxy ssl crt {}\n http-request return status 200 if {{ ssl_fc_protocol TLSv{version} }}",
            pki.path(&format!("{kind}.pem"))
        );
        let haproxy = Haproxy::start(&veth.linux, &sections);
        let line = format!(
            "https://198.18.0.1/ -n 200 -c 1 --requests-per-connection 5 --proxy-protocol --tls version={version}"
        );
        report(&load(&veth, &pki, &line).ok()).has(&[
            ("status.200", 200),
            ("tls.handshakes", 40),
            ("tls.failed", 0),
        ]);
        let counts = ["hrsp_2xx", "ssl_sess", "ssl_reused_sess", "ssl_failed_handshake"]
            .map(|name| haproxy.stat("FRONTEND", name));
        assert_eq!(counts, ["200", "40", "0", "0"]);
    }
}

#[test]
fn each_fault_of_a_certificate_is_named_and_insecure_runs_say_so() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("old", "p256", 0);
    pki.issue("web", "p256", 2);
    pki.self_signed("own", "IP:198.18.0.1");
    // From 3.2 on, OpenSSL makes a certificate of the first version only when asked.
    let help = run(std::process::Command::new("openssl").args(["req", "-help"]));
    pki.openssl(if (help.text() + &help.stderr).contains("-x509v1") {
        "req -x509v1 -config /dev/null -key web.key -subj /CN=web -out first.crt"
    } else {
        "x509 -req -in web.csr -signkey web.key -out first.crt"
    });
    pki.write("first.pem", [pki.read("first.crt"), pki.read("web.key")].concat());
    pki.write("own.pem", [pki.read("own.crt"), pki.read("own.key")].concat());
    for (name, flags, cause, words) in [
        ("old", "", "expired", "has expired"),
        ("web", "--sni other.test", "wrong_name", "wrong name"),
        ("own", "", "unknown_issuer", "--cacert"),
        ("first", "--tls version=1.2", "bad_certificate", "version 3"),
    ] {
        let _nginx = nginx(&veth, &pki, name, "");
        let line = format!("https://198.18.0.1/ -n 4 {flags}");
        assert_fails(&load(&veth, &pki, &line), cause, words);
        let insecure = load(&veth, &pki, &format!("{line} -k")).ok();
        assert_eq!(report(&insecure).has(&[("status.200", 4)]).0["tls"]["verified"], false);
        assert!(insecure.stderr.contains("NOT VERIFIED"));
    }
    let _nginx = nginx(&veth, &pki, "own", "");
    let pinned = |flags| {
        run(&mut on_veth(
            &veth,
            "packet",
            &format!("load https://198.18.0.1/ -n 1 --cacert {} {flags}", pki.path("own.crt")),
        ))
    };
    pinned("").ok();
    assert_fails(&pinned("--sni web.test"), "wrong_name", "--sni");
}

#[test]
fn rare_keys_and_groups_work_or_are_named() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("p521", "p521", 2);
    pki.issue("pss", "pss", 2);
    pki.issue("web", "p256", 2);
    let chain = pki.read("middle.crt").repeat(200);
    pki.write("large.pem", [pki.read("web.crt"), chain, pki.read("web.key")].concat());
    pki.openssl("req -x509 -CA ca.crt -CAkey ca.key -key pss.key -subj /CN=issuer -out issuer.crt");
    pki.openssl(
        "x509 -req -in web.csr -CA issuer.crt -CAkey pss.key -extfile names -out under.crt",
    );
    pki.write(
        "under.pem",
        ["under.crt", "issuer.crt", "web.key"].map(|own| pki.read(own)).concat(),
    );
    for (name, curves, version, fault) in [
        ("under", "X25519", "1.3", Some(("unsupported_key", "RSA-PSS"))),
        ("p521", "secp521r1", "1.3", None),
        ("p521", "secp521r1", "1.2", None),
        ("p521", "X25519:secp521r1", "1.2", None),
        ("pss", "X25519", "1.3", None),
        ("pss", "X25519", "1.2", Some(("unsupported_key", "RSA-PSS"))),
        ("large", "X25519", "1.3", Some(("large_certificate", "64 KiB"))),
        ("large", "X25519", "1.2", Some(("large_certificate", "64 KiB"))),
    ] {
        let more = format!("ssl_ecdh_curve {curves}; ssl_conf_command MaxProtocol TLSv{version};");
        let _nginx = nginx(&veth, &pki, name, &more);
        let outcome = load(&veth, &pki, "https://198.18.0.1/ -n 2");
        match fault {
            Some((cause, words)) => assert_fails(&outcome, cause, words),
            None => assert_eq!(
                report(&outcome.ok()).has(&[("status.200", 2)]).text("tls.version"),
                version
            ),
        }
    }
}

#[test]
fn the_systems_roots_are_trusted_unless_others_are_given() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    pki.self_signed("stranger", "DNS:x.test");
    let _nginx = nginx(&veth, &pki, "web", "");
    let with_roots = |roots: &str, flags: &str| {
        let mut command =
            on_veth(&veth, "packet", &format!("load https://198.18.0.1/ -n 1 {flags}"));
        run(command.env("SSL_CERT_FILE", pki.path(roots)).env_remove("SSL_CERT_DIR"))
    };
    with_roots("ca.crt", "").ok();
    assert_fails(&with_roots("stranger.crt", ""), "unknown_issuer", "unknown issuer");
    assert_fails(
        &with_roots("ca.crt", &format!("--cacert {}", pki.path("stranger.crt"))),
        "unknown_issuer",
        "unknown issuer",
    );
}

/// Passes a connection on to port 443. `pass` gets each piece that comes back, and says whether to go on.
fn relay(veth: &Veth, port: u16, pass: fn(&[u8], &mut TcpStream, &mut usize) -> bool) -> Peer {
    Peer::start(&veth.linux, port, move |mut near| {
        let mut far = TcpStream::connect(("198.18.0.1", 443))?;
        let (mut from, mut to) = (near.try_clone()?, far.try_clone()?);
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        let (mut buffer, mut seen) = ([0; 4096], 0);
        while let len @ 1.. = far.read(&mut buffer)? {
            if !pass(&buffer[..len], &mut near, &mut seen) {
                break;
            }
        }
        near.shutdown(std::net::Shutdown::Write)
    })
}

#[test]
fn records_may_be_split_at_any_byte_but_not_cut_or_changed() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let nginx = nginx(&veth, &pki, "web", "");
    nginx.add_file("small", 300);
    nginx.add_file("large", 50_000);
    let _relays = veth.linux.enter(|| {
        [
            relay(&veth, 1, |bytes, near, _| {
                bytes.chunks(1).all(|byte| near.write_all(byte).is_ok())
            }),
            relay(&veth, 2, |bytes, near, seen| {
                *seen += bytes.len();
                *seen < 30_000 && near.write_all(bytes).is_ok()
            }),
            relay(&veth, 3, |bytes, near, seen| {
                let changed: Vec<_> = bytes
                    .iter()
                    .zip(*seen..)
                    .map(|(&byte, at)| byte ^ u8::from(at == 9000))
                    .collect();
                *seen += bytes.len();
                near.write_all(&changed).is_ok()
            }),
        ]
    });
    for version in ["1.2", "1.3"] {
        let load = |rest: &str| {
            load(
                &veth,
                &pki,
                &format!(
                    "https://198.18.0.1:{rest} -n 4 -c 2 --check-body pattern --tls version={version} --timeout 100s"
                ),
            )
        };
        report(&load("1/small").ok()).has(&[("status.200", 4), ("bytes.body_rx", 1200)]);
        assert_fails(&load("2/large"), "truncated", "close_notify");
        assert_fails(&load("3/large"), "bad_record", "did not decrypt");
    }
}

#[test]
fn a_server_that_cannot_agree_is_named_with_its_alert() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let _nginx = nginx(&veth, &pki, "web", "ssl_ciphers ECDHE-ECDSA-AES256-GCM-SHA384;");
    let _silent = Peer::start(&veth.linux, 1, |mut stream| {
        std::io::copy(&mut stream, &mut std::io::sink()).map(drop)
    });
    let _ssh = Peer::start(&veth.linux, 2, |mut stream| {
        stream
            .write_all(b"SSH-2.0-x\r\n")
            .and_then(|()| stream.read_to_end(&mut Vec::new()).map(drop))
    });
    let _rude = Peer::start(&veth.linux, 3, |stream| stream.peek(&mut [0]).map(drop));
    let line = format!("openssl s_server -accept 4 -www -Verify 1 -cert {}", pki.path("web.pem"));
    let _strict = Process::spawn(&mut veth.linux.command(&line)).printed("ACCEPT");
    for (rest, cause, words) in [
        ("443 --tls version=1.2,cipher=chacha20", "alert_handshake_failure", "no shared cipher"),
        ("443 --tls alpn=smtp", "alert_no_application_protocol", "ALPN"),
        ("80", "plain_http", "plain HTTP on that port"),
        ("1 --timeout 300ms", "timeout", "handshake timed out"),
        ("2", "not_tls", "not TLS"),
        ("3", "closed", "in the middle of the handshake"),
        ("4 -k", "alert_certificate_required", "--cert"),
    ] {
        assert_fails(&load(&veth, &pki, &format!("https://198.18.0.1:{rest} -n 1")), cause, words);
    }
    // It would run for an hour.
    assert_fails(&load(&veth, &pki, "https://198.18.0.1:80 -d 1h"), "plain_http", "http://");
    assert_fails(
        &load(&veth, &pki, "https://198.18.0.1:4 -k -c 1 -d 1h"),
        "alert_certificate_required",
        "--cert",
    );
}

#[test]
fn raw_bytes_pass_through_haproxys_tls() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let _echo =
        Peer::start(&veth.linux, 7, |stream| std::io::copy(&mut &stream, &mut &stream).map(drop));
    let sections = format!(
        "listen echo\n mode tcp\n bind :443 ssl crt {}\n server one 198.18.0.1:7",
        pki.path("web.pem")
    );
    let _haproxy = Haproxy::start(&veth.linux, &sections);
    for size in [1, 20_000, 2_000_000] {
        let line =
            format!("tls://198.18.0.1:443 -n 6 -c 2 --request-size {size} --check-body echo");
        report(&load(&veth, &pki, &line).ok()).has(&[
            ("requests.completed", 6),
            ("bytes.body_rx", 6 * size),
            ("bytes.body_tx", 6 * size),
        ]);
    }
}

#[test]
fn tshark_decrypts_a_capture_with_the_key_log() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let _nginx = nginx(&veth, &pki, "web", "");
    let (capture, keys) = (pki.path("run.pcap"), pki.path("keys"));
    for settings in ["version=1.2", "key-update=2"] {
        let line =
            format!("load https://198.18.0.1/ -k -n 10 -c 2 --tls {settings} --pcap {capture}");
        let outcome = run(on_veth(&veth, "packet", &line).env("SSLKEYLOGFILE", &keys)).ok();
        let found = |keys: &str, filter: &str| {
            let options = ["-o", &format!("tls.keylog_file:{keys}"), "-Y", filter, "-r", &capture];
            run(Command::new("tshark").args(options)).ok().text().lines().count() as u64
        };
        assert_eq!(
            [
                found(&keys, "http.request"),
                found(&keys, "http.response.code == 200"),
                found("", "http")
            ],
            [10, 10, 0]
        );
        let closes = found(&keys, "tls.alert_message.desc == 0 && ip.src == 198.18.0.2");
        assert_eq!(closes, report(&outcome).count("tls.handshakes"));
        assert_eq!(found(&keys, "tls.handshake.type == 24") > 0, settings == "key-update=2");
        let secret = String::from_utf8(pki.read("keys"))
            .unwrap()
            .split_whitespace()
            .last()
            .unwrap()
            .to_owned();
        assert!(!outcome.stderr.contains(&secret) && !outcome.text().contains(&secret));
    }
}
