//! `maar sim`: seeded experiments on the real engine, in virtual time.

mod download;
mod eifel;
mod findings;
mod icn;
mod rtor;

use anyhow::Result;
pub use findings::Findings;
use serde_json::json;

use crate::cli::{Experiment, SimArgs};
use crate::support::failure::refuse;
use crate::support::output::{self, Destination};
use crate::support::plot;

pub fn run(args: SimArgs) -> Result<()> {
    let json = Destination::of("--json", args.json.as_deref())?;
    let svg = Destination::of("--svg", args.svg.as_deref())?;
    if matches!(svg, Some(Destination::Stdout)) {
        refuse!("--svg needs a file, since the table goes to standard output");
    }
    if args.seeds.is_some() && args.experiment != Experiment::Icn {
        refuse!("--seeds is for the icn experiment; use --seed");
    }
    let (name, findings) = match args.experiment {
        Experiment::Rtor => ("rtor", rtor::run(args.seed)),
        Experiment::Icn => ("icn", icn::run(args.seed, args.seeds.unwrap_or(30))),
        Experiment::Eifel => ("eifel", eifel::run(args.seed)),
    };
    let document =
        json!({ "schema": 1, "experiment": name, "seed": args.seed, "results": findings.results });
    output::publish(&findings.text, json.as_ref(), &document)?;
    svg.map_or(Ok(()), |svg| svg.write(plot::draw(&findings.charts, 2, true)?.as_bytes()))
}
