//! `maar rfc9411`.

use anyhow::Result;
use maar_engine::runtime::Runtime;

use crate::method::rfc9411::benchmark;
use crate::monitor::Monitor;
use crate::plan::{Benchmark, Port};
use crate::report::{Outputs, Role};
use crate::support::console::warn;

pub fn run(plan: &Benchmark) -> Result<()> {
    let test = &plan.test;
    let outputs = Outputs::new(&test.reporting.files)?;
    if !plan.method.is_quick && !outputs.has_file() {
        warn(format_args!(
            "nothing is saved between tests; add --json FILE, from which maar report makes the page"
        ));
    }
    let mut monitor = Monitor::new(Role::Load, &test.reporting)?;
    let runtime = Runtime::start(&test.dpdk.options(test.all_ports()))?;
    let place = match test.server.as_ref().filter(|_| !plan.method.is_reference) {
        Some(server) => {
            format!("on {}, served on {}", Port::names(&test.ports), Port::names(&server.ports))
        }
        None => "with no device, over an in-memory DPDK link".into(),
    };
    // A full disk need not end hours of work, and may have room again by the end.
    let save =
        |results: &_| outputs.save(results).unwrap_or_else(|error| warn(format_args!("{error:#}")));
    let results =
        benchmark(plan, &runtime, &mut monitor, &format!("maar rfc9411: {place}"), &save)?;
    monitor.conclude(&results, &outputs)?;
    results.enforce_verdict()
}
