//! What the kernel says about devices and hugepages.

use std::path::{Path, PathBuf};

use super::Error;
use super::device::{Device, Kind};

const PCI_DEVICES: &str = "/sys/bus/pci/devices";

pub(super) fn number_in(file: impl AsRef<Path>) -> Option<u32> {
    std::fs::read_to_string(file).ok()?.trim().parse().ok()
}

/// The PCI network devices and their drivers, as text.
fn pci_nics() -> String {
    let describe = |folder: PathBuf| {
        std::fs::read_to_string(folder.join("class"))
            .ok()
            .filter(|class| class.starts_with("0x02"))?;
        let driver = std::fs::read_link(folder.join("driver")).unwrap_or("no driver".into());
        Some(format!("{} ({})", folder.file_name()?.display(), driver.file_name()?.display()))
    };
    let mut nics: Vec<_> = std::fs::read_dir(PCI_DEVICES)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| describe(entry.path()))
        .collect();
    nics.sort();
    if nics.is_empty() { "none".into() } else { nics.join(", ") }
}

pub(super) fn hugepage_shortage(needed: usize) -> String {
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

impl Device {
    /// Finds what can be found wrong before DPDK starts, where the message can be better than DPDK's.
    pub(super) fn check(&self) -> Result<(), Error> {
        let name = self.name();
        match self.kind {
            Kind::Xdp | Kind::Packet => {
                // Unlike sysfs, this shows the process's own network namespace.
                let table = std::fs::read_to_string("/proc/net/dev").unwrap_or_default();
                let names: Vec<&str> =
                    table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim())).collect();
                if !names.is_empty() && !names.contains(&name) {
                    return Err(Error::system(format!(
                        "there is no interface {name}; there are {}",
                        names.join(", ")
                    )));
                }
                let flags = std::fs::read_to_string(format!("/sys/class/net/{name}/flags"))
                    .unwrap_or_default();
                if u32::from_str_radix(flags.trim().trim_start_matches("0x"), 16)
                    .is_ok_and(|flags| flags & 1 == 0)
                {
                    return Err(Error::system(format!(
                        "{name} is down; run: ip link set {name} up"
                    )));
                }
            }
            Kind::Pci if !self.pci_folder().exists() => {
                return Err(Error::system(format!(
                    "there is no PCI device {name}; the network devices are: {}",
                    pci_nics()
                )));
            }
            _ => {}
        }
        Ok(())
    }

    fn pci_folder(&self) -> PathBuf {
        Path::new(PCI_DEVICES).join(self.name().to_ascii_lowercase())
    }

    pub(super) fn numa_node(&self) -> Option<u32> {
        let folder = match self.kind {
            Kind::Pci => self.pci_folder(),
            _ => Path::new("/sys/class/net").join(self.name()).join("device"),
        };
        number_in(folder.join("numa_node"))
    }
}
