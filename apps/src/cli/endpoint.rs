//! The flags that describe devices and the stack on them.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;
use clap::{Args, ValueEnum};
use maar_engine::runtime::{self, Device};
use maar_engine::{AddressRange, Config};

use crate::plan::{Dpdk, Port, Slice};
use crate::support::failure::{Usage, refuse};
use crate::support::output::open_capture;
use crate::support::pipe::is_pipe;
use crate::support::values::{self, Cores};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Offload {
    /// Checksums and TCP segmentation
    All,
    Checksum,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Idle {
    /// Keep polling, for the most exact latencies
    Spin,
    /// Sleep until the next frame or timer, which saves CPU and adds to latencies
    Sleep,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Device")]
pub struct DeviceArgs {
    /// local (this machine's kernel), 0000:3b:00.0 (PCI), xdp:IFACE, packet:IFACE, memif:SOCKET or vdev:ARGS; repeatable, with one --ip each for each version of IP
    #[arg(long, value_name = "DEVICE", required = true)]
    pub dev: Vec<Device>,
    /// Own addresses: 198.18.0.2/24, 198.18.0.2-198.18.0.50/24 or 2001:db8::2/64; repeatable, and needless with --dev local
    #[arg(long, value_name = "ADDRESSES")]
    pub ip: Vec<AddressRange>,
    /// The router for peers outside the subnet; once or once for each device, for each version of IP [default for serve: reply where a connection's packets come from]
    #[arg(long, value_name = "ADDRESS")]
    pub gateway: Vec<IpAddr>,
    /// The router's Ethernet address, which is then not asked for; once, or once for each device
    #[arg(long, value_name = "MAC", value_parser = values::mac)]
    pub gateway_mac: Vec<[u8; 6]>,
    /// The 802.1Q VLAN; once, or once for each device
    #[arg(long, value_name = "ID")]
    pub vlan: Vec<u16>,
    /// The ports that connections are made from
    #[arg(long, value_name = "FIRST-LAST", default_value = "1024-65535", value_parser = values::ports)]
    pub source_ports: RangeInclusive<u16>,
    /// Which of the device's offloads to use, where it has them
    #[arg(long, value_enum, default_value_t = Offload::All)]
    pub offload: Offload,
}

/// The lists in which devices find their value by position: `all` if it has one for each of several
/// devices, and otherwise those of each version of IP. None is empty.
fn lanes<T: Copy>(all: &[T], devices: usize, is_ipv6: fn(&T) -> bool) -> Vec<Vec<T>> {
    if devices > 1 && all.len() == devices {
        return vec![all.into()];
    }
    let (ipv6, ipv4): (Vec<_>, Vec<_>) = all.iter().copied().partition(is_ipv6);
    [ipv4, ipv6].into_iter().filter(|lane| !lane.is_empty()).collect()
}

impl DeviceArgs {
    pub fn is_local(&self) -> bool {
        matches!(&self.dev[..], [only] if only.is_local())
    }

    /// The same with addresses, which for `local` need not be given.
    pub fn addressed(&self, is_ipv6: bool) -> Result<Self> {
        if !self.ip.is_empty() {
            return Ok(self.clone());
        }
        if !self.is_local() {
            refuse!(
                "--ip is missing; give maar's own address on the link, such as --ip 198.18.0.2/24"
            );
        }
        Ok(Self { ip: vec![Device::spare_addresses(is_ipv6)?], ..self.clone() })
    }

    /// Each device, with `slice` of its addresses.
    pub fn ports(&self, stack: &StackArgs, pcap: Option<&Path>, slice: Slice) -> Result<Vec<Port>> {
        let (devices, cores) = (self.dev.len(), stack.cores.clone().unwrap_or_default().0);
        let ranges = lanes(&self.ip, devices, AddressRange::is_ipv6);
        let gateways = lanes(&self.gateway, devices, IpAddr::is_ipv6);
        if devices > 1 && ranges.iter().any(|lane| lane.len() != devices) {
            refuse!(
                "there are {devices} devices and {} --ip; give one --ip for each, in the same order",
                self.ip.len()
            );
        }
        let counts = gateways.iter().map(Vec::len);
        if counts
            .chain([self.gateway_mac.len(), self.vlan.len()])
            .any(|count| count > 1 && count != devices)
        {
            refuse!("give --gateway, --gateway-mac and --vlan once, or once for each --dev");
        }
        if !cores.len().is_multiple_of(devices) {
            refuse!(
                "{} cores cannot be shared equally by {devices} devices; change --cores",
                cores.len()
            );
        }
        // A core can use only the ports whose replies reach it.
        let fewest_ports = 64 * cores.len() / devices;
        if cores.len() > devices && self.source_ports.len() < fewest_ports {
            refuse!("these cores need at least {fewest_ports} source ports; widen --source-ports");
        }
        if devices > 1 && pcap.is_some() {
            refuse!("--pcap records one device; name only one --dev");
        }
        let port = |(number, device): (usize, &Device)| {
            if self.dev[..number].contains(device) {
                refuse!("--dev names {device} twice; name it once");
            }
            let own: Vec<_> = ranges.iter().map(|lane| lane[number]).collect();
            let mut config =
                stack.config(slice.of_addresses(if devices == 1 { &self.ip } else { &own })?)?;
            let mut routers = gateways.iter().map(|lane| *lane.get(number).unwrap_or(&lane[0]));
            (config.gateway, config.second_gateway) = (routers.next(), routers.next());
            config.gateway_mac = self.gateway_mac.get(number).or(self.gateway_mac.first()).copied();
            (config.reply_by_route, config.announce) = (true, true);
            config.vlan = self.vlan.get(number).or(self.vlan.first()).copied();
            config.source_ports = self.source_ports.clone();
            config.validate()?;
            let mut port = stack.port(device.clone(), config, pcap)?;
            port.cores = cores[number * cores.len() / devices..][..cores.len() / devices].into();
            (port.checksum_offload, port.tso) =
                (self.offload != Offload::Off, self.offload == Offload::All);
            Ok(port)
        };
        self.dev.iter().enumerate().map(port).collect()
    }
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Stack")]
pub struct StackArgs {
    /// The cores to poll on: 1, 2-5 or 0,2 [default: a free one]
    #[arg(long, value_name = "LIST", value_parser = values::cores)]
    pub cores: Option<Cores>,
    /// What a core does when it has no work
    #[arg(long, value_name = "HOW", value_enum, default_value_t = Idle::Spin)]
    pub idle: Idle,
    /// The largest IP packet
    #[arg(long, value_name = "BYTES", default_value_t = 1500)]
    pub mtu: u16,
    /// TCP settings, such as sack=off,min-rto=50ms; repeatable
    #[arg(long, value_name = "KEY=VALUE,...")]
    pub tcp: Vec<String>,
    /// The TCP window that each connection offers [default: 4MiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub receive_window: Option<u64>,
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
        if let Some(window) = self.receive_window {
            config.receive_window = window.try_into().unwrap_or(u32::MAX);
        }
        config.tcp =
            self.tcp.join(",").parse().map_err(|error| Usage(format!("--tcp: {error}")))?;
        config.validate()?;
        Ok(config)
    }

    /// The device that the user is watching.
    pub fn port(&self, device: Device, config: Config, pcap: Option<&Path>) -> Result<Port> {
        let impairment =
            (!self.impair.is_empty()).then(|| self.impair.join(",").parse()).transpose();
        // A pipe is opened only once, since its reader would take a close for the end.
        pcap.filter(|path| !is_pipe(path)).map(open_capture).transpose()?;
        Ok(Port {
            cores: self.cores.clone().unwrap_or_default().0,
            impairment: impairment.map_err(|error| Usage(format!("--impair: {error}")))?,
            capture: pcap.map(Into::into),
            ..Port::new(device, config)
        })
    }

    pub fn dpdk(&self) -> Dpdk {
        let eal_args = self.eal.iter().flat_map(|list| list.split_whitespace()).map(str::to_owned);
        let idle = match self.idle {
            Idle::Spin => runtime::Idle::Spin,
            Idle::Sleep => runtime::Idle::Sleep,
        };
        Dpdk { eal_args: eal_args.collect(), is_verbose: self.verbose, idle }
    }
}
