//! An experiment's saved figures, to set beside another's.

use serde_json::Value;

use crate::report::{Figure, Sheet};

/// Every number below `value`, by its path.
fn gather(path: &str, value: &Value, figures: &mut Vec<Figure>) {
    match value {
        Value::Number(number) => {
            figures.extend(number.as_f64().map(|number| Figure::rate(path, number)))
        }
        Value::Array(items) => {
            (0..).zip(items).for_each(|(at, item)| gather(&format!("{path}[{at}]"), item, figures))
        }
        Value::Object(fields) => fields
            .iter()
            .for_each(|(name, field)| gather(&format!("{path}.{name}"), field, figures)),
        _ => {}
    }
}

pub fn sheet(saved: &Value) -> Sheet {
    let mut figures = Vec::new();
    gather("results", &saved["results"], &mut figures);
    let facts = [("The experiment", "experiment"), ("The seed", "seed")]
        .map(|(name, key)| (name.into(), saved[key].to_string()));
    Sheet { kind: "an experiment", facts: facts.into(), figures }
}
