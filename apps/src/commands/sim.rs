//! `maar sim`.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use crate::sim::Experiment;
use crate::support::failure::refuse;
use crate::support::output::{self, Destination};
use crate::support::plot;

pub fn run(
    experiment: Experiment,
    seed: u64,
    json: Option<&Path>,
    svg: Option<&Path>,
) -> Result<()> {
    let (json, svg) = (Destination::of("--json", json)?, Destination::of("--svg", svg)?);
    if matches!(svg, Some(Destination::Stdout)) {
        refuse!("--svg needs a file, since the table goes to standard output");
    }
    let (name, findings) = experiment.run(seed);
    let document =
        json!({ "schema": 1, "experiment": name, "seed": seed, "results": findings.results });
    output::publish(&findings.text, json.as_ref(), &document)?;
    svg.map_or(Ok(()), |svg| svg.write(plot::draw(&findings.charts, 2, true)?.as_bytes()))
}
