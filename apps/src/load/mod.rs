//! `maar load`: the generator.

mod client;
mod pacer;
mod plan;
mod session;

use anyhow::Result;
pub use client::Client;
pub use plan::Plan;

use crate::cli::LoadArgs;
use crate::monitor::Monitor;
use crate::report::Role;

pub fn run(args: LoadArgs) -> Result<()> {
    let config = args.device.config(&args.stack)?;
    let plan = Plan::new(&args.url, &args.workload)?;
    let next_hop = plan.check(&config)?;
    let mut monitor = Monitor::new(Role::Load, &args.output)?;
    monitor.next_hop = Some(next_hop);
    let options = args.stack.endpoint(args.device.dev.clone(), config, &args.output)?;
    let runtime = args.stack.start_runtime([args.device.dev.clone()])?;
    let headline = format!("maar load: {}, on {}", plan.describe(), args.device.dev);
    let endpoint =
        runtime.launch(options, move |place| Client::new(&plan, place.shard, place.shards))?;
    monitor.run(&runtime, endpoint, &headline)
}
