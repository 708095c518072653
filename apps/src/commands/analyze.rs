//! `maar analyze`.

use std::path::PathBuf;

use anyhow::Result;
use maar_engine::icn::Settings;

use crate::analyze::{Source, examine};
use crate::support::console::warn;
use crate::support::failure::refuse;
use crate::support::output::{self, Destination};
use crate::support::plot;

#[derive(Debug)]
pub struct Job {
    pub capture: PathBuf,
    pub settings: Settings,
    pub flow: Option<u64>,
    /// How many flows to list.
    pub top: usize,
    pub json: Option<PathBuf>,
    pub svg: Option<PathBuf>,
    pub is_quiet: bool,
}

pub fn run(job: &Job) -> Result<()> {
    let name = if job.capture.as_os_str() == "-" {
        "standard input".into()
    } else {
        job.capture.display().to_string()
    };
    let open = || Source::open(&job.capture, &name, job.is_quiet);
    let source = open()?;
    let json = Destination::of("--json", job.json.as_deref())?;
    let svg = Destination::of("--svg", job.svg.as_deref())?;
    if svg.is_some() && (svg == json || svg == Some(Destination::Stdout)) {
        refuse!("--svg needs a file of its own; give it one");
    }
    if svg.is_some() && job.flow.is_none() && !job.capture.is_file() {
        refuse!(
            "a pipe can be read only once, so --svg has to know its flow beforehand; add --flow"
        );
    }

    let mut findings = examine(source, &name, job.settings, job.flow);
    findings.warnings.iter().for_each(|warning| warn(format_args!("{warning}")));
    output::publish(&findings.text(job.top, job.flow), json.as_ref(), &findings)?;
    if let Some(number) = job.flow.filter(|&number| number > findings.flows.len() as u64) {
        refuse!("there is no flow {number}; leave --flow out to see their numbers");
    }
    let Some(svg) = svg else { return Ok(()) };
    if job.flow.is_none() {
        let largest = findings.flows.iter().max_by_key(|flow| flow.bytes).map(|flow| flow.flow);
        findings = examine(open()?, &name, job.settings, largest);
    }
    let Some(chart) = findings.flows.iter().find_map(|flow| Some(flow.trace.as_ref()?.chart(flow)))
    else {
        refuse!("no flow carried data, so there is nothing to draw; leave --svg out");
    };
    svg.write(plot::draw_large(&chart)?.as_bytes())
}
