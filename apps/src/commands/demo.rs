//! `maar demo`: both ends in one process, on DPDK's ring driver.

use anyhow::Result;
use maar_engine::runtime::{Device, EndpointOptions};

use crate::cli::{DemoArgs, TeamArgs};
use crate::method::Run;
use crate::monitor::fleet::Fleet;
use crate::plan::{Answer, Behaviour, Listen, Plan, Site, target};
use crate::server::Server;
use crate::support::failure::refuse;

pub fn run(mut args: DemoArgs) -> Result<()> {
    let url = match args.path.as_str() {
        "tcp://" => "tcp://198.18.0.1:80".into(),
        path if path.starts_with('/') => format!("http://198.18.0.1{path}"),
        _ => refuse!(
            "the demo has its own server, so give only a path such as /bytes/1000, or tcp://, or use maar load"
        ),
    };
    let workload = &mut args.workload;
    if workload.requests.is_none() && workload.stages.is_empty() && !workload.goal.find_max {
        workload.duration.get_or_insert(std::time::Duration::from_secs(5));
    }
    let plan = Plan::new(&url, workload)?;
    let mut server_config = args.stack.config(vec!["198.18.0.1/16".parse()?])?;
    server_config.listen = vec![80];
    // As few addresses as will do, at half their ports, so that finding a free one is quick.
    let addresses = plan.most_connections().div_ceil(32_000).min(500) as u16;
    let [high, low] = (addresses + 1).to_be_bytes();
    let client_config =
        args.stack.config(vec![format!("198.18.0.2-198.18.{high}.{low}/16").parse()?])?;
    target::check(&plan.targets, plan.most_connections(), &[&client_config])?;

    let site = Site { any_path: args.content.any_path, ..site_for(&plan, args.content.body_size)? };
    let run = Run::new(plan, workload, &TeamArgs::default(), &args.output)?;
    let mut client = args.stack.endpoint(Device::ring(), client_config, &args.output)?;
    let mut server = EndpointOptions::new(Device::ring(), server_config);
    if client.cores.len() > 2 {
        refuse!("the demo uses two cores, one for each end; name one or two in --cores");
    }
    server.cores = client.cores.split_off(client.cores.len().min(1));

    let mut endpoints = vec![client, server];
    let runtime = args.stack.start_runtime(&endpoints)?;
    let server = endpoints.split_off(1);
    let client = run.launch(&runtime, endpoints)?;
    let server = Fleet::launch(&runtime, server, move |_| Server::new(&site))?;
    let outcome = run.perform(&runtime, client, "demo", "over an in-memory DPDK link");
    // If the server has panicked, that is the cause of whatever else went wrong.
    server.each(|_, _| ()).and(outcome)
}

/// A server with the service that the plan's requests need.
fn site_for(plan: &Plan, body_size: u64) -> Result<Site> {
    let needs = plan.mix.iter().map(|request| match (request.body.size(), request.answer) {
        (_, Answer::Http { .. }) => (Behaviour::Http, (1, 1)),
        (_, Answer::Delivery) => (Behaviour::Discard, (1, 1)),
        (0, _) => (Behaviour::Source, (1, 1)),
        (sent, Answer::Bytes(answer)) if sent == answer => (Behaviour::Echo, (1, 1)),
        (sent, Answer::Bytes(answer)) => (Behaviour::Reply, (sent, answer)),
    });
    let needs: Vec<_> = needs.collect();
    if needs.iter().any(|need| *need != needs[0]) {
        refuse!(
            "the demo's server has one service, and these requests need several; use maar serve and maar load"
        );
    }
    let (behaviour, reply) = needs[0];
    Ok(Site {
        listeners: vec![Listen { behaviour, ports: 80..=80 }],
        reply,
        expects_proxy: plan.proxy.is_some(),
        ..Site::with_size(body_size)
    })
}
