//! From what is wanted to the steps that are still needed.

use crate::{Error, Host, Nic, Step, VFIO, size};

/// Hugepages to reserve.
#[derive(Clone, Debug)]
pub struct Hugepages {
    /// At least this much on each node.
    pub bytes: u64,
    /// 2 MiB or 1 GiB.
    pub page_size: u64,
    /// All nodes, if there are none.
    pub nodes: Vec<u32>,
}

/// What the machine is to have.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// Hugepages.
    pub hugepages: Option<Hugepages>,
    /// NICs to give to vfio-pci, by PCI address or interface.
    pub bind: Vec<String>,
    /// NICs to give back to the kernel.
    pub unbind: Vec<String>,
    /// Take a NIC even if the machine is using it.
    pub force: bool,
}

impl Host {
    /// The steps that `request` still needs. Anything that is refused is refused here, before any of them.
    pub fn plan(&self, request: &Request) -> Result<Vec<Step>, Error> {
        let mut steps = request
            .hugepages
            .as_ref()
            .map_or(Ok(Vec::new()), |wanted| self.plan_hugepages(wanted))?;
        for name in &request.bind {
            let nic = self.find(name)?;
            if nic.driver.as_deref() == Some(VFIO) {
                continue;
            }
            if nic.works_through().is_some() && !request.force {
                return Err(Error(format!(
                    "DPDK works through the kernel's driver of {}, and could not use it once bound; leave out --bind",
                    nic.address
                )));
            }
            self.check_unused(&nic, request.force)?;
            if nic.group.is_none() && !self.allows_no_iommu() {
                return Err(Error(format!(
                    "{} is not behind an IOMMU; {}",
                    nic.address,
                    self.iommu_remedy()
                )));
            }
            if !self.path(format!("sys/bus/pci/drivers/{VFIO}")).exists()
                && !steps.contains(&Step::LoadVfio)
            {
                steps.push(Step::LoadVfio);
            }
            steps.push(Step::Bind {
                address: nic.address,
                driver: Some(VFIO.into()),
                pinned: true,
            });
        }
        for name in &request.unbind {
            let nic = self.find(name)?;
            if nic.own_driver().is_none() {
                self.check_idle(&nic)?;
                steps.push(Step::Probe { address: nic.address });
            }
        }
        Ok(steps)
    }

    /// The steps back to the state before the first change that has not been undone.
    pub fn plan_undo(&self, force: bool) -> Result<Vec<Step>, Error> {
        let mut steps = Vec::new();
        for step in self.journal()?.undo.into_iter().rev() {
            if let Step::Bind { address, driver, .. } = &step {
                // A virtual function may have been removed since.
                let Ok(nic) = self.find(address) else { continue };
                if nic.driver != *driver {
                    self.check_idle(&nic).and_then(|()| self.check_unused(&nic, force))?;
                }
            }
            steps.push(step);
        }
        Ok(steps)
    }

    fn plan_hugepages(&self, wanted: &Hugepages) -> Result<Vec<Step>, Error> {
        let (page_size, present) = (wanted.page_size, self.nodes());
        if let Some(node) = wanted.nodes.iter().find(|node| !present.contains(node)) {
            return Err(Error(format!("there is no NUMA node {node}; the nodes are {present:?}")));
        }
        let nodes = if wanted.nodes.is_empty() { &present } else { &wanted.nodes };
        let (mut steps, pages) = (Vec::new(), wanted.bytes.div_ceil(page_size));
        for node in nodes.iter().copied().map(Some).chain(nodes.is_empty().then_some(None)) {
            let unsupported = || {
                Error(format!("this machine has no {} pages; change --page-size", size(page_size)))
            };
            if self.pool(node, page_size).ok_or_else(unsupported)?.total < pages {
                steps.push(Step::SetPages { node, page_size, pages });
            }
        }
        if !self.hugetlbfs_mounts().iter().any(|&(_, mounted)| mounted == page_size) {
            steps.push(Step::Mount {
                folder: format!("/dev/hugepages-{}", size(page_size).replace(' ', "")),
                page_size,
            });
        }
        Ok(steps)
    }

    pub(crate) fn allows_no_iommu(&self) -> bool {
        self.read("sys/module/vfio/parameters/enable_unsafe_noiommu_mode").as_deref() == Some("Y")
    }

    fn check_unused(&self, nic: &Nic, force: bool) -> Result<(), Error> {
        self.use_of(nic).filter(|_| !force).map_or(Ok(()), |reason| {
            Err(Error(format!(
                "{reason}, so binding {} could cut the machine off; take it down, or add --force",
                nic.address
            )))
        })
    }

    /// Unbinding a device that a process has open would wait for that process, for ever.
    fn check_idle(&self, nic: &Nic) -> Result<(), Error> {
        let Some(group) = nic.group.as_ref().filter(|_| nic.driver.as_deref() == Some(VFIO)) else {
            return Ok(());
        };
        match std::fs::File::open(self.path(self.group_file(group))) {
            Err(error) if error.kind() == std::io::ErrorKind::ResourceBusy => {
                Err(Error(format!("{} is in use; stop the process that has it", nic.address)))
            }
            _ => Ok(()),
        }
    }

    /// A NIC that is bound has no interface any more, so the names that it had count too.
    fn find(&self, name: &str) -> Result<Nic, Error> {
        let (nics, former) = (self.nics(), self.journal()?.names.remove(name));
        let spellings = [name.to_ascii_lowercase(), format!("0000:{}", name.to_ascii_lowercase())];
        let found = nics.iter().find(|nic| {
            spellings.contains(&nic.address)
                || nic.interfaces.iter().any(|interface| interface == name)
        });
        found
            .or_else(|| nics.iter().find(|nic| Some(&nic.address) == former.as_ref()))
            .cloned()
            .ok_or_else(|| {
                let all: Vec<String> = nics.iter().map(Nic::to_string).collect();
                Error(format!(
                    "there is no PCI NIC {name}; there are {}",
                    if all.is_empty() { "none".into() } else { all.join(", ") }
                ))
            })
    }
}
