//! `maar load`: the generator.

mod client;
mod ledger;
mod reader;
mod requests;
mod schedule;
mod session;
mod shares;
mod span;
mod upload;

use anyhow::Result;
pub use client::Client;

use crate::cli::LoadArgs;
use crate::method::Run;
use crate::plan::target;
pub use crate::plan::{Plan, Slice};
use crate::support::failure::refuse;

pub fn run(args: LoadArgs) -> Result<()> {
    let mut plan = Plan::new(&args.url, &args.workload)?;
    plan.take_slice(args.team.shard.unwrap_or_default())?;
    if let Some(at) = args.team.start_at.filter(|&at| at < jiff::Timestamp::now()) {
        refuse!("--start-at {at} has passed; give a later time, and check this machine's clock");
    }
    let endpoints = args.device.endpoints(&args.stack, &args.output, plan.slice)?;
    let configs: Vec<_> = endpoints.iter().map(|options| &options.config).collect();
    plan.targets = target::find(&plan.url, &args.target, &configs)?;
    let next_hops = target::check(&plan.targets, plan.most_connections(), &configs)?;
    let mut run = Run::new(plan, &args.workload, &args.team, &args.output)?;
    run.monitor.advisor.next_hops = next_hops;
    let runtime = args.stack.start_runtime(&endpoints)?;
    let fleet = run.launch(&runtime, endpoints)?;
    run.perform(&runtime, fleet, "load", &format!("on {}", args.device.names()))
}
