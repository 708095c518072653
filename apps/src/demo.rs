//! `maar demo`: both ends in one process, on DPDK's ring driver.

use anyhow::Result;
use maar_engine::runtime::{Device, EndpointOptions};

use crate::cli::DemoArgs;
use crate::failure::refuse;
use crate::fleet::Fleet;
use crate::load::{Client, Plan};
use crate::monitor::Monitor;
use crate::report::Role;
use crate::serve::{Server, Site};

pub fn run(mut args: DemoArgs) -> Result<()> {
    if !args.path.starts_with('/') {
        refuse!(
            "the demo has its own server, so give only a path such as /bytes/1000, or use maar load"
        );
    }
    if args.workload.requests.is_none() {
        args.workload.duration.get_or_insert(std::time::Duration::from_secs(5));
    }
    let mut server_config = args.stack.config(vec!["198.18.0.1/16".parse()?])?;
    server_config.listen = vec![80];
    // As few addresses as will do, at half their ports, so that finding a free one is quick.
    let addresses = args.workload.connections.unwrap_or(1).div_ceil(32_000).min(500) as u16;
    let [high, low] = (addresses + 1).to_be_bytes();
    let client_config =
        args.stack.config(vec![format!("198.18.0.2-198.18.{high}.{low}/16").parse()?])?;
    let plan = Plan::new(&format!("http://198.18.0.1{}", args.path), &args.workload)?;
    plan.check(&client_config, 1)?;

    let monitor = Monitor::new(Role::Load, &args.output)?;
    let mut client = args.stack.endpoint(Device::ring(), client_config, &args.output)?;
    let mut server = EndpointOptions::new(Device::ring(), server_config);
    if client.cores.len() > 2 {
        refuse!("the demo uses two cores, one for each end; name one or two in --cores");
    }
    server.cores = client.cores.split_off(client.cores.len().min(1));

    let mut endpoints = vec![client, server];
    let runtime = args.stack.start_runtime(&endpoints)?;
    let (server, site) = (endpoints.split_off(1), Site::with_size(args.content.body_size));
    let headline = format!("maar demo: {}, over an in-memory DPDK link", plan.describe());
    let client = Fleet::launch(&runtime, endpoints, move |seat| {
        Client::new(&plan, seat.shard, seat.shards)
    })?;
    let _server = Fleet::launch(&runtime, server, move |_| Server::new(&site))?;
    monitor.run(&runtime, client, &headline)
}
