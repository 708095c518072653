//! The server that `maar load` runs itself, on the far side of the device under test.

use std::net::IpAddr;

use anyhow::Result;
use clap::Args;
use maar_engine::AddressRange;
use maar_engine::runtime::Device;

use super::endpoint::{DeviceArgs, StackArgs};
use super::site;
use super::tls::FarTlsArgs;
use crate::plan::{Listen, Load, Port, Serving, Site};
use crate::support::failure::{Usage, refuse};
use crate::support::values::{self, Cores};

#[derive(Debug, Args)]
#[command(next_help_heading = "Both ends")]
pub struct FarEndArgs {
    /// Also run the server, on this device; repeatable, with one --server-ip each
    #[arg(long, value_name = "DEVICE", requires = "server_ip")]
    pub server_dev: Vec<Device>,
    /// The server's addresses; repeatable
    #[arg(long, value_name = "ADDRESSES", requires = "server_dev")]
    pub server_ip: Vec<AddressRange>,
    /// Its router [default: reply where a connection's packets come from]
    #[arg(long, value_name = "ADDRESS", requires = "server_dev")]
    pub server_gateway: Vec<IpAddr>,
    /// Its 802.1Q VLAN
    #[arg(long, value_name = "ID", requires = "server_dev")]
    pub server_vlan: Vec<u16>,
    /// The cores that it polls on [default: a free one]
    #[arg(long, value_name = "LIST", value_parser = values::cores, requires = "server_dev")]
    pub server_cores: Option<Cores>,
    /// Its services, as for serve's --listen, if the device changes the port or ends TLS [default: the URL's]
    #[arg(long, value_name = "SERVICE:PORT", requires = "server_dev")]
    pub server_listen: Vec<Listen>,
    #[command(flatten)]
    pub tls: FarTlsArgs,
}

impl FarEndArgs {
    /// The server for `load`, with no TLS yet. The generator has `near` and `stack`, and `taken` ports.
    pub fn serving(
        &self,
        load: &Load,
        (near, stack): (&DeviceArgs, &StackArgs),
        taken: &[Port],
    ) -> Result<Option<Serving>> {
        if self.server_dev.is_empty() {
            return Ok(None);
        }
        let mut site = Site { any_path: true, ..site::answering(load, site::ROOT_SIZE)? };
        if !self.server_listen.is_empty() {
            site.listeners = self.server_listen.clone();
        }
        let listen = site::ports("--server-listen", &site.listeners)?;
        let mut ports = self.ports((near, stack), taken)?;
        ports.iter_mut().for_each(|port| port.listen(&listen));
        Ok(Some(Serving { site, ports }))
    }

    /// Both ends have the same stack, but only the generator's link is impaired or captured.
    pub(super) fn ports(
        &self,
        (near, stack): (&DeviceArgs, &StackArgs),
        taken: &[Port],
    ) -> Result<Vec<Port>> {
        let far = DeviceArgs {
            dev: self.server_dev.clone(),
            ip: self.server_ip.clone(),
            gateway: self.server_gateway.clone(),
            gateway_mac: Vec::new(),
            vlan: self.server_vlan.clone(),
            source_ports: 1024..=u16::MAX,
            offload: near.offload,
        };
        let stack =
            StackArgs { cores: self.server_cores.clone(), impair: Vec::new(), ..stack.clone() };
        let ports = far.ports(&stack, None, Default::default()).map_err(with_own_flags)?;
        for port in &ports {
            taken.iter().try_for_each(|other| keep_apart(port, other))?;
        }
        Ok(ports)
    }
}

/// A complaint about the server's devices, with the flags that the user wrote.
fn with_own_flags(error: anyhow::Error) -> Usage {
    let message = error.to_string().replace(", --gateway-mac", "");
    let renamed =
        ["dev", "ip", "gateway", "vlan", "cores"].iter().fold(message, |message, flag| {
            message.replace(&format!("--{flag}"), &format!("--server-{flag}"))
        });
    Usage(format!("for the server, {renamed}"))
}

fn keep_apart(server: &Port, generator: &Port) -> Result<(), Usage> {
    if server.device == generator.device {
        refuse!("--dev and --server-dev both name {}; give each end its own", server.device);
    }
    if let Some(core) = server.cores.iter().find(|core| generator.cores.contains(core)) {
        refuse!("--cores and --server-cores both name core {core}; give each end its own");
    }
    for (far, near) in server
        .config
        .addresses
        .iter()
        .flat_map(|far| generator.config.addresses.iter().map(move |near| (far, near)))
    {
        let begins_in = |one: &AddressRange, other: &AddressRange| {
            one.iter().next().is_some_and(|first| other.contains(first))
        };
        if begins_in(far, near) || begins_in(near, far) {
            refuse!("--ip {near} and --server-ip {far} overlap; give each end its own addresses");
        }
    }
    Ok(())
}
