//! The benchmark's figures in words. The terminal and the page show the same.

use super::format::{Criterion, Culprit, Kpis, Outcome, Purpose, Results, Step, Times};
use crate::plan::{Objects, Unit};
use crate::support::units::{bit_rate, grouped, quantity};

pub const NOTICE: &str = "maar measured this by the method of RFC 9411, with the departures listed. It is not a certification.";
pub const SUMMARY_COLUMNS: [&str; 7] =
    ["section", "test", "objects", "result", "objective", "verdict", "limited by"];

/// A load, to three digits.
pub fn amount(value: f64, unit: Unit) -> String {
    match unit {
        Unit::ConnectionsPerS => format!("{} conn/s", quantity(value)),
        Unit::TransactionsPerS => format!("{} transactions/s", quantity(value)),
        Unit::BitsPerS => bit_rate(value as u64, 8.0),
        Unit::Connections => format!("{} connections", grouped(value.round() as u64)),
    }
}

/// As §6.3 wants it.
fn throughput(bits: f64) -> String {
    format!("{:.2} Gbit/s ({} kbit/s)", bits / 1e9, grouped((bits / 1e3).round() as u64))
}

impl Times {
    pub fn shown(&self) -> String {
        format!("{:.3} / {:.3} / {:.3} ms", self.min, self.avg, self.max)
    }
}

impl Kpis {
    pub fn rows(&self) -> Vec<(&'static str, String)> {
        let whole = |value: f64| Some(grouped(value.round() as u64));
        let rows = [
            ("TCP connections per second", whole(self.connections_per_s)),
            ("Transactions per second", whole(self.transactions_per_s)),
            ("Inspected throughput, layer 2", Some(throughput(self.throughput_bits_per_s))),
            ("Concurrent TCP connections", whole(self.concurrent_connections)),
            ("TLS handshakes per second", self.tls_handshakes_per_s.and_then(whole)),
            ("TLS agreed", self.tls.clone()),
            ("TTFB, min / avg / max", self.ttfb_ms.as_ref().map(Times::shown)),
            ("TTLB, min / avg / max", self.ttlb_ms.as_ref().map(Times::shown)),
            ("Retransmissions", Some(grouped(self.retransmits))),
            ("Resets at the server", Some(grouped(self.server_resets))),
        ];
        rows.into_iter().filter_map(|(name, text)| Some((name, text?))).collect()
    }
}

impl Criterion {
    pub fn is_missed(&self) -> bool {
        self.required && !self.passed
    }

    /// What the value has to stay below.
    pub fn bound(&self) -> f64 {
        self.limit + self.allowance
    }

    pub fn line(&self) -> String {
        format!("{} (§{})", self.shown, self.clause)
    }
}

impl Culprit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Device => "the device",
            Self::Link => "the link",
            Self::Tester => "THE TESTER",
        }
    }
}

impl Purpose {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl Step {
    /// Its missed criteria.
    pub fn faults(&self) -> String {
        let missed = self.criteria.iter().filter(|criterion| criterion.is_missed());
        missed.map(Criterion::line).collect::<Vec<_>>().join("; ")
    }

    pub fn verdict(&self) -> String {
        match (&self.repeated, self.passed) {
            (Some(why), _) => format!("repeated, as {why}"),
            (None, true) => "passed".into(),
            (None, false) => format!("failed: {}", self.faults()),
        }
    }
}

impl Outcome {
    /// What tells it from other runs of its test.
    pub fn variant(&self) -> String {
        let mut parts = vec![self.object_size.map_or(Objects::Mixed, Objects::Size).to_string()];
        if self.is_latency() {
            parts.push(format!("{} a connection", self.transactions_per_connection));
        }
        parts.extend(self.cipher.clone());
        parts.join(", ")
    }

    pub fn title(&self) -> String {
        format!("{} {}, {}", self.section, self.test, self.variant())
    }

    pub fn is_latency(&self) -> bool {
        self.test.ends_with("latency")
    }

    pub fn verdict(&self) -> &'static str {
        match self {
            Self { complete: false, .. } => "cut short",
            Self { valid: false, .. } => "NOT VALID",
            Self { passed: false, result: None, .. } => "FAILED",
            Self { passed: false, .. } => "MISSED",
            Self { objective: None, .. } => "measured",
            _ => "met",
        }
    }

    pub fn is_bad(&self) -> bool {
        !(self.passed && self.valid && self.complete)
    }

    fn headline(&self) -> String {
        match (self.result, self.kpis.ttfb_ms.zip(self.kpis.ttlb_ms)) {
            (None, _) => "none".into(),
            (_, Some((first, last))) if self.is_latency() => {
                format!("TTFB {:.3} ms, TTLB {:.3} ms", first.avg, last.avg)
            }
            (Some(result), _) => amount(result, self.unit),
        }
    }

    /// Under [`SUMMARY_COLUMNS`].
    pub fn summary(&self) -> [String; 7] {
        [
            self.section.clone(),
            self.test.clone(),
            self.variant(),
            self.headline(),
            self.objective.map_or("none".into(), |objective| amount(objective, self.unit)),
            self.verdict().into(),
            self.limit.as_ref().map_or("", |limit| limit.by.name()).into(),
        ]
    }

    /// The KPIs that §7.x.3.4 wants beside its result.
    pub fn kpi_lines(&self) -> impl Iterator<Item = String> {
        let kpis = &self.kpis;
        let rates = [
            amount(kpis.transactions_per_s, Unit::TransactionsPerS),
            amount(kpis.connections_per_s, Unit::ConnectionsPerS),
            amount(kpis.throughput_bits_per_s, Unit::BitsPerS),
        ];
        let times = kpis.ttfb_ms.zip(kpis.ttlb_ms).map(|(first, last)| {
            format!("TTFB {}, TTLB {} (min / avg / max)", first.shown(), last.shown())
        });
        [rates.join(", ")].into_iter().chain(times).filter(|_| self.result.is_some())
    }

    /// What limited it, and its remarks.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let limit = self
            .limit
            .iter()
            .map(|limit| format!("Limited by {}: {}", limit.by.name(), limit.reason));
        limit.chain(self.remarks.iter().cloned())
    }
}

impl Results {
    pub fn title(&self) -> &'static str {
        if self.reference {
            "RFC 9411 reference test, with no device"
        } else {
            "RFC 9411 benchmark"
        }
    }

    /// Why it is not all that was planned, if it is not.
    pub fn shortfall(&self) -> Option<String> {
        let cause = match &self.failure {
            Some(failure) => format!("Cut short: {failure}"),
            None if self.interrupted => "Cut short by a signal".into(),
            None if self.pending.is_empty() => return None,
            None => "Saved while the run was going on".into(),
        };
        Some(format!("{cause}. Tests not begun: {}.", self.pending.len()))
    }
}
