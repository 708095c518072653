//! The changes that are made, and the journal that lets them be taken back.

use std::collections::BTreeMap;
use std::{fmt, io};

use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use serde::{Deserialize, Serialize};

use crate::{Error, Host, VFIO, size};

/// It is lost at a reboot, together with the changes that it lists.
const JOURNAL: &str = "run/maar/setup.json";

/// One change to the machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "kebab-case")]
#[allow(missing_docs, reason = "`Display` says what each does")]
pub enum Step {
    SetPages {
        node: Option<u32>,
        page_size: u64,
        pages: u64,
    },
    Mount {
        folder: String,
        page_size: u64,
    },
    Unmount {
        folder: String,
    },
    LoadVfio,
    /// With `pinned`, no other driver may take the device afterwards.
    Bind {
        address: String,
        driver: Option<String>,
        pinned: bool,
    },
    /// Has the kernel choose the driver.
    Probe {
        address: String,
    },
    BringUp {
        address: String,
    },
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Journal {
    /// In the order of the changes that they undo.
    pub undo: Vec<Step>,
    /// The PCI address that each interface had.
    pub names: BTreeMap<String, String>,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SetPages { node, page_size, pages } => {
                write!(f, "set {pages} hugepages of {}", size(*page_size))?;
                node.map_or(Ok(()), |node| write!(f, " on node {node}"))
            }
            Self::Mount { folder, page_size } => {
                write!(f, "mount hugetlbfs with {} pages on {folder}", size(*page_size))
            }
            Self::Unmount { folder } => write!(f, "unmount {folder}"),
            Self::LoadVfio => write!(f, "load the {VFIO} module"),
            Self::Bind { address, driver, .. } => {
                write!(f, "bind {address} to {}", driver.as_deref().unwrap_or("no driver"))
            }
            Self::Probe { address } => write!(f, "give {address} back to the kernel"),
            Self::BringUp { address } => write!(
                f,
                "bring the interfaces of {address} up, without the addresses and routes they had"
            ),
        }
    }
}

fn run(program: &str, arguments: &[&str]) -> io::Result<()> {
    let output = std::process::Command::new(program).args(arguments).output()?;
    if output.status.success() {
        Ok(())
    } else {
        Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned()))
    }
}

impl Host {
    pub(crate) fn journal(&self) -> Result<Journal, Error> {
        let unreadable = |error| Error(format!("/{JOURNAL} cannot be read ({error}); remove it"));
        self.read(JOURNAL)
            .map_or(Ok(Journal::default()), |text| serde_json::from_str(&text).map_err(unreadable))
    }

    /// Empties the journal, after its steps have been applied.
    pub fn forget_changes(&self) -> Result<(), Error> {
        match std::fs::remove_file(self.path(JOURNAL)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(Error(format!("cannot remove /{JOURNAL}: {error}")))
            }
            _ => Ok(()),
        }
    }

    /// Notes how to take `step` back, and then takes it.
    pub fn apply(&self, step: &Step) -> Result<(), Error> {
        let journal = self.journal()?;
        self.remember(journal, step).and_then(|()| self.take(step)).map_err(|error| {
            let remedy = if error.kind() == io::ErrorKind::PermissionDenied {
                "run as root"
            } else {
                "maar setup --undo takes back what was done"
            };
            Error(format!("cannot {step} ({error}); {remedy}"))
        })
    }

    /// Only the first state of each thing is kept, so the undo goes all the way back.
    fn remember(&self, mut journal: Journal, step: &Step) -> io::Result<()> {
        let is_known = journal.undo.iter().any(|earlier| match (earlier, step) {
            (
                Step::SetPages { node: a, page_size: b, .. },
                Step::SetPages { node, page_size, .. },
            ) => (a, b) == (node, page_size),
            (
                Step::Bind { address: a, .. },
                Step::Bind { address, .. } | Step::Probe { address },
            ) => a == address,
            _ => false,
        });
        match step {
            _ if is_known => return Ok(()),
            &Step::SetPages { node, page_size, .. } => {
                journal.undo.push(Step::SetPages {
                    node,
                    page_size,
                    pages: self.pool(node, page_size).map_or(0, |pool| pool.total),
                });
            }
            Step::Mount { folder, .. } => {
                journal.undo.push(Step::Unmount { folder: folder.clone() })
            }
            Step::Bind { address, .. } | Step::Probe { address } => {
                let interfaces = self.interfaces(address);
                journal.undo.extend(
                    interfaces
                        .iter()
                        .any(|name| self.is_up(name) == Some(true))
                        .then(|| Step::BringUp { address: address.clone() }),
                );
                journal.names.extend(interfaces.into_iter().map(|name| (name, address.clone())));
                let pinned = self
                    .read(format!("{}/driver_override", Self::device_folder(address)))
                    .is_some_and(|name| !name.is_empty() && name != "(null)");
                journal.undo.push(Step::Bind {
                    address: address.clone(),
                    driver: self.driver(address),
                    pinned,
                });
            }
            // The module stays loaded: others may have begun to use it.
            Step::LoadVfio | Step::Unmount { .. } | Step::BringUp { .. } => return Ok(()),
        }
        let (path, draft) = (self.path(JOURNAL), self.path(format!("{JOURNAL}.new")));
        std::fs::create_dir_all(path.parent().expect("it is in a folder"))?;
        std::fs::write(&draft, serde_json::to_vec_pretty(&journal)?)?;
        std::fs::rename(draft, path)
    }

    fn interfaces(&self, address: &str) -> Vec<String> {
        self.nics()
            .into_iter()
            .filter(|nic| nic.address == address)
            .flat_map(|nic| nic.interfaces)
            .collect()
    }

    fn take(&self, step: &Step) -> io::Result<()> {
        let write = |path: String, text: &str| std::fs::write(self.path(path), text);
        let release = |address: &str, only_for: &str| {
            write(
                format!("{}/driver_override", Self::device_folder(address)),
                &format!("{only_for}\n"),
            )?;
            self.driver(address).map_or(Ok(()), |_| {
                write(format!("{}/driver/unbind", Self::device_folder(address)), address)
            })
        };
        match step {
            &Step::SetPages { node, page_size, pages } => {
                write(
                    format!("{}/nr_hugepages", Self::pool_folder(node, page_size)),
                    &pages.to_string(),
                )?;
                match self.pool(node, page_size).map_or(0, |pool| pool.total) {
                    found if found < pages => Err(io::Error::other(format!(
                        "the kernel found only {found}: free some memory, or reserve them at boot with hugepages="
                    ))),
                    _ => Ok(()),
                }
            }
            Step::Mount { folder, page_size } => {
                let (folder, options) = (
                    self.path(&folder[1..]),
                    std::ffi::CString::new(format!("pagesize={page_size}"))?,
                );
                std::fs::create_dir_all(&folder)?;
                Ok(mount(
                    "hugetlbfs",
                    folder,
                    "hugetlbfs",
                    MountFlags::NOSUID | MountFlags::NODEV,
                    Some(options.as_c_str()),
                )?)
            }
            Step::Unmount { folder }
                if self.hugetlbfs_mounts().iter().any(|(mounted, _)| mounted == folder) =>
            {
                unmount(self.path(&folder[1..]), UnmountFlags::empty())?;
                std::fs::remove_dir(self.path(&folder[1..]))
            }
            Step::Unmount { .. } => Ok(()),
            // Not every modprobe loads the IOMMU driver by itself, and not every kernel has it.
            Step::LoadVfio => {
                run("modprobe", &[VFIO]).map(|()| drop(run("modprobe", &["vfio_iommu_type1"])))
            }
            // A bind that failed may have left its override.
            Step::Bind { address, driver, pinned } if self.driver(address) == *driver => {
                if *pinned {
                    Ok(())
                } else {
                    write(format!("{}/driver_override", Self::device_folder(address)), "\n")
                }
            }
            Step::Bind { address, driver, pinned } => {
                release(address, driver.as_deref().filter(|_| *pinned).unwrap_or(""))?;
                driver.as_ref().map_or(Ok(()), |driver| {
                    write(format!("sys/bus/pci/drivers/{driver}/bind"), address)
                })
            }
            Step::Probe { address } => release(address, "")
                .and_then(|()| write("sys/bus/pci/drivers_probe".into(), address)),
            Step::BringUp { address } => self
                .interfaces(address)
                .iter()
                .try_for_each(|name| run("ip", &["link", "set", "dev", name, "up"])),
        }
    }
}
