//! The server's TLS against curl, wrk and OpenSSL.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use rustix::net::{SendFlags, send};
use testbed::{MAAR_IP, Outcome, Peer, Pki, Veth, pattern, run};

use crate::{report, serve};

fn curl(veth: &Veth, rest: &str) -> Outcome {
    run(&mut veth.linux.command(&format!("curl -sS -m 200 --http1.1 --noproxy * {rest}")))
}

/// What `openssl s_client` prints when it is given `input`, once the server has closed.
fn s_client(veth: &Veth, pki: &Pki, flags: &str, input: &[u8]) -> Outcome {
    let script = format!(
        "exec openssl s_client -ign_eof -connect {MAAR_IP}:443 {flags} < {}",
        pki.write("input", input)
    );
    run(veth.linux.command("sh -c").arg(script))
}

#[test]
fn curl_and_openssl_get_exact_bytes_with_each_version_and_kind_of_key() {
    let (veth, pki) = (Veth::create(), Pki::create());
    let (made, upload) = (pki.path("made.crt"), pki.write("upload", pattern(1_000_001)));
    for kind in ["p256", "p384", "rsa2048", "rsa4096"] {
        let server = serve(
            &veth,
            "packet",
            &format!(
                "--listen https:443 --listen http:80 --tls key={kind},key-update=9 --sni web.test --write-cert {made}"
            ),
        );
        // Base64 may spell KEY by chance, but has no hyphen.
        assert!(!String::from_utf8(pki.read("made.crt")).unwrap().contains("KEY-"));
        for (version, cipher) in [
            ("1.2", "AESGCM"),
            ("1.2", "CHACHA20"),
            ("1.3", "TLS_AES_256_GCM_SHA384"),
            ("1.3", "TLS_CHACHA20_POLY1305_SHA256"),
        ] {
            let flag = if version == "1.2" { "--ciphers" } else { "--tls13-ciphers" };
            let get = |rest: &str| {
                curl(&veth, &format!("--cacert {made} --curves X25519:P-384:P-256 --tls-max {version} {flag} {cipher} --resolve web.test:443:{MAAR_IP} https://{rest}")).ok().stdout
            };
            assert!(get("web.test/bytes/3000001") == pattern(3_000_001));
            assert!(get(&format!("{MAAR_IP}/chunked/100001")) == pattern(100_001));
            assert!(get(&format!("web.test/echo --data-binary @{upload}")) == pattern(1_000_001));
        }
        for version in ["-tls1_2", "-tls1_3"] {
            // OpenSSL fails if the stream ends without close_notify.
            let flags = format!(
                "-quiet -groups X25519:P-384:P-256 -verify_return_error -CAfile {made} {version}"
            );
            let answers = s_client(
                &veth,
                &pki,
                &flags,
                b"GET /delay/5 HTTP/1.1\r\n\r\nGET /until-close/70000 HTTP/1.1\r\n\r\n",
            )
            .ok()
            .stdout;
            let heads: [&[u8]; 2] = [
                b"HTTP/1.1 200 OK\r\nContent-Length: 64\r\n\r\n",
                b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n",
            ];
            assert!(answers == [heads[0], &pattern(64), heads[1], &pattern(70_000)].concat());
        }
        assert!(crate::curl(&veth, "/") == pattern(64));
        let report = report(&server.stop().ok());
        report.has(&[
            ("status.200", 17),
            ("tls.handshakes", 14),
            ("tls.failed", 0),
            ("tls.resumed", 0),
        ]);
        // These clients list P-384 too, but not first.
        for terms in report.0["tls"]["negotiated"].as_array().unwrap() {
            assert!(terms["group"].as_str().unwrap().starts_with("X25519"), "{kind}: {terms}");
        }
    }
}

#[test]
fn wrk_is_answered_over_an_impaired_link_with_a_certificate_that_was_given() {
    let (veth, pki) = (Veth::create(), Pki::create());
    for (kind, version) in [("rsa2048", "1.2"), ("p256", "1.3")] {
        pki.issue(kind, kind, 2);
        let flags = format!(
            "--listen https:443 --cert {} --tls version={version} --impair loss=1%,reorder=2%,delay=200us,seed=5",
            pki.path(&format!("{kind}.pem"))
        );
        let server = serve(&veth, "packet", &flags);
        let lua = "expected = '' for at = 0, 19999 do expected = expected .. string.char(at % 251) end
            response = function(status, headers, body) if body ~= expected then print('wrong body') end end";
        let text = veth.linux.sh(&format!(
            "wrk -t1 -c8 -d2s --timeout 60s -s {} https://{MAAR_IP}/bytes/20000",
            pki.write("check.lua", lua)
        ));
        assert!(!text.contains("Socket errors") && !text.contains("wrong body"), "{text}");
        let answered: u64 = text
            .lines()
            .find(|line| line.contains("requests in"))
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!(
            curl(&veth, &format!("--cacert {} https://{MAAR_IP}/bytes/999999", pki.path("ca.crt")))
                .ok()
                .stdout
                == pattern(999_999)
        );
        let report = report(&server.stop().ok());
        assert!(
            answered > 0
                && (answered + 1..=answered + 9).contains(&report.count("requests.completed"))
        );
        assert_eq!(report.text("tls.version"), version);
    }
}

#[test]
fn records_may_be_split_at_any_byte() {
    let (veth, pki) = (Veth::create(), Pki::create());
    let server = serve(&veth, "packet", "--listen https:443");
    let _relay = veth.linux.enter(|| {
        Peer::start(&veth.linux, 1, |mut near| {
            let (far, mut byte) = (TcpStream::connect((MAAR_IP, 443))?, [0]);
            let (mut from, mut to) = (far.try_clone()?, near.try_clone()?);
            std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            far.set_nodelay(true)?;
            while near.read(&mut byte)? > 0 {
                // Linux joins nothing to the end of a record, even if it has to wait for an ACK.
                send(&far, &byte, SendFlags::EOR)?;
            }
            Ok(())
        })
    });
    let upload = pki.write("upload", pattern(700));
    for version in ["1.2", "1.3"] {
        assert!(
            curl(
                &veth,
                &format!(
                    "-k --tls-max {version} https://198.18.0.1:1/echo --data-binary @{upload}"
                )
            )
            .ok()
            .stdout
                == pattern(700)
        );
    }
    assert!(
        report(&server.stop().ok())
            .has(&[("status.200", 2), ("tls.failed", 0)])
            .count("bytes.wire_rx")
            > 30_000
    );
}

#[test]
fn sessions_resume_only_when_that_is_on() {
    let (veth, pki) = (Veth::create(), Pki::create());
    for (resume, resumed) in [("on", 3), ("off", 0)] {
        let server = serve(&veth, "packet", &format!("--listen https:443 --tls resume={resume}"));
        for flags in ["--tls-max 1.2", "--tlsv1.3"] {
            let url = format!("https://{MAAR_IP}/");
            assert!(
                curl(&veth, &format!("-k {flags} -H Connection:close {url} {url}")).ok().stdout
                    == pattern(64).repeat(2)
            );
        }
        let session = pki.path(resume);
        s_client(&veth, &pki, &format!("-tls1_2 -sess_out {session}"), b"GET / HTTP/1.0\r\n\r\n")
            .ok();
        let again =
            if resume == "on" { format!("-tls1_2 -sess_in {session}") } else { String::new() };
        assert_eq!(
            s_client(&veth, &pki, &again, b"GET / HTTP/1.0\r\n\r\n").ok().text().contains("Reused"),
            resume == "on"
        );
        report(&server.stop().ok()).has(&[("tls.handshakes", 6), ("tls.resumed", resumed)]);
    }
}

#[test]
fn openssls_key_update_is_followed_and_answered_and_renegotiation_refused() {
    let veth = Veth::create();
    let server = serve(&veth, "packet", "--listen tls-echo:443");
    let start = |flags: &str| {
        let mut command = veth.linux.command(&format!(
            "timeout 200 stdbuf -oL openssl s_client -msg -connect {MAAR_IP}:443 {flags}"
        ));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let await_text = |from: &mut dyn Read, text: &str| {
        let (mut seen, mut byte) = (Vec::new(), [0]);
        while !seen.ends_with(text.as_bytes()) {
            from.read_exact(&mut byte)
                .unwrap_or_else(|_| panic!("no {text} in {}", String::from_utf8_lossy(&seen)));
            seen.extend(byte);
        }
    };
    let mut client = start("-tls1_3");
    client.stdin.as_mut().unwrap().write_all(b"K\n").unwrap();
    await_text(client.stderr.as_mut().unwrap(), "KEYUPDATE");
    client.stdin.as_mut().unwrap().write_all(b"after\n").unwrap();
    await_text(client.stdout.as_mut().unwrap(), "<<< TLS 1.3, Handshake [length 0005], KeyUpdate");
    await_text(client.stdout.as_mut().unwrap(), "after\n");
    assert!(client.wait_with_output().unwrap().status.success());
    let mut client = start("-tls1_2");
    client.stdin.as_mut().unwrap().write_all(b"R\n").unwrap();
    await_text(client.stdout.as_mut().unwrap(), "warning no_renegotiation");
    client.wait_with_output().unwrap();
    report(&server.stop().ok()).has(&[
        ("tls.key_updates", 1),
        ("bytes.body_rx", 6),
        ("bytes.body_tx", 6),
    ]);
}

#[test]
fn each_failure_of_a_client_is_counted_by_its_cause() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("alice", "p256", 2);
    pki.issue("old", "p256", 0);
    pki.write("root.pem", [pki.read("ca.crt"), pki.read("ca.key")].concat());
    let server = serve(
        &veth,
        "packet",
        &format!(
            "--listen https:443 --cacert {} --tls cipher=aes128,group=x25519:p256",
            pki.path("ca.crt")
        ),
    );
    let url = format!("https://{MAAR_IP}/");
    for (version, file) in [("1.2", "alice.pem"), ("1.3", "root.pem")] {
        assert!(
            curl(&veth, &format!("-k --tls-max {version} --cert {} {url}", pki.path(file)))
                .ok()
                .stdout
                == pattern(64)
        );
    }
    let cases = [
        (format!("-k {url}"), "no_certificate"),
        (format!("-k --cert {} {url}", pki.path("old.pem")), "expired"),
        (format!("-k --tls-max 1.2 --ciphers CHACHA20 {url}"), "no_shared_cipher"),
        (format!("-k --curves secp521r1 {url}"), "no_shared_group"),
        (format!("-k --tls-max 1.1 --ciphers DEFAULT@SECLEVEL=0 {url}"), "no_shared_version"),
        (format!("http://{MAAR_IP}:443/"), "plain_http"),
    ];
    for (line, _) in &cases {
        assert_ne!(curl(&veth, line).code, Some(0), "{line}");
    }
    // Later releases of curl verify only after the handshake, and send no alert.
    let doubter = format!("openssl s_client -verify_return_error -connect {MAAR_IP}:443");
    assert_ne!(run(&mut veth.linux.command(&doubter)).code, Some(0));
    // A health check is no failure.
    drop(veth.linux.enter(|| TcpStream::connect((MAAR_IP, 443)).unwrap()));
    let mut oversized = veth.linux.enter(|| TcpStream::connect((MAAR_IP, 443)).unwrap());
    oversized.write_all(b"\x16\x03\x01\x00\x04\x01\x7f\x00\x00").unwrap();
    oversized.read_to_end(&mut Vec::new()).unwrap();
    let outcome = server.stop().ok();
    let report = report(&outcome);
    for cause in cases.iter().map(|case| case.1).chain(["alert_unknown_ca", "too_large"]) {
        report.has(&[
            (&format!("tls.failures.{cause}"), 1),
            ("tls.failed", 8),
            ("tls.handshakes", 2),
        ]);
    }
    assert!(
        outcome.stderr.contains("1 failed because the peer sent the alert unknown_ca")
            && report.0["tls"]["verified"] == true
    );
}
