//! Holding a step against the validation criteria of its test.

use super::kpis;
use crate::monitor::{Interval, Trace};
use crate::plan::{Case, Load, Measure, Unit};
use crate::protocol::route::Route;
use crate::report::rfc9411::{Criterion, Purpose};
use crate::stats::Cause;
use crate::support::units::grouped;

pub const LOAD_REACHED: &str = "load_reached";
pub const CONSTANT_RATE: &str = "constant_rate";
/// One in 100,000.
pub const RARE: f64 = 1e-5;
/// A rate counts as reached if it is short by less than this share, or in a short sustain phase by
/// less than the work of this many seconds.
const SHORTFALL: f64 = 0.001;
const LAG: f64 = 0.02;
/// One connection's transactions may be missing too, since it may end after the phase. But a step
/// that counts may not be short by more than this share for that.
const MAX_LUMP: f64 = 0.05;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    Transactions,
    Resets,
    Rate,
    Concurrency,
    Reached,
    Closes,
}

/// Those of §7.x.3.3 and §7.1.3.4, from its "a" on.
fn rules(measure: Measure) -> &'static [Rule] {
    use Rule::{Concurrency, Rate, Reached, Resets, Transactions};
    match measure {
        Measure::Mix => &[Transactions, Resets],
        Measure::Cps => &[Transactions, Resets, Rate, Concurrency],
        Measure::Throughput => &[Transactions, Rate, Concurrency],
        Measure::Latency => &[Transactions, Resets, Rate, Concurrency, Reached],
        Measure::Concurrency => &[Transactions, Resets, Rate],
    }
}

/// A share, the limit that it has to stay below, and its words.
struct Finding {
    name: &'static str,
    value: f64,
    limit: f64,
    allowance: f64,
    out_of: Option<u64>,
    shown: String,
}

impl Finding {
    fn count(name: &'static str, count: u64, whole: u64, words: &str) -> Self {
        let shown = format!("{} of {} {words}", grouped(count), grouped(whole));
        Self {
            name,
            value: count as f64 / whole.max(1) as f64,
            limit: RARE,
            allowance: 0.0,
            out_of: Some(whole),
            shown,
        }
    }

    fn deviation(
        name: &'static str,
        [value, limit, allowance]: [f64; 3],
        words: [&str; 2],
    ) -> Self {
        let [what, why] = words;
        let [off, most, more] = [value, limit, allowance].map(|share| 100.0 * share);
        let more = if more < 0.05 { String::new() } else { format!(" plus {more:.1}% for {why}") };
        let shown = format!("{what} deviated by {off:.1}%; the limit is {most}%{more}");
        Self { name, value, limit, allowance, out_of: None, shown }
    }
}

/// A step that has been run.
pub struct Evaluation<'a> {
    pub case: &'a Case,
    pub schedule: &'a Load,
    pub trace: &'a Trace,
    pub purpose: Purpose,
}

impl Evaluation<'_> {
    /// §7.6.3.3 alone wants its counts for all phases.
    fn counts_all_phases(&self) -> bool {
        self.case.topic.is_secure && self.case.topic.measure == Measure::Cps
    }

    fn transactions(&self) -> Finding {
        let Trace { whole, sustained, .. } = self.trace;
        let statuses =
            sustained.other_status.iter().map(|(code, &count)| (format!("status {code}"), count));
        let errors = Cause::NAMES.map(String::from).into_iter().zip(sustained.errors);
        let fates: Vec<_> =
            statuses.chain(errors).chain([("unanswered".into(), sustained.unfinished)]).collect();
        let failed: u64 = fates.iter().map(|fate| fate.1).sum();
        let (failed, attempted) = if self.counts_all_phases() {
            (whole.attempted.saturating_sub(whole.transactions), whole.attempted)
        } else {
            (failed, failed + sustained.kinds.iter().map(|kind| kind.count).sum::<u64>())
        };
        let commonest = fates.iter().filter(|fate| fate.1 > 0).max_by_key(|fate| fate.1);
        let cause = commonest.map_or(String::new(), |fate| format!(", mostly: {}", fate.0));
        Finding::count(
            "failed_transactions",
            failed,
            attempted,
            &format!("transactions failed{cause}"),
        )
    }

    /// The tester's server resets a connection only once the device has broken it, so every reset
    /// that ends one at the client counts. Those at the server count unless they may be the client's.
    /// A device often resets both ends of one connection, so the greater count is taken.
    fn resets(&self) -> Finding {
        let Trace { whole, sustain, .. } = self.trace;
        let span = if self.counts_all_phases() { whole } else { sustain };
        let opened_in = if self.case.unit == Unit::Connections { whole } else { span };
        // Health checks often end by reset. They can be told from the test only by what they ask for.
        let requests = || self.case.load.mix.iter().filter_map(|entry| entry.request.as_http());
        let is_routed = requests()
            .all(|own| Route::of(own.target.as_bytes()).is_some_and(|route| route != Route::Root));
        let at_server = if is_routed { span.routed_resets } else { span.resets[1] };
        let (at_client, at_server) = (span.resets[0], at_server.saturating_sub(span.resets_sent));
        let end = if at_server > at_client { " towards the server" } else { "" };
        Finding::count(
            "unexpected_resets",
            at_client.max(at_server),
            opened_in.opened + opened_in.not_opened,
            &format!("connections were reset{end}"),
        )
    }

    fn closes(&self) -> Finding {
        let Trace { whole, sustain, .. } = self.trace;
        let (broken, opened) = match self.case.unit {
            Unit::Connections => (whole.broken, whole.opened),
            // The device's resets have a criterion of their own, so these are the tester's.
            _ => (sustain.broken.saturating_sub(sustain.resets[0]), sustain.opened),
        };
        Finding::count("closed_by_fin", broken, opened, "connections did not close by FIN")
    }

    /// Traffic comes in lumps, and whether one falls before or after a sample is no deviation.
    fn rate(&self) -> Finding {
        let Trace { sustain, parts, .. } = self.trace;
        let per_lump =
            if self.case.unit == Unit::Connections { 1 } else { self.case.transactions() };
        let lump = sustain.bits as f64 / sustain.transactions.max(1) as f64 * f64::from(per_lump);
        let even =
            |part: &Interval| (sustain.bits as f64 * part.seconds / sustain.seconds).max(1.0);
        let off = |part: &Interval| (part.bits as f64 - even(part)).abs() / even(part);
        let worst =
            parts.iter().filter(|_| sustain.bits > 0).max_by(|a, b| off(a).total_cmp(&off(b)));
        let (value, allowance) = worst.map_or((0.0, 0.0), |part| (off(part), lump / even(part)));
        let words = ["the forwarding rate", "one connection's bits"];
        Finding::deviation(CONSTANT_RATE, [value, 0.05, allowance], words)
    }

    /// Through a fast device few connections are open at once, and one more would be a deviation. So
    /// the share is of no fewer than open in a second, which still shows a device that falls behind.
    fn concurrency(&self) -> Finding {
        let Trace { sustain, parts, .. } = self.trace;
        let mean = kpis::concurrent(self.trace);
        let whole = mean.max(1.0);
        let base = whole.max(sustain.opened as f64 / sustain.seconds);
        let off = |part: &Interval| (part.open as f64 - mean).abs() / whole;
        let (worst, limit) = (parts.iter().map(off).fold(0.0, f64::max), 0.1);
        let allowance = (1.0 + limit * (base - whole)) / whole;
        let words = ["the concurrent connections", "how few are open at once"];
        Finding::deviation("constant_concurrency", [worst, limit, allowance], words)
    }

    /// The seconds of the sustain phase, and the connections that were to begin in them.
    fn due(&self) -> (f64, f64) {
        let rate = self.schedule.rate.as_ref().map_or(0.0, |rate| rate.peak());
        let planned = self.schedule.sustain.clone().unwrap_or_default();
        let (planned, measured) =
            ((planned.end - planned.start).as_secs_f64(), self.trace.sustain.seconds);
        // A run that is hopeless is given up early.
        let seconds = if measured < planned / 2.0 { planned } else { measured };
        (seconds, rate * seconds)
    }

    /// In words, if the step lacks at most one connection's transactions, and has so few that this fails it.
    pub fn sparseness(&self) -> Option<String> {
        let ((_, due), each) = (self.due(), f64::from(self.case.transactions()));
        let is_sparse = self.case.unit != Unit::Connections
            && due * MAX_LUMP < 1.0
            && due - self.trace.sustain.transactions as f64 / each < 1.0;
        is_sparse.then(|| {
            format!("only {due:.1} connections were due in the sustain phase, too few to measure this load; give a longer --sustain")
        })
    }

    /// In words, if the schedule waited for connections, of which the tester had under 100 ms' worth.
    pub fn shortage(&self) -> Option<String> {
        let (most, (seconds, due)) = (self.schedule.connections.peak(), self.due());
        (most < 0.1 * due / seconds && self.trace.sustain.starved.as_secs_f64() > 0.02 * seconds)
            .then(|| {
                format!("it can have only {most} connections open; give more addresses in --ip")
            })
    }

    fn reached(&self) -> Finding {
        let (done, wanted, limit, lump, what) = if self.case.unit == Unit::Connections {
            let wanted = self.schedule.connections.peak();
            (kpis::concurrent(self.trace), wanted, RARE, 0.0, "connections were open")
        } else {
            let ((seconds, due), done) = (self.due(), self.trace.sustain.transactions as f64);
            let wanted = due * f64::from(self.case.transactions());
            (done, wanted, SHORTFALL.max(LAG / seconds), 1.0 / due, "transactions were completed")
        };
        let (value, allowance) = match self.purpose {
            _ if self.trace.sustain.transactions == 0 => (1.0, 0.0),
            Purpose::Qualification => ((1.0 - done / wanted).max(0.0), lump),
            _ => ((1.0 - done / wanted).max(0.0), lump.min(MAX_LUMP)),
        };
        let [done, wanted] = [done, wanted].map(|count| grouped(count.round() as u64));
        let shown = format!("{done} of {wanted} {what}");
        Finding { name: LOAD_REACHED, value, limit, allowance, out_of: None, shown }
    }

    pub fn criteria(&self) -> Vec<Criterion> {
        let topic = self.case.topic;
        let (section, listed) = (topic.section(), rules(topic.measure));
        let part = if topic.measure == Measure::Mix { 4 } else { 3 };
        let mut clauses: Vec<_> = listed
            .iter()
            .zip('a'..)
            .map(|(&rule, letter)| (rule, format!("{section}.3.{part} {letter}")))
            .collect();
        if !listed.contains(&Rule::Reached) {
            let step = if self.purpose == Purpose::Qualification { 1 } else { 2 };
            clauses.push((Rule::Reached, format!("{section}.4.{step}")));
        }
        match topic.measure {
            Measure::Concurrency => clauses.push((Rule::Closes, format!("{section}.3.2"))),
            Measure::Cps => clauses.push((Rule::Closes, "6.3".into())),
            _ => {}
        }
        // §7.3.4.1, §7.7.4.1 and §7.9.4.1.
        let is_lenient = self.purpose == Purpose::Qualification
            && (topic.measure == Measure::Throughput
                || (topic.measure == Measure::Concurrency && topic.is_secure));
        let criterion = |(rule, clause)| {
            let Finding { name, value, limit, allowance, out_of, shown } = match rule {
                Rule::Transactions => self.transactions(),
                Rule::Resets => self.resets(),
                Rule::Rate => self.rate(),
                Rule::Concurrency => self.concurrency(),
                Rule::Reached => self.reached(),
                Rule::Closes => self.closes(),
            };
            let required = !(is_lenient && matches!(rule, Rule::Rate | Rule::Concurrency));
            Criterion {
                name: name.into(),
                clause,
                required,
                passed: value < limit + allowance,
                value,
                limit,
                allowance,
                out_of,
                shown,
            }
        };
        clauses.into_iter().map(criterion).collect()
    }
}
