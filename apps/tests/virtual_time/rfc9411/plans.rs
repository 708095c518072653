//! What the flags plan, what they refuse, and what the report admits.

use super::bench::plan;

#[test]
fn by_default_every_test_has_the_rfcs_objects() {
    let all = plan("").unwrap().cases;
    let objects = |section: &str| {
        let cases = all.iter().filter(|case| case.topic.section() == section);
        cases.map(|case| case.objects.to_string().replace(" KiB", "")).collect::<Vec<_>>().join(" ")
    };
    for (sections, expected) in [
        (["7.2", "7.6"], "1 2 4 16 64"),
        (["7.3", "7.7"], "1 16 64 256 mixed"),
        (["7.4", "7.8"], "1 1 16 16 64 64"),
        (["7.5", "7.9"], "1"),
    ] {
        assert_eq!(sections.map(objects), [expected; 2]);
    }
    assert!(all.iter().all(|case| case.is_asked_for));
    assert_eq!(
        plan("7.6 --sizes 1KiB --ciphers aes256,ECDHE-RSA-AES128-GCM-SHA256").unwrap().cases.len(),
        2
    );
}

#[test]
fn a_departure_is_listed_only_if_it_is_made() {
    let usual = plan("").unwrap().departures.join("\n");
    assert!(usual.contains("CCM") && usual.contains("Security effectiveness"));
    for (flags, words) in [
        ("--quick", "--quick: steps take seconds"),
        ("--sustain 60s", "The sustain phase is 60 s"),
        ("--init 1s", "The init phase is 1 s"),
        ("--sizes 3KiB", "object sizes are not the recommended"),
        ("7.2", "left out: mix, http-throughput"),
        ("mix", "No scenario gave"),
        ("--tcp iw=20", "§4.3: --tcp iw=20"),
        ("--receive-window 1MB", "§4.3: --receive-window"),
        ("--ciphers rsa2048", "PSS"),
        ("http-throughput https-cps", "nothing shows that they all stayed below"),
        (
            "--ip 2001:2::2-2001:2::4/64 --server-ip 2001:2::1/64",
            "75% are IPv6 at the clients and 50%",
        ),
        ("--target 198.18.0.7 --target 198.18.0.8", "share one host name"),
    ] {
        assert!(
            plan(flags).unwrap().departures.join("\n").contains(words) && !usual.contains(words),
            "{flags}"
        );
    }
}

#[test]
fn the_set_up_claims_no_cipher_or_key_that_may_not_be_used() {
    let tls = |flags| {
        let parameters = plan(&format!("https-cps {flags}")).unwrap().parameters;
        parameters.into_iter().find(|fact| fact.0 == "TLS").unwrap().1
    };
    assert!(tls("").contains("TLS 1.3") && !tls("--tls version=1.2").contains("TLS 1.3"));
    assert!(tls("--target 198.18.0.7").contains("key of its own") && !tls("").contains("its own"));
}

#[test]
fn objectives_are_read_in_their_units() {
    for (flags, value) in [
        ("7.3 --objective 2.5G", 2.5e9),
        ("7.3 --objective 500Mbps", 5e8),
        ("7.2 7.6 --objective 50k", 5e4),
        ("7.2 7.3 --objective 7.3=1Gbit/s --objective 20k/s", 2e4),
    ] {
        assert_eq!(plan(flags).unwrap().cases[0].objective, Some(value), "{flags}");
    }
}

#[test]
fn a_scenarios_tests_can_be_run_one_at_a_time() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let scenario = "version = 1\ntests = ['mix', 'https-cps']\nencrypted = '70%'\n\
        objective = { mix = '2G', https-cps = '5k' }\n[[request]]\npath = '/bytes/9'";
    std::fs::write(&file, scenario).unwrap();
    for (test, objective) in [("mix", 2e9), ("https-cps", 5e3)] {
        let cases = plan(&format!("{test} --scenario {}", file.path().display())).unwrap().cases;
        assert!(cases.iter().all(|case| case.objective == Some(objective)), "{test}");
    }
}

#[test]
fn what_cannot_be_run_is_refused_with_its_remedy() {
    for (flags, words) in [
        ("7.10", "use mix, http-cps"),
        ("--objective 5k", "write TEST=N"),
        ("7.2 --objective 1Gbit/s", "does not measure"),
        ("7.3 --objective 10", "in bits a second"),
        ("7.2 --objective 7.3=1G", "which is not run"),
        ("7.5 --objective 100k", "allow 64512 connections at once"),
        ("7.2 --sizes mixed", "only throughput takes mixed"),
        ("--ciphers TLS_AES_128_CCM_SHA256", "rustls has no AES-CCM"),
        ("--ipv6-share 20%", "need addresses in IPv6"),
        ("--ipv6-share 0.2", "with its sign"),
        ("--http 1.0", "1.1 or 2"),
        ("7.6 --server-listen http:8080", "no https port"),
        ("--target 10.0.0.1", "add --gateway"),
        ("7.2 --server-cert a.pem", "is for TLS"),
        ("7.6 --ciphers all --write-cert a.pem", "name one cipher"),
        ("--sustain 100ms", "use 1s to 24h"),
    ] {
        let message = plan(flags).unwrap_err().to_string();
        assert!(message.contains(words), "{flags}: {message}");
    }
}
