//! Rules such as `p99<5ms`, and whether a report keeps them.

use std::str::FromStr;

use anyhow::Result;

use super::{Distribution, Judgement, Report, of_class, quantity, time};
use crate::support::failure::Missed;
use crate::support::values;

const FORMS: &str =
    "write a rule such as 'p99<5ms', 'errors<1%', '5xx<1%' or 'rate>100k', in quotes";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Timing {
    Request,
    FirstByte,
    Connect,
    /// Of the requests whose status begins with this digit.
    Status(char),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Figure {
    Quantile(Timing, f64),
    Mean(Timing),
    Errors,
    /// The share of answers whose status begins with this digit.
    Status(char),
    Rate,
}

#[derive(Clone, Debug)]
pub struct Threshold {
    rule: String,
    figure: Figure,
    is_floor: bool,
    allows_equal: bool,
    /// In microseconds, as a share, or in requests a second.
    bound: f64,
}

fn figure(name: &str) -> Option<Figure> {
    let prefixed = [
        ("connect.", Timing::Connect),
        ("first_byte.", Timing::FirstByte),
        ("request.", Timing::Request),
        ("2xx.", Timing::Status('2')),
        ("3xx.", Timing::Status('3')),
        ("4xx.", Timing::Status('4')),
        ("5xx.", Timing::Status('5')),
    ];
    let prefixed =
        prefixed.iter().find_map(|&(prefix, timing)| Some((timing, name.strip_prefix(prefix)?)));
    Some(match (prefixed.unwrap_or((Timing::Request, name)), prefixed) {
        ((timing, "max"), _) => Figure::Quantile(timing, 1.0),
        ((timing, "mean" | "avg"), _) => Figure::Mean(timing),
        ((_, "errors"), None) => Figure::Errors,
        ((_, "rate"), None) => Figure::Rate,
        ((_, "2xx" | "3xx" | "4xx" | "5xx"), None) => Figure::Status(name.chars().next()?),
        ((timing, name), _) => {
            let digits = name.strip_prefix('p')?.trim_matches(['(', ')']);
            // p999 is p99.9, as in the report.
            let fraction =
                digits.strip_prefix("99").filter(|rest| !rest.is_empty() && !rest.contains('.'));
            // Dividing by 100 would round, and so pick another sample.
            let percent = fraction.map_or(digits.into(), |rest| format!("99.{rest}"));
            let quantile: f64 = format!("{percent}e-2").parse().ok()?;
            (quantile > 0.0 && quantile <= 1.0).then_some(Figure::Quantile(timing, quantile))?
        }
    })
}

fn share(text: &str) -> Option<f64> {
    let percent = text.strip_suffix('%').and_then(|digits| digits.trim().parse().ok());
    // A bare 1 is more likely meant as one request than as all of them.
    let share = percent
        .map(|percent: f64| percent / 100.0)
        .or_else(|| text.parse().ok().filter(|&fraction| fraction < 1.0));
    share.filter(|share| (0.0..=1.0).contains(share))
}

impl FromStr for Threshold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rule = text.replace(' ', "");
        let (name, rest) = rule.split_once(['<', '>']).ok_or(FORMS)?;
        let (allows_equal, bound) =
            rest.strip_prefix('=').map_or((false, rest), |bound| (true, bound));
        let figure = figure(&name.to_lowercase()).ok_or_else(|| {
            format!("'{name}' is not a figure; use one such as p50, p99.9, mean, max, connect.p99, first_byte.p99, 2xx.p99, errors, 5xx or rate")
        })?;
        let bound = match figure {
            Figure::Quantile(..) | Figure::Mean(_) => {
                let span = humantime::parse_duration(bound);
                span.map_err(|_| "give the time with its unit, such as 5ms or 250us")?.as_nanos()
                    as f64
                    / 1000.0
            }
            Figure::Errors | Figure::Status(_) => {
                share(bound).ok_or("give a share such as 1% or 0.01")?
            }
            Figure::Rate => values::rate_or_zero(bound)?,
        };
        let is_floor = rule.contains('>');
        if bound == 0.0 && !is_floor && !allows_equal {
            return Err(format!("nothing is below zero; write '{name}<={rest}'"));
        }
        Ok(Self { figure, is_floor, allows_equal, bound, rule })
    }
}

impl Threshold {
    pub fn is_on_errors(&self) -> bool {
        self.figure == Figure::Errors
    }

    /// Whether it asks for at least a rate.
    pub fn is_floor(&self) -> bool {
        self.figure == Figure::Rate && self.is_floor
    }

    fn measure(&self, report: &Report) -> Result<f64, &'static str> {
        let (requests, histograms) = (&report.requests, &report.histograms);
        let samples = |timing| {
            let distribution: &Distribution = match timing {
                Timing::Request => &histograms.request,
                Timing::FirstByte => &histograms.first_byte,
                Timing::Connect => &histograms.connect,
                Timing::Status(digit) => {
                    histograms.by_status.get(&format!("{digit}xx")).ok_or("there is no sample")?
                }
            };
            (!distribution.is_empty()).then(|| distribution.histogram()).ok_or("there is no sample")
        };
        let share = |part: u64, whole: u64| {
            (whole > 0).then(|| part as f64 / whole as f64).ok_or("there is no request")
        };
        match self.figure {
            Figure::Quantile(timing, quantile) => {
                // The slowest requests must not improve a percentile by leaving no sample.
                let timeouts = report.errors.get("timeout").copied().unwrap_or(0);
                let slower =
                    [timeouts, requests.unfinished, requests.missed].map(|count| count as f64);
                let slower: f64 = if timing == Timing::Connect { 0.0 } else { slower.iter().sum() };
                let nanos = samples(timing)?;
                let quantile = quantile * (1.0 + slower / nanos.len() as f64);
                let value =
                    (quantile <= 1.0).then(|| nanos.value_at_quantile(quantile) as f64 / 1000.0);
                value.ok_or(
                    "it lies among the requests that timed out, were unfinished or never started",
                )
            }
            Figure::Mean(timing) => Ok(samples(timing)?.mean() / 1000.0),
            Figure::Errors => {
                share(requests.failed.saturating_add(requests.unfinished), requests.started)
            }
            Figure::Status(class) => share(of_class(&report.status, class), requests.started),
            Figure::Rate => Ok(requests.per_s),
        }
    }

    fn judge(&self, report: &Report) -> Judgement {
        let value = self.measure(report);
        let holds = |value: f64| {
            (self.allows_equal && value == self.bound)
                || if self.is_floor { value > self.bound } else { value < self.bound }
        };
        let shown = value.map_or_else(String::from, |value| match self.figure {
            Figure::Quantile(..) | Figure::Mean(_) => time(value),
            Figure::Errors | Figure::Status(_) if value > 0.0 && value < 1e-4 => {
                format!("{:.1e}%", 100.0 * value)
            }
            Figure::Errors | Figure::Status(_) => format!("{}%", quantity(100.0 * value)),
            Figure::Rate => format!("{}/s", quantity(value)),
        });
        Judgement {
            rule: self.rule.clone(),
            passed: value.is_ok_and(holds),
            value: value.ok(),
            shown,
        }
    }
}

impl Report {
    pub fn judge(&mut self, thresholds: &[Threshold]) {
        self.thresholds = thresholds.iter().map(|threshold| threshold.judge(self)).collect();
    }
}

/// An error if the report missed a threshold.
pub fn verdict(report: &Report) -> Result<()> {
    let missed = report.thresholds.iter().filter(|judgement| !judgement.passed);
    let missed: Vec<_> =
        missed.map(|Judgement { rule, shown, .. }| format!("{rule} ({shown})")).collect();
    if missed.is_empty() {
        Ok(())
    } else {
        Err(Missed(format!("missed the threshold {}", missed.join(" and "))).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_are_judged_and_requests_that_timed_out_count_as_slowest() {
        let (mut report, mut nanos) = (Report::new(), crate::stats::empty_histogram(3));
        (1..=1000).for_each(|millis| nanos.record(millis * 1_000_000).unwrap());
        (report.histograms.request, report.elapsed_s) = (Distribution::of(&nanos, 3), 10.0);
        (report.requests.started, report.requests.completed, report.requests.failed) =
            (1020, 1000, 20);
        report.status = [("200".into(), 970), ("503".into(), 30)].into();
        report.derive_figures();
        let holds =
            |report: &Report, rule: &str| rule.parse::<Threshold>().unwrap().judge(report).passed;
        for (kept, missed) in [
            ("p99 < 992ms", "p99<989ms"),
            ("p999<1s", "p99.9<998ms"),
            ("max<1.1s", "mean<500ms"),
            ("errors<2%", "errors<=0"),
            ("5xx<=0.03", "5xx<2.9%"),
            ("rate>=100", "rate>100/s"),
            ("2xx>95%", "connect.p50<1s"),
        ] {
            assert!(holds(&report, kept) && !holds(&report, missed), "{kept} and {missed}");
        }
        report.errors.insert("timeout".into(), 20);
        assert!(
            !holds(&report, "p99<1h")
                && !holds(&report, "p50<505ms")
                && holds(&report, "p50<512ms")
        );
        for bad in
            ["p99", "p99<5", "p101<1s", "p<1s", "errors<1", "errors<0", "speed>1", "connect.rate>1"]
        {
            assert!(bad.parse::<Threshold>().is_err(), "{bad}");
        }
    }
}
