//! The search for the highest rate that keeps the thresholds.

use std::time::Duration;

use super::bracket::Bracket;
use super::rig::Rig;
use crate::plan::{Profile, Test, Threshold};
use crate::report::{Report, Search, SearchStep, error_statuses, quantity, step_line};
use crate::support::console::note;
use crate::support::signals;

/// The search ends when the lowest rate that failed is within this share of the highest that passed.
const PRECISION: f64 = 0.025;
/// A rate counts as reached if no more than this share of its requests is left undone.
const SHORTFALL: f64 = 0.01;
/// Beyond any link, and so an end to the doubling.
const MAX_RATE: f64 = 1e10;

/// Begins with the test's load, which has a rate and a duration. Returns the report of the highest
/// rate that passed, or else of the last one tried.
pub fn find_max(rig: &mut Rig<'_>, test: &Test) -> Report {
    let (mut load, mut start_at, mut best) = (test.load.clone(), test.start_at, None);
    let mut rate = load.rate.as_ref().map_or(1.0, Profile::peak);
    let mut searcher = Searcher::new(rate, load.duration.unwrap_or_default(), test.max_rate);
    let last = loop {
        let mut report = rig.run(start_at.take());
        report.judge(&test.thresholds);
        if rig.monitor.has_ended_early() {
            break report;
        }
        let step = searcher.record(rate, &report, &test.thresholds);
        note(format_args!("{}", step_line(step)));
        if step.passed {
            best = Some(report.clone());
        }
        // A target that answers nothing at the first rate will not do so at another.
        let is_down =
            report.requests.completed == 0 && best.is_none() && report.connections.opened == 0;
        let Some(next) = searcher.next().filter(|_| !is_down) else { break report };
        (rate, load.rate) = (next, Some(Profile::constant(next)));
        if let Err(error) = rig.replan(&load) {
            rig.monitor.fail(error);
            break report;
        }
    };
    let (interrupted, failure) = (signals::has_come(), rig.monitor.failure());
    Report { search: Some(searcher.finish()), interrupted, failure, ..best.unwrap_or(last) }
}

struct Searcher {
    bracket: Bracket,
    ceiling: f64,
    step_s: f64,
    steps: Vec<SearchStep>,
}

impl Searcher {
    pub fn new(first: f64, step: Duration, ceiling: Option<f64>) -> Self {
        let ceiling = ceiling.unwrap_or(MAX_RATE);
        // Below this, a step would have less than a request.
        let floor = first.min(1.0 / step.as_secs_f64());
        Self {
            bracket: Bracket::new(PRECISION, 2.0, floor..=ceiling),
            ceiling,
            step_s: step.as_secs_f64(),
            steps: Vec::new(),
        }
    }

    pub fn record(&mut self, rate: f64, report: &Report, thresholds: &[Threshold]) -> &SearchStep {
        let requests = &report.requests;
        // Without a threshold on errors, a failed request is simply one that was not done.
        let failed =
            if thresholds.iter().any(Threshold::is_on_errors) { 0 } else { requests.failed };
        let undone = (requests.missed + requests.unfinished + failed) as f64;
        let undone = undone / (requests.started + requests.missed).max(1) as f64;
        // A floor on the rate is about the result: every low step would miss it.
        let judged =
            thresholds.iter().zip(&report.thresholds).filter(|(rule, _)| !rule.is_floor_on_rate());
        let mut missed: Vec<_> =
            judged.filter(|(_, held)| !held.passed).map(|(_, held)| held.rule.clone()).collect();
        if undone > SHORTFALL || requests.completed == 0 {
            missed.push(format!("{}% not done", quantity(100.0 * undone)));
        } else if report.elapsed_s > (1.0 + PRECISION) * self.step_s {
            missed.push("fell behind".into());
        }
        missed.extend(report.gap_in_connections());
        self.bracket.record(rate, missed.is_empty());
        self.steps.push(SearchStep {
            rate,
            achieved: requests.per_s,
            p99_us: report.latency_us.request.p99,
            failed: requests.failed,
            error_statuses: error_statuses(&report.status).map(|class| class.1).sum(),
            passed: missed.is_empty(),
            missed,
            limit: report.limit.as_ref().map(|limit| limit.cause),
        });
        &self.steps[self.steps.len() - 1]
    }

    /// The rate to try next, unless the search is over. A step can fail by chance, or because the
    /// target was still starting, so the search ends only at a bound that has failed twice.
    pub fn next(&self) -> Option<f64> {
        let (last, earlier) = self.steps.split_last()?;
        // After one failure has turned out to be chance, the next one up is suspect too.
        let has_overturned = last.passed && earlier.iter().any(|step| step.rate == last.rate);
        let (new, again) = (self.bracket.next(), self.bracket.unconfirmed());
        if has_overturned { again.or(new) } else { new.or(again) }
    }

    pub fn finish(self) -> Search {
        Search {
            max_rate: self.bracket.good,
            at_ceiling: self.bracket.good == Some(self.ceiling),
            complete: self.next().is_none() && !self.steps.is_empty(),
            steps: self.steps,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `passes` is given the number of a step, and its rate.
    fn search_by(ceiling: Option<f64>, passes: impl Fn(usize, f64) -> bool) -> Search {
        let mut searcher = Searcher::new(1000.0, Duration::from_secs(1), ceiling);
        let mut next = Some(1000.0);
        while let Some(rate) = next {
            let passed = passes(searcher.steps.len(), rate);
            searcher.bracket.record(rate, passed);
            searcher.steps.push(SearchStep { rate, passed, ..SearchStep::default() });
            next = searcher.next();
        }
        searcher.finish()
    }

    fn search(capacity: f64) -> Search {
        search_by(None, |_, rate| rate <= capacity)
    }

    #[test]
    fn steps_that_failed_while_the_target_was_starting_do_not_end_it_low() {
        for starting in 1..5 {
            let found = search_by(None, |step, rate| step >= starting && rate <= 2100.0);
            let failures = |rate| found.steps.iter().filter(move |step| step.rate == rate).count();
            assert!(found.max_rate > Some(2048.0) && found.complete, "{found:#?}");
            assert_eq!(failures(found.steps.last().unwrap().rate), 2);
        }
    }

    #[test]
    fn no_step_is_above_the_ceiling() {
        let found = search_by(Some(4321.0), |_, _| true);
        assert!(found.steps.iter().map(|step| step.rate).eq([1000.0, 2000.0, 4000.0, 4321.0]));
        assert!(found.at_ceiling && !search_by(Some(4321.0), |_, rate| rate < 4300.0).at_ceiling);
    }

    #[test]
    fn it_ends_just_below_any_capacity_in_few_steps() {
        for capacity in [3.9, 10.1, 999.0, 1000.0, 1001.0, 73_456.0, 4.1e6] {
            let Search { max_rate, steps, .. } = search(capacity);
            assert!((capacity / 1.025..=capacity).contains(&max_rate.unwrap()) && steps.len() < 23);
        }
        assert_eq!(search(0.5).max_rate, None);
        assert!(search(f64::INFINITY).steps.len() < 30);
    }
}
