//! Living beside the kernel's own stack: on a link to it, or on an interface that it uses too.

mod interface;
mod local;
mod netlink;
mod ports;
mod program;
mod rules;
mod xdp;

use std::io;
use std::net::IpAddr;
use std::os::fd::{OwnedFd, RawFd};

use dpdk_ffi::linux::{self, PacketSocket};
use dpdk_ffi::{PacketRing, Port};
use interface::KernelInterface;
pub(super) use local::INNER;
use local::LocalLink;
use xdp::Filter;

use super::device::{Device, Kind};
use super::{EndpointStats, Error};
use crate::{AddressRange, Config, ConfigError};

/// With one of these arguments, the driver has its XDP program from elsewhere.
const OTHER_PROGRAM: [&str; 3] = ["xdp_prog", "use_cni", "use_pinned_map"];

/// The frames in each ring of AF_PACKET. The driver's 512 overflow under one burst from a Linux sender.
pub(super) const PACKET_SLOTS: usize = 4096;

pub(super) const TRY_PACKET: &str =
    "try packet: in place of xdp:, with an address that is not the kernel's";

impl Device {
    /// Addresses for `local` that clash with nothing on this machine. Not part of the stable API.
    #[doc(hidden)]
    pub fn spare_addresses(is_ipv6: bool) -> Result<AddressRange, Error> {
        local::spare_address(is_ipv6)
            .map_err(|error| Error::system(format!("no address for local ({error}); give --ip")))
    }

    /// Fills in what depends on this machine, as a launch will. Not part of the stable API.
    #[doc(hidden)]
    pub fn settle(&self, config: &mut Config) -> Result<(), Error> {
        if self.kind == Kind::Local {
            if config.addresses.is_empty() {
                config.addresses.push(Self::spare_addresses(false)?);
            }
            choose_gateways(config)?;
        } else if self.has_filter() && config.source_ports == Config::new([]).source_ports {
            let shared = self.shared_addresses(config)?;
            if !shared.is_empty() {
                config.source_ports =
                    ports::free_run(&shared, config.listen.len()).ok_or_else(|| {
                        Error::system(format!(
                            "no port is free at {}; give maar an address of its own",
                            shared[0]
                        ))
                    })?;
            }
        }
        Ok(())
    }

    fn has_filter(&self) -> bool {
        self.kind == Kind::Xdp && !OTHER_PROGRAM.iter().any(|key| self.argument(key).is_some())
    }

    /// Those of `config` that the kernel has too, in order.
    fn shared_addresses(&self, config: &Config) -> Result<Vec<IpAddr>, Error> {
        let kernels = netlink::addresses().map_err(|error| self.refused(&error))?;
        let is_kernels = |address: &IpAddr| kernels.iter().any(|block| block.contains(address));
        // A range may have millions of addresses, so one that cannot match is not walked.
        let is_near = |range: &&AddressRange| {
            let subnet = range.subnet();
            kernels.iter().any(|block| block.contains(&subnet) || subnet.contains(block))
        };
        let own = config.addresses.iter().filter(is_near).flat_map(|range| range.iter());
        let mut all: Vec<_> =
            own.chain(config.virtual_addresses.iter().copied()).filter(is_kernels).collect();
        all.sort();
        all.dedup();
        Ok(all)
    }

    fn refused(&self, error: &io::Error) -> Error {
        let name = self.name();
        let remedy = match error.kind() {
            io::ErrorKind::PermissionDenied if !rustix::process::geteuid().is_root() => {
                "run as root".into()
            }
            io::ErrorKind::PermissionDenied => "in a container, it takes --privileged".into(),
            io::ErrorKind::ResourceBusy => format!(
                "check that nothing else uses XDP on it (ip link set {name} xdp off removes a leftover), or {TRY_PACKET}"
            ),
            _ if self.kind == Kind::Local => {
                "it needs veth, and for IPv6 also cls_u32 and act_mirred".into()
            }
            _ if self.is_af_packet() => {
                "check the interface, and that the kernel has AF_PACKET".into()
            }
            _ => TRY_PACKET.to_owned(),
        };
        Error::system(format!("cannot open {self} ({error}); {remedy}"))
    }
}

/// The kernel's end of `local` is the gateway, and has the first address that is not ours.
fn choose_gateways(config: &mut Config) -> Result<(), ConfigError> {
    if config.vlan.is_some() || config.gateway_mac.is_some() {
        return Err(ConfigError::new(
            "local is a link of maar's own; leave out the VLAN and the gateway's MAC",
        ));
    }
    for range in config.addresses.clone() {
        if config.routers().any(|router| router.is_ipv6() == range.is_ipv6()) {
            continue;
        }
        let is_free = |&host: &IpAddr| !config.addresses.iter().any(|own| own.contains(host));
        let gateway = local::hosts(range.subnet()).find(is_free).ok_or_else(|| {
            ConfigError::new(format!("{range} leaves the kernel no address; use a shorter prefix"))
        })?;
        *if config.gateway.is_none() { &mut config.gateway } else { &mut config.second_gateway } =
            Some(gateway);
    }
    Ok(())
}

/// What an endpoint holds of the kernel's. All of it goes with the process, however that ends.
#[derive(Debug, Default)]
pub(super) struct KernelSharing {
    local: Option<LocalLink>,
    filter: Option<Filter>,
    ports: Vec<OwnedFd>,
    interface: Option<KernelInterface>,
    /// The AF_PACKET or AF_XDP sockets that frames come by.
    pub sockets: Vec<RawFd>,
    /// What was arranged, for the user.
    pub notes: Vec<String>,
    /// Why the kernel will break connections, with the remedy.
    pub clash: Option<String>,
}

impl KernelSharing {
    /// `config` has been settled, and is for so many `shards`.
    pub fn begin(device: &Device, config: &mut Config, shards: usize) -> Result<Self, Error> {
        let (mut sharing, name) = (Self::default(), device.name());
        if let Some(interface) = device.interface() {
            sharing.prepare_interface(device, interface, config, shards)?;
        }
        if device.kind == Kind::Local {
            sharing.make_link(device, config)?;
        } else if device.has_filter() {
            let shared = device.shared_addresses(config)?;
            let filter = Filter::prepare(name, &rules::rules(config, &shared));
            sharing.filter = Some(filter.map_err(|error| device.refused(&error))?);
            if !shared.is_empty() {
                sharing.hold_ports(config, &shared)?;
                // The kernel speaks for its own addresses.
                config.announce = false;
            }
        } else if device.is_af_packet()
            && let Some(address) = device.shared_addresses(config)?.first()
        {
            let name = device.argument("iface").unwrap_or(name);
            sharing.clash = Some(format!(
                "{address} is also the kernel's, which on packet: resets maar's connections; give maar an address of its own, or use xdp:{name}"
            ));
            // A segment that is none of ours may be one of the kernel's, such as SSH's.
            config.max_resets = 0;
        }
        Ok(sharing)
    }

    fn prepare_interface(
        &mut self,
        device: &Device,
        name: &str,
        config: &Config,
        shards: usize,
    ) -> Result<(), Error> {
        let interface = KernelInterface::open(name, device.is_af_xdp(), config);
        let settings =
            &self.interface.insert(interface.map_err(|error| device.refused(&error))?).settings;
        let has_vlan = config.vlan.is_some();
        if device.kind == Kind::Xdp {
            let tags = if has_vlan { settings.tag_obstacle() } else { None };
            if let Some(obstacle) = settings.queue_obstacle(shards).or(tags) {
                return Err(Error::system(obstacle));
            }
        } else if device.is_af_packet() && settings.merges_segments && !device.can_split_frames() {
            self.notes.push(format!(
                "on {device}, the frames that GRO merges are lost; use plain packet:{name}, or run: ethtool -K {name} gro off lro off rx-gro-hw off"
            ));
        }
        self.notes.extend(if has_vlan { settings.filter_note() } else { None });
        Ok(())
    }

    /// How many queues the kernel's interface receives on.
    pub fn queues(&self) -> usize {
        self.interface.as_ref().map_or(1, |interface| interface.settings.queues())
    }

    /// Runs `start`, and notes the sockets that the device's driver opens in it. If the interface merges
    /// segments, which that driver cannot take, this returns a ring for each shard to use in their place.
    pub fn with_sockets<R>(
        &mut self,
        device: &Device,
        (shards, room): (usize, u16),
        start: impl FnOnce(&mut Self) -> Result<R, Error>,
    ) -> Result<(R, Vec<PacketRing>), Error> {
        if !device.is_af_packet() && !device.is_af_xdp() {
            return Ok((start(self)?, Vec::new()));
        }
        let others = linux::frame_sockets().unwrap_or_default();
        let new_sockets = || {
            let all = linux::frame_sockets().unwrap_or_default();
            all.into_iter().filter(|socket| !others.contains(socket)).collect::<Vec<_>>()
        };
        let (started, mut rings) = (start(self)?, Vec::new());
        if let Some(interface) = &self.interface
            && interface.settings.merges_segments
            && device.can_split_frames()
        {
            let replace = || {
                new_sockets().into_iter().try_for_each(linux::mute)?;
                PacketRing::group(interface.index, shards, PACKET_SLOTS, room.into())
            };
            rings = replace().map_err(|error| device.refused(&error))?;
        }
        self.sockets = new_sockets();
        Ok((started, rings))
    }

    /// Whether the kernel's interface has a link. DPDK's drivers for those always say that it has.
    pub fn has_carrier(&self) -> bool {
        self.interface.as_ref().is_none_or(KernelInterface::has_carrier)
    }

    /// The launch is over, and what has happened to the interface in it is not counted.
    pub fn restart_counts(&mut self) {
        self.interface.iter_mut().for_each(KernelInterface::restart_counts);
    }

    /// The speed of the kernel's interface, in bits a second.
    pub fn speed(&self) -> Option<u64> {
        self.interface.as_ref()?.settings.speed()
    }

    /// The counters of the device at `port`, with those that only the kernel has.
    pub fn stats(&self, port: &Port) -> EndpointStats {
        let mut stats = interface::stats_of(port, &self.sockets);
        self.interface.iter().for_each(|interface| interface.fill_in(&mut stats));
        stats
    }

    fn make_link(&mut self, device: &Device, config: &Config) -> Result<(), Error> {
        let routes = netlink::routes().map_err(|error| device.refused(&error))?;
        for range in &config.addresses {
            if let Some(route) = local::clash(range.subnet(), &routes) {
                let message = format!(
                    "{range} clashes with this machine's route to {route}; choose other addresses, or leave that to maar"
                );
                return Err(ConfigError::new(message).into());
            }
        }
        let link =
            self.local.insert(LocalLink::create(config).map_err(|error| device.refused(&error))?);
        let (own, kernel) = (listed(&config.addresses), listed(config.routers()));
        self.notes.push(format!(
            "maar is at {own} and the kernel at {kernel}, on the interface {}",
            link.name
        ));
        Ok(())
    }

    fn hold_ports(&mut self, config: &Config, shared: &[IpAddr]) -> Result<(), Error> {
        let (ranges, most) = (rules::ports_of(config), ports::most(shared.len()));
        if ranges.iter().map(ExactSizeIterator::len).sum::<usize>() > most {
            return Err(Error::system(format!(
                "at the kernel's address each port takes a descriptor, and there are enough for {most}; use fewer ports, or raise ulimit -Hn"
            )));
        }
        for port in ranges.iter().cloned().flatten() {
            for &address in shared {
                let held = ports::hold(address, port, config.listen.contains(&port)).map_err(|error| {
                    Error::system(format!(
                        "cannot keep the kernel off port {port} at {address} ({error}); use other ports, or an address of maar's own"
                    ))
                })?;
                self.ports.push(held);
            }
        }
        let ports = ranges.iter().map(|range| match (range.start(), range.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        });
        let (shared, ports) = (listed(shared), listed(ports));
        self.notes.push(format!(
            "{shared} is the kernel's too, so maar takes only TCP port {ports} there"
        ));
        Ok(())
    }

    /// The XDP program that the driver is to load.
    pub fn program(&self) -> Option<String> {
        self.filter.as_ref().map(Filter::path)
    }

    /// Runs `open` where the device is.
    pub fn open<R: Send>(
        &mut self,
        device: &Device,
        open: impl FnOnce(&Self) -> Result<R, Error> + Send,
    ) -> Result<R, Error> {
        let opened = match &self.local {
            Some(link) => link.inside(|| open(self)).map_err(|error| device.refused(&error))?,
            None => open(self),
        }?;
        let tied = self.filter.as_mut().map(Filter::tie_to_process).transpose();
        tied.map(|_| opened).map_err(|error| device.refused(&error))
    }

    /// A shard's copies of what the kernel hears from the neighbours.
    pub fn snoop(&self, device: &Device, config: &Config) -> Result<Option<PacketSocket>, Error> {
        let socket = self.filter.as_ref().map(|filter| filter.snoop(config.vlan));
        socket.transpose().map_err(|error| device.refused(&error))
    }
}

fn listed(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
