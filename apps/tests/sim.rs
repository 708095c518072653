//! What `maar sim` finds.

use std::process::Command;

use serde_json::Value;

fn sim(arguments: &str) -> Value {
    let svg = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_maar"));
    command.args(["sim", "--json", "-", "--svg"]).arg(svg.path()).args(arguments.split(' '));
    let results = testbed::run(&mut command).ok().json()["results"].take();
    assert!(std::fs::read_to_string(&svg).unwrap().starts_with("<svg"));
    results
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn rto_restart_resends_a_tail_after_exactly_one_rto_and_leaves_bulk_alone() {
    let results = sim("rtor");
    let tails = results["tail"].as_array().unwrap();
    assert_eq!(tails.len(), 14);
    for tail in tails {
        let (rto, resent) = (number(&tail["rto_ms"]), &tail["resent_after_ms"]);
        let standard =
            rto + number(&tail["rtt_ms"]) + if tail["delayed_ack"] == true { 40.0 } else { 0.0 };
        // A deadline is rounded up to the wheel's tick of 8 µs.
        assert!((-0.001..0.009).contains(&(number(&resent[0]) - rto)), "{tail}");
        assert!((number(&resent[1]) - standard).abs() < 0.02, "{tail}");
    }
    assert_eq!(results["bulk"][0]["transfer_ms"][0], results["bulk"][0]["transfer_ms"][1]);
    for bulk in results["bulk"].as_array().unwrap() {
        assert!(
            (number(&bulk["transfer_ms"][0]) / number(&bulk["transfer_ms"][1]) - 1.0).abs() < 0.01,
            "{bulk}"
        );
    }
}

#[test]
fn eifel_turns_a_window_of_retransmits_into_one_for_each_expiry() {
    let results = sim("eifel --seed 5");
    assert_eq!(results, sim("eifel --seed 5"));
    let get = |scenario: &str, detector: &str, figure: &str| {
        let rows = results.as_array().unwrap();
        number(
            &rows
                .iter()
                .find(|row| row["scenario"] == scenario && row["detector"] == detector)
                .unwrap()[figure],
        )
    };
    for scenario in ["500 ms spike", "2 s spike", "500 ms spike, 3 losses"] {
        assert!(get(scenario, "none", "needless_retransmits") > 50.0);
        for detector in ["eifel", "safe-eifel"] {
            // Real losses with a full receive window add RFC 6675's rescue retransmission.
            let allowed =
                get(scenario, detector, "timeouts") + f64::from(scenario.contains("losses"));
            assert_eq!(get(scenario, detector, "needless_retransmits"), allowed);
            assert_eq!(get(scenario, detector, "spurious_timeouts"), 1.0);
        }
    }
    assert_eq!(get("2 s spike", "eifel", "timeouts"), 3.0);
    assert!(
        get("500 ms spike", "eifel", "goodput_mbit_s")
            > get("500 ms spike", "none", "goodput_mbit_s")
    );
    assert_eq!(get("500 ms spike", "dsack", "spurious_timeouts"), 1.0);
    assert_eq!(get("500 ms spike, 3 losses", "dsack", "spurious_timeouts"), 0.0);
    assert_eq!(get("lost flight, forged echo", "eifel", "spurious_timeouts"), 1.0);
    assert_eq!(get("lost flight, forged echo", "safe-eifel", "spurious_timeouts"), 0.0);
}

#[test]
fn the_icn_experiment_loads_its_link_and_scores_every_detector_against_real_drops() {
    let cases = sim("icn --seeds 1");
    assert_eq!(cases.as_array().unwrap().len(), 4);
    for case in cases.as_array().unwrap() {
        let (loads, all) = (case["loads"].as_array().unwrap(), &case["overall"]["detectors"]);
        assert_eq!((loads.len(), case["sweep"].as_array().unwrap().len()), (10, 12));
        let used = |part: &[Value]| part.iter().map(|load| number(&load["link_used"])).sum::<f64>();
        assert!(used(&loads[..3]) < used(&loads[7..]) && used(&loads[7..]) <= 3.1);
        assert!(
            number(&all["ICN"]["real"]) > 0.0 && all["ICN"]["real"] == all["TCP NewReno"]["real"]
        );
        assert_eq!(
            case["sweep"][3]["score"], all["ICN"],
            "the default is RTTmin with an alpha of 1"
        );
        // Reordering is what TCP mistakes for congestion.
        assert!(case["reordering"] == false || number(&all["TCP NewReno"]["spurious"]) > 10.0);
    }
}
