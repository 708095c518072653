//! What kind of machine this is, which decides how it gets an IOMMU.

use crate::Host;

/// The makers that a cloud machine's firmware names, and the clouds.
const CLOUDS: [(&str, &str); 3] = [
    ("Amazon EC2", "AWS"),
    ("Google", "Google Cloud"),
    ("Microsoft Corporation", "Azure or Hyper-V"),
];

const NO_IOMMU: &str = "a virtual machine seldom has one; vfio can do without, but then the NIC, and whoever opens it, can write to all memory: sudo modprobe vfio && echo 1 | sudo tee /sys/module/vfio/parameters/enable_unsafe_noiommu_mode";

impl Host {
    fn firmware_says(&self, name: &str) -> String {
        self.read(format!("sys/class/dmi/id/{name}")).unwrap_or_default()
    }

    fn cpu_says(&self, word: &str) -> bool {
        self.read("proc/cpuinfo").is_some_and(|text| text.split_whitespace().any(|own| own == word))
    }

    pub(crate) fn cloud(&self) -> Option<&'static str> {
        let maker = self.firmware_says("sys_vendor");
        CLOUDS.iter().find(|cloud| cloud.0 == maker).map(|cloud| cloud.1)
    }

    /// Arm has no flag for it, so the firmware's word counts too.
    pub(crate) fn is_virtual(&self) -> bool {
        let is_rented =
            self.cloud().is_some() && !self.firmware_says("product_name").contains("metal");
        self.cpu_says("hypervisor") || is_rented || self.firmware_says("sys_vendor") == "QEMU"
    }

    /// The virtual devices that keep DPDK to the NICs at these addresses. On Hyper-V, its
    /// vdev_netvsc driver takes every interface that has no route, unless it is given some.
    pub fn netvsc_devices(&self, addresses: &[&str]) -> Vec<String> {
        if self.list("sys/bus/vmbus/devices").is_empty()
            || self.missing(&["net_vdev_netvsc"]).is_some()
        {
            return Vec::new();
        }
        let nics = self.nics().into_iter().filter(|nic| addresses.contains(&nic.address.as_str()));
        let synthetic = nics.flat_map(|nic| nic.interfaces).filter_map(|own| self.synthetic(&own));
        let device = |(number, name)| format!("net_vdev_netvsc{number},iface={name}");
        let devices: Vec<String> = synthetic.enumerate().map(device).collect();
        if devices.is_empty() { vec!["net_vdev_netvsc_off,ignore=1".into()] } else { devices }
    }

    /// Without one, vfio makes up a group for each NIC that it is given.
    pub(crate) fn has_iommu(&self) -> bool {
        self.list("sys/kernel/iommu_groups").iter().any(|group| {
            self.read(format!("sys/kernel/iommu_groups/{group}/name")).as_deref()
                != Some("vfio-noiommu")
        })
    }

    pub(crate) fn iommu_remedy(&self) -> String {
        if self.is_virtual() {
            return NO_IOMMU.into();
        }
        let (feature, arguments) = if self.cpu_says("GenuineIntel") {
            ("VT-d", "intel_iommu=on iommu=pt")
        } else if self.cpu_says("AuthenticAMD") {
            ("AMD-Vi", "iommu=pt")
        } else {
            ("the IOMMU", "iommu.passthrough=1")
        };
        // Nobody can reach the firmware of a cloud's metal.
        let firmware =
            self.cloud().is_none().then(|| format!("turn on {feature} in the firmware, "));
        format!(
            "{}add {arguments} to the kernel's command line, and reboot",
            firmware.unwrap_or_default()
        )
    }
}
