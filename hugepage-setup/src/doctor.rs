//! What stands between a machine and a run on a PCI NIC.

use rustix::fs::Access;
use rustix::process::{Resource, geteuid, getrlimit};

use crate::{Host, Nic, VFIO, size};

pub(crate) const IOMMU_REMEDY: &str = "turn on VT-d or AMD-Vi in the firmware, add intel_iommu=on iommu=pt to the kernel's command line, and reboot";

/// These stay with their kernel driver, and DPDK works through it.
const SHARED_DRIVERS: [&str; 3] = ["mlx4_core", "mlx5_core", "mana"];
/// Enough for a few cores.
const ENOUGH: u64 = 128 << 20;

/// One thing that was looked at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// How it is.
    pub fact: String,
    /// What mends it, if it is a problem.
    pub remedy: Option<String>,
}

fn finding(fact: String, is_problem: bool, remedy: impl Into<String>) -> Finding {
    Finding { fact, remedy: is_problem.then(|| remedy.into()) }
}

impl Host {
    /// Looks at hugepages, the IOMMU, the NICs and permissions.
    pub fn examine(&self) -> Vec<Finding> {
        let (nodes, nics) = (self.nodes(), self.nics());
        let mut findings = Vec::new();
        for node in nodes.iter().copied().map(Some).chain(nodes.is_empty().then_some(None)) {
            let pools = [2 << 20, 1 << 30].map(|page_size| (page_size, self.pool(node, page_size)));
            let (total, free) = pools
                .iter()
                .filter_map(|&(page_size, pool)| {
                    Some((pool?.total * page_size, pool?.free * page_size))
                })
                .fold((0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
            let (place, flag) = node
                .map(|node| (format!(" on node {node}"), format!(" --node {node}")))
                .unwrap_or_default();
            let is_needed = nics.iter().all(|nic| nic.node.is_none())
                || nics.iter().any(|nic| nic.node == node);
            let remedy = format!("sudo maar setup --hugepages {}MiB{flag}", (total >> 20) + 512);
            findings.push(finding(
                format!("hugepages{place}: {} free of {}", size(free), size(total)),
                is_needed && free < ENOUGH,
                remedy,
            ));
        }

        let is_ready = |nic: &Nic| {
            nic.driver
                .as_deref()
                .is_some_and(|driver| driver == VFIO || SHARED_DRIVERS.contains(&driver))
        };
        let has_iommu = !self.list("sys/kernel/iommu_groups").is_empty();
        findings.push(finding(
            format!("IOMMU: {}", if has_iommu { "on" } else { "off" }),
            !has_iommu && !self.allows_no_iommu() && !nics.iter().any(is_ready),
            IOMMU_REMEDY,
        ));
        for nic in &nics {
            let state = self
                .use_of(nic)
                .unwrap_or(if is_ready(nic) { "ready" } else { "free to bind" }.into());
            findings.push(Finding { fact: format!("NIC {nic}: {state}"), remedy: None });
        }
        if !nics.iter().any(is_ready) {
            let remedy = match nics.iter().find(|nic| self.use_of(nic).is_none()) {
                Some(nic) => format!("sudo maar setup --bind {}", nic.address),
                None => {
                    "add a NIC for the test, or use a kernel interface with --dev xdp:IFACE".into()
                }
            };
            findings.push(finding(format!("no NIC is bound to {VFIO}"), true, remedy));
        }
        findings.extend(self.examine_permissions(&nics));
        findings
    }

    fn examine_permissions(&self, nics: &[Nic]) -> Vec<Finding> {
        if geteuid().is_root() {
            return vec![Finding { fact: "permissions: root".into(), remedy: None }];
        }
        let groups = nics
            .iter()
            .filter(|nic| nic.driver.as_deref() == Some(VFIO))
            .filter_map(|nic| nic.group.as_ref());
        let access = |group: &String| {
            let file = self.group_file(group);
            let is_denied =
                rustix::fs::access(self.path(&file), Access::READ_OK | Access::WRITE_OK).is_err();
            let fact = format!("/{file}: {}", if is_denied { "no access" } else { "accessible" });
            finding(fact, is_denied, format!("sudo chown $USER /{file}"))
        };
        let locked = getrlimit(Resource::Memlock).current;
        let memory =
            format!("memory that may be locked: {}", locked.map_or("unlimited".into(), size));
        let limit = finding(
            memory,
            locked.is_some_and(|limit| limit < ENOUGH),
            "sudo prlimit --memlock=unlimited --pid $$",
        );
        groups.map(access).chain([limit]).collect()
    }
}
