//! The three steps of a test (§7.x.4): qualify the device, try the objective, and search if that is missed.

use std::time::Duration;

use super::judge::{Evaluation, LOAD_REACHED, RARE};
use super::progress::Progress;
use super::shape::{self, Gauge};
use super::{blame, kpis, remarks};
use crate::method::bracket::{Bracket, three_digits};
use crate::monitor::Trace;
use crate::plan::{Case, Load, Measure, Method, Objects, Unit};
use crate::report::rfc9411::{Criterion, Culprit, Limit, Outcome, Point, Purpose, Step, amount};

/// How often a step is run at most, if it was no fair trial.
const MAX_RUNS: usize = 3;
/// The pauses for a device whose table is full of earlier steps. Together they outlast Linux's TIME-WAIT entries.
const RESTS: [Duration; MAX_RUNS - 1] = [Duration::from_secs(20), Duration::from_secs(110)];
/// A throughput is the one that was aimed at unless its connections' bits were misjudged by this share.
const MISJUDGED: f64 = 0.01;
/// The shares of what a search found that are tried at full length, until one passes. The last
/// is then halved again and again.
const CONFIRMATIONS: [f64; 5] = [1.0, 0.97, 0.9, 0.75, 0.5];
/// The longest ramp-up that a quick search for concurrent connections goes to, in sustain phases.
const QUICK_RAMP: f64 = 2.5;

/// Both ends of the test equipment.
pub trait Tester {
    /// Takes a schedule through the five phases. There is no trace if the benchmark has to end.
    fn run(&mut self, case: &Case, schedule: &Load, progress: &Progress) -> Option<Trace>;

    /// Sends nothing for this long.
    fn rest(&mut self, time: Duration);

    /// The likeliest reason why no transaction got through in the last run.
    fn diagnosis(&self) -> String;
}

/// A step, with what only the result's own keeps.
struct Run {
    step: Step,
    series: Vec<Point>,
    is_full_length: bool,
    /// A step that passes may be at the link's speed too.
    line_rate: Option<Limit>,
}

pub struct Procedure<'a> {
    case: &'a Case,
    method: &'a Method,
    objective: Option<f64>,
    gauge: Gauge,
    runs: Vec<Run>,
    /// Why nothing got through in the last run, if nothing did.
    pub outage: Option<String>,
    /// The last step that counts, of any case, had traffic. So a rest may end an outage.
    pub has_carried: bool,
}

impl<'a> Procedure<'a> {
    /// `basis` is the result of the case's basis, half of which it uses (§7.4.3.2, §7.5.3.2).
    pub fn new(case: &'a Case, method: &'a Method, basis: Option<f64>) -> Self {
        let half = basis.map(|result| result / 2.0);
        let objective = case.objective.or(half.filter(|_| case.topic.measure == Measure::Latency));
        let gauge = Gauge::new(case, half.unwrap_or(1.0));
        Self { case, method, objective, gauge, runs: Vec::new(), outage: None, has_carried: false }
    }

    /// Returns nothing if it was cut short.
    pub fn follow(&mut self, tester: &mut dyn Tester, progress: &mut Progress) -> Option<()> {
        let (phases, is_latency) =
            (self.method.phases, self.case.topic.measure == Measure::Latency);
        let (mut bracket, mut attempt) = (self.bracket(), |this: &mut Self, purpose, load: f64| {
            this.attempt(tester, progress, purpose, load)
        });
        let mut initial = self.objective.map_or(self.first_load(), |objective| objective / 10.0);
        if !attempt(self, Purpose::Qualification, initial)? {
            // Without an objective the load was a guess, which may have been too high.
            bracket.record(initial, false);
            initial /= 10.0;
            if self.objective.is_some()
                || self.outage.is_some()
                || !attempt(self, Purpose::Qualification, initial)?
            {
                return Some(());
            }
        }
        bracket.record(initial, true);
        if let Some(objective) = self.objective {
            if attempt(self, Purpose::Objective, objective)? || is_latency {
                return Some(());
            }
            bracket.record(objective, false);
        }
        while let Some(load) = bracket.next() {
            bracket.record(load, attempt(self, Purpose::Search, load)?);
        }
        let found = bracket.good.filter(|_| phases.probe < phases.sustain).unwrap_or(initial);
        let halves = (1..).map(|times| 0.5f64.powi(times + 1));
        for load in CONFIRMATIONS.into_iter().chain(halves).map(|share| three_digits(share * found))
        {
            if load <= three_digits(initial) || attempt(self, Purpose::Confirmation, load)? {
                break;
            }
        }
        Some(())
    }

    fn first_load(&self) -> f64 {
        let load = match self.case.unit {
            Unit::BitsPerS => three_digits(20.0 * self.gauge.bits).min(2e7),
            _ => 100.0,
        };
        load.min(self.ceiling().0)
    }

    /// Where a search ends even if nothing has failed, and why.
    fn ceiling(&self) -> (f64, Option<&'static str>) {
        if self.case.unit != Unit::Connections {
            return (
                self.case.enough.unwrap_or(f64::INFINITY).min(1e9 * self.gauge.worth(self.case)),
                None,
            );
        }
        let (most, why) = shape::most_connections(self.case, self.method);
        let in_time = QUICK_RAMP * self.method.phases.sustain.as_secs_f64() * self.gauge.pace;
        if self.method.is_quick && in_time < most as f64 {
            (
                three_digits(in_time).max(1.0),
                Some("--quick leaves no time to open more connections"),
            )
        } else {
            (most as f64, Some(why))
        }
    }

    fn bracket(&self) -> Bracket {
        let precision = match (self.case.enough, self.method.is_quick) {
            (Some(_), _) => 0.25,
            (None, true) => 0.04,
            (None, false) => 0.01,
        };
        Bracket::new(precision, 4.0, 0.0..=self.objective.unwrap_or(self.ceiling().0))
    }

    /// Returns whether the load kept the criteria.
    fn attempt(
        &mut self,
        tester: &mut dyn Tester,
        progress: &mut Progress,
        purpose: Purpose,
        load: f64,
    ) -> Option<bool> {
        let phases = self.method.phases;
        let load = if self.case.unit == Unit::Connections { load.round().max(1.0) } else { load };
        for number in 1..=MAX_RUNS {
            let (sustain, fewest) = match purpose {
                Purpose::Qualification => (phases.sustain, shape::FEWEST_TO_QUALIFY),
                Purpose::Search => (phases.probe, shape::FEWEST_CONNECTIONS),
                _ => (phases.sustain, shape::FEWEST_CONNECTIONS),
            };
            let sustain = shape::long_enough(self.case, self.gauge, load, sustain, fewest);
            let schedule = shape::schedule(self.case, self.method, self.gauge, load, sustain);
            progress.begin_step(purpose, load, self.case.unit, &schedule);
            let trace = tester.run(self.case, &schedule, progress)?;
            let evaluation =
                Evaluation { case: self.case, schedule: &schedule, trace: &trace, purpose };
            let whole = &trace.whole;
            let is_untried =
                whole.attempted + whole.not_opened == 0 && evaluation.sparseness().is_some();
            self.outage = (whole.transactions == 0 && !is_untried).then(|| tester.diagnosis());
            let mut step = self.assess(&evaluation, load, number < MAX_RUNS);
            let rest = RESTS.get(number - 1).filter(|_| self.outage.is_some() && self.has_carried);
            if let Some(rest) = rest {
                step.repeated = Some(format!(
                    "nothing got through: the device gets {} s to forget earlier steps; see --init",
                    rest.as_secs()
                ));
            }
            progress.end_step(&step, self.case.unit);
            rest.into_iter().for_each(|&rest| tester.rest(rest));
            let (is_final, has_passed) = (step.repeated.is_none(), step.passed);
            let is_full_length = purpose != Purpose::Search || phases.probe >= phases.sustain;
            let line_rate = blame::line_rate(&trace).filter(|_| !self.method.is_reference);
            let series = kpis::series(&schedule, &trace);
            self.runs.push(Run { step, series, is_full_length, line_rate });
            if is_final {
                self.has_carried = self.outage.is_none();
                return Some(has_passed);
            }
        }
        unreachable!("the last run is never repeated")
    }

    fn assess(&mut self, evaluation: &Evaluation<'_>, load: f64, may_repeat: bool) -> Step {
        let &Evaluation { case, schedule, trace, purpose } = evaluation;
        let (kpis, criteria) = (kpis::of(schedule, trace), evaluation.criteria());
        let window = schedule.sustain.clone().unwrap_or_default();
        let mut step = Step {
            purpose,
            load,
            achieved: match case.unit {
                Unit::ConnectionsPerS => kpis.connections_per_s,
                Unit::TransactionsPerS => kpis.transactions_per_s,
                Unit::BitsPerS => kpis.throughput_bits_per_s,
                Unit::Connections => kpis.concurrent_connections,
            },
            ramp_up_s: window.start.as_secs_f64(),
            sustain_s: (window.end - window.start).as_secs_f64(),
            passed: !criteria.iter().any(Criterion::is_missed),
            repeated: None,
            limit: None,
            kpis,
            criteria,
        };
        if !step.passed {
            // A pause can make traffic uneven, and cannot explain a failed transaction.
            let is_uneven =
                !step.criteria.iter().any(|own| own.is_missed() && own.out_of.is_some());
            let is_close =
                step.criteria.iter().all(|own| own.value < (2.5 * own.bound()).max(0.25));
            let own = evaluation.sparseness().or(evaluation.shortage());
            let own = own.filter(|_| is_uneven && self.outage.is_none());
            let (other, pause) = (
                blame::other_limit(case, trace)
                    .or(own.map(|reason| Limit { by: Culprit::Tester, reason })),
                blame::disturbance(trace).filter(|_| is_uneven && is_close),
            );
            step.repeated = pause.clone().filter(|_| may_repeat && other.is_none());
            let paused = pause.map(|reason| Limit {
                by: Culprit::Tester,
                reason: reason + "; give it dedicated cores",
            });
            let limit =
                other.or(paused).unwrap_or(Limit { by: Culprit::Device, reason: step.faults() });
            step.limit = Some(Limit {
                by: if self.method.is_reference { Culprit::Tester } else { limit.by },
                ..limit
            });
        } else if case.unit == Unit::BitsPerS && trace.sustain.transactions > 0 {
            self.calibrate(&mut step, trace, may_repeat);
        }
        step
    }

    /// A throughput is offered as connections, whose bits are only known afterwards.
    fn calibrate(&mut self, step: &mut Step, trace: &Trace, may_repeat: bool) {
        let connections = trace.sustain.transactions as f64 / f64::from(self.case.transactions());
        let guess =
            std::mem::replace(&mut self.gauge.bits, trace.sustain.bits as f64 / connections);
        let share = self.gauge.bits / guess;
        if (share - 1.0).abs() < MISJUDGED {
            return;
        }
        if step.purpose == Purpose::Objective && may_repeat {
            let off = 100.0 * (share - 1.0);
            step.repeated =
                Some(format!("its connections carried {off:+.1}% of the bits that were expected"));
        }
        step.load = three_digits(step.load * share);
    }

    fn counted(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(|run| run.step.repeated.is_none())
    }

    /// The run that gives the result.
    fn best(&self) -> Option<&Run> {
        let is_latency = self.case.topic.measure == Measure::Latency;
        let qualifies = |run: &&Run| {
            run.is_full_length
                && run.step.criteria.iter().all(|criterion| criterion.passed)
                && (!is_latency || run.step.purpose == Purpose::Objective)
        };
        self.counted().filter(qualifies).max_by(|a, b| a.step.load.total_cmp(&b.step.load))
    }

    /// The qualifying load is no KPI (§7.2.3.2), unless a search has shown that the device carries no more.
    fn is_result(&self, run: &Run, is_complete: bool) -> bool {
        run.step.purpose != Purpose::Qualification || (is_complete && self.outage.is_none())
    }

    /// A device that fails a fixed share at any load passes a step that is too small to show it.
    /// This is the worst run of such a device, if `best` would be no proof of anything better.
    fn disproof(&self, best: &Run) -> Option<&Run> {
        let is_devices =
            |run: &&Run| run.step.limit.as_ref().is_some_and(|limit| limit.by == Culprit::Device);
        let unproven = |(place, own): (usize, &Criterion)| {
            let share = |run: &&Run| run.step.criteria[place].value;
            let (count, runs) = (own.out_of? as f64, || self.counted().filter(is_devices));
            let worst = runs().max_by(|a, b| share(a).total_cmp(&share(b)))?;
            // One failure alone is no sign of a share.
            let failures = runs().filter_map(|run| {
                Some((share(&run) * run.step.criteria[place].out_of? as f64).round())
            });
            // A device that also falls short of the load is overloaded, which explains its failures.
            let is_short = |own: &Criterion| {
                own.name == LOAD_REACHED && own.value - own.allowance > share(&worst) + 0.02
            };
            let is_explained = worst.step.criteria.iter().any(is_short);
            (!is_explained
                && failures.sum::<f64>() >= 2.0
                && share(&worst) >= RARE
                && count * RARE < 1.0
                && count * share(&worst) < 5.0)
                .then_some(worst)
        };
        best.step.criteria.iter().enumerate().find_map(unproven)
    }

    pub fn outcome(&self, is_complete: bool) -> Outcome {
        let best = self.best().filter(|best| self.is_result(best, is_complete));
        let disproof = best.and_then(|best| self.disproof(best));
        let best = best.filter(|_| disproof.is_none());
        let offered = best.map(|best| best.step.load);
        let failed = self.counted().filter(|run| !run.step.passed && Some(run.step.load) > offered);
        let failed = disproof.or(failed.min_by(|a, b| a.step.load.total_cmp(&b.step.load)));
        let at_ceiling =
            self.ceiling().1.filter(|_| is_complete && self.objective.is_none() && best.is_some());
        let at_ceiling =
            at_ceiling.map(|reason| Limit { by: Culprit::Tester, reason: reason.into() });
        let is_unqualified = !self.runs.is_empty() && self.counted().all(|run| !run.step.passed);
        let fleeting =
            self.counted().filter(|run| run.step.passed).map(|run| run.step.load).reduce(f64::max);
        let fleeting =
            fleeting.filter(|&load| is_complete && offered.is_some_and(|own| own < 0.85 * load));
        let remarks = [
            fleeting.map(|load| format!("A short step passed at {}, which did not hold at full length, so the result is rough", amount(load, self.case.unit))),
            self.outage.as_ref().map(|why| format!("No transaction got through in the last step: {why}")),
            (is_unqualified && is_complete).then(|| "The qualifying step failed, so the RFC forbids going on".into()),
            disproof.map(|_| "The loads that passed had too few connections to show such failures; a longer --sustain would tell".into()),
        ];
        let (case, shown) = (self.case, best.or(failed).or(self.runs.last()));
        let of_step = shown.map(|run| remarks::on(&run.step, case.unit)).unwrap_or_default();
        let at_line_rate = best.and_then(|best| best.line_rate.clone());
        let has_met = |run: &Run| {
            run.step.purpose == Purpose::Objective
                && Some(run.step.load) >= self.objective.map(f64::floor)
        };
        Outcome {
            test: case.topic.to_string(),
            section: case.topic.section(),
            object_size: if let Objects::Size(size) = case.objects { Some(size) } else { None },
            transactions_per_connection: case.transactions(),
            cipher: case.cipher.clone(),
            unit: case.unit,
            objective: self.objective,
            result: best.map(|best| best.step.achieved),
            offered,
            passed: is_complete
                && best.is_some_and(|best| self.objective.is_none() || has_met(best)),
            valid: true,
            complete: is_complete,
            limit: failed.and_then(|run| run.step.limit.clone()).or(at_ceiling).or(at_line_rate),
            remarks: remarks.into_iter().flatten().chain(of_step).collect(),
            kpis: shown.map(|run| run.step.kpis.clone()).unwrap_or_default(),
            criteria: shown.map(|run| run.step.criteria.clone()).unwrap_or_default(),
            series: shown.map(|run| run.series.clone()).unwrap_or_default(),
            steps: self.runs.iter().map(|run| run.step.clone()).collect(),
        }
    }
}
