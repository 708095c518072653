//! The devices of a run.

use std::path::PathBuf;

use maar_engine::runtime::{Device, Idle, RuntimeOptions};
use maar_engine::{Config, Impairment};

/// A device, and the stack on it.
#[derive(Clone, Debug)]
pub struct Port {
    pub device: Device,
    pub config: Config,
    /// Without any, one shard takes a free core.
    pub cores: Vec<usize>,
    pub impairment: Option<Impairment>,
    pub capture: Option<PathBuf>,
    pub checksum_offload: bool,
    pub tso: bool,
}

impl Port {
    pub fn new(device: Device, config: Config) -> Self {
        let (cores, impairment, capture) = Default::default();
        Self { device, config, cores, impairment, capture, checksum_offload: true, tso: true }
    }

    /// Fills in what depends on this machine, so that the plan can be checked against it.
    pub fn settle(&mut self) -> Result<(), maar_engine::runtime::Error> {
        self.device.settle(&mut self.config)
    }

    /// Makes it a server's. That opens no connection, and so keeps no other port from the kernel.
    pub fn listen(&mut self, ports: &[u16]) {
        self.config.listen = ports.into();
        if let Some(&port) = ports.first() {
            self.config.source_ports = port..=port;
        }
    }

    pub fn shards(&self) -> usize {
        self.cores.len().max(1)
    }

    /// Their names, for a sentence.
    pub fn names(ports: &[Self]) -> String {
        ports.iter().map(|port| port.device.to_string()).collect::<Vec<_>>().join(" and ")
    }
}

/// What is set once for a process.
#[derive(Clone, Debug, Default)]
pub struct Dpdk {
    pub eal_args: Vec<String>,
    pub is_verbose: bool,
    pub idle: Idle,
}

impl Dpdk {
    /// What to start it with, for these ports.
    pub fn options<'a>(&self, ports: impl Iterator<Item = &'a Port> + Clone) -> RuntimeOptions {
        let mut options = RuntimeOptions::new(ports.clone().map(|port| port.device.clone()));
        options.shards = ports.clone().map(Port::shards).sum();
        options.mtu = ports.map(|port| port.config.mtu).max().unwrap_or(options.mtu);
        (options.eal_args, options.verbose) = (self.eal_args.clone(), self.is_verbose);
        options.idle = self.idle;
        options
    }
}
