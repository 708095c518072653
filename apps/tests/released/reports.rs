//! Stored reports still open, merge and are judged alike.

use std::path::Path;

use serde_json::Value;
use testbed::run;

use crate::json::{assert_values_kept, read};
use crate::{files, maar, stored, stored_since};

#[test]
fn every_report_is_given_back_unchanged_and_makes_a_page() {
    for file in stored("reports").flat_map(|folder| files(&folder, "", ".json")) {
        let folder = tempfile::tempdir().unwrap();
        let mut command = maar("report --json - --html page.html");
        let new = run(command.arg(&file).current_dir(&folder)).ok().json();
        let (mut old, place) = (read(&file), file.display().to_string());
        // Reading even one shard's report is a merge, which lists the others.
        if let Some(shards) = old.get_mut("shards").filter(|shards| shards["missing"][0].is_null())
        {
            let is_absent = |index: &u64| {
                !shards["included"].as_array().unwrap().contains(&Value::from(*index))
            };
            let absent: Vec<_> = (0..shards["count"].as_u64().unwrap()).filter(is_absent).collect();
            shards["missing"] = absent.into();
        }
        assert_values_kept(&old, &new, &place);
        let page = std::fs::read_to_string(folder.path().join("page.html")).unwrap();
        assert!(page.contains("</html>"), "{place}");
    }
}

#[test]
fn shards_merge_to_the_same_figures() {
    for folder in stored("reports") {
        for (parts, whole) in
            [("shard-0.json shard-1.json", "merged.json"), ("shard-1.json", "missing-shard.json")]
        {
            let new = run(maar(&format!("report {parts} --json -")).current_dir(&folder)).ok();
            let mut old = read(&folder.join(whole));
            // These are the merging program's own: its version and its words.
            old.as_object_mut().unwrap().remove("version");
            old["limit"].as_object_mut().unwrap().remove("reason");
            assert_values_kept(&old, &new.json(), whole);
        }
    }
}

/// The exit status, and the judgement.
fn judge(file: &Path, rule: &str) -> (Option<i32>, Value) {
    let outcome = run(maar("report --json - --threshold").arg(rule).arg(file));
    let judged = outcome.json()["thresholds"].take();
    let own = judged.as_array().unwrap().iter().find(|judgement| judgement["rule"] == rule);
    (outcome.code, own.unwrap_or_else(|| panic!("no {rule} in {judged}")).clone())
}

#[test]
fn stored_thresholds_get_the_same_verdicts() {
    for (first, name) in [
        ("0.1.0", "thresholds-kept.json"),
        ("0.1.0", "thresholds-missed.json"),
        ("0.1.0", "refused.json"),
        ("0.2.0", "tls.json"),
    ] {
        for file in stored_since(first, "reports").map(|folder| folder.join(name)) {
            let mut judgements = read(&file)["thresholds"].as_array().unwrap().clone();
            assert!(!judgements.is_empty(), "{name}");
            for old in &mut judgements {
                old.as_object_mut().unwrap().remove("shown");
                let (code, new) = judge(&file, old["rule"].as_str().unwrap());
                assert_values_kept(old, &new, name);
                assert_eq!(code, Some(if old["passed"] == true { 0 } else { 3 }), "{name}: {old}");
            }
        }
    }
}

#[test]
fn every_kind_of_threshold_finds_its_figure_in_a_stored_report() {
    for folder in stored("reports") {
        let check = |name: &str, rule: &str, passed: bool, value: Value| {
            let (code, new) = judge(&folder.join(name), rule);
            let old = serde_json::json!({ "passed": passed, "value": value });
            assert_values_kept(&old, &new, &format!("{name}, {rule}"));
            assert_eq!(code, Some(if passed { 0 } else { 3 }), "{name}, {rule}");
        };
        let merged = read(&folder.join("merged.json"));
        for (rule, passed, figure) in [
            ("p50<60s", true, "/latency_us/request/p50"),
            ("p99.9>60s", false, "/latency_us/request/p999"),
            ("max<=60s", true, "/latency_us/request/max"),
            ("first_byte.p90<60s", true, "/latency_us/first_byte/p90"),
            ("connect.max>=60s", false, "/latency_us/connect/max"),
            ("rate>1", true, "/requests/per_s"),
        ] {
            check("merged.json", rule, passed, merged.pointer(figure).unwrap().clone());
        }
        // The shares are those of the mix in demo-errors.toml.
        check("errors.json", "errors<1%", false, 0.2.into());
        check("errors.json", "5xx<=50%", true, 0.1.into());
        check("errors.json", "2xx>=100%", false, 0.6.into());
    }
}
