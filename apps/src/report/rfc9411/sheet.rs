//! The facts and figures of a benchmark that another's are set beside.

use super::format::{Culprit, Outcome, Results, Setup};
use super::words::amount;
use crate::report::{Figure, Sheet};

fn figures(test: &Outcome) -> Vec<Figure> {
    let title = test.title();
    // These are no measure of the device, also where both reports have them.
    let caveat = match &test.limit {
        _ if !test.valid || !test.complete => format!(" ({})", test.verdict()),
        Some(limit) if limit.by != Culprit::Device => format!(" (limited by {})", limit.by.name()),
        _ => String::new(),
    };
    let result = test.result.filter(|_| !test.is_latency());
    let result = result.map(|own| Figure::new(&title, own, amount(own, test.unit) + &caveat));
    let times = [("TTFB", test.kpis.ttfb_ms), ("TTLB", test.kpis.ttlb_ms)];
    let times = times.into_iter().filter(|_| test.is_latency() && test.result.is_some());
    let average = times.filter_map(|(name, times)| {
        Some(Figure::new(
            format!("{title}: {name}"),
            times?.avg,
            format!("{:.3} ms{caveat}", times?.avg),
        ))
    });
    result.into_iter().chain(average).collect()
}

impl Results {
    pub fn sheet(&self) -> Sheet {
        let Setup { dut, tester, parameters } = &self.setup;
        let parts = [("The device's ", dut), ("The tester's ", tester), ("The ", parameters)];
        let setup = parts.into_iter().flat_map(|(whose, facts)| {
            facts.iter().map(move |fact| (format!("{whose}\"{}\"", fact.name), fact.text.clone()))
        });
        let verdict = |test: &Outcome| {
            let limit = test
                .limit
                .as_ref()
                .map_or(String::new(), |limit| format!(", limited by {}", limit.by.name()));
            (format!("The verdict of {}", test.title()), format!("{}{limit}", test.verdict()))
        };
        let loads = self.tests.iter().filter(|test| test.is_latency()).filter_map(|test| {
            Some((format!("The load of {}", test.title()), amount(test.result?, test.unit)))
        });
        let facts = setup.chain(self.tests.iter().map(verdict)).chain(loads).collect();
        Sheet {
            kind: "an RFC 9411 benchmark",
            facts,
            figures: self.tests.iter().flat_map(figures).collect(),
        }
    }
}
