//! Shards on DPDK ports, each on a pinned thread of its own.
//!
//! ```no_run
//! # use maar_engine::{App, Config, Conn};
//! use maar_engine::runtime::{Device, EndpointOptions, Runtime, RuntimeOptions};
//! # struct Discard;
//! # impl App for Discard {
//! #     type State = ();
//! #     fn data(&mut self, _: &mut Conn<'_>, _: &mut (), bytes: &[u8]) -> usize { bytes.len() }
//! # }
//!
//! let device: Device = "memif:/tmp/maar.sock".parse()?;
//! let mut config = Config::new(["198.18.0.1/24".parse()?]);
//! config.listen.push(9);
//! let runtime = Runtime::start(&RuntimeOptions::new([device.clone()]))?;
//! let endpoint = runtime.launch(EndpointOptions::new(device, config), |_| Discard)?;
//! let received = endpoint.each(|_, cx| cx.counters().rx_packets)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod capture;
mod cores;
mod device;
mod dpdk_link;
mod drivers;
mod endpoint;
mod impaired;
mod launch;
mod memif;
mod worker;

use std::sync::Mutex;

use dpdk_ffi::{Eal, PortId};

pub use device::Device;
pub use endpoint::{CoreStats, DeviceInfo, Endpoint, EndpointOptions, EndpointStats, Place};

use crate::{App, ConfigError};

/// Why the runtime could not do something. The message is one line, with a remedy where there is one.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are wrong, whatever the machine.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The machine, DPDK or the device would not do it.
    #[error("{0}")]
    System(String),
    /// A shard's thread has panicked.
    #[error("the shard on core {core} has stopped: {message}")]
    #[non_exhaustive]
    ShardFailed {
        /// Where it ran.
        core: usize,
        /// What the panic said.
        message: String,
    },
}

/// How DPDK is started.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RuntimeOptions {
    /// The devices that endpoints will use. DPDK touches no others.
    pub devices: Vec<Device>,
    /// How many shards they will have in all. Default one each. With `mtu`, this decides the memory needed.
    pub shards: usize,
    /// The largest of their MTUs. Default 1,500.
    pub mtu: u16,
    /// More arguments for DPDK's EAL.
    pub eal_args: Vec<String>,
    /// Let DPDK print its own messages, on standard error.
    pub verbose: bool,
}

impl RuntimeOptions {
    /// The defaults, for these devices.
    pub fn new(devices: impl IntoIterator<Item = Device>) -> Self {
        let devices: Vec<_> = devices.into_iter().collect();
        Self { shards: devices.len(), devices, mtu: 1500, eal_args: Vec::new(), verbose: false }
    }

    /// What the pools and rings take, with a margin.
    fn memory(&self) -> usize {
        let buffers =
            self.devices.iter().map(Device::buffers_per_shard).max().unwrap_or(0) as usize;
        let pool = buffers * (usize::from(device::frame_room(self.mtu)) + 512);
        (self.shards * (pool + (4 << 20)) + (16 << 20)).next_multiple_of(2 << 20)
    }

    fn has_eal_arg(&self, names: &[&str]) -> bool {
        self.eal_args.iter().any(|arg| names.iter().any(|name| arg.starts_with(name)))
    }

    /// The EAL keeps no file, so processes do not clash.
    fn eal_arguments(&self, hugepages: bool) -> Result<Vec<String>, Error> {
        let mut arguments = vec!["--no-telemetry".to_owned()];
        if !self.has_eal_arg(&["-l", "-c", "--lcores"]) {
            let cores: Vec<String> = cores::allowed()?.iter().map(usize::to_string).collect();
            arguments.push(format!("--lcores=0@({})", cores.join(",")));
        }
        if !hugepages {
            arguments.extend(["--no-huge".into(), "--no-shconf".into()]);
            if !self.has_eal_arg(&["-m"]) {
                arguments.extend(["-m".into(), (256 + (self.memory() >> 20)).to_string()]);
            }
        } else if !self.has_eal_arg(&[
            "--huge-dir",
            "--huge-unlink",
            "--legacy-mem",
            "--file-prefix",
        ]) {
            arguments.push("--in-memory".into());
        }
        let pci: Vec<&str> = self.devices.iter().filter_map(Device::pci_address).collect();
        if pci.is_empty() {
            arguments.push("--no-pci".into());
            if !self.has_eal_arg(&["--iova-mode"]) {
                arguments.push("--iova-mode=va".into());
            }
        }
        arguments.extend(pci.iter().map(|address| format!("--allow={address}")));
        arguments.extend(self.eal_args.iter().cloned());
        Ok(arguments)
    }
}

fn hugepage_shortage(needed: usize) -> String {
    let megabytes = |name: &str| -> usize {
        let pages = |size: usize| {
            std::fs::read_to_string(format!(
                "/sys/kernel/mm/hugepages/hugepages-{}kB/{name}",
                size << 10
            ))
        };
        [2, 1024]
            .into_iter()
            .filter_map(|size| Some(size * pages(size).ok()?.trim().parse::<usize>().ok()?))
            .sum()
    };
    let (needed, free) = (needed >> 20, megabytes("free_hugepages"));
    let enough = (megabytes("nr_hugepages") + needed).next_multiple_of(256);
    format!(
        "{needed} MiB are needed and {free} MiB are free; run: sudo maar setup --hugepages {enough}MiB"
    )
}

/// DPDK, started. There can be only one in the life of a process.
///
/// While it sets a device up or closes it, what the process prints is held back with DPDK's own
/// messages.
#[derive(Debug)]
pub struct Runtime {
    eal: Eal,
    /// Why packet buffers are not on hugepages, if they are not.
    without_hugepages: Option<String>,
    /// The other end of the ring pair, from when the first is opened until it is.
    ring_end: Mutex<Option<PortId>>,
}

impl Runtime {
    /// Starts DPDK, on hugepages if there are enough. A PCI device needs them, unless `--no-huge` is given.
    pub fn start(options: &RuntimeOptions) -> Result<Self, Error> {
        options.devices.iter().try_for_each(Device::check)?;
        let without_hugepages = if options.has_eal_arg(&["--no-huge"]) {
            Some("--no-huge was given".to_owned())
        } else if dpdk_ffi::hugepages_available(options.memory()) {
            None
        } else if options.devices.iter().any(|device| device.pci_address().is_some()) {
            let shortage = hugepage_shortage(options.memory());
            return Err(Error::System(format!("too few hugepages: {shortage}")));
        } else {
            Some(hugepage_shortage(options.memory()))
        };
        let hugepages = without_hugepages.is_none();
        let eal =
            Eal::start(&options.eal_arguments(hugepages)?, options.verbose).map_err(|error| {
                if options.eal_args.is_empty() {
                    Error::System(format!("DPDK did not start ({})", error.cause()))
                } else {
                    ConfigError::new(format!(
                        "DPDK did not start ({}); check the EAL arguments",
                        error.cause()
                    ))
                    .into()
                }
            })?;
        Ok(Self { eal, without_hugepages, ring_end: Mutex::new(None) })
    }

    /// Why packet buffers are not on hugepages, with the remedy. `None` if they are.
    pub fn without_hugepages(&self) -> Option<&str> {
        self.without_hugepages.as_deref()
    }

    /// Opens the device and starts its shards. `make_app` runs once on each shard's thread.
    pub fn launch<A: App + 'static>(
        &self,
        options: EndpointOptions,
        make_app: impl Fn(Place) -> A + Send + Sync + 'static,
    ) -> Result<Endpoint<A>, Error> {
        launch::launch(self, options, make_app)
    }
}
