//! The plan, each step and the time that is left, on standard error.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::monitor::{Display, Interval};
use crate::plan::{Case, Load, Measure, Method, Phases, Unit};
use crate::report::rfc9411::{Culprit, Purpose, Step, amount};
use crate::support::console::{note, warn};
use crate::support::units::{bit_rate, clock, grouped, quantity};

/// About as many steps as a search takes, after a missed objective and with none.
const SEARCH_STEPS: [u32; 2] = [7, 13];

pub struct Progress {
    is_quiet: bool,
    phases: Phases,
    /// Only on a terminal.
    view: Option<ProgressBar>,
    /// What the cases after this one will take, and the steps of this one from the present on.
    later: Duration,
    rest: Duration,
    /// The present step: its words, its sustain phase and its length.
    label: String,
    sustain: std::ops::Range<Duration>,
    length: Duration,
}

impl Phases {
    fn step(&self, sustain: Duration) -> Duration {
        self.init + self.ramp_up + sustain + self.ramp_down
    }

    /// If its objective is met.
    fn case(&self, case: &Case) -> Duration {
        let searches = case.objective.is_none() && case.topic.measure != Measure::Latency;
        let probes = if searches { SEARCH_STEPS[usize::from(case.enough.is_none())] } else { 0 };
        2 * self.step(self.sustain) + probes * self.step(self.probe)
    }
}

impl Progress {
    /// Shows the plan.
    pub fn new(cases: &[Case], method: &Method, is_quiet: bool) -> Self {
        let (phases, style) =
            (method.phases, ProgressStyle::with_template("{wide_msg}").expect("it is valid"));
        let view = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        let progress = Self {
            is_quiet,
            phases,
            view: Some(view).filter(|view| !is_quiet && !view.is_hidden()),
            later: cases.iter().map(|case| phases.case(case)).sum(),
            rest: Duration::ZERO,
            label: String::new(),
            sustain: Default::default(),
            length: Duration::ZERO,
        };
        progress.say(&format!("The plan, which takes about {}:", clock(progress.later)));
        for (number, case) in (1..).zip(cases) {
            let aim = match (case.objective, case.topic.measure, case.is_asked_for) {
                (Some(objective), ..) => format!("objective {}", amount(objective, case.unit)),
                (None, Measure::Latency, _) => "at half the most that the device carries".into(),
                (None, _, true) => "search".into(),
                (None, _, false) => "search, to set the load of a later test".into(),
            };
            progress.say(&format!("{number:>4}. {}: {aim}", case.title()));
        }
        progress
    }

    /// Prints something that is to stay.
    pub fn above(&self, print: impl FnOnce()) {
        match &self.view {
            Some(view) => view.suspend(print),
            None => print(),
        }
    }

    fn say(&self, line: &str) {
        if !self.is_quiet {
            self.above(|| note(format_args!("{line}")));
        }
    }

    pub(super) fn begin_case(&mut self, case: &Case, number: usize, count: usize) {
        let left = clock(self.later);
        self.rest = self.phases.case(case);
        self.later = self.later.saturating_sub(self.rest);
        self.say(&format!("\n{number} of {count}: {}; about {left} left", case.title()));
    }

    pub(super) fn begin_step(&mut self, purpose: Purpose, load: f64, unit: Unit, schedule: &Load) {
        self.label = format!("{} at {}", purpose.name(), amount(load, unit));
        self.sustain = schedule.sustain.clone().unwrap_or_default();
        self.length = self.phases.init + schedule.duration.unwrap_or_default();
        self.rest = self.rest.max(self.length);
    }

    pub(super) fn end_step(&mut self, step: &Step, unit: Unit) {
        self.rest = self.rest.saturating_sub(self.length);
        if step.purpose == Purpose::Objective && !step.passed && step.repeated.is_none() {
            self.rest += SEARCH_STEPS[0] * self.phases.step(self.phases.probe) + self.length;
        }
        let limit = step
            .limit
            .as_ref()
            .filter(|limit| limit.by != Culprit::Device && step.repeated.is_none());
        let limit =
            limit.map_or(String::new(), |limit| format!("; limited by {}", limit.by.name()));
        let [load, achieved] = [step.load, step.achieved].map(|load| amount(load, unit));
        self.say(&format!(
            "  {:<13} {load:>18}: {achieved:>18}, {}{limit}",
            step.purpose.name(),
            step.verdict()
        ));
    }
}

impl Display for Progress {
    fn show(&self, elapsed: Duration, last: &Interval) {
        let Some(view) = &self.view else { return };
        let phase = match elapsed {
            _ if elapsed < self.sustain.start => "ramp-up",
            _ if elapsed < self.sustain.end => "sustain",
            _ => "ramp-down",
        };
        view.set_message(format!(
            "  {}, {phase}: {} transactions/s, {}, {} open; about {} left",
            self.label,
            quantity(last.transactions as f64 / last.seconds.max(1e-3)),
            bit_rate(last.bits / 8, last.seconds),
            grouped(last.open),
            clock(self.later + self.rest.saturating_sub(elapsed))
        ));
    }

    fn warn(&self, problem: &str) {
        self.above(|| warn(format_args!("{problem}")));
    }
}
