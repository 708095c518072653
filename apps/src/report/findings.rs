//! What a report comes to, in words.

use super::text::{Row, group, nonzero};
use super::{Bottleneck, Report, Search, SearchStep, error_statuses};
use crate::support::units::{percent, quantity, time};

impl Bottleneck {
    pub fn name(self) -> &'static str {
        match self {
            Self::Settings => "maar's own settings",
            Self::Cpu => "the generator's CPU",
            Self::Nic => "the NIC",
            Self::Connections => "the connection limit",
            Self::ThinkTime => "the think time",
            Self::Target => "the target",
            Self::None => "nothing",
        }
    }
}

pub fn step_line(step: &SearchStep) -> String {
    let verdict =
        if step.passed { "passed".into() } else { format!("missed: {}", step.missed.join(", ")) };
    let limit = step.limit.filter(|&limit| !step.passed && limit != Bottleneck::None);
    let limit = limit.map_or(String::new(), |limit| format!("; limited by {}", limit.name()));
    let (rate, achieved, p99) = (quantity(step.rate), quantity(step.achieved), time(step.p99_us));
    let counts: String =
        nonzero([(step.failed, "failed, "), (step.error_statuses, "answered 4xx or 5xx, ")])
            .collect();
    format!("at {rate:>6}/s: {achieved:>6}/s, p99 {p99:>7}, {counts}{verdict}{limit}")
}

fn search_result(search: &Search) -> String {
    let remark = match search {
        Search { complete: false, .. } => ", when the search was cut short",
        Search { at_ceiling: true, .. } => ", which is --max-rate, so the target may carry more",
        _ => "",
    };
    match search.max_rate {
        Some(rate) => {
            format!("{} requests/s{remark}; the figures below are from that step", quantity(rate))
        }
        None => format!("no rate that was tried met the thresholds{remark}"),
    }
}

/// The whole run in a line.
fn result(report: &Report) -> String {
    let (requests, latency) = (&report.requests, &report.latency_us.request);
    let mut parts = vec![format!("{} requests/s", quantity(requests.per_s))];
    parts.extend((latency.count > 0).then(|| format!("p99 {}", time(latency.p99))));
    let statuses =
        error_statuses(&report.status).map(|(class, count)| (count, format!("answered {class}")));
    let troubles = [
        (requests.failed, "failed".into()),
        (requests.unfinished, "unfinished".into()),
        (requests.late_surplus, "followed by surplus bytes".into()),
    ];
    let troubles: Vec<_> =
        troubles.into_iter().chain(statuses).filter(|trouble| trouble.0 > 0).collect();
    let share =
        |(count, what): &(u64, String)| format!("{} {what}", percent(*count, requests.started));
    parts.extend(troubles.iter().map(share));
    parts.extend(
        (troubles.is_empty() && requests.completed > 0).then(|| "no failed requests".into()),
    );
    let figures = parts.join(", ");
    report.verdict.result.word().map_or(figures.clone(), |word| format!("{word}: {figures}"))
}

/// The verdict, and what led to it.
pub fn findings(report: &Report) -> Vec<Row> {
    let limit =
        report.limit.iter().map(|limit| format!("{}: {}", limit.cause.name(), limit.reason));
    // The cause, its remedy and any caveat get a line each.
    let limit = limit.flat_map(|text| text.split("; ").map(String::from).collect::<Vec<_>>());
    let thresholds = report.thresholds.iter().map(|judgement| {
        let verdict = if judgement.passed { "met   " } else { "MISSED" };
        format!("{verdict} {} ({})", judgement.rule, judgement.shown)
    });
    let failure = report
        .failure
        .iter()
        .map(|failure| format!("{failure}; the figures are from the second before"));
    group("CUT SHORT", failure)
        .chain(group("Highest rate", report.search.iter().map(search_result)))
        .chain(group("Result", [result(report)].into_iter().chain(report.gaps())))
        .chain(group("Thresholds", thresholds))
        .chain(group("Limited by", limit))
        .chain(group(
            "Search",
            report.search.iter().flat_map(|search| &search.steps).map(step_line),
        ))
        .collect()
}
