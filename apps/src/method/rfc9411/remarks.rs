//! What a reader should know of a step, beyond whether it passed.

use super::judge::CONSTANT_RATE;
use crate::plan::Unit;
use crate::report::rfc9411::{Step, amount};

/// With fewer of the requests at the server, the device has answered some itself.
const FORWARDED: f64 = 0.9;
/// A smaller gap does not show in three digits.
const VISIBLE: f64 = 0.001;

pub fn on(step: &Step, unit: Unit) -> Vec<String> {
    let at_server = step.kpis.server_transactions_per_s.unwrap_or_default();
    let asked =
        step.criteria.first().and_then(|own| own.out_of).unwrap_or(0) as f64 / step.sustain_s;
    let asked = if step.passed { step.kpis.transactions_per_s } else { asked };
    let absorbed = (at_server < FORWARDED * asked && asked * step.sustain_s >= 20.0).then(|| {
        let share = 100.0 * at_server / asked;
        let meaning = if step.passed {
            "the device answered the others itself, as a cache does"
        } else {
            "the device dropped the others, or answered them itself"
        };
        format!("The server saw only {share:.0}% of the requests: {meaning}")
    });
    let uneven =
        step.criteria.iter().find(|own| own.name == CONSTANT_RATE && own.value >= own.limit);
    let uneven = uneven.filter(|_| step.passed).map(|own| {
        format!("It passed only with an allowance: {}. A higher load would need less", own.line())
    });
    let lack = 1.0 - step.achieved / step.load;
    let short = (step.passed && lack >= VISIBLE).then(|| {
        let (lack, load) = (100.0 * lack, amount(step.load, unit));
        format!("The measured load is {lack:.1}% below the {load} that were offered, which is within the allowances")
    });
    [absorbed, uneven, short].into_iter().flatten().collect()
}
