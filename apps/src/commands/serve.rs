use crate::cli::ServeArgs;
use crate::monitor::fleet::Fleet;
use crate::monitor::{Course, Monitor};
use crate::plan::Site;
use crate::protocol::content::Content;
use crate::report::{Outputs, Role};
use crate::server::Server;
use crate::support::failure::refuse;
use crate::support::input;
use crate::support::output::note;
use anyhow::Result;
use maar_engine::runtime::EndpointOptions;

/// This many addresses and ports are in the report even if nothing came to them.
const MAX_LISTED: usize = 1024;

pub fn run(args: ServeArgs) -> Result<()> {
    let mut ports: Vec<u16> =
        args.listen.iter().flat_map(|listener| listener.ports.clone()).collect();
    ports.sort_unstable();
    if let Some(pair) = ports.windows(2).find(|pair| pair[0] == pair[1]) {
        refuse!("--listen names port {} twice; name it once", pair[0]);
    }
    if args.request_size == 0 {
        refuse!("--request-size cannot be 0; to send unasked, listen with source:PORT");
    }
    let mut endpoints = args.device.endpoints(&args.stack, &args.output, Default::default())?;
    for EndpointOptions { config, .. } in &mut endpoints {
        (config.listen, config.virtual_addresses) = (ports.clone(), args.vip.clone());
        config.max_connections =
            args.max_connections.map_or(config.max_connections, |most| most as usize);
        config.max_half_open =
            args.max_half_open.map_or(config.max_half_open, |most| most as usize);
        config.validate()?;
    }
    let root = match &args.body_file {
        Some(path) => Content::Bytes(input::bytes("--body-file", path, 1 << 30)?.into()),
        None => Content::Pattern(args.content.body_size),
    };
    let site = Site {
        listeners: args.listen,
        root,
        any_path: args.content.any_path,
        expects_proxy: args.proxy_protocol,
        reply: (args.request_size, args.response_size),
        idle_timeout: args.idle_timeout,
        closing: args.close,
        ..Site::with_size(0)
    };
    let own = args.device.ip.iter().flat_map(|range| range.iter()).chain(args.vip.iter().copied());
    let addresses = own.flat_map(|address| ports.iter().map(move |&port| (address, port).into()));
    let course = Course {
        duration: args.duration,
        addresses: addresses.take(MAX_LISTED).collect(),
        ..Course::default()
    };
    let outputs = Outputs::new(&args.output.report)?;
    let mut monitor = Monitor::new(Role::Serve, &args.output)?;
    let virtual_ones = args.vip.iter().map(|address| format!("{address} (virtual)"));
    let addresses: Vec<String> =
        args.device.ip.iter().map(ToString::to_string).chain(virtual_ones).collect();
    let listeners: Vec<String> = site.listeners.iter().map(ToString::to_string).collect();
    let (addresses, listeners) = (addresses.join(", "), listeners.join(", "));
    let headline =
        format!("maar serve: listening at {addresses} on {}, for {listeners}", args.device.names());
    let runtime = args.stack.start_runtime(&endpoints)?;
    let fleet = Fleet::launch(&runtime, endpoints, move |_| Server::new(&site))?;
    monitor.introduce(&headline, &runtime, &fleet)?;
    if !args.vip.is_empty() && args.device.gateway.is_empty() && args.device.gateway_mac.is_empty()
    {
        note(format_args!(
            "note: without --gateway, replies to clients outside the subnet go back to the load balancer"
        ));
    }
    let report = monitor.watch(&fleet, &course);
    monitor.conclude(fleet, &report, &outputs)
}
