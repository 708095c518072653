//! A published figure is one that was measured, of the right objects, with each allowance beside it.

use maar::report::rfc9411::Culprit;
use maar::report::{Decision, Document};

use super::bench::{plan, through};
use super::{devices, missed};

#[test]
fn an_object_of_another_size_fails_its_transaction() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mix = format!("mix --objective 20M --scenario {}", file.path().display());
    for (line, request) in [
        ("http-cps --sizes 1KiB --objective 200", ""),
        (&mix, "path = '/bytes/1024'"),
        (&mix, "path = '/bytes/{n}'\nvar = 'n=1024..1025'"),
    ] {
        std::fs::write(&file, format!("version = 1\n[[request]]\n{request}")).unwrap();
        let line = format!("{line} --quick");
        let results = through(&line, &devices::substituting);
        let test = &results.tests[0];
        assert!(
            test.result.is_none() && test.criteria[0].shown.contains("wrong_body"),
            "{test:#?}"
        );
        assert_eq!(through(&line, &devices::cable).verdict.result, Decision::Pass, "{request}");
    }
}

#[test]
fn a_mix_states_its_response_sizes_or_that_they_are_not_checked() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (request, words, is_checked) in [
        ("path = '/bytes/2000?a={n}'\nvar = 'n=1..9'", "for 2,000 bytes", true),
        ("path = '/echo'\nbody = 'hello'", "with 5 bytes for 5 bytes", true),
        ("path = '/echo'\nbody = '{n}'\nvar = 'n=1..99'", "not checked", false),
        ("header = 'Accept-Encoding: gzip'", "not checked", false),
    ] {
        std::fs::write(&file, format!("version = 1\n[[request]]\n{request}")).unwrap();
        let plan = plan(&format!("mix --scenario {}", file.path().display())).unwrap();
        assert!(plan.parameters.last().unwrap().1.contains(words), "{:?}", plan.parameters.last());
        assert_eq!(plan.departures.join("").contains("is not checked"), !is_checked);
    }
}

#[test]
fn resets_towards_the_server_count() {
    let line = "http-cps --sizes 1KiB --quick --objective 200";
    let test = &through(line, &devices::resetting_the_server).tests[0];
    assert_eq!((missed(test), test.result), (vec!["7.2.3.3 b"], None));
    assert!(test.criteria[1].shown.contains("40 of 40 connections were reset towards the server"));
    for other in [
        line.replace("http", "https"),
        format!("{line} --http 2"),
        "mix --quick --objective 10M".into(),
    ] {
        let test = &through(&other, &devices::resetting_the_server).tests[0];
        assert!(test.result.is_none() && test.criteria[1].value > 0.9, "{other}: {test:#?}");
    }
}

#[test]
fn a_step_with_no_transaction_fails_and_the_device_is_not_blamed() {
    let results = through("http-throughput --sizes 256KiB --quick --objective 2M", &devices::cable);
    let test = &results.tests[0];
    assert!(test.result.is_none() && results.verdict.result == Decision::Fail, "{test:#?}");
    let limit = test.limit.as_ref().unwrap();
    assert!(limit.by == Culprit::Tester && limit.reason.contains("longer --sustain"), "{limit:?}");
}

#[test]
fn the_result_and_the_deviation_are_the_measured_ones() {
    let results =
        through("http-throughput --sizes 256KiB --quick --objective 100M", &devices::cable);
    let (test, text) = (&results.tests[0], results.text(None));
    let mean = test.kpis.throughput_bits_per_s;
    assert!(test.passed && test.result == Some(mean) && test.offered == Some(1e8), "{test:#?}");
    let off = test.series.iter().map(|point| (point.throughput_bits_per_s / mean - 1.0).abs());
    let (worst, rate) = (off.fold(0.0, f64::max), &test.criteria[1]);
    assert!(worst > 0.05 && (rate.value - worst).abs() < 1e-6 && rate.allowance > 0.1, "{rate:?}");
    for words in [
        "only with an allowance",
        "plus the bits of one connection",
        "transactions/s",
        "(min / avg / max)",
    ] {
        assert!(text.contains(words), "{words}: {text}");
    }
}

#[test]
fn latency_inherits_the_doubts_about_the_result_that_sets_its_load() {
    let results = through("http-latency --sizes 1KiB --quick", &|| devices::throughput(5e6));
    let valid = |tests: &[maar::report::rfc9411::Outcome]| {
        tests.iter().map(|own| own.valid).collect::<Vec<_>>()
    };
    assert_eq!([valid(&results.supporting), valid(&results.tests)], [[false, true]; 2]);
    assert!(results.tests[0].result.is_none() && results.enforce_verdict().is_err());

    // With so few source ports, the tester is the limit of every search.
    let line =
        "http-cps http-throughput http-latency --sizes 1KiB --quick --source-ports 2000-2003";
    let results = through(line, &devices::cable);
    let limits = results.tests.iter().map(|test| test.limit.as_ref().map(|limit| limit.by));
    assert!(limits.eq([Some(Culprit::Tester); 4]), "{}", results.text(None));
    assert!(results.departures.join("").contains("did not reach a limit of the device"));
}
