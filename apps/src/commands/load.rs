//! `maar load` and `maar demo`.

use anyhow::Result;
use maar_engine::runtime::Runtime;

use crate::method;
use crate::monitor::Monitor;
use crate::plan::{Port, Test};
use crate::report::{Outputs, Role, Workload};
use crate::support::console::warn;
use crate::support::{machine, units};

pub fn load(test: &Test) -> Result<()> {
    let server = test.server.iter().map(|far| format!(", served on {}", Port::names(&far.ports)));
    let devices = Port::names(&test.ports) + &server.collect::<String>();
    run(test, &format!("maar load: {}, on {devices}", described(test)))
}

pub fn demo(test: &Test) -> Result<()> {
    run(test, &format!("maar demo: {}, over an in-memory DPDK link", described(test)))
}

fn run(test: &Test, headline: &str) -> Result<()> {
    let outputs = Outputs::new(&test.reporting.files)?;
    let mut monitor = Monitor::new(Role::Load, &test.reporting)?;
    if let Some(free) = machine::free_memory().filter(|&free| free < test.memory()) {
        warn(format_args!(
            "{} connections need at least {} of memory, and {} is free; lower -c",
            units::grouped(test.load.most_connections()),
            units::size(test.memory()),
            units::size(free)
        ));
    }
    let runtime = Runtime::start(&test.dpdk.options(test.all_ports()))?;
    let report = method::measure(test, &runtime, &mut monitor, headline)?;
    monitor.conclude(&report, &outputs)?;
    method::exit_status(&report, &monitor)
}

fn described(test: &Test) -> String {
    let Workload { url, description, .. } = Workload::of(&test.load);
    let address = test.load.origin.targets[0].ip().to_string();
    let mut parts =
        vec![if url.contains(&address) { url } else { format!("{url} at {address}") }, description];
    parts.extend(test.finds_max.then(|| "as the first step of a search".into()));
    parts.extend(test.is_shard.then(|| format!("shard {}", test.load.slice)));
    parts.join(", ")
}
