//! One report from those of several machines. Counts and histograms are added; rates and
//! percentiles are worked out anew.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::counts::{add, add_counts};
use super::text::ranges;
use super::{Connections, Report, Requests, Series, Shards};
use crate::plan::MAX_SHARDS;
use crate::support::failure::{Usage, refuse};

/// Starts further apart than this, in seconds, get a warning.
const ALIGNED: f64 = 1.0;

/// Takes each report with its file's name. Returns the whole, and what the user should know about it.
pub fn merge(mut runs: Vec<(String, Report)>) -> Result<(Report, Vec<String>), Usage> {
    let shards = shards(&runs)?;
    let mut warnings = Vec::new();
    if let Some(Shards { count, missing, .. }) =
        shards.as_ref().filter(|shards| !shards.missing.is_empty())
    {
        let (word, verb) = if missing.len() == 1 { ("shard", "is") } else { ("shards", "are") };
        warnings.push(format!(
            "{word} {} of {count} {verb} missing, so the figures cover only a part of the run",
            ranges(missing)
        ));
    }
    if runs.len() == 1 {
        return Ok((Report { shards, ..runs.remove(0).1 }, warnings));
    }
    let (first_name, first) = &runs[0];
    let identity =
        |run: &Report| run.workload.as_ref().map(|own| (own.url.clone(), own.description.clone()));
    for (at, (name, run)) in runs.iter().enumerate().skip(1) {
        if run.role != first.role {
            refuse!(
                "{first_name} and {name} are from a generator and a server; merge each role by itself"
            );
        }
        let is_same =
            |other: &Report| other.started_at == run.started_at && other.elapsed_s == run.elapsed_s;
        if let Some((twin, _)) =
            runs[..at].iter().find(|(_, other)| run.shards.is_none() && is_same(other))
        {
            refuse!("{twin} and {name} are the same run; name it once");
        }
        if identity(run) != identity(first) {
            warnings.push(format!("{name} has another target or workload than {first_name}"));
        }
    }
    let starts = || runs.iter().map(|(_, run)| run.started_at);
    let start = starts().min().unwrap_or_default();
    let offset = |time: Timestamp| time.duration_since(start).as_secs_f64();
    let spread = starts().map(offset).fold(0.0, f64::max);
    if spread > ALIGNED {
        warnings.push(format!(
            "the runs began up to {spread:.1} s apart, so their load was not applied together; use --start-at, and check the clocks"
        ));
    }

    let role = first.role;
    let compares_requests = runs
        .iter()
        .all(|(_, run)| run.between.as_ref().is_some_and(|between| between.requests.is_some()));
    let servers: Vec<_> = runs
        .iter_mut()
        .filter_map(|(name, run)| Some((name.clone(), *run.server.take()?)))
        .collect();
    let has_all_servers = servers.len() == runs.len();
    if !has_all_servers && !servers.is_empty() {
        warnings.push("only some of the runs had both ends, so the servers are left out".into());
    }
    let mut total = Report { role, started_at: start, hugepages: true, shards, ..Report::new() };
    total.elapsed_s =
        covered(runs.iter().map(|(_, run)| (offset(run.started_at), run.elapsed_s)).collect());
    let (mut series, has_breakdown) = (Vec::new(), runs.iter().all(|(_, run)| run.has_breakdown()));
    for (at, (_, mut run)) in runs.into_iter().enumerate() {
        let shard = run
            .shards
            .as_ref()
            .and_then(|shards| shards.included.first().copied())
            .unwrap_or(at as u64);
        series.push((
            std::mem::take(&mut run.series),
            offset(run.started_at).round() as u64,
            run.cores.len(),
        ));
        total.absorb(run, shard);
    }
    if !has_breakdown {
        total.drop_breakdown();
    }
    total.series = Series::overlay(series);
    total.derive_figures();
    if has_all_servers {
        total.set_server(merge(servers)?.0, compares_requests);
    }
    Ok((total, warnings))
}

/// The seconds in which any of the runs, each a start and a length, was going on.
fn covered(mut runs: Vec<(f64, f64)>) -> f64 {
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut covered, mut end) = (0.0, 0.0f64);
    for (start, length) in runs {
        covered += (start + length - end.max(start)).max(0.0);
        end = end.max(start + length);
    }
    covered
}

fn shards(runs: &[(String, Report)]) -> Result<Option<Shards>, Usage> {
    let count_of = |run: &Report| run.shards.as_ref().map(|shards| shards.count);
    let (first_name, count) = (&runs[0].0, count_of(&runs[0].1));
    let mut owners = BTreeMap::new();
    for (name, run) in runs {
        if count_of(run) != count {
            refuse!(
                "{first_name} and {name} differ in their number of shards, so they are not of one run; leave one out"
            );
        }
        for &index in run.shards.iter().flat_map(|shards| &shards.included) {
            if let Some(other) = owners.insert(index, name) {
                refuse!("{other} and {name} both hold shard {index}; name each shard once");
            }
        }
    }
    let Some(count) = count else { return Ok(None) };
    if count > MAX_SHARDS || owners.keys().any(|&index| index >= count) {
        refuse!("{first_name} names shards that cannot exist; give files as --json wrote them");
    }
    let missing = (0..count).filter(|index| !owners.contains_key(index)).collect();
    Ok(Some(Shards { count, included: owners.into_keys().collect(), missing }))
}

impl Requests {
    fn counts(&mut self) -> [&mut u64; 10] {
        let Self {
            started,
            completed,
            failed,
            unfinished,
            retried,
            missed,
            abandoned,
            cancelled,
            late_surplus,
            warmup,
            per_s: _,
        } = self;
        [
            started,
            completed,
            failed,
            unfinished,
            retried,
            missed,
            abandoned,
            cancelled,
            late_surplus,
            warmup,
        ]
    }
}

impl Connections {
    fn counts(&mut self) -> [&mut u64; 10] {
        let Self {
            opened,
            warmup,
            closed,
            failed,
            unopened,
            unattempted,
            unusable,
            cut_short,
            out_of_step,
            peak,
            per_s: _,
        } = self;
        [
            opened,
            warmup,
            closed,
            failed,
            unopened,
            unattempted,
            unusable,
            cut_short,
            out_of_step,
            peak,
        ]
    }
}

impl Report {
    fn absorb(&mut self, mut run: Self, shard: u64) {
        self.absorb_breakdown(&mut run);
        add(self.requests.counts(), run.requests.counts().map(|count| *count));
        add(self.connections.counts(), run.connections.counts().map(|count| *count));
        let (sum, part) = (&mut self.bytes, run.bytes);
        add(
            [&mut sum.body_rx, &mut sum.body_tx, &mut sum.wire_rx, &mut sum.wire_tx],
            [part.body_rx, part.body_tx, part.wire_rx, part.wire_tx],
        );
        add_counts(&mut self.status, &run.status);
        add_counts(&mut self.failed_status, &run.failed_status);
        add_counts(&mut self.grpc_status, &run.grpc_status);
        add_counts(&mut self.retries, &run.retries);
        add_counts(&mut self.errors, &run.errors);
        add_counts(&mut self.drops, &run.drops);
        add_counts(&mut self.tcp, &run.tcp);
        self.histograms.request.add(&run.histograms.request);
        self.histograms.connect.add(&run.histograms.connect);
        self.histograms.first_byte.add(&run.histograms.first_byte);
        self.histograms.handshake.add(&run.histograms.handshake);
        self.histograms.resumed_handshake.add(&run.histograms.resumed_handshake);
        match (&mut self.tls, run.tls) {
            (Some(own), Some(other)) => own.absorb(other),
            (own, other) => *own = own.take().or(other),
        }
        self.interrupted |= run.interrupted;
        self.failure = self.failure.take().or(run.failure);
        self.lost_link = self.lost_link.take().or(run.lost_link);
        self.hugepages &= run.hugepages;
        self.idle_sleep |= run.idle_sleep;
        self.cores.extend(
            run.cores
                .into_iter()
                .map(|core| super::Core { shard: core.shard.or(Some(shard)), ..core }),
        );
        self.devices.extend(run.devices);
        if let Some(mut limit) =
            run.limit.filter(|limit| self.limit.as_ref().is_none_or(|own| limit.cause < own.cause))
        {
            if limit.cause != super::Bottleneck::None && !limit.reason.starts_with("on shard") {
                limit.reason = format!("on shard {shard}, {}", limit.reason);
            }
            self.limit = Some(limit);
        }
        match (&mut self.workload, run.workload) {
            (Some(own), Some(other)) => {
                own.scheduled &= other.scheduled;
                for (at, kind) in other.mix.into_iter().enumerate() {
                    match own.mix.get_mut(at).filter(|own| own.name == kind.name) {
                        Some(own) => {
                            add(
                                [&mut own.completed, &mut own.failed],
                                [kind.completed, kind.failed],
                            );
                            own.histogram
                                .iter_mut()
                                .zip(&kind.histogram)
                                .for_each(|(sum, part)| sum.add(part));
                        }
                        None => own.mix.push(kind),
                    }
                }
            }
            (own, other) => *own = own.take().or(other),
        }
    }
}
