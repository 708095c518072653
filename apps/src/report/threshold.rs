//! Whether a report keeps its thresholds.

use super::{Distribution, Judgement, Report, of_class, quantity, time};
use crate::plan::{Figure, Threshold, Timing};

impl Threshold {
    fn measure(&self, report: &Report) -> Result<f64, &'static str> {
        let (requests, histograms) = (&report.requests, &report.histograms);
        let samples = |timing| {
            let distribution: &Distribution = match timing {
                Timing::Request => &histograms.request,
                Timing::FirstByte => &histograms.first_byte,
                Timing::Connect => &histograms.connect,
                Timing::Handshake => &histograms.handshake,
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
                let slower = [timeouts, requests.unfinished, requests.missed, requests.abandoned]
                    .map(|count| count as f64);
                let slower: f64 = match timing {
                    Timing::Connect => 0.0,
                    Timing::Handshake => report
                        .tls
                        .as_ref()
                        .and_then(|tls| tls.failures.get("timeout"))
                        .map_or(0.0, |&count| count as f64),
                    _ => slower.iter().sum(),
                };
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
                let errors = [requests.failed, requests.unfinished, requests.late_surplus];
                share(errors.into_iter().fold(0, u64::saturating_add), requests.started)
            }
            // A 200 that was cut off must not help to meet `2xx>99%`.
            Figure::Status(class) if self.is_floor => {
                let failed = of_class(&report.failed_status, class);
                share(of_class(&report.status, class).saturating_sub(failed), requests.started)
            }
            Figure::Status(class) => share(of_class(&report.status, class), requests.started),
            Figure::Rate => Ok(requests.per_s),
        }
    }

    pub(super) fn judge(&self, report: &Report) -> Judgement {
        let value = self.measure(report);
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
            passed: value.is_ok_and(|value| self.is_kept_by(value)),
            value: value.ok(),
            shown,
        }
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
        let abandoned = Report {
            requests: crate::report::Requests { abandoned: 1, ..report.requests.clone() },
            ..report.clone()
        };
        assert!(!holds(&abandoned, "max<1.1s"));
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
