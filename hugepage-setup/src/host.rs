//! Reading a machine's state. The engine reads sysfs through this too.

use std::path::{Path, PathBuf};

/// A machine, as its `/sys`, `/proc`, `/dev` and `/run` show it.
#[derive(Debug)]
pub struct Host {
    pub(crate) root: PathBuf,
    /// The interfaces that have an address, other than an IPv6 link-local one.
    pub(crate) addressed: Vec<String>,
}

/// A PCI network device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nic {
    /// Such as `0000:3b:00.0`.
    pub address: String,
    /// Its maker's PCI id.
    pub vendor: u16,
    /// The kernel driver that has it.
    pub driver: Option<String>,
    /// The kernel's interfaces on it.
    pub interfaces: Vec<String>,
    /// Its NUMA node, if the machine says.
    pub node: Option<u32>,
    /// Its IOMMU group, if there is an IOMMU.
    pub group: Option<String>,
}

/// The hugepages of one size on one node.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    /// Pages reserved.
    pub total: u64,
    /// Those of them that nothing uses.
    pub free: u64,
}

impl Host {
    /// The machine that this runs on.
    pub fn this() -> Self {
        let is_local_only =
            |interface: &if_addrs::Interface| interface.ip().is_ipv6() && interface.is_link_local();
        let interfaces = if_addrs::get_if_addrs()
            .unwrap_or_default()
            .into_iter()
            .filter(|interface| !is_local_only(interface));
        // An alias such as eth0:1 counts for its interface.
        let addressed = interfaces
            .filter_map(|interface| Some(interface.name.split(':').next()?.to_owned()))
            .collect();
        Self { root: "/".into(), addressed }
    }

    pub(crate) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    pub(crate) fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(std::fs::read_to_string(self.path(path)).ok()?.trim().to_owned())
    }

    /// The names in a folder, in order.
    pub(crate) fn list(&self, path: impl AsRef<Path>) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(path)).into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.map(|entry| entry.file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    fn link(&self, path: String) -> Option<String> {
        Some(std::fs::read_link(self.path(path)).ok()?.file_name()?.to_string_lossy().into())
    }

    pub(crate) fn device_folder(address: &str) -> String {
        format!("sys/bus/pci/devices/{address}")
    }

    pub(crate) fn driver(&self, address: &str) -> Option<String> {
        self.link(format!("{}/driver", Self::device_folder(address)))
    }

    /// The PCI network devices.
    pub fn nics(&self) -> Vec<Nic> {
        let nic = |address: String| {
            let folder = Self::device_folder(&address);
            self.read(format!("{folder}/class")).filter(|class| class.starts_with("0x02"))?;
            // virtio puts a device of its own in between.
            let inner = self
                .list(&folder)
                .into_iter()
                .filter(|name| name.starts_with("virtio"))
                .map(|name| format!("{folder}/{name}"));
            let vendor = self.read(format!("{folder}/vendor")).unwrap_or_default();
            Some(Nic {
                vendor: u16::from_str_radix(vendor.trim_start_matches("0x"), 16).unwrap_or(0),
                driver: self.driver(&address),
                interfaces: inner
                    .chain([folder.clone()])
                    .flat_map(|folder| self.list(format!("{folder}/net")))
                    .collect(),
                node: self.node_of_device(&address),
                group: self.link(format!("{folder}/iommu_group")),
                address,
            })
        };
        self.list("sys/bus/pci/devices").into_iter().filter_map(nic).collect()
    }

    /// Whether there is a PCI device at `address`.
    pub fn has_device(&self, address: &str) -> bool {
        self.path(Self::device_folder(address)).exists()
    }

    /// The NUMA node of a PCI device.
    pub fn node_of_device(&self, address: &str) -> Option<u32> {
        self.read(format!("{}/numa_node", Self::device_folder(address)))?.parse().ok()
    }

    /// The NUMA node of an interface's device.
    pub fn node_of_interface(&self, interface: &str) -> Option<u32> {
        self.of_interface(interface, "device/numa_node")?.parse().ok()
    }

    /// The NUMA node of a core.
    pub fn node_of_core(&self, core: usize) -> Option<u32> {
        let entries = self.list(format!("sys/devices/system/cpu/cpu{core}"));
        entries.iter().find_map(|name| name.strip_prefix("node")?.parse().ok())
    }

    /// The interfaces of the process's own network namespace, which sysfs may not show.
    pub fn own_interfaces(&self) -> Vec<String> {
        let table = self.read("proc/net/dev").unwrap_or_default();
        table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim().to_owned())).collect()
    }

    fn of_interface(&self, interface: &str, file: &str) -> Option<String> {
        self.read(format!("sys/class/net/{interface}/{file}"))
    }

    /// Whether an interface is up, if sysfs shows it.
    pub fn is_up(&self, interface: &str) -> Option<bool> {
        let flags = self.of_interface(interface, "flags")?;
        u32::from_str_radix(flags.trim_start_matches("0x"), 16).ok().map(|flags| flags & 1 != 0)
    }

    /// An interface's MTU.
    pub fn mtu(&self, interface: &str) -> Option<u32> {
        self.of_interface(interface, "mtu")?.parse().ok()
    }

    pub(crate) fn has_carrier(&self, interface: &str) -> Option<bool> {
        Some(self.of_interface(interface, "carrier")? == "1")
    }

    /// How many receive queues sysfs shows for an interface.
    pub(crate) fn receive_queues(&self, interface: &str) -> usize {
        let queues = self.list(format!("sys/class/net/{interface}/queues"));
        queues.iter().filter(|queue| queue.starts_with("rx-")).count()
    }

    /// The interface that Hyper-V has put above this one, if it is a virtual function's.
    pub(crate) fn synthetic(&self, interface: &str) -> Option<String> {
        let entries = self.list(format!("sys/class/net/{interface}"));
        let is_synthetic = |upper: &&str| {
            self.link(format!("sys/class/net/{upper}/device/driver")).as_deref()
                == Some("hv_netvsc")
        };
        let mut uppers = entries.iter().filter_map(|entry| entry.strip_prefix("upper_"));
        uppers.find(is_synthetic).map(Into::into)
    }

    /// The interfaces that would have this NIC's addresses and routes.
    pub(crate) fn interfaces_in_charge(&self, nic: &Nic) -> Vec<String> {
        nic.interfaces.iter().map(|own| self.synthetic(own).unwrap_or(own.clone())).collect()
    }

    /// An interface of this NIC that the kernel is using, and how.
    pub(crate) fn use_of_interfaces(&self, nic: &Nic) -> Option<(String, &'static str)> {
        let (routes, routes6) = (
            self.read("proc/net/route").unwrap_or_default(),
            self.read("proc/net/ipv6_route").unwrap_or_default(),
        );
        let use_of = |name: &String| {
            // Every interface that is up has link-local and multicast routes.
            let is_own6 = |route: &&str| {
                route.split_whitespace().last() == Some(name)
                    && !route.starts_with("fe80")
                    && !route.starts_with("ff")
            };
            let is_routed =
                routes.lines().any(|route| route.split_whitespace().next() == Some(name))
                    || routes6.lines().any(|route| is_own6(&route));
            let carries = self
                .list(format!("sys/class/net/{name}"))
                .iter()
                .any(|entry| entry.starts_with("upper_"));
            let uses = [
                (self.addressed.contains(name), "has an address"),
                (is_routed, "has a route"),
                (carries, "carries a bond, bridge or VLAN"),
            ];
            uses.iter().find(|(applies, _)| *applies).map(|&(_, what)| (name.clone(), what))
        };
        let interfaces = self.interfaces_in_charge(nic);
        interfaces.iter().filter(|name| self.is_up(name) == Some(true)).find_map(use_of)
    }

    /// What the machine would lose with this NIC, if anything.
    pub(crate) fn use_of(&self, nic: &Nic) -> Option<String> {
        let functions = self.read(format!("{}/sriov_numvfs", Self::device_folder(&nic.address)));
        if functions.is_some_and(|count| count != "0") {
            return Some(format!("{} has virtual functions", nic.address));
        }
        match nic.driver.as_deref() {
            Some(driver)
                if driver != crate::VFIO && !nic.is_bound() && nic.interfaces.is_empty() =>
            {
                Some(format!("{driver} has it for another network namespace or program"))
            }
            _ => self.use_of_interfaces(nic).map(|(name, what)| format!("{name} is up and {what}")),
        }
    }

    /// The file through which a process opens an IOMMU group.
    pub(crate) fn group_file(&self, group: &str) -> String {
        let unsafe_form = format!("dev/vfio/noiommu-{group}");
        if self.path(&unsafe_form).exists() { unsafe_form } else { format!("dev/vfio/{group}") }
    }

    /// The NUMA nodes that have hugepage pools.
    pub(crate) fn nodes(&self) -> Vec<u32> {
        let nodes = self
            .list("sys/devices/system/node")
            .into_iter()
            .filter_map(|name| name.strip_prefix("node")?.parse().ok());
        nodes
            .filter(|node| {
                self.path(format!("sys/devices/system/node/node{node}/hugepages")).exists()
            })
            .collect()
    }

    /// Without a node, the pool of a kernel that knows no NUMA.
    pub(crate) fn pool_folder(node: Option<u32>, page_size: u64) -> String {
        let parent = node
            .map_or("sys/kernel/mm".into(), |node| format!("sys/devices/system/node/node{node}"));
        format!("{parent}/hugepages/hugepages-{}kB", page_size >> 10)
    }

    /// The hugepages of one size on a node, or without one on the whole machine.
    pub fn pool(&self, node: Option<u32>, page_size: u64) -> Option<Pool> {
        let count = |name: &str| {
            self.read(format!("{}/{name}", Self::pool_folder(node, page_size)))?.parse().ok()
        };
        Some(Pool { total: count("nr_hugepages")?, free: count("free_hugepages")? })
    }

    /// The folder and page size of each hugetlbfs.
    pub(crate) fn hugetlbfs_mounts(&self) -> Vec<(String, u64)> {
        let mount = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            [_, folder, "hugetlbfs", options, ..] => {
                let megabytes: u64 = options.split(',').find_map(|option| {
                    option.strip_prefix("pagesize=")?.strip_suffix('M')?.parse().ok()
                })?;
                Some((folder.to_owned(), megabytes << 20))
            }
            _ => None,
        };
        self.read("proc/mounts").unwrap_or_default().lines().filter_map(mount).collect()
    }
}

impl std::fmt::Display for Nic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let node = self.node.map(|node| format!("node {node}"));
        let facts = self
            .interfaces
            .iter()
            .cloned()
            .chain([self.driver.clone().unwrap_or("no driver".into())])
            .chain(node);
        write!(f, "{} ({})", self.address, facts.collect::<Vec<_>>().join(", "))
    }
}
