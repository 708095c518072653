//! Certificates and keys as people keep them, and the mistakes that they make with TLS's flags.

use maar::protocol::tls::{Certificates, Identity, Key};
use testbed::{Pki, run};

use crate::{demo, maar, report};

#[test]
fn keys_and_chains_are_read_in_each_usual_form() {
    let pki = Pki::create();
    for kind in ["p256", "p384", "rsa2048"] {
        pki.issue("web", kind, 2);
        pki.openssl("pkey -in web.key -traditional -out old.key");
        pki.openssl("pkey -in web.key -outform DER -out old.der");
        pki.openssl("pkcs8 -topk8 -nocrypt -in web.key -outform DER -out new.der");
        // These bytes also begin a file of PKCS #12.
        pki.openssl("req -x509 -key web.key -subj /CN=web -set_serial 3 -outform DER -out web.der");
        pki.openssl("x509 -in web.crt -text -out described.crt");
        pki.openssl("ecparam -name prime256v1 -out parameters");
        let text = |name| String::from_utf8(pki.read(name)).unwrap();
        let (both, key, leaf) = (text("web.pem"), text("web.key"), text("described.crt"));
        let whole: [Vec<u8>; 8] = [
            both.replace('\n', "\r\n").into(),
            both.replace('\n', "\r").into(),
            format!("\u{feff}{both}").into(),
            format!("\u{feff}{both}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            both.replace('\n', " \n    ").into(),
            both.replace('\n', "\\n").into(),
            format!("{}{}", key.trim_end(), text("web.crt")).into(),
            format!("{}{}{leaf}{}", text("parameters"), text("middle.crt"), text("old.key")).into(),
        ];
        let pairs = ["web.key", "old.key", "old.der", "new.der"]
            .into_iter()
            .zip(["web.der", "web.crt"].into_iter().cycle());
        let pairs = pairs.map(|(key, chain)| (pki.read(chain), pki.read(key)));
        for (number, (chain, key)) in
            whole.into_iter().map(|file| (file.clone(), file)).chain(pairs).enumerate()
        {
            let read = Certificates::read(&chain)
                .and_then(|chain| Ok(Identity::new(chain, Key::read(&key)?)));
            assert!(matches!(read, Ok(Some(_))), "{kind}, form {number}: {:?}", read.err());
        }
    }
}

#[test]
fn a_mistake_is_refused_with_its_cause_and_no_key_is_shown() {
    let pki = Pki::create();
    pki.issue("web", "p256", 2);
    pki.issue("weak", "rsa1024", 2);
    pki.openssl("pkey -in web.key -aes128 -passout pass:word -out locked.key");
    pki.openssl("pkey -in web.key -traditional -aes128 -passout pass:word -out locked-old.key");
    pki.openssl("pkcs8 -topk8 -in web.key -passout pass:word -outform DER -out locked.der");
    pki.openssl("pkcs12 -export -in web.crt -inkey web.key -passout pass:word -out web.p12");
    pki.write("short.pem", &pki.read("web.pem")[..300]);
    let key = String::from_utf8(pki.read("web.key")).unwrap();
    let serve = "serve --listen https:443";
    for (line, words) in [
        (format!("{serve} --cert web.crt --key locked.key"), "locked.key holds an encrypted key"),
        (format!("{serve} --cert web.crt --key locked-old.key"), "encrypted"),
        (format!("{serve} --cert web.crt --key locked.der"), "encrypted"),
        (format!("{serve} --cert web.p12"), "openssl pkcs12"),
        (format!("{serve} --cert web.crt --key ca.key"), "does not match"),
        (format!("{serve} --cert web.crt"), "holds no private key"),
        (format!("{serve} --cert web.key --key web.crt"), "holds no certificate"),
        (format!("{serve} --cert short.pem"), "cut short"),
        (format!("{serve} --cert weak.pem"), "2048"),
        (format!("{serve} --cert absent"), "cannot be read"),
        (format!("{serve} --key web.key"), "add --cert"),
        (format!("{serve} --cert web.pem --tls key=p384"), "maar makes"),
        (format!("{serve} --tls cipher=ECDHE-RSA-AES128-GCM-SHA256"), "another kind of key"),
        ("serve --cert web.pem".into(), "--listen https:443"),
        ("serve --listen tls:443".into(), "tls-echo"),
        ("load http://198.18.0.1/ -k".into(), "https://"),
        ("load tls://198.18.0.1 -k".into(), "tls://HOST:PORT"),
        ("load https://198.18.0.1/ --cacert web.key".into(), "holds no certificate"),
        ("load https://198.18.0.1/ -k --sni a/b".into(), "not a name"),
        ("load https://198.18.0.1/ -k --tls version=1.1".into(), "1.2 or 1.3"),
        ("load https://198.18.0.1/ -k --tls cipher=rc4".into(), "chacha20"),
        (
            "load https://198.18.0.1/ -k --tls version=1.2,group=x25519mlkem768".into(),
            "needs TLS 1.3",
        ),
        (
            "load https://198.18.0.1/ -k --tls version=1.2,cipher=TLS_AES_128_GCM_SHA256".into(),
            "not of that version",
        ),
    ] {
        let outcome = run(maar(&format!("{line} --dev memif:@absent --ip 198.18.0.2/24 -d 1ms"))
            .current_dir(pki.path("")));
        assert!(
            outcome.code == Some(2) && outcome.stderr.contains(words),
            "{line}: {}",
            outcome.stderr
        );
        assert!(!outcome.stderr.contains(key.lines().nth(1).unwrap()));
    }
}

#[test]
fn the_demo_runs_each_protocol_over_tls_and_its_reports_merge() {
    let pki = Pki::create();
    let scenario = pki.write(
        "run.toml",
        "version = 1\ncacert = 'ca.crt'\ntls = { group = 'x25519mlkem768', resume = true }",
    );
    let first = demo(&format!("https:///bytes/100000 -n 40 -c 1 --requests-per-connection 2 --check-body pattern --scenario {scenario} --threshold handshake.p50<1h")).ok();
    assert_eq!(
        report(&first).has(&[("status.200", 40), ("tls.resumed", 19)]).text("tls.group"),
        "X25519MLKEM768"
    );
    assert!(first.stderr.contains("handshakes took"), "{}", first.stderr);
    for flags in [
        "--request-size 3",
        "--upload 5MB",
        "--download 70kB --check-body pattern",
        "--response-size 3MB --check-body pattern",
    ] {
        report(&demo(&format!("tls:// -n 20 -c 2 {flags}")).ok())
            .has(&[("requests.completed", 20), ("tls.failed", 0)]);
    }
    let second = demo("https:// -n 30 -c 1 --requests-per-connection 1 --tls version=1.2").ok();
    let merged = run(&mut maar(&format!(
        "report {} {} --json -",
        pki.write("a", first.stdout),
        pki.write("b", second.stdout)
    )))
    .ok();
    assert_eq!(
        report(&merged)
            .has(&[("tls.handshakes", 50), ("tls.resumed", 19), ("latency_us.handshake.count", 50)])
            .text("tls.version"),
        "1.2"
    );
}
