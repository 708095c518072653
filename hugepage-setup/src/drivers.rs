//! Which of DPDK's drivers a NIC needs, and what that needs in turn.

use std::path::Path;

use dpdk_ffi::Driver;

use crate::{Host, Nic, VFIO};

impl Nic {
    /// Its driver, unless that is one which only hands it to a program.
    pub(crate) fn own_driver(&self) -> Option<&str> {
        self.driver.as_deref().filter(|own| ![VFIO, "igb_uio", "uio_pci_generic"].contains(own))
    }

    fn drivers(&self) -> Vec<&'static Driver> {
        Driver::for_nic(self.vendor, self.own_driver())
    }

    /// If DPDK works through its kernel driver, the modules that this takes.
    pub(crate) fn works_through(&self) -> Option<&'static str> {
        self.drivers().last()?.works_through
    }

    pub(crate) fn hint(&self) -> Option<&'static str> {
        self.drivers().iter().find_map(|driver| driver.hint)
    }

    /// Whether it is with the kernel driver that DPDK needs.
    pub(crate) fn is_bound(&self) -> bool {
        self.driver.is_some() && self.own_driver().is_some() == self.works_through().is_some()
    }
}

impl Host {
    /// What to do about it, if any of these plug-ins, such as `net_memif`, is not installed.
    /// Distributions package them one by one.
    pub fn missing(&self, plugins: &[&str]) -> Option<String> {
        let folder = Path::new(dpdk_ffi::plugin_folder());
        let files = self.list(folder.strip_prefix("/").ok()?);
        let lacks = |plugin: &&str| {
            !files.iter().any(|file| file.starts_with(&format!("librte_{plugin}.so")))
        };
        let mut absent: Vec<&str> = plugins.iter().copied().filter(lacks).collect();
        absent.dedup();
        // The folder is named after the ABI, as in `pmds-23.0`, and so are the packages.
        let abi = folder.file_name()?.to_str()?.trim_start_matches("pmds-").split('.').next()?;
        let package = |plugin: &&str| {
            let gap = if plugin.ends_with(|c: char| c.is_ascii_digit()) { "-" } else { "" };
            format!("librte-{}{gap}{abi}", plugin.replace('_', "-"))
        };
        let packages = absent.iter().map(package).collect::<Vec<_>>().join(" ");
        let remedy = match absent[..] {
            [] => return None,
            ["net_mana"] if abi == "23" => {
                "Debian 12 has no package of it, so use a later release".into()
            }
            _ => format!("on Debian or Ubuntu, install {packages}"),
        };
        Some(format!("DPDK has no driver {} in {}; {remedy}", absent.join(", "), folder.display()))
    }

    /// The module that the kernel would drive the NIC with. It tells which of a vendor's NICs this is.
    fn module_for(&self, nic: &Nic) -> Option<String> {
        let alias = self.read(format!("{}/modalias", Self::device_folder(&nic.address)))?;
        let (ids, release) = (alias.split("sv").next()?, self.read("proc/sys/kernel/osrelease")?);
        let table = self.read(format!("lib/modules/{release}/modules.alias"))?;
        let module = |line: &str| {
            Some(line.strip_prefix("alias ")?.strip_prefix(ids)?.split_once(' ')?.1.to_owned())
        };
        table.lines().find_map(module)
    }

    pub(crate) fn missing_for(&self, nic: &Nic) -> Option<String> {
        let kernel = nic.own_driver().map(Into::into).or_else(|| self.module_for(nic));
        let drivers = Driver::for_nic(nic.vendor, kernel.as_deref());
        let drivers = if drivers.is_empty() { nic.drivers() } else { drivers };
        self.missing(&drivers.iter().map(|driver| driver.plugin).collect::<Vec<_>>())
    }

    /// The command that loads the modules which the NIC needs, unless they are loaded.
    pub(crate) fn unloaded_for(&self, nic: &Nic) -> Option<String> {
        let modules = nic.works_through()?;
        let is_loaded = |module| self.path(format!("sys/module/{module}")).exists();
        (!modules.split(' ').all(is_loaded)).then(|| format!("sudo modprobe -a {modules}"))
    }

    /// The command that gives the NIC to the kernel driver that DPDK needs.
    pub(crate) fn binding_for(nic: &Nic) -> String {
        let flag = if nic.works_through().is_some() { "unbind" } else { "bind" };
        format!("sudo maar setup --{flag} {}", nic.address)
    }

    fn nic_at(&self, address: &str) -> Option<Nic> {
        self.nics().into_iter().find(|nic| nic.address == address)
    }

    /// The likeliest remedy for a PCI NIC that does not open.
    pub fn remedy_for(&self, address: &str) -> String {
        let remedy = self.nic_at(address).and_then(|nic| {
            let run = |command| format!("run: {command}");
            let unbound = || match self.use_of(&nic) {
                Some(reason) => format!("the kernel has it, and {reason}; see maar doctor"),
                None => run(Self::binding_for(&nic)),
            };
            let binding = (!nic.is_bound()).then(unbound);
            binding.or_else(|| self.missing_for(&nic)).or_else(|| self.unloaded_for(&nic).map(run))
        });
        remedy.unwrap_or("check its arguments, and see maar doctor".into())
    }

    /// What the machine loses when DPDK starts a NIC that keeps its kernel driver.
    pub fn danger_of(&self, address: &str) -> Option<String> {
        let nic = self.nic_at(address).filter(|nic| nic.works_through().is_some())?;
        let (name, reason) = self.use_of_interfaces(&nic)?;
        Some(format!(
            "{name} is up and {reason}, and a run on {address} takes all its traffic from the kernel, SSH included; xdp: shares an interface"
        ))
    }
}
