//! The decision on a benchmark.

use anyhow::Result;

use super::format::{Outcome, Results};
use crate::report::Verdict;
use crate::support::failure::Missed;

impl Outcome {
    /// In words, if it was finished and has not passed.
    fn fault(&self) -> Option<String> {
        let what = match self {
            Self { complete: false, .. } | Self { passed: true, valid: true, .. } => return None,
            Self { valid: false, .. } => "is not valid",
            Self { objective: Some(_), .. } => "missed its objective",
            _ => "has no result",
        };
        Some(format!("{} {what}", self.title()))
    }
}

impl Results {
    pub fn decide(&mut self) {
        let gap = match self {
            Self { interrupted: true, .. } => Some("a signal cut the run short"),
            Self { failure: Some(_), .. } => Some("an error cut the run short"),
            _ if self.pending.is_empty() && self.tests.iter().all(|test| test.complete) => None,
            _ => Some("not every test was run"),
        };
        // A latency test always has one: half of another's result, unless the user gave it.
        let has_goals = self.tests.iter().any(|test| test.objective.is_some());
        let missed = self.tests.iter().filter_map(Outcome::fault).collect();
        self.verdict = Verdict::new(gap.into_iter().map(String::from).collect(), missed, has_goals);
    }

    /// The error for exit status 3, if a test that was finished has not passed.
    pub fn enforce_verdict(&self) -> Result<()> {
        let mut faults = self.tests.iter().filter_map(Outcome::fault);
        let Some(first) = faults.next() else { return Ok(()) };
        Err(Missed(match faults.count() {
            0 => first,
            count => format!("{first}, and {count} more did not pass"),
        })
        .into())
    }

    /// The Result line, if there is a verdict.
    pub(super) fn result_line(&self) -> Option<String> {
        let passed = self.tests.iter().filter(|test| !test.is_bad()).count();
        let word = self.verdict.result.word()?;
        Some(format!("{word}: {passed} of {} tests passed", self.tests.len()))
    }
}
