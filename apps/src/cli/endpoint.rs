//! The flags that describe a device and the stack on it.

use std::fs::File;
use std::net::IpAddr;

use anyhow::Result;
use clap::Args;
use maar_engine::runtime::{Device, EndpointOptions, Runtime, RuntimeOptions};
use maar_engine::{AddressRange, Config};

use super::OutputArgs;
use super::values::{self, Cores};
use crate::failure::Usage;
use crate::output;

#[derive(Debug, Args)]
#[command(next_help_heading = "Device")]
pub struct DeviceArgs {
    /// 0000:3b:00.0 (PCI), xdp:IFACE, packet:IFACE, memif:SOCKET or vdev:ARGS
    #[arg(long, value_name = "DEVICE")]
    pub dev: Device,
    /// Own addresses: 198.18.0.2/24 or 198.18.0.2-198.18.0.50/24; repeatable
    #[arg(long, value_name = "ADDRESSES", required = true)]
    pub ip: Vec<AddressRange>,
    /// The router for targets outside the subnet
    #[arg(long, value_name = "ADDRESS")]
    pub gateway: Option<IpAddr>,
}

impl DeviceArgs {
    pub fn config(&self, stack: &StackArgs) -> Result<Config> {
        let mut config = stack.config(self.ip.clone())?;
        config.gateway = self.gateway;
        config.validate()?;
        Ok(config)
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Stack")]
pub struct StackArgs {
    /// The cores to poll on: 1, 2-5 or 0,2 [default: a free one]
    #[arg(long, value_name = "LIST", value_parser = values::cores)]
    pub cores: Option<Cores>,
    /// The largest IP packet
    #[arg(long, value_name = "BYTES", default_value_t = 1500)]
    pub mtu: u16,
    /// TCP settings, such as sack=off,min-rto=50ms; repeatable
    #[arg(long, value_name = "KEY=VALUE,...")]
    pub tcp: Vec<String>,
    /// Impair the link, as in loss=1%,delay=10ms,seed=7; repeatable
    #[arg(long, value_name = "KEY=VALUE,...")]
    pub impair: Vec<String>,
    /// More arguments for DPDK's EAL; repeatable
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    pub eal: Vec<String>,
    /// Show DPDK's own messages
    #[arg(short, long)]
    pub verbose: bool,
}

impl StackArgs {
    pub fn config(&self, addresses: Vec<AddressRange>) -> Result<Config> {
        let mut config = Config::new(addresses);
        config.mtu = self.mtu;
        config.tcp =
            self.tcp.join(",").parse().map_err(|error| Usage(format!("--tcp: {error}")))?;
        config.validate()?;
        Ok(config)
    }

    /// The options of the endpoint that the user is watching.
    pub fn endpoint(
        &self,
        device: Device,
        config: Config,
        output: &OutputArgs,
    ) -> Result<EndpointOptions> {
        let mut options = EndpointOptions::new(device, config);
        options.cores = self.cores.clone().unwrap_or_default().0;
        if !self.impair.is_empty() {
            let impairment = self.impair.join(",").parse();
            options.impairment =
                Some(impairment.map_err(|error| Usage(format!("--impair: {error}")))?);
        }
        if let Some(path) = &output.pcap {
            // Not emptied yet: an earlier capture outlives a run that fails to start.
            let file = File::options().write(true).create(true).truncate(false).open(path);
            options.capture =
                Some(file.map_err(|error| output::unwritable("--pcap", path, &error))?);
        }
        Ok(options)
    }

    pub fn start_runtime(&self, devices: impl IntoIterator<Item = Device>) -> Result<Runtime> {
        let mut options = RuntimeOptions::new(devices);
        options.eal_args =
            self.eal.iter().flat_map(|list| list.split_whitespace()).map(str::to_owned).collect();
        options.verbose = self.verbose;
        Ok(Runtime::start(&options)?)
    }
}
