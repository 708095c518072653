//! Rules such as `p99<5ms`.

use std::str::FromStr;

use crate::support::values;

const FORMS: &str =
    "write a rule such as 'p99<5ms', 'errors<1%', '5xx<1%' or 'rate>100k', in quotes";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Timing {
    Request,
    FirstByte,
    Connect,
    /// That of TLS.
    Handshake,
    /// Of the requests whose status begins with this digit.
    Status(char),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Figure {
    Quantile(Timing, f64),
    Mean(Timing),
    Errors,
    /// The share of answers whose status begins with this digit.
    Status(char),
    Rate,
}

#[derive(Clone, Debug)]
pub struct Threshold {
    pub rule: String,
    pub figure: Figure,
    /// The figure has to be above the bound.
    pub is_floor: bool,
    allows_equal: bool,
    /// In microseconds, as a share, or in requests a second.
    bound: f64,
}

fn figure(name: &str) -> Option<Figure> {
    let prefixed = [
        ("connect.", Timing::Connect),
        ("handshake.", Timing::Handshake),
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

impl FromStr for Threshold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rule = text.replace(char::is_whitespace, "").replace('≤', "<=").replace('≥', ">=");
        let (name, rest) = rule.split_once(['<', '>']).ok_or(FORMS)?;
        let (allows_equal, bound) =
            rest.strip_prefix('=').map_or((false, rest), |bound| (true, bound));
        let figure = figure(&name.to_lowercase().replace('-', "_").replace(',', ".")).ok_or_else(|| {
            format!("'{name}' is not a figure; use one such as p50, p99.9, mean, max, connect.p99, handshake.p99, first_byte.p99, 2xx.p99, errors, 5xx or rate")
        })?;
        let bound = match figure {
            Figure::Quantile(..) | Figure::Mean(_) => {
                values::latency(bound)?.as_nanos() as f64 / 1000.0
            }
            Figure::Errors | Figure::Status(_) => values::share(bound)?,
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
    pub fn is_floor_on_rate(&self) -> bool {
        self.figure == Figure::Rate && self.is_floor
    }

    pub fn is_kept_by(&self, value: f64) -> bool {
        (self.allows_equal && value == self.bound)
            || if self.is_floor { value > self.bound } else { value < self.bound }
    }
}
