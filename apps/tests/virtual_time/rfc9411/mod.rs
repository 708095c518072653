//! RFC 9411's procedure, against devices whose limits are known exactly.

mod bench;
mod cheats;
mod devices;
mod plans;

use bench::through;

use maar::report::Document;
use maar::report::rfc9411::{Culprit, Outcome, Purpose, Times};

const SHORT: &str = "--sizes 1KiB --sustain 20s --ramp 2s";

/// The clauses of the criteria that its figures miss.
fn missed(test: &Outcome) -> Vec<&str> {
    test.criteria.iter().filter(|own| !own.passed).map(|own| &*own.clause).collect()
}

fn purposes(test: &Outcome) -> Vec<Purpose> {
    test.steps.iter().filter(|step| step.repeated.is_none()).map(|step| step.purpose).collect()
}

/// The result is the limit, or below it by less than the last gap of the search.
#[track_caller]
fn assert_found(test: &Outcome, limit: f64) {
    let result = test.offered.unwrap();
    assert!(result <= limit && limit < 1.01 * result, "{result}, not {limit}: {:#?}", test.steps);
    let achieved = test.steps.iter().find(|step| step.load == result).unwrap().achieved;
    assert!((achieved / result - 1.0).abs() < 0.01 && test.result == Some(achieved));
    assert_eq!((missed(test).len(), test.limit.as_ref().unwrap().by), (0, Culprit::Device));
}

#[test]
fn the_search_finds_a_limit_on_new_connections() {
    for limit in [37.0, 250.0] {
        let results = through(&format!("http-cps {SHORT}"), &|| devices::new_connections(limit));
        assert_found(&results.tests[0], limit);
        assert!(results.tests[0].passed && results.enforce_verdict().is_ok());
    }
}

#[test]
fn the_search_finds_a_limit_on_throughput_after_a_missed_objective() {
    let results =
        through(&format!("7.3 {SHORT} --objective 20Mbit/s"), &|| devices::throughput(1.2e7));
    let test = &results.tests[0];
    assert_found(test, 1.2e7);
    assert_eq!(purposes(test)[..3], [Purpose::Qualification, Purpose::Objective, Purpose::Search]);
    assert!(
        !test.passed
            && results.enforce_verdict().unwrap_err().to_string().contains("missed its objective")
    );
}

#[test]
fn the_search_finds_the_size_of_a_table_to_the_connection() {
    let results = through("http-concurrency --sustain 5s --ramp 1s", &|| devices::table(75));
    assert_eq!(results.tests[0].result, Some(75.0));
    assert_eq!(results.tests[0].kpis.concurrent_connections, 75.0);
    assert_eq!((results.tests.len(), &*results.supporting[0].test), (1, "http-cps"));
}

#[test]
fn concurrent_connections_open_at_half_the_devices_rate_with_constant_traffic() {
    let results =
        through("7.5 --sustain 10s --ramp 1s --objective 600", &|| devices::new_connections(200.0));
    let (test, most) = (&results.tests[0], results.supporting[0].result.unwrap());
    assert_eq!(purposes(test), [Purpose::Qualification, Purpose::Objective]);
    assert!(test.passed && most <= 200.0 && test.steps[1].ramp_up_s >= 600.0 / (most / 2.0));
    // Each sends ten requests in the ramp-up and the sustain phase together.
    let expected = 600.0 * 10.0 / (test.steps[1].ramp_up_s + 10.1);
    assert!(
        test.series.iter().all(|point| (point.transactions_per_s / expected - 1.0).abs() < 0.01),
        "{:?}",
        test.series
    );
}

#[test]
fn a_short_step_for_concurrent_connections_has_the_full_steps_rate_of_requests() {
    let both = || -> devices::Device {
        let (mut table, mut requests) = (devices::table(150), devices::transactions(25.0));
        Box::new(move |now, way, frame| table(now, way, frame) && requests(now, way, frame))
    };
    let test = &through("7.5 --sustain 100s --ramp 1s --objective 200", &both).tests[0];
    assert_eq!(test.result, Some(150.0), "{:#?}", test.steps);
    assert!(test.steps.iter().any(|step| step.sustain_s < 50.0));
}

#[test]
fn concurrent_connections_have_to_close_by_fin() {
    let clinging_when_held = || -> devices::Device {
        let mut clinging = devices::clinging();
        Box::new(move |now, way, frame| now.as_nanos() < 6_300_000_000 || clinging(now, way, frame))
    };
    let results = through("7.5 --sustain 6s --ramp 100ms --objective 50", &clinging_when_held);
    assert_eq!(missed(&results.tests[0]), ["7.5.3.2"], "{}", results.text(None));
}

#[test]
fn connections_that_the_tester_has_to_reset_are_no_rate_of_connections() {
    let line = "http-cps --sizes 1KiB --sustain 5s --ramp 4s --objective 500";
    let test = &through(line, &devices::clinging).tests[0];
    assert_eq!((missed(test), test.result), (vec!["6.3"], None));
}

/// A cable, until `later` takes its place from this step on.
fn from_step(first: u32, later: impl Fn(u32) -> devices::Device) -> impl Fn() -> devices::Device {
    let steps = std::cell::Cell::new(0);
    move || {
        steps.set(steps.get() + 1);
        if steps.get() < first { devices::cable() } else { later(steps.get()) }
    }
}

#[test]
fn one_stray_failure_lowers_the_result_and_does_not_erase_it() {
    let stray = from_step(2, |step| devices::resetting(if step == 2 { 600 } else { u32::MAX }));
    let test = &through("http-cps --sizes 1KiB --quick", &stray).tests[0];
    assert!(!test.steps[1].passed && test.result > Some(380.0), "{test:#?}");
}

#[test]
fn a_device_that_dies_in_the_search_is_not_credited_with_the_qualifying_load() {
    let results = through("http-cps --sizes 1KiB --quick", &from_step(2, |_| devices::dead()));
    let test = &results.tests[0];
    assert!(test.steps[0].passed && test.result.is_none() && results.enforce_verdict().is_err());
    assert!(test.remarks[0].starts_with("No transaction got through"), "{:?}", test.remarks);
}

#[test]
fn a_mixs_first_load_is_right_whatever_its_paths_look_like() {
    for request in [
        "path = '/bytes/20000?id={id}'\nvar = 'id=1..9'",
        "path = '/bytes/{size}'\nvar = 'size=random:1..40000'",
        "path = '/item/123456789'",
        "path = '/echo'\nrequest-size = '10kB'",
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("version = 1\n[[request]]\n{request}")).unwrap();
        let line = format!("mix --quick --objective 200M --scenario {}", file.path().display());
        // This device ends the test there, before any step has measured the sizes.
        let first = &through(&line, &|| devices::blocking(10)).tests[0].steps[0];
        assert!((1.2e7..2.8e7).contains(&first.achieved), "{request}: {first:#?}");
    }
}

#[test]
fn a_reset_after_the_close_ends_no_connection() {
    let test =
        &through("http-cps --sizes 1KiB --quick --objective 200", &devices::forgetful).tests[0];
    assert!(test.passed && test.kpis.retransmits > 0, "{test:#?}");
}

#[test]
fn a_device_that_tires_badly_is_not_left_at_the_qualifying_load() {
    let tiring = || devices::tiring(40.0, 12.0);
    let test =
        &through("http-cps --sizes 1KiB --sustain 50s --ramp 1s --objective 50", &tiring).tests[0];
    assert!(test.result > Some(9.0) && test.remarks[0].contains("rough"), "{test:#?}");
}

#[test]
fn what_a_short_step_has_found_is_confirmed_at_full_length() {
    let tiring = || devices::tiring(40.0, 22.0);
    let test =
        &through("http-cps --sizes 1KiB --sustain 50s --ramp 1s --objective 50", &tiring).tests[0];
    let last = test.steps.last().unwrap();
    assert!(
        test.steps
            .iter()
            .any(|step| step.purpose == Purpose::Search && step.passed && step.load > 39.0)
    );
    assert_eq!(
        (last.purpose, last.sustain_s, test.offered),
        (Purpose::Confirmation, 50.0, Some(last.load))
    );
    assert!((19.0..=22.0).contains(&last.load));
}

#[test]
fn each_fault_fails_its_own_criterion_and_ends_the_test_at_the_qualifying_step() {
    let faults: [(&dyn Fn() -> devices::Device, _, &[&str]); 6] = [
        (&|| devices::resetting(1000), "http-cps", &["7.2.3.3 b"]),
        (&|| devices::resetting(1000), "https-cps", &["7.6.3.3 b"]),
        (&|| devices::blocking(1000), "http-cps", &["7.2.3.3 a"]),
        (&|| devices::stalling(1920), "http-cps", &["7.2.3.3 c"]),
        (&|| devices::slow_to_close(1850), "http-cps", &["7.2.3.3 d"]),
        (&|| devices::blocking(100), "mix", &["7.1.3.4 a"]),
    ];
    for (device, name, clauses) in faults {
        let load = if name == "mix" { "--objective 200M" } else { "--sizes 1KiB --objective 2500" };
        let results = through(&format!("{name} {load} --sustain 5s --ramp 1s"), device);
        let test = &results.tests[0];
        assert_eq!((&*missed(test), test.result, test.steps.len()), (clauses, None, 1));
        assert!(!test.passed && results.enforce_verdict().is_err());
    }
}

#[test]
fn a_fault_outside_the_sustain_phase_is_not_measured() {
    let line = "http-cps --sizes 1KiB --sustain 3s --ramp 4s --objective 1000";
    let test = &through(line, &|| devices::stalling(500)).tests[0];
    assert!(test.passed && test.kpis.retransmits == 0 && test.series.len() == 3, "{test:#?}");
    assert_eq!((test.kpis.connections_per_s, test.kpis.transactions_per_s), (1000.0, 1000.0));
}

#[test]
fn a_step_too_small_to_meet_a_rare_reset_is_no_result() {
    let test = &through("http-cps --sizes 1KiB --quick", &|| devices::resetting(1000)).tests[0];
    assert!(test.steps[0].passed);
    assert_eq!((missed(test), test.result, test.passed), (vec!["7.2.3.3 b"], None, false));
}

#[test]
fn times_to_the_first_and_last_byte_run_from_the_syn() {
    // Round trips of 2 ms: one for TCP, one or two for TLS, and then one for each transaction. Streams go at once.
    for (flags, first, last) in [
        ("http-latency", 4.0, 22.0),
        ("http-latency --http 2", 4.0, 6.0),
        ("https-latency", 6.0, 24.0),
        ("https-latency --ciphers p256", 8.0, 26.0),
    ] {
        let results =
            through(&format!("{flags} --sizes 1KiB --quick --objective 200"), &devices::cable);
        for (test, last) in results.tests.iter().zip([first, last]) {
            let all = |times: Option<Times>| {
                times.map(|own| [own.min, own.avg, own.max].map(|ms| (ms * 10.0).round() / 10.0))
            };
            assert_eq!(
                [test.kpis.ttfb_ms, test.kpis.ttlb_ms].map(all),
                [Some([first; 3]), Some([last; 3])],
                "{flags}"
            );
            assert!(test.passed);
        }
    }
}

#[test]
fn latency_is_measured_at_half_of_what_the_device_carries() {
    let results = through("http-latency --sizes 1KiB --quick", &|| devices::new_connections(300.0));
    for (test, basis) in results.tests.iter().zip(&results.supporting) {
        assert_eq!(
            (test.passed, test.unit, test.offered),
            (true, basis.unit, basis.result.map(|most| most / 2.0))
        );
    }
    assert_eq!(
        results.supporting.iter().map(|own| &*own.section).collect::<Vec<_>>(),
        ["7.2", "7.3"]
    );
}

#[test]
fn a_rate_of_connections_at_the_limit_of_throughput_is_not_valid() {
    let line = "http-cps http-throughput --sizes 1KiB --quick";
    let devices: [(&dyn Fn() -> devices::Device, _); 2] =
        [(&|| devices::throughput(5e6), false), (&|| devices::new_connections(300.0), true)];
    for (device, is_valid) in devices {
        let results = through(line, device);
        assert_eq!(results.tests[0].valid, is_valid, "{}", results.text(None));
        let test = &results.tests[0];
        assert_eq!(
            [test.passed, test.result.is_some(), results.enforce_verdict().is_ok()],
            [is_valid; 3]
        );
        let marks = results.sheet().facts.iter().any(|fact| fact.1.contains("NOT VALID"));
        assert_eq!(marks, !is_valid, "a comparison shows it");
    }
    let secure = through("http-throughput https-cps --sizes 4KiB --quick", devices[0].0);
    assert!(secure.tests[0].valid && !secure.tests[1].valid, "{}", secure.text(None));
}

#[test]
fn a_mix_has_its_share_of_tls_and_each_objects_own_time() {
    let test = &through("mix --quick --encrypted 30% --objective 200M", &devices::cable).tests[0];
    let share = test.kpis.tls_handshakes_per_s.unwrap() / test.kpis.connections_per_s;
    assert!(test.passed && (share - 0.3).abs() < 0.02, "{test:#?}");
    let [small, large] = [0, 9].map(|at| test.kpis.objects[at].response_ms.unwrap().min);
    assert!(small < 2.1 && large > 10.0, "347 KiB take six windows of 64 KiB, not {large} ms");
}

#[test]
fn a_device_that_earlier_steps_have_filled_gets_time_to_forget_them() {
    let device = from_step(1, |step| {
        if matches!(step, 3 | 4) { devices::dead() } else { devices::new_connections(300.0) }
    });
    let test = &through("http-cps --sizes 1KiB --quick", &device).tests[0];
    assert!(test.result > Some(285.0), "{:#?}", test.steps);
    assert!(test.steps[3].repeated.as_ref().unwrap().contains("110 s"));
}

#[test]
fn a_dead_path_ends_the_benchmark_at_once() {
    let results = through("--quick", &devices::dead);
    assert_eq!((results.tests.len(), results.tests[0].steps.len()), (1, 1));
    assert!(results.failure.unwrap().contains("as planned") && results.pending.len() == 33);
}
