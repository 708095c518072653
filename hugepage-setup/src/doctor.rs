//! What stands between a machine and a run on a PCI NIC.

use rustix::fs::Access;
use rustix::process::{Resource, geteuid, getrlimit};

use crate::{Host, Nic, VFIO, size};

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

fn fact(fact: String) -> Finding {
    Finding { fact, remedy: None }
}

impl Host {
    /// Looks at hugepages, the IOMMU, the NICs and permissions. Only what stands in the way of a NIC
    /// that the machine can spare is a problem.
    pub fn examine(&self) -> Vec<Finding> {
        let nics = self.nics();
        let is_spare = |nic: &&Nic| match nic.works_through() {
            Some(_) => self.use_of_interfaces(nic).is_none(),
            None => self.use_of(nic).is_none(),
        };
        let spare: Vec<&Nic> = nics.iter().filter(is_spare).collect();
        let ready: Vec<&Nic> = spare.iter().copied().filter(|nic| nic.is_bound()).collect();
        // Those that a run would be on.
        let chosen = if ready.is_empty() { &spare[..spare.len().min(1)] } else { &ready[..] };

        let kind = if self.is_virtual() { "virtual" } else { "physical" };
        let cloud = self.cloud().map(|cloud| format!(", on {cloud}")).unwrap_or_default();
        let mut findings = vec![fact(format!("machine: {kind}{cloud}"))];
        findings.extend(self.examine_hugepages(&spare));
        let state = match (self.has_iommu(), self.allows_no_iommu()) {
            (true, _) => "on",
            (false, true) => "off, and vfio may do without",
            (false, false) => "off",
        };
        let needs_iommu = chosen.iter().any(|nic| !nic.is_bound() && nic.works_through().is_none());
        findings.push(finding(
            format!("IOMMU: {state}"),
            state == "off" && needs_iommu,
            self.iommu_remedy(),
        ));
        for nic in &nics {
            let state = match (is_spare(&nic), nic.is_bound(), nic.works_through().is_some()) {
                (false, _, true) => self.danger_of(&nic.address).unwrap_or_default(),
                (false, ..) => self.use_of(nic).unwrap_or_default(),
                (true, true, true) => "ready; it keeps its kernel driver, so do not bind it".into(),
                (true, true, false) => "ready".into(),
                (true, false, true) => "it needs its kernel driver".into(),
                (true, false, false) => "free to bind".into(),
            };
            findings.push(fact(format!("NIC {nic}: {state}")));
        }
        findings.extend(chosen.iter().flat_map(|nic| self.examine_nic(nic)));
        if chosen.is_empty() {
            let name = nics.iter().flat_map(|nic| self.interfaces_in_charge(nic)).next();
            let name = name.unwrap_or("IFACE".into());
            let remedy =
                format!("add a NIC for the test, or share an interface with --dev xdp:{name}");
            findings.push(finding("there is no NIC to spare".into(), true, remedy));
        } else {
            findings.extend(self.examine_permissions(&nics));
        }
        findings
    }

    fn examine_nic(&self, nic: &Nic) -> impl Iterator<Item = Finding> {
        let problem =
            |what: &str, remedy| Finding { fact: format!("{}: {what}", nic.address), remedy };
        let binding = (!nic.is_bound()).then(|| Self::binding_for(nic));
        let problems = [
            problem("it is not with the kernel driver that DPDK needs", binding),
            problem("DPDK's driver is missing", self.missing_for(nic)),
            problem("kernel modules are missing", self.unloaded_for(nic)),
        ];
        let hint = nic.hint().map(|hint| problem(hint, None));
        problems.into_iter().filter(|problem| problem.remedy.is_some()).chain(hint)
    }

    fn examine_hugepages(&self, nics: &[&Nic]) -> Vec<Finding> {
        let (nodes, mut findings) = (self.nodes(), Vec::new());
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
            let is_needed =
                nics.iter().any(|nic| nic.node.is_none() || node.is_none() || nic.node == node);
            let remedy = format!("sudo maar setup --hugepages {}MiB{flag}", (total >> 20) + 512);
            findings.push(finding(
                format!("hugepages{place}: {} free of {}", size(free), size(total)),
                is_needed && free < ENOUGH,
                remedy,
            ));
        }

        findings
    }

    fn examine_permissions(&self, nics: &[Nic]) -> Vec<Finding> {
        if geteuid().is_root() {
            return vec![fact("permissions: root".into())];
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
