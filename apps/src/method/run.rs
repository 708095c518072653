//! A generator's run from the control thread's side, for `load` and `demo` alike.

use anyhow::{Result, bail};
use maar_engine::runtime::{EndpointOptions, Runtime};

use super::search::Searcher;
use crate::cli::{GoalArgs, OutputArgs, TeamArgs, WorkloadArgs};
use crate::generator::Client;
use crate::monitor::fleet::{Fleet, Seat};
use crate::monitor::{Course, Monitor};
use crate::plan::Plan;
use crate::plan::Profile;
use crate::report::{self, Outputs, Report, Role, Shards};
use crate::support::failure::{Missed, refuse};
use crate::support::output::note;

/// Where a search begins, and how long each step takes, unless the user says.
const FIRST_RATE: f64 = 1000.0;
const STEP: std::time::Duration = std::time::Duration::from_secs(3);

pub struct Run {
    plan: Plan,
    goal: GoalArgs,
    team: TeamArgs,
    outputs: Outputs,
    pub monitor: Monitor,
}

impl Run {
    pub fn new(
        mut plan: Plan,
        args: &WorkloadArgs,
        team: &TeamArgs,
        output: &OutputArgs,
    ) -> Result<Self> {
        if args.goal.find_max {
            let obstacles = [
                (args.requests.is_some(), "--requests"),
                (args.ramp.is_some(), "--ramp"),
                (!args.stages.is_empty(), "stages"),
                (team.shard.is_some(), "--shard"),
            ];
            if let Some((_, name)) = obstacles.iter().find(|obstacle| obstacle.0) {
                refuse!("--find-max chooses each step's rate itself; leave out {name}");
            }
            if args.goal.threshold.is_empty() {
                refuse!(
                    "--find-max needs to know what is good enough; add --threshold, such as 'p99<5ms'"
                );
            }
            plan.duration = Some(args.duration.unwrap_or(STEP));
            plan.rate = Some(Profile::constant(args.rate.unwrap_or(FIRST_RATE)));
        }
        let (outputs, monitor) = (Outputs::new(&output.report)?, Monitor::new(Role::Load, output)?);
        Ok(Self { plan, goal: args.goal.clone(), team: team.clone(), outputs, monitor })
    }

    pub fn launch(
        &self,
        runtime: &Runtime,
        endpoints: Vec<EndpointOptions>,
    ) -> Result<Fleet<Client>> {
        let plan = self.plan.clone();
        Fleet::launch(runtime, endpoints, move |seat: Seat<'_>| {
            Client::new(&plan.for_device(seat.config, seat.devices), seat.shard, seat.shards)
        })
    }

    /// Runs `command` to its end, on the link that `place` describes.
    pub fn perform(
        mut self,
        runtime: &Runtime,
        fleet: Fleet<Client>,
        command: &str,
        place: &str,
    ) -> Result<()> {
        let workload = self.plan.workload();
        let address = self.plan.targets[0].ip().to_string();
        let mut parts = vec![workload.url.clone(), workload.description];
        if !workload.url.contains(&address) {
            parts[0] += &format!(" at {address}");
        }
        if self.goal.find_max {
            parts[1] = format!("{}, as the first step of a search", parts[1]);
        }
        parts.extend(self.team.shard.map(|slice| format!("shard {slice}")));
        self.monitor.introduce(
            &format!("maar {command}: {}, {place}", parts.join(", ")),
            runtime,
            &fleet,
        )?;

        let report = if self.goal.find_max { self.search(&fleet) } else { self.once(&fleet) };
        self.monitor.conclude(fleet, &report, &self.outputs)?;
        let was_cut_short = self.monitor.is_interrupted() && report.requests.failed == 0;
        if report.requests.completed == 0 && !was_cut_short {
            bail!("no request completed: {}", self.monitor.diagnosis());
        }
        if report
            .search
            .as_ref()
            .is_some_and(|search| search.max_rate.is_none() && !search.steps.is_empty())
        {
            return Err(Missed("no rate that was tried kept the thresholds".into()).into());
        }
        // A step that a signal cut short says nothing.
        if self.goal.find_max && self.monitor.is_interrupted() {
            Ok(())
        } else {
            report::verdict(&report)
        }
    }

    fn once(&mut self, fleet: &Fleet<Client>) -> Report {
        let course = Course { start_at: self.team.start_at.take(), ..self.plan.course() };
        let mut report = self.monitor.watch(fleet, &course);
        report.shards = self.team.shard.map(|slice| Shards::one(slice.index, slice.count));
        report.judge(&self.goal.threshold);
        report
    }

    /// Returns the report of the highest rate that passed, or else of the last one tried.
    fn search(&mut self, fleet: &Fleet<Client>) -> Report {
        let first = self.plan.rate.as_ref().map_or(FIRST_RATE, Profile::peak);
        let mut searcher = Searcher::new(first, self.plan.duration.unwrap_or(STEP));
        let (mut rate, mut best) = (first, None);
        let last = loop {
            let report = self.once(fleet);
            if self.monitor.has_ended_early() {
                break report;
            }
            let step = searcher.record(rate, &report, &self.goal.threshold);
            note(format_args!("{}", report::step_line(step)));
            if step.passed {
                best = Some(report.clone());
            }
            // A target that answers nothing at the first rate will not do so at another.
            let is_down =
                report.requests.completed == 0 && best.is_none() && report.connections.opened == 0;
            let Some(next) = searcher.next().filter(|_| !is_down) else { break report };
            (rate, self.plan.rate) = (next, Some(Profile::constant(next)));
            if let Err(error) = restart(fleet, next) {
                self.monitor.fail(error);
                break report;
            }
        };
        Report { search: Some(searcher.finish()), ..best.unwrap_or(last) }
    }
}

/// Makes the generators ready for a run at another rate.
fn restart(fleet: &Fleet<Client>, rate: f64) -> Result<()> {
    // Connections that were aborted at the end have one more callback each.
    while fleet.each(|_, cx| cx.next_conn(None).is_some())?.contains(&true) {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    fleet.each(move |client, _| client.restart(Profile::constant(rate))).map(drop)
}
