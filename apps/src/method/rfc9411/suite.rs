//! The cases of a benchmark in turn, and what only all of them together can tell.

use anyhow::Result;

use super::judge::RARE;
use super::procedure::{Procedure, Tester};
use super::progress::Progress;
use crate::plan::{Benchmark, Case, Fact, Measure};
use crate::report::SCHEMA;
use crate::report::rfc9411::{self, Culprit, Outcome, Results, Setup};
use crate::support::failure::Missed;

/// This share of the highest throughput counts as at its maximum, since both are results of a search.
const NEAR_MAXIMUM: f64 = 0.9;

/// Runs the cases until one is cut short, and gives `save` the results after each. If nothing at all
/// gets through, that is the results' `failure`.
pub fn conduct(
    benchmark: &Benchmark,
    tester: &mut dyn Tester,
    mut save: impl FnMut(Results),
) -> Results {
    let Benchmark { cases, method, test, .. } = benchmark;
    let (mut progress, mut outcomes) =
        (Progress::new(cases, method, test.reporting.is_quiet), Vec::<Outcome>::new());
    let mut has_carried = false;
    for (number, case) in (1..).zip(cases) {
        progress.begin_case(case, number, cases.len());
        let basis = case.basis.map(|basis| &outcomes[basis]);
        let mut procedure = Procedure::new(case, method, basis.and_then(|basis| basis.result));
        if let Some(basis) = basis.filter(|basis| basis.result.is_none()) {
            let remarks = vec![format!(
                "Not run, since its load is set by {}, which has no result",
                basis.title()
            )];
            outcomes.push(Outcome { remarks, ..procedure.outcome(true) });
            continue;
        }
        procedure.has_carried = has_carried;
        let is_complete = procedure.follow(tester, &mut progress).is_some();
        has_carried = procedure.has_carried;
        outcomes.push(procedure.outcome(is_complete));
        let is_dead = number == 1 && outcomes[0].steps.len() == 1;
        let failure = procedure
            .outage
            .filter(|_| is_dead)
            .map(|why| format!("no transaction got through: {why}"));
        if !is_complete || failure.is_some() {
            return Results { failure, ..gather(benchmark, &outcomes) };
        }
        if number < cases.len() {
            progress.above(|| save(gather(benchmark, &outcomes)));
        }
    }
    gather(benchmark, &outcomes)
}

/// §7.2.4.2 and §7.5.4.2: why a rate or a count of connections is not valid, if it is not.
fn invalidity(own: &Outcome, all: &[(&Case, &Outcome)], case: &Case) -> Option<String> {
    own.result.filter(|_| case.topic.measure.is_of_connections())?;
    let is_peer = |(other, outcome): &&(&Case, &Outcome)| {
        other.topic.measure == Measure::Throughput
            && outcome.result.is_some()
            && outcome.limit.as_ref().is_some_and(|limit| limit.by != Culprit::Tester)
    };
    let most_with = |cipher: &Option<String>| {
        let peers = all.iter().filter(is_peer).filter(|peer| peer.0.cipher == *cipher);
        peers.map(|peer| peer.1.kpis.throughput_bits_per_s).reduce(f64::max)
    };
    // What bounds the throughput without TLS bounds it with any cipher.
    let is_at_most = (most_with(&case.cipher).or_else(|| most_with(&None)))
        .is_some_and(|most| own.kpis.throughput_bits_per_s >= NEAR_MAXIMUM * most);
    let is_at_line_rate = own.limit.as_ref().is_some_and(|limit| limit.by == Culprit::Link);
    (is_at_most || is_at_line_rate).then(|| {
        format!(
            "The throughput was at its maximum, so this result is not valid (§{}.4.2)",
            own.section
        )
    })
}

pub(super) fn facts(facts: &[Fact]) -> Vec<rfc9411::Fact> {
    facts.iter().cloned().map(|(name, text)| rfc9411::Fact { name, text }).collect()
}

/// The report of the first cases, but for what is known only on a wire.
fn gather(benchmark: &Benchmark, outcomes: &[Outcome]) -> Results {
    let all: Vec<_> = benchmark.cases.iter().zip(outcomes).collect();
    let (mut tests, mut supporting) = (Vec::new(), Vec::new());
    for &(case, outcome) in &all {
        let (why, mut outcome) = (invalidity(outcome, &all, case), outcome.clone());
        outcome.valid = why.is_none();
        outcome.remarks.extend(why);
        if case.is_asked_for { &mut tests } else { &mut supporting }.push(outcome);
    }
    let counts =
        tests.iter().flat_map(|test| &test.criteria).filter_map(|criterion| criterion.out_of);
    let too_few = counts.min().filter(|&count| count as f64 * RARE < 1.0).map(|_| {
        "Some steps had fewer than 100,000 transactions or connections, too few to show that under one in 100,000 fails. The criteria give each count.".into()
    });
    Results {
        schema: SCHEMA,
        role: rfc9411::ROLE.into(),
        version: env!("CARGO_PKG_VERSION").into(),
        reference: benchmark.method.is_reference,
        pending: benchmark.cases[outcomes.len()..].iter().map(Case::title).collect(),
        setup: Setup {
            dut: facts(&benchmark.dut),
            tester: Vec::new(),
            parameters: facts(&benchmark.parameters),
        },
        departures: benchmark.departures.iter().cloned().chain(too_few).collect(),
        tests,
        supporting,
        ..Results::default()
    }
}

/// An error if a test that was finished has missed its objective, or has no result.
pub fn verdict(results: &Results) -> Result<()> {
    let mut missed = results.tests.iter().filter(|test| test.complete && !test.passed);
    let Some(first) = missed.next() else { return Ok(()) };
    let what = if first.objective.is_some() { "missed its objective" } else { "has no result" };
    let others = match missed.count() {
        0 => String::new(),
        count => format!(", and {count} more did not pass"),
    };
    Err(Missed(format!("{} {what}{others}", first.title())).into())
}
