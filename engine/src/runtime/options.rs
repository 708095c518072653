//! What DPDK is started with.

use hugepage_setup::Host;

use super::{Device, Error, cores};
use crate::ConfigError;

/// The EAL's arguments that take no value, apart from those that begin with `--no-`.
const SWITCHES: [&str; 5] =
    ["--in-memory", "--huge-unlink", "--legacy-mem", "--single-file-segments", "--telemetry"];

/// What a shard does when it has no work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Idle {
    /// It goes on polling, which takes a whole core and adds nothing to latencies.
    #[default]
    Spin,
    /// It sleeps until its next frame, its next timer or [`App::next_poll`](crate::App::next_poll),
    /// and for 100 ms at most. Waking takes tens of microseconds. A PCI device, memif and most
    /// `vdev:` cannot wake it, so there a frame may wait for up to 1 ms.
    Sleep,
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
    /// What shards do when they have no work.
    pub idle: Idle,
}

impl RuntimeOptions {
    /// The defaults, for these devices.
    pub fn new(devices: impl IntoIterator<Item = Device>) -> Self {
        let devices: Vec<_> = devices.into_iter().collect();
        let (eal_args, verbose, idle) = Default::default();
        Self { shards: devices.len(), devices, mtu: 1500, eal_args, verbose, idle }
    }

    /// What the pools and rings take, with a margin.
    pub(super) fn memory(&self) -> usize {
        let pool = self.devices.iter().map(|device| device.pool_size(self.mtu)).max().unwrap_or(0);
        (self.shards * (pool + (4 << 20)) + (16 << 20)).next_multiple_of(2 << 20)
    }

    pub(super) fn has_eal_arg(&self, names: &[&str]) -> bool {
        self.eal_args.iter().any(|arg| names.iter().any(|name| arg.starts_with(name)))
    }

    /// The EAL keeps no file, so processes do not clash.
    pub(super) fn eal_arguments(&self, hugepages: bool) -> Result<Vec<String>, Error> {
        if self.eal_args.iter().any(|arg| arg == "-h" || arg == "--help") {
            let message =
                "the EAL would exit after its help; see dpdk-testpmd --help for its arguments";
            return Err(ConfigError::new(message.to_owned()).into());
        }
        let mut arguments = Vec::new();
        if !self.has_eal_arg(&["--telemetry"]) {
            arguments.push("--no-telemetry".to_owned());
        }
        if !self.has_eal_arg(&["-l", "-c", "--lcores", "--coremask"]) {
            let cores: Vec<String> = cores::allowed()?.iter().map(usize::to_string).collect();
            arguments.push(format!("--lcores=0@({})", cores.join(",")));
        }
        if !hugepages {
            arguments.extend(["--no-huge".into(), "--no-shconf".into()]);
            if !self.has_eal_arg(&["-m", "--memory-size"]) {
                arguments.extend(["-m".into(), (256 + (self.memory() >> 20)).to_string()]);
            }
        } else if !self.has_eal_arg(&[
            "--huge-dir",
            "--huge-unlink",
            "--legacy-mem",
            "--file-prefix",
        ]) {
            arguments.push("--in-memory".into());
        } else if !self.has_eal_arg(&["--huge-unlink", "--single-file-segments", "--in-memory"]) {
            // Otherwise the pages stay taken after the process has gone.
            arguments.push("--huge-unlink".into());
        }
        let pci: Vec<String> = self.devices.iter().filter_map(Device::pci_address).collect();
        if pci.is_empty() {
            arguments.push("--no-pci".into());
            if !self.has_eal_arg(&["--iova-mode"]) {
                arguments.push("--iova-mode=va".into());
            }
        }
        if !self.eal_args.iter().any(|arg| arg.contains("netvsc")) {
            let nics: Vec<_> = pci.iter().filter_map(|device| device.split(',').next()).collect();
            let devices = Host::this().netvsc_devices(&nics);
            arguments.extend(devices.iter().map(|device| format!("--vdev={device}")));
        }
        arguments.extend(pci.iter().map(|address| format!("--allow={address}")));
        // From 25.11 on, the EAL refuses a switch that is given twice.
        for argument in &self.eal_args {
            let is_switch = argument.starts_with("--no-") || SWITCHES.contains(&argument.as_str());
            if !(is_switch && arguments.contains(argument)) {
                arguments.push(argument.clone());
            }
        }
        Ok(arguments)
    }
}
