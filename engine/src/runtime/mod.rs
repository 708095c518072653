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
mod detour;
mod device;
mod dpdk_link;
mod endpoint;
mod error;
mod host;
mod impaired;
mod kernel;
mod launch;
mod memif;
mod open;
mod options;
mod refusals;
mod seed;
mod sleep;
mod splitter;
mod stats;
mod stride;
mod threads;
mod worker;

pub use device::Device;
#[cfg(feature = "unstable")]
#[doc(hidden)]
pub use dpdk_link::DpdkLink;
pub use endpoint::{Endpoint, EndpointOptions, Place};
pub use error::Error;
use host::hugepage_shortage;
use open::Dpdk;
pub use options::{Idle, RuntimeOptions};
pub use stats::{CoreStats, DeviceInfo, EndpointStats};

use crate::{App, ConfigError};

/// DPDK, started. There can be only one in the life of a process.
///
/// While it sets a device up or closes it, what the process prints is held back with DPDK's own
/// messages.
#[derive(Debug)]
pub struct Runtime {
    dpdk: Dpdk,
    /// Why packet buffers are not on hugepages, if they are not.
    without_hugepages: Option<String>,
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
            return Err(Error::system(format!("too few hugepages: {shortage}")));
        } else {
            Some(hugepage_shortage(options.memory()))
        };
        let hugepages = without_hugepages.is_none();
        let eal = dpdk_ffi::Eal::start(&options.eal_arguments(hugepages)?, options.verbose)
            .map_err(|error| {
                if options.eal_args.is_empty() {
                    Error::system(format!("DPDK did not start ({})", error.cause()))
                } else {
                    ConfigError::new(format!(
                        "DPDK did not start ({}); check the EAL arguments",
                        error.cause()
                    ))
                    .into()
                }
            })?;
        let bell = (options.idle == Idle::Sleep).then(sleep::Bell::new).transpose();
        let bell =
            bell.map_err(|error| Error::system(format!("cannot make an eventfd: {error}")))?;
        Ok(Self { dpdk: Dpdk::new(eal, bell), without_hugepages })
    }

    /// Why packet buffers are not on hugepages, with the remedy. `None` if they are.
    pub fn without_hugepages(&self) -> Option<&str> {
        self.without_hugepages.as_deref()
    }

    /// What its shards do when they have no work.
    pub fn idle(&self) -> Idle {
        if self.dpdk.bell.is_some() { Idle::Sleep } else { Idle::Spin }
    }

    /// Opens the device and starts its shards. `make_app` runs once on each shard's thread.
    ///
    /// A PCI device or a `vdev:` can be launched once in the life of a process, and each launch
    /// keeps its packet buffers until the process ends.
    pub fn launch<A: App + 'static>(
        &self,
        options: EndpointOptions,
        make_app: impl Fn(Place) -> A + Send + Sync + 'static,
    ) -> Result<Endpoint<A>, Error> {
        launch::launch(&self.dpdk, options, make_app)
    }

    /// Opens the device, and lends `work` its link on this thread, to drive a shard in virtual
    /// time. Not part of the stable API.
    #[cfg(feature = "unstable")]
    #[doc(hidden)]
    pub fn with_link<R>(
        &self,
        options: &EndpointOptions,
        work: impl FnOnce(DpdkLink) -> R,
    ) -> Result<R, Error> {
        launch::with_link(&self.dpdk, options, work)
    }
}
