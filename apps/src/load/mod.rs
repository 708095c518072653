//! `maar load`: the generator.

mod client;
mod pacer;
mod plan;
mod session;

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
pub use client::Client;
pub use plan::Plan;

use crate::cli::LoadArgs;
use crate::failure::refuse;
use crate::fleet::{Fleet, Seat};
use crate::monitor::Monitor;
use crate::report::Role;

pub fn run(args: LoadArgs) -> Result<()> {
    let endpoints = args.device.endpoints(&args.stack, &args.output)?;
    let plan =
        Plan::new(&args.url, &args.workload)?.spread(args.target_addresses, args.target_ports)?;
    let mut monitor = Monitor::new(Role::Load, &args.output)?;
    for options in &endpoints {
        monitor.next_hops.extend(plan.check(&options.config, endpoints.len())?);
    }
    let is_routed =
        |target: IpAddr| endpoints.iter().any(|options| options.config.route(target).is_some());
    if let Some(target) = plan.targets.iter().map(SocketAddr::ip).find(|&target| !is_routed(target))
    {
        refuse!("no device reaches {target}; add --gateway, or give an --ip in its subnet");
    }
    let devices = endpoints.len();
    let runtime = args.stack.start_runtime(&endpoints)?;
    let headline = format!("maar load: {}, on {}", plan.describe(), args.device.names());
    let client = move |seat: Seat<'_>| {
        Client::new(&plan.for_device(seat.config, devices), seat.shard, seat.shards)
    };
    monitor.run(&runtime, Fleet::launch(&runtime, endpoints, client)?, &headline)
}
