//! Which tests are run, with which objects and objectives, and in which order.

use anyhow::Result;

use super::args::Rfc9411Args;
use super::loads::{Loads, Security};
use crate::plan::{Case, Measure, Objects, Phases, Topic, Unit};
use crate::support::console::note;
use crate::support::failure::{Usage, refuse};

impl Rfc9411Args {
    /// In the order of their sections. The mix needs a scenario, unless it is named.
    pub(super) fn topics(&self) -> Vec<Topic> {
        let is_wanted = |topic: &Topic| match self.tests.is_empty() {
            true => *topic != Topic::MIX || !self.mix.is_empty(),
            false => self.tests.contains(topic),
        };
        Topic::all().filter(is_wanted).collect()
    }

    /// The percent of a test's connections that have TLS.
    pub(super) fn encrypted(&self, topic: Topic) -> u8 {
        if topic == Topic::MIX { self.traffic.encrypted } else { 100 * u8::from(topic.is_secure) }
    }

    pub(super) fn objects(&self, topic: Topic) -> Vec<Objects> {
        let mut objects = topic.objects();
        if matches!(topic.measure, Measure::Mix | Measure::Concurrency) {
            return objects;
        }
        if !self.sizes.is_empty() {
            let takes = |&(at, own): &(usize, &Objects)| {
                !self.sizes[..at].contains(own) && (*own != Objects::Mixed || objects.contains(own))
            };
            return self.sizes.iter().enumerate().filter(takes).map(|(_, &own)| own).collect();
        }
        // §5: the reference test has the smallest.
        objects.truncate(if self.demo { 1 } else { usize::MAX });
        objects
    }

    /// The last that names it, or else the last that names none.
    fn objective(&self, topic: Topic, is_asked_for: bool) -> Option<f64> {
        let last = |named| self.objective.iter().rfind(|own| own.topic == named);
        last(Some(topic)).or(last(None).filter(|_| is_asked_for)).map(|own| own.value)
    }

    fn check_objectives(&self, topics: &[Topic], cases: &[Case]) -> Result<(), Usage> {
        for objective in &self.objective {
            let is_free =
                |topic: &&Topic| self.objective.iter().all(|other| other.topic != Some(**topic));
            let named = objective
                .topic
                .map_or_else(|| topics.iter().filter(is_free).copied().collect(), |own| vec![own]);
            if let Some(other) = named.iter().find(|other| other.unit() != named[0].unit()) {
                refuse!(
                    "--objective cannot be for both {} and {other}, whose units differ; name one test, or write TEST=N",
                    named[0]
                );
            }
            if let Some(topic) =
                named.iter().find(|topic| objective.is_in_bits && topic.unit() != Unit::BitsPerS)
            {
                refuse!(
                    "--objective is in bits a second, which {topic} does not measure; give a bare number"
                );
            }
            if let Some(topic) =
                named.iter().find(|topic| topic.unit() == Unit::BitsPerS && objective.value < 1e5)
            {
                refuse!(
                    "--objective for {topic} is in bits a second, and at least 100k; write it as in 10G or 500Mbit/s"
                );
            }
            if let Some(topic) =
                objective.topic.filter(|&topic| cases.iter().all(|case| case.topic != topic))
            {
                // A scenario has the objectives of all its tests, which may be run one at a time.
                if self.scenario.scenario.is_none() {
                    refuse!(
                        "--objective names {topic}, which is not run; add that test, or leave the objective out"
                    );
                }
                note(format_args!("note: {topic} is not run, so its objective is unused"));
            }
        }
        Ok(())
    }
}

struct List<'a> {
    loads: &'a Loads<'a>,
    phases: Phases,
    cases: Vec<Case>,
}

impl List<'_> {
    fn add(
        &mut self,
        topic: Topic,
        objects: Objects,
        transactions: u64,
        security: &Security,
        is_asked_for: bool,
    ) -> Result<usize> {
        let args = self.loads.args;
        let (encrypted, objective) = (args.encrypted(topic), args.objective(topic, is_asked_for));
        let basis = match (topic.measure, transactions) {
            (Measure::Latency, _) if objective.is_some() => None,
            (Measure::Latency, 1) | (Measure::Concurrency, _) => Some((Measure::Cps, 1)),
            (Measure::Latency, _) => Some((Measure::Throughput, 10)),
            _ => None,
        };
        let cipher = (encrypted > 0).then(|| security.cipher.clone());
        let basis = basis.map(|(measure, transactions)| {
            let other = Topic { measure, ..topic };
            let known = self.cases.iter().position(|case| {
                (case.topic, case.objects, &case.cipher) == (other, objects, &cipher)
            });
            if let Some(known) = known {
                return Ok(known);
            }
            let added = self.add(other, objects, transactions, security, false)?;
            // Twice the rate of the shortest ramp-up, which is a ninth of the sustain phase.
            let enough = objective.map_or(f64::INFINITY, |count| {
                (18.0 * count / self.phases.sustain.as_secs_f64()).ceil()
            });
            self.cases[added].enough = (topic.measure == Measure::Concurrency).then_some(enough);
            anyhow::Ok(added)
        });
        let basis = basis.transpose()?;
        self.cases.push(Case {
            unit: basis
                .filter(|_| topic.measure == Measure::Latency)
                .map_or(topic.unit(), |basis| self.cases[basis].unit),
            load: self.loads.of(topic.measure, objects, transactions, (security, encrypted))?,
            site: security.site.clone(),
            enough: None,
            topic,
            objects,
            cipher,
            objective,
            basis,
            is_asked_for,
        });
        Ok(self.cases.len() - 1)
    }
}

/// Each of `topics` with each of its objects and ciphers, after what sets its load.
pub fn all(
    loads: &Loads<'_>,
    topics: &[Topic],
    securities: &[Security],
    phases: Phases,
) -> Result<Vec<Case>> {
    let (args, mut list) = (loads.args, List { loads, phases, cases: Vec::new() });
    for &topic in topics {
        let transactions = match topic.measure {
            Measure::Mix => vec![args.traffic.requests_per_connection.min(u32::MAX.into())],
            Measure::Cps => vec![1],
            Measure::Latency => vec![1, 10],
            Measure::Throughput | Measure::Concurrency => vec![10],
        };
        let objects = args.objects(topic);
        if objects.is_empty() && !args.tests.is_empty() {
            refuse!(
                "--sizes has none for {topic}, as only throughput takes mixed; add one, such as 1KiB"
            );
        }
        for security in &securities[..if args.encrypted(topic) > 0 { securities.len() } else { 1 }]
        {
            for (&objects, &transactions) in
                objects.iter().flat_map(|own| transactions.iter().map(move |count| (own, count)))
            {
                list.add(topic, objects, transactions, security, true)?;
            }
        }
    }
    args.check_objectives(topics, &list.cases)?;
    Ok(list.cases)
}
