//! The result of an experiment.

use serde_json::Value;

use crate::support::plot::Chart;

/// What an experiment found.
pub struct Findings {
    pub text: String,
    pub results: Value,
    /// Two to a row, on the same axes.
    pub charts: Vec<Chart>,
}
