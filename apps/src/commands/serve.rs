//! `maar serve`.

use std::net::SocketAddr;

use anyhow::Result;
use maar_engine::runtime::Runtime;

use crate::monitor::fleet::Fleet;
use crate::monitor::{Ends, Monitor, RunInfo};
use crate::plan::{Behaviour, Listen, Port, Serve, Serving};
use crate::report::{Outputs, Role};
use crate::server::Server;
use crate::support::console::note;

pub fn run(serve: &Serve) -> Result<()> {
    let outputs = Outputs::new(&serve.reporting.files)?;
    let mut monitor = Monitor::new(Role::Serve, &serve.reporting)?;
    let (site, ports) = (serve.server.site.clone(), &serve.server.ports);
    let runtime = Runtime::start(&serve.dpdk.options(ports.iter()))?;
    let fleet = Fleet::launch(&runtime, ports, move |_| Server::new(&site))?;
    let ends = Ends { near: &fleet, far: None };
    monitor.introduce(&headline(&serve.server), &runtime, ends)?;
    let config = &ports[0].config;
    let is_web = |listen: &&Listen| listen.behaviour == Behaviour::Http;
    if let Some(web) = serve.server.site.listeners.iter().find(is_web)
        && let Some(own) = config.addresses[0].iter().next().filter(|_| ports[0].device.is_local())
    {
        let start = if web.is_secure { "-k https" } else { "http" };
        note(format_args!("try: curl {start}://{}/", SocketAddr::new(own, *web.ports.start())));
    }
    if !config.virtual_addresses.is_empty()
        && config.gateway.is_none()
        && config.gateway_mac.is_none()
    {
        note(format_args!(
            "note: without --gateway, replies to clients outside the subnet go back to the load balancer"
        ));
    }
    let info = RunInfo::of_server(&serve.server, serve.duration);
    let mut report = monitor.watch(ends, &info, None, None);
    report.decide();
    monitor.stop(fleet);
    monitor.conclude(&report, &outputs)
}

fn headline(Serving { site, ports }: &Serving) -> String {
    let own = ports.iter().flat_map(|port| &port.config.addresses).map(ToString::to_string);
    let virtual_ones =
        ports[0].config.virtual_addresses.iter().map(|vip| format!("{vip} (virtual)"));
    let addresses = own.chain(virtual_ones).collect::<Vec<_>>().join(", ");
    let listeners = site.listeners.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    format!("maar serve: listening at {addresses} on {}, for {listeners}", Port::names(ports))
}
