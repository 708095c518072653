//! The one decision on a run. The summary, the page, the JSON and the exit status all show it.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::text::ranges;
use super::{Judgement, Report, Role};
use crate::plan::Threshold;
use crate::support::failure::Missed;
use crate::support::signals;
use crate::support::units::{grouped, percent};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Decision {
    /// The run that was asked for took place, and met its thresholds.
    Pass,
    /// It took place, and missed a threshold.
    Fail,
    /// It did not take place as it was asked for.
    Incomplete,
    /// It took place, and has no threshold.
    #[default]
    None,
}

impl Decision {
    /// What the Result line begins with.
    pub fn word(self) -> Option<&'static str> {
        match self {
            Self::Pass => Some("PASS"),
            Self::Fail => Some("FAIL"),
            Self::Incomplete => Some("INCOMPLETE"),
            Self::None => None,
        }
    }

    pub fn is_bad(self) -> bool {
        matches!(self, Self::Fail | Self::Incomplete)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub result: Decision,
    pub reasons: Vec<String>,
}

impl Verdict {
    /// That of a run with these `gaps` in what was asked for, which has `missed` these of its goals.
    pub fn new(gaps: Vec<String>, missed: Vec<String>, has_goals: bool) -> Self {
        let result = if !gaps.is_empty() {
            Decision::Incomplete
        } else if !missed.is_empty() {
            Decision::Fail
        } else if has_goals {
            Decision::Pass
        } else {
            Decision::None
        };
        Self { result, reasons: [gaps, missed].concat() }
    }
}

/// In words, if `part` is over 1% of `whole`.
fn over_one_percent(part: u64, whole: u64, words: &str) -> Option<String> {
    let share = percent(part, whole);
    (part > whole / 100)
        .then(|| format!("{} of {} {words} ({share})", grouped(part), grouped(whole)))
}

impl Report {
    /// Holds the figures against `thresholds`, and decides the verdict.
    pub fn judge(&mut self, thresholds: &[Threshold]) {
        self.thresholds = thresholds.iter().map(|threshold| threshold.judge(self)).collect();
        self.decide();
    }

    /// Decides the verdict with the judgements that the report has.
    pub fn decide(&mut self) {
        self.verdict = Verdict::new(self.gaps(), self.missed_goals(), !self.thresholds.is_empty());
    }

    /// In words, if over 1% of the connections that were asked for never opened.
    pub fn gap_in_connections(&self) -> Option<String> {
        let own = &self.connections;
        let asked_for = own.opened.saturating_add(own.failed).saturating_add(own.unopened);
        let lacking = own.unopened.saturating_add(own.unusable);
        over_one_percent(lacking, asked_for, "connections never opened")
    }

    /// Each way in which the run was not the one that was asked for.
    pub(super) fn gaps(&self) -> Vec<String> {
        let mut gaps = Vec::new();
        if self.interrupted {
            gaps.push("a signal cut the run short".into());
        }
        if self.failure.is_some() {
            gaps.push("an error cut the run short".into());
        }
        // With a schedule, the requests that an outage costs are counted.
        let is_scheduled = self.workload.as_ref().is_some_and(|workload| workload.scheduled);
        if let Some(device) = self.lost_link.as_ref().filter(|_| !is_scheduled) {
            gaps.push(format!("the link of {device} went down, and no load was offered meanwhile"));
        }
        if let Some(shards) = self.shards.as_ref().filter(|shards| !shards.missing.is_empty()) {
            gaps.push(format!("these shards are missing: {}", ranges(&shards.missing)));
        }
        let expects_requests = self.role == Role::Load || !self.thresholds.is_empty();
        if expects_requests && self.requests.completed == 0 {
            gaps.push("no request completed".into());
        }
        let unsent = self.requests.missed.saturating_add(self.requests.abandoned);
        let due = self.requests.started.saturating_add(unsent);
        gaps.extend(over_one_percent(unsent, due, "requests never started"));
        gaps.extend(self.gap_in_connections());
        gaps
    }

    fn missed_goals(&self) -> Vec<String> {
        let search = self.search.as_ref();
        if search.is_some_and(|search| search.max_rate.is_none() && !search.steps.is_empty()) {
            return vec!["no rate that was tried kept the thresholds".into()];
        }
        // A step that a signal cut short says nothing.
        if search.is_some() && self.interrupted {
            return Vec::new();
        }
        let missed = self.thresholds.iter().filter(|judgement| !judgement.passed);
        let words = |Judgement { rule, shown, .. }: &Judgement| {
            format!("missed the threshold {rule} ({shown})")
        };
        missed.map(words).collect()
    }

    /// The error for exit status 3, if the verdict calls for that. Who sends a signal knows that the run is incomplete.
    pub fn enforce_verdict(&self) -> Result<()> {
        let is_excused = signals::has_come() && self.missed_goals().is_empty();
        if self.verdict.result.is_bad() && !self.thresholds.is_empty() && !is_excused {
            return Err(Missed(self.verdict.reasons.join("; ")).into());
        }
        Ok(())
    }
}
