//! The cases of a benchmark in turn, and what only all of them together can tell.

use super::blame::is_full_link;
use super::judge::RARE;
use super::procedure::{Procedure, Tester};
use super::progress::Progress;
use crate::plan::{Benchmark, Case, Fact, Measure, TCP_FACT, mss_words};
use crate::report::SCHEMA;
use crate::report::rfc9411::{self, Culprit, Limit, Outcome, Results, Setup};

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
            let mut results = Results { failure, ..gather(benchmark, &outcomes) };
            results.decide();
            return results;
        }
        if number < cases.len() {
            progress.above(|| save(gather(benchmark, &outcomes)));
        }
    }
    gather(benchmark, &outcomes)
}

/// The highest throughput of the device that bounds `case`, if a test has found that.
fn most_throughput(case: &Case, all: &[(&Case, &Outcome)]) -> Option<f64> {
    let is_peer = |(other, outcome): &&(&Case, &Outcome)| {
        other.topic.measure == Measure::Throughput
            && outcome.result.is_some()
            && outcome
                .limit
                .as_ref()
                .is_some_and(|limit| limit.by == Culprit::Device || is_full_link(limit))
    };
    let most_with = |cipher: &Option<String>| {
        let peers = all.iter().filter(is_peer).filter(|peer| peer.0.cipher == *cipher);
        peers.map(|peer| peer.1.kpis.throughput_bits_per_s).reduce(f64::max)
    };
    // What bounds the throughput without TLS bounds it with any cipher.
    most_with(&case.cipher).or_else(|| most_with(&None))
}

/// §7.2.4.2 and §7.5.4.2: why a rate or a count of connections is not valid, if it is not.
fn invalidity(own: &Outcome, all: &[(&Case, &Outcome)], case: &Case) -> Option<String> {
    own.result.filter(|_| case.topic.measure.is_of_connections())?;
    let is_at_most = most_throughput(case, all)
        .is_some_and(|most| own.kpis.throughput_bits_per_s >= NEAR_MAXIMUM * most);
    let is_at_line_rate = own.limit.as_ref().is_some_and(is_full_link);
    (is_at_most || is_at_line_rate).then(|| {
        format!(
            "The throughput was at its maximum, so this test is not valid and has no result (§{}.4.2)",
            own.section
        )
    })
}

pub(super) fn facts(facts: &[Fact]) -> Vec<rfc9411::Fact> {
    facts.iter().cloned().map(|(name, text)| rfc9411::Fact { name, text }).collect()
}

/// §7.4.3.2: latency is measured at half of the device's maximum, so a doubt about that is one about the latency.
fn inherit(own: &mut Outcome, basis: &Outcome) -> Option<String> {
    own.result?;
    if let Some(limit) = basis.limit.as_ref().filter(|limit| limit.by != Culprit::Device) {
        let reason = format!(
            "its load is half of {}, which is not the device's maximum: {}",
            basis.title(),
            limit.reason
        );
        own.limit = Some(Limit { by: limit.by, reason });
    }
    (!basis.valid).then(|| format!("Its load is half of {}, which is not valid", basis.title()))
}

/// Each outcome, without its result if that is not valid.
fn validated(all: &[(&Case, &Outcome)]) -> Vec<Outcome> {
    let mut checked = Vec::<Outcome>::new();
    for &(case, outcome) in all {
        let (mut why, mut own) = (invalidity(outcome, all, case), outcome.clone());
        if let Some(basis) = case.basis.filter(|_| case.topic.measure == Measure::Latency) {
            why = inherit(&mut own, &checked[basis]);
        }
        if let Some(why) = why {
            (own.valid, own.passed, own.result, own.offered) = (false, false, None, None);
            own.remarks.push(why);
        }
        checked.push(own);
    }
    checked
}

/// The departure of a run in which a search for the highest throughput did not find the device's.
fn unbounded(all: &[(&Case, &Outcome)]) -> Option<String> {
    let is_search =
        |case: &Case| case.topic.measure == Measure::Throughput && case.objective.is_none();
    let is_unbounded = |&(case, own): &(&Case, &Outcome)| {
        case.topic.measure.is_of_connections()
            && own.result.is_some()
            && most_throughput(case, all).is_none()
    };
    (all.iter().any(|own| is_search(own.0)) && all.iter().any(is_unbounded)).then(|| {
        "The search for the highest throughput did not reach a limit of the device, so nothing shows that the tests of connections stayed below that (§7.2.4.2, §7.5.4.2).".into()
    })
}

/// The parameters with the MSS that the connections had, and the departure if that is not the planned one.
fn with_used_mss(benchmark: &Benchmark, outcomes: &[Outcome]) -> (Vec<Fact>, Option<String>) {
    let (planned, mut parameters) = (benchmark.method.mss, benchmark.parameters.clone());
    let steps = || outcomes.iter().flat_map(|own| &own.steps);
    let least = |version: usize| steps().filter_map(|step| step.kpis.mss[version]).min();
    let used = [0, 1].map(|version| least(version).unwrap_or(planned[version]));
    if used == planned {
        return (parameters, None);
    }
    let named = |version: usize| Some(format!("{} in IPv{}", least(version)?, [4, 6][version]));
    let words = format!("MSS {}", (0..2).filter_map(named).collect::<Vec<_>>().join(" and "));
    for (_, text) in parameters.iter_mut().filter(|fact| fact.0 == TCP_FACT) {
        *text = text.replace(&mss_words(planned), &words);
    }
    let cause = "An interface or the path has a smaller MTU, or the device lowers the MSS";
    (
        parameters,
        Some(format!("Connections had {words}, where §4.3.1.1 has 1460 and 1440. {cause}.")),
    )
}

/// The report of the first cases, but for what is known only on a wire.
fn gather(benchmark: &Benchmark, outcomes: &[Outcome]) -> Results {
    let all: Vec<_> = benchmark.cases.iter().zip(outcomes).collect();
    let (mut tests, mut supporting) = (Vec::new(), Vec::new());
    for (case, outcome) in benchmark.cases.iter().zip(validated(&all)) {
        if case.is_asked_for { &mut tests } else { &mut supporting }.push(outcome);
    }
    let (parameters, other_mss) = with_used_mss(benchmark, outcomes);
    let unbounded = unbounded(&all).filter(|_| !benchmark.method.is_reference);
    let counts =
        tests.iter().flat_map(|test| &test.criteria).filter_map(|criterion| criterion.out_of);
    let too_few = counts.min().filter(|&count| count as f64 * RARE < 1.0).map(|_| {
        "Some steps had fewer than 100,000 transactions or connections, too few to show that under one in 100,000 fails. The criteria give each count.".into()
    });
    let found = [other_mss, unbounded, too_few].into_iter().flatten();
    let mut results = Results {
        schema: SCHEMA,
        role: rfc9411::ROLE.into(),
        version: env!("CARGO_PKG_VERSION").into(),
        reference: benchmark.method.is_reference,
        pending: benchmark.cases[outcomes.len()..].iter().map(Case::title).collect(),
        setup: Setup {
            dut: facts(&benchmark.dut),
            tester: Vec::new(),
            parameters: facts(&parameters),
        },
        departures: benchmark.departures.iter().cloned().chain(found).collect(),
        tests,
        supporting,
        ..Results::default()
    };
    results.decide();
    results
}
