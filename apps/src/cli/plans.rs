//! From each subcommand's flags to its plan.

use std::time::Duration;

use anyhow::Result;
use hugepage_setup::Hugepages;

use super::args::{self, AnalyzeArgs, LoadArgs, ServeArgs, SetupArgs, SimArgs};
use super::workload::{TeamArgs, WorkloadArgs};
use super::{site, target};
use crate::commands::analyze;
use crate::plan::{Load, Port, Profile, Serve, Serving, Site, Test};
use crate::protocol::content::Content;
use crate::sim::Experiment;
use crate::support::failure::{Usage, refuse};
use crate::support::input;

/// Where a search begins, and how long each step takes, unless the user says.
const FIRST_RATE: f64 = 1000.0;
const STEP: Duration = Duration::from_secs(3);

impl WorkloadArgs {
    /// With `--find-max`, makes `load` the first step of the search.
    pub(super) fn prepare_search(&self, load: &mut Load, team: &TeamArgs) -> Result<(), Usage> {
        if !self.goal.find_max {
            if self.goal.max_rate.is_some() {
                refuse!(
                    "--max-rate is the ceiling of --find-max; add that, or use -R for a fixed rate"
                );
            }
            return Ok(());
        }
        let obstacles = [
            (self.requests.is_some(), "--requests"),
            (self.ramp.is_some(), "--ramp"),
            (!self.stages.is_empty(), "stages"),
            (team.shard.is_some(), "--shard"),
        ];
        if let Some((_, name)) = obstacles.iter().find(|obstacle| obstacle.0) {
            refuse!("--find-max chooses each step's rate itself; leave out {name}");
        }
        if self.goal.threshold.is_empty() {
            refuse!(
                "--find-max needs to know what is good enough; add --threshold, such as 'p99<5ms'"
            );
        }
        load.duration = Some(self.duration.unwrap_or(STEP));
        let ceiling = self.goal.max_rate.unwrap_or(f64::INFINITY);
        if self.rate.is_some_and(|first| first > ceiling) {
            refuse!("--max-rate is below --rate, where the search begins; lower --rate");
        }
        load.rate = Some(Profile::constant(self.rate.unwrap_or(FIRST_RATE.min(ceiling))));
        Ok(())
    }
}

impl LoadArgs {
    pub fn plan(&self) -> Result<Test> {
        let Self { workload, team, stack, output, .. } = self;
        let mut load = workload.load(&self.url)?;
        load.take_slice(team.shard.unwrap_or_default())?;
        if let Some(at) = team.start_at.filter(|&at| at < jiff::Timestamp::now()) {
            refuse!(
                "--start-at {at} has passed; give a later time, and check this machine's clock"
            );
        }
        let is_local = self.device.is_local();
        let device = self
            .device
            .addressed(is_local && target::needs_ipv6(&load.origin.url, &self.target)?)?;
        let mut ports = device.ports(stack, output.pcap.as_deref(), load.slice)?;
        ports.iter_mut().try_for_each(Port::settle)?;
        let configs: Vec<_> = ports.iter().map(|port| &port.config).collect();
        load.origin.targets = target::find(&load.origin.url, &self.target, &configs)?;
        if is_local {
            load.origin.targets.iter_mut().for_each(target::mean_loopback);
        }
        let next_hops = target::check(&load.origin.targets, load.most_connections(), &configs)?;
        let mut server = self.far_end.serving(&load, (&self.device, stack), &ports)?;
        if server.is_some() {
            load.mix.iter_mut().for_each(|entry| entry.request.expect_named_length());
        }
        let far_end = server.as_mut().map(|server| (&mut server.site, &self.far_end.tls));
        load.origin.tls = self.secure.setup(&load, far_end)?;
        workload.prepare_search(&mut load, team)?;
        Ok(Test {
            load,
            ports,
            next_hops,
            reports_server: server.is_some(),
            server,
            thresholds: workload.goal.threshold.clone(),
            finds_max: workload.goal.find_max,
            max_rate: workload.goal.max_rate,
            wait_ready: self.ready.wait_ready,
            is_shard: team.shard.is_some(),
            start_at: team.start_at,
            dpdk: stack.dpdk(),
            reporting: output.plan(),
        })
    }
}

impl ServeArgs {
    pub fn plan(&self) -> Result<Serve> {
        let listen = site::ports("--listen", &self.listen)?;
        if self.request_size == 0 {
            refuse!("--request-size cannot be 0; to send unasked, listen with source:PORT");
        }
        let device = self.device.addressed(false)?;
        let mut ports =
            device.ports(&self.stack, self.output.pcap.as_deref(), Default::default())?;
        for port in &mut ports {
            port.listen(&listen);
            let config = &mut port.config;
            config.virtual_addresses = self.vip.clone();
            config.max_connections =
                self.max_connections.map_or(config.max_connections, |most| most as usize);
            config.max_half_open =
                self.max_half_open.map_or(config.max_half_open, |most| most as usize);
            config.validate()?;
        }
        let root = match &self.body_file {
            Some(path) => Content::Bytes(input::bytes("--body-file", path, 1 << 30)?.into()),
            None => Content::Pattern(self.content.body_size),
        };
        let site = Site {
            listeners: self.listen.clone(),
            tls: self.secure.setup(self.listen.iter().any(|listen| listen.is_secure), &ports)?,
            root,
            any_path: self.content.any_path,
            expects_proxy: self.proxy_protocol,
            reply: (self.request_size, self.response_size),
            idle_timeout: self.idle_timeout,
            closing: self.close.into(),
            ..Site::with_size(0)
        };
        Ok(Serve {
            server: Serving { site, ports },
            duration: self.duration,
            dpdk: self.stack.dpdk(),
            reporting: self.output.plan(),
        })
    }
}

impl AnalyzeArgs {
    pub fn plan(self) -> Result<analyze::Job, Usage> {
        // A capture is seldom taken right at the sender, which the validation delay needs and an echo does not.
        let settings = format!("timestamps=on,{}", self.icn.join(",")).parse();
        let settings = settings.map_err(|error| Usage(format!("--icn: {error}")))?;
        let Self { capture, flow, top, json, svg, quiet, .. } = self;
        Ok(analyze::Job { capture, settings, flow, top: top as usize, json, svg, is_quiet: quiet })
    }
}

impl SimArgs {
    pub fn plan(&self) -> Result<Experiment, Usage> {
        Ok(match (self.experiment, self.seeds) {
            (args::Experiment::Icn, seeds) => Experiment::Icn(seeds.unwrap_or(30)),
            (_, Some(_)) => refuse!("--seeds is for the icn experiment; use --seed"),
            (args::Experiment::Rtor, None) => Experiment::Rtor,
            (args::Experiment::Eifel, None) => Experiment::Eifel,
        })
    }
}

impl SetupArgs {
    pub fn plan(&self) -> hugepage_setup::Request {
        let (page_size, nodes) = (self.page_size, self.node.clone());
        hugepage_setup::Request {
            hugepages: self.hugepages.map(|bytes| Hugepages { bytes, page_size, nodes }),
            bind: self.bind.clone(),
            unbind: self.unbind.clone(),
            force: self.force,
        }
    }
}
