//! What can be found wrong with a machine before DPDK starts, where the message can be better than DPDK's.

use hugepage_setup::{Host, Pool};

use super::Error;
use super::device::{Device, Kind};

pub(super) fn hugepage_shortage(needed: usize) -> String {
    let host = Host::this();
    let megabytes = |pages: fn(Pool) -> u64| -> u64 {
        let of_size = |size: u64| Some(size * pages(host.pool(None, size << 20)?));
        [2, 1024].into_iter().filter_map(of_size).sum()
    };
    let (needed, free) = (needed as u64 >> 20, megabytes(|pool| pool.free));
    let enough = (megabytes(|pool| pool.total) + needed).next_multiple_of(256);
    format!(
        "{needed} MiB are needed and {free} MiB are free; run: sudo maar setup --hugepages {enough}MiB"
    )
}

impl Device {
    pub(super) fn check(&self) -> Result<(), Error> {
        let (name, host) = (self.name(), Host::this());
        let complaint = match self.kind {
            Kind::Xdp | Kind::Packet => {
                let names = host.own_interfaces();
                if !names.is_empty() && !names.iter().any(|known| known == name) {
                    format!("there is no interface {name}; there are {}", names.join(", "))
                } else if host.is_up(name) == Some(false) {
                    format!("{name} is down; run: ip link set {name} up")
                } else {
                    return Ok(());
                }
            }
            Kind::Pci if !host.has_device(&name.to_ascii_lowercase()) => {
                let nics: Vec<_> = host.nics().iter().map(ToString::to_string).collect();
                let nics = if nics.is_empty() { "none".into() } else { nics.join(", ") };
                format!("there is no PCI device {name}; the network devices are: {nics}")
            }
            _ => return Ok(()),
        };
        Err(Error::system(complaint))
    }

    /// What this machine will lose when the device starts, with the remedy. Not part of the stable API.
    #[doc(hidden)]
    pub fn danger(&self) -> Option<String> {
        self.pci_address()?;
        Host::this().danger_of(&self.name().to_ascii_lowercase())
    }

    pub(super) fn numa_node(&self) -> Option<u32> {
        match self.kind {
            Kind::Pci => Host::this().node_of_device(&self.name().to_ascii_lowercase()),
            _ => Host::this().node_of_interface(self.name()),
        }
    }
}
