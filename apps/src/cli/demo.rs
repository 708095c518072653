//! The plan of `maar demo`: both ends in one process, on DPDK's ring driver.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use maar_engine::AddressRange;
use maar_engine::runtime::Device;

use super::args::DemoArgs;
use super::endpoint::StackArgs;
use super::workload::TeamArgs;
use super::{site, target};
use crate::plan::{Port, Serving, Site, Test};
use crate::support::failure::refuse;

/// The generator's end of an in-memory link and the server's, with these addresses.
pub fn link(
    stack: &StackArgs,
    [near, far]: [Vec<AddressRange>; 2],
    pcap: Option<&Path>,
) -> Result<[Port; 2]> {
    let mut client = stack.port(Device::ring(), stack.config(near)?, pcap)?;
    if client.cores.len() > 2 {
        refuse!("the demo uses two cores, one for each end; name one or two in --cores");
    }
    let cores = client.cores.split_off(client.cores.len().min(1));
    Ok([client, Port { cores, ..Port::new(Device::ring(), stack.config(far)?) }])
}

impl DemoArgs {
    pub fn plan(self) -> Result<Test> {
        let Self { path, content, mut workload, secure, stack, output, .. } = self;
        let url = match path
            .split_once("://")
            .filter(|_| !path.starts_with('/'))
            .unwrap_or(("http", &path))
        {
            ("tcp", "") => "tcp://198.18.0.1:80".into(),
            ("tls", "") => "tls://198.18.0.1:443".into(),
            (scheme @ ("http" | "https"), path) if path.is_empty() || path.starts_with('/') => {
                format!("{scheme}://198.18.0.1{path}")
            }
            _ => refuse!(
                "the demo has its own server, so give only a path such as /bytes/1000 or https:///bytes/1000, or tcp:// or tls://, or use maar load"
            ),
        };
        if workload.requests.is_none() && workload.stages.is_empty() && !workload.goal.find_max {
            workload.duration.get_or_insert(Duration::from_secs(5));
        }
        let mut load = workload.load(&url)?;
        let server_tls;
        (load.origin.tls, server_tls) = secure.pair(&load)?.unzip();
        // As few addresses as will do, at half their ports, so that finding a free one is quick.
        let addresses = load.most_connections().div_ceil(32_000).min(500) as u16;
        let [high, low] = (addresses + 1).to_be_bytes();
        let own = vec![format!("198.18.0.2-198.18.{high}.{low}/16").parse()?];
        let [client, mut server] =
            link(&stack, [own, vec!["198.18.0.1/16".parse()?]], output.pcap.as_deref())?;
        server.config.listen = vec![load.origin.targets[0].port()];
        let next_hops =
            target::check(&load.origin.targets, load.most_connections(), &[&client.config])?;
        let site = Site {
            any_path: content.any_path,
            tls: server_tls,
            ..site::answering(&load, content.body_size)?
        };
        workload.prepare_search(&mut load, &TeamArgs::default())?;
        Ok(Test {
            load,
            ports: vec![client],
            next_hops,
            server: Some(Serving { site, ports: vec![server] }),
            reports_server: false,
            thresholds: workload.goal.threshold,
            finds_max: workload.goal.find_max,
            max_rate: workload.goal.max_rate,
            wait_ready: None,
            is_shard: false,
            start_at: None,
            dpdk: stack.dpdk(),
            reporting: output.plan(),
        })
    }
}
