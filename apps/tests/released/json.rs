//! Comparisons of a release's JSON with today's, which may have more fields.

use std::collections::BTreeSet;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;
use serde_json::Value;

pub fn read(file: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap()
}

fn histogram(text: &str) -> Option<Histogram<u64>> {
    Deserializer::new().deserialize(&mut &BASE64_STANDARD.decode(text).ok()?[..]).ok()
}

/// Every value of `old` is in `new`, at the same place. `place` is for the message.
pub fn assert_values_kept(old: &Value, new: &Value, place: &str) {
    let is_same = match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (key, old) in old {
                let new = new.get(key).unwrap_or_else(|| panic!("{place}.{key} is gone"));
                assert_values_kept(old, new, &format!("{place}.{key}"));
            }
            true
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            for (at, (old, new)) in old.iter().zip(new).enumerate() {
                assert_values_kept(old, new, &format!("{place}[{at}]"));
            }
            true
        }
        // Reading a decimal fraction, or adding in another order, may change its last digit.
        (Value::Number(old), Value::Number(new)) if old.is_f64() => {
            let (old, new) = (old.as_f64().unwrap(), new.as_f64().unwrap());
            (old - new).abs() <= old.abs() * 1e-12
        }
        // Another compressor writes the same histogram in other bytes.
        (Value::String(old), Value::String(new)) if old != new => {
            histogram(old).is_some_and(|old| Some(old) == histogram(new))
        }
        _ => old == new,
    };
    assert!(is_same, "{place} was {old}, and is {new}");
}

/// Collects the path and type of everything in `value`. The items of a list share a path.
fn shape(value: &Value, path: &str, found: &mut BTreeSet<(String, &str)>) {
    let kinds: &[&str] = match value {
        Value::Null => &[],
        Value::Bool(_) => &["a boolean"],
        Value::Number(number) if number.is_f64() => &["a number"],
        Value::Number(_) => &["a number", "an integer"],
        Value::String(_) => &["a string"],
        Value::Array(items) => {
            items.iter().for_each(|item| shape(item, &format!("{path}[]"), found));
            &["a list"]
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| shape(field, &format!("{path}.{key}"), found));
            &["an object"]
        }
    };
    found.extend(kinds.iter().chain(&["present"]).map(|&kind| (path.into(), kind)));
}

/// Every field of `old` is in `new` with the same type, except where its path begins with one of
/// `varying`. A field that was null may have any type.
pub fn assert_fields_kept(old: &Value, new: &Value, varying: &[&str], place: &str) {
    let [old, new] = [old, new].map(|value| {
        let mut found = BTreeSet::new();
        shape(value, "", &mut found);
        found
    });
    let lost: Vec<_> = old
        .difference(&new)
        .filter(|(path, _)| !varying.iter().any(|prefix| path.starts_with(prefix)))
        .map(|(path, kind)| format!("{path} is no longer {kind}"))
        .collect();
    assert!(lost.is_empty(), "{place}: {lost:#?}");
}

/// The values at a path such as `tests.criteria.name`, through every item of the lists on the way.
pub fn values_at(value: &Value, path: &str) -> BTreeSet<String> {
    let (key, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        Value::Null => BTreeSet::new(),
        Value::Array(items) => items.iter().flat_map(|item| values_at(item, path)).collect(),
        _ if path.is_empty() => [value.to_string()].into(),
        _ => values_at(&value[key], rest),
    }
}
