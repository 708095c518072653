//! The whole plan of a benchmark.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;

use super::args::Rfc9411Args;
use super::cases;
use super::loads::Loads;
use super::statement::Statement;
use super::suites::Suite;
use crate::cli::request::Version;
use crate::cli::target;
use crate::plan::{
    Benchmark, Case, Load, Method, Phases, Port, Profile, Reporting, Serving, Test, Unit,
};
use crate::support::failure::{Usage, refuse};
use crate::support::machine;

/// If Linux does not say how much is free.
const USUAL_MEMORY: u64 = 4 << 30;

impl Rfc9411Args {
    fn phases(&self) -> Result<Phases, Usage> {
        let (usual, given) = (if self.quick { Phases::QUICK } else { Phases::FULL }, &self.phases);
        let sustain = given.sustain.unwrap_or(usual.sustain);
        if !(Duration::from_secs(1)..=Duration::from_secs(86_400)).contains(&sustain) {
            refuse!("--sustain is sampled each second; use 1s to 24h");
        }
        let probe = sustain.min(Phases::FULL.probe);
        Ok(Phases {
            init: given.init.unwrap_or(usual.init),
            // A short test has no use for a long ramp.
            ramp_up: given.ramp.unwrap_or(usual.ramp_up.min(sustain)),
            ramp_down: usual.ramp_down.min(sustain / 4),
            sustain,
            probe,
            ..usual
        })
    }

    pub fn plan(&self) -> Result<Benchmark> {
        if self.traffic.http == Some(Version::Http10) {
            refuse!("--http is 1.1 or 2 here, as RFC 9411 §4.3.1.4 demands");
        }
        let (topics, phases, suites) =
            (self.topics(), self.phases()?, Suite::named(&self.ciphers)?);
        if suites.len() > 1
            && self
                .secure
                .common
                .tls
                .iter()
                .any(|list| list.contains("cipher") || list.contains("version"))
        {
            refuse!("--tls chooses the cipher, and so does --ciphers; leave one out");
        }
        let has_tls = topics.iter().any(|&topic| self.encrypted(topic) > 0);
        let (ends, suites) =
            (self.ends(has_tls)?, &suites[..if has_tls { suites.len() } else { 1 }]);
        if suites.len() > 1 && self.far_end.tls.is_exported() {
            refuse!(
                "--write-cert and --write-key take one certificate, and each of --ciphers gets its own; name one cipher"
            );
        }
        let loads = Loads { args: self, ends: &ends };
        let securities: Vec<_> =
            suites.iter().map(|&suite| loads.security(suite, has_tls)).collect::<Result<_>>()?;
        let cases = cases::all(&loads, &topics, &securities, phases)?;

        let configs: Vec<_> = ends.client.iter().map(|port| &port.config).collect();
        let per_core = configs[0].max_connections as u64;
        let cores =
            [&ends.client, &ends.server].map(|ports| ports.iter().map(Port::shards).sum::<usize>());
        let (mut next_hops, mut capacity) =
            (BTreeSet::new(), per_core * cores[0].min(cores[1]) as u64);
        for case @ Case { load, objective, .. } in &cases {
            let (wanted, room) = (
                objective.filter(|_| case.unit == Unit::Connections),
                target::capacity(&load.origin.targets, &configs),
            );
            if let Some(wanted) =
                wanted.filter(|&wanted| wanted > room.min(capacity) as f64 && room > 0)
            {
                refuse!(
                    "the addresses, ports and cores allow {} connections at once, not {wanted}; give more addresses in --ip, or add cores",
                    room.min(capacity)
                );
            }
            next_hops.append(&mut target::check(&load.origin.targets, 1, &configs)?);
            capacity = capacity.min(room);
        }
        let memory = machine::free_memory().unwrap_or(USUAL_MEMORY) / 2;
        let mss = [40, 60].map(|headers| configs[0].mtu.saturating_sub(headers));
        let method =
            Method { phases, is_quick: self.quick, is_reference: self.demo, capacity, mss, memory };
        let statement = Statement {
            loads: &loads,
            cases: &cases,
            method: &method,
            suites: if has_tls { suites } else { &[] },
        };
        let (dut, parameters, departures) =
            (statement.dut(), statement.parameters(), statement.departures());
        let test = Test {
            load: Load { connections: Profile::constant(1.0), ..cases[0].load.clone() },
            server: Some(Serving { site: cases[0].site.clone(), ports: ends.server }),
            ports: ends.client,
            next_hops,
            reports_server: true,
            thresholds: Vec::new(),
            finds_max: false,
            max_rate: None,
            wait_ready: self.ready.wait_ready,
            is_shard: false,
            start_at: None,
            dpdk: self.stack.dpdk(),
            reporting: Reporting { files: self.files.plan(), metrics: None, is_quiet: self.quiet },
        };
        Ok(Benchmark { cases, method, test, dut, parameters, departures })
    }
}
