//! Planning and the journal, on a made-up sysfs. `make test-nic` takes the steps on a real kernel.

use super::*;

const NIC: &str = "0000:3b:00.0";
const POOL: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";

fn machine() -> (tempfile::TempDir, Host) {
    let root = tempfile::tempdir().unwrap();
    let host = Host { root: root.path().into(), addressed: Vec::new() };
    let device = Host::device_folder(NIC);
    for (path, text) in [
        (format!("{POOL}/nr_hugepages"), "4"),
        (format!("{POOL}/free_hugepages"), "4"),
        (format!("{device}/class"), "0x020000"),
        (format!("{device}/vendor"), "0x8086"),
        (format!("{device}/numa_node"), "1"),
        (format!("{device}/net/eth7/type"), "1"),
        ("sys/class/net/eth7/flags".into(), "0x1003"),
        ("proc/mounts".into(), "none /huge hugetlbfs rw,pagesize=2M 0 0"),
    ] {
        put(&host, &path, text);
    }
    std::os::unix::fs::symlink("../ice", host.path(format!("{device}/driver"))).unwrap();
    std::os::unix::fs::symlink("../12", host.path(format!("{device}/iommu_group"))).unwrap();
    (root, host)
}

fn put(host: &Host, path: &str, text: &str) {
    std::fs::create_dir_all(host.path(path).parent().unwrap()).unwrap();
    std::fs::write(host.path(path), text).unwrap();
}

fn pages(megabytes: u64, page_size: u64) -> Request {
    Request {
        hugepages: Some(Hugepages { bytes: megabytes << 20, page_size, nodes: Vec::new() }),
        ..Request::default()
    }
}

#[test]
fn a_second_run_does_nothing_and_the_undo_goes_back_to_the_first_state() {
    let (_root, host) = machine();
    for megabytes in [100, 201] {
        host.plan(&pages(megabytes, 2 << 20))
            .unwrap()
            .iter()
            .for_each(|step| host.apply(step).unwrap());
    }
    assert_eq!(host.pool(Some(1), 2 << 20).unwrap().total, 101);
    assert_eq!(host.plan(&pages(201, 2 << 20)).unwrap(), []);
    assert_eq!(
        host.plan_undo(false).unwrap(),
        [Step::SetPages { node: Some(1), page_size: 2 << 20, pages: 4 }]
    );
    assert!(host.plan(&pages(1, 1 << 30)).unwrap_err().0.contains("no 1 GiB pages"));
}

#[test]
fn a_nic_that_the_machine_uses_is_taken_only_by_force() {
    let bind = |force| Request { bind: vec!["eth7".into()], force, ..Request::default() };
    let steps = [
        Step::LoadVfio,
        Step::Bind { address: NIC.into(), driver: Some(VFIO.into()), pinned: true },
    ];
    for (path, text, reason) in [
        ("proc/net/route", "eth7\t00000000\t0100000A", "has a route"),
        ("proc/net/ipv6_route", "00000000000000000000000000000000 00 eth7", "has a route"),
        ("sys/class/net/eth7/upper_bond0", "", "carries a bond"),
        (&format!("sys/bus/pci/devices/{NIC}/sriov_numvfs"), "2", "virtual functions"),
    ] {
        let (_root, host) = machine();
        put(&host, "proc/net/ipv6_route", "fe800000000000000000000000000000 40 eth7");
        assert_eq!(host.plan(&bind(false)).unwrap(), steps);
        put(&host, path, text);
        assert!(host.plan(&bind(false)).unwrap_err().0.contains(reason));
        assert_eq!(host.plan(&bind(true)).unwrap(), steps);
    }
}

fn remedies(host: &Host) -> Vec<String> {
    let is_about_rights = |remedy: &String| remedy.contains("prlimit") || remedy.contains("chown");
    let all = host.examine().into_iter().filter_map(|finding| finding.remedy);
    all.filter(|remedy| !is_about_rights(remedy)).collect()
}

fn install(host: &Host, plugin: &str) {
    put(host, &format!("{}/librte_{plugin}.so.1", &dpdk_ffi::plugin_folder()[1..]), "");
}

/// The machine's NIC becomes this vendor's, with this kernel driver.
fn swap_nic(host: &Host, vendor: &str, driver: &str) {
    let device = Host::device_folder(NIC);
    put(host, &format!("{device}/vendor"), vendor);
    std::fs::remove_file(host.path(format!("{device}/driver"))).unwrap();
    std::os::unix::fs::symlink(format!("../{driver}"), host.path(format!("{device}/driver")))
        .unwrap();
}

fn bind(host: &Host) -> Result<Vec<Step>, Error> {
    host.plan(&Request { bind: vec![NIC.into()], ..Request::default() })
}

#[test]
fn the_doctor_gives_a_command_for_each_problem() {
    let (_root, host) = machine();
    put(&host, "proc/cpuinfo", "vendor_id : GenuineIntel");
    install(&host, "net_ice");
    assert_eq!(
        remedies(&host),
        [
            "sudo maar setup --hugepages 520MiB --node 1",
            "turn on VT-d in the firmware, add intel_iommu=on iommu=pt to the kernel's command line, and reboot",
            "sudo maar setup --bind 0000:3b:00.0"
        ]
    );
    put(&host, "proc/net/route", "eth7\t00000000\t0100000A");
    assert_eq!(
        remedies(&host),
        ["add a NIC for the test, or share an interface with --dev xdp:eth7"]
    );
}

#[test]
fn a_cloud_machine_is_told_of_no_firmware() {
    let (_root, host) = machine();
    std::fs::remove_file(host.path(format!("{}/iommu_group", Host::device_folder(NIC)))).unwrap();
    swap_nic(&host, "0x1d0f", "ena");
    put(&host, "sys/class/dmi/id/sys_vendor", "Amazon EC2");
    for advice in [remedies(&host).join("\n"), bind(&host).unwrap_err().0] {
        assert!(advice.contains("enable_unsafe_noiommu_mode") && advice.contains("all memory"));
        assert!(!advice.contains("firmware"), "{advice}");
    }
    let facts = format!("{:?}", host.examine());
    assert!(facts.contains("virtual, on AWS") && facts.contains("write-combining"), "{facts}");

    put(&host, "sys/class/dmi/id/product_name", "c7i.metal-24xl");
    put(&host, "proc/cpuinfo", "vendor_id : GenuineIntel");
    assert!(remedies(&host)[1].starts_with("add intel_iommu=on"));
    put(&host, "sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y");
    assert!(bind(&host).is_ok() && !remedies(&host).concat().contains("iommu"));
}

#[test]
fn a_nic_that_keeps_its_kernel_driver_is_never_to_be_bound() {
    for (vendor, driver, plugin, module) in [
        ("0x15b3", "mlx5_core", "net_mlx5", "mlx5_ib"),
        ("0x15b3", "mlx4_core", "net_mlx4", "mlx4_ib"),
        ("0x1414", "mana", "net_mana", "mana_ib"),
    ] {
        let (_root, host) = machine();
        swap_nic(&host, vendor, driver);
        install(&host, plugin);
        let modprobe = format!("sudo modprobe -a ib_uverbs {module}");
        assert_eq!(remedies(&host)[1..], [modprobe.as_str()]);
        assert!(host.remedy_for(NIC).ends_with(&modprobe));
        assert!(bind(&host).unwrap_err().0.contains("leave out --bind"));
        assert_eq!(host.danger_of(NIC), None);

        put(&host, "proc/net/route", "eth7\t00000000\t0100000A");
        assert!(host.danger_of(NIC).unwrap().contains("eth7 is up and has a route"));
        assert!(!format!("{:?}{}", host.examine(), host.remedy_for(NIC)).contains("--bind"));

        put(&host, "proc/net/route", "");
        for lender in [VFIO, "igb_uio"] {
            swap_nic(&host, vendor, lender);
            assert!(host.remedy_for(NIC).ends_with("--unbind 0000:3b:00.0"));
            let steps = host.plan(&Request { unbind: vec![NIC.into()], ..Request::default() });
            assert_eq!(steps.unwrap(), [Step::Probe { address: NIC.into() }]);
        }
    }
}

#[test]
fn on_hyper_v_the_synthetic_interface_stands_for_the_virtual_function() {
    let (_root, host) = machine();
    swap_nic(&host, "0x15b3", "mlx5_core");
    install(&host, "net_vdev_netvsc");
    assert!(host.netvsc_devices(&[NIC]).is_empty());
    put(&host, "sys/bus/vmbus/devices/one", "");
    put(&host, "sys/class/net/eth7/upper_eth1", "");
    put(&host, "sys/class/net/eth1/flags", "0x1003");
    put(&host, "sys/class/net/eth1/device/id", "");
    let driver = host.path("sys/class/net/eth1/device/driver");
    std::os::unix::fs::symlink("../hv_netvsc", driver).unwrap();
    assert_eq!(host.netvsc_devices(&[NIC]), ["net_vdev_netvsc0,iface=eth1"]);
    assert_eq!(host.netvsc_devices(&[]), ["net_vdev_netvsc_off,ignore=1"]);
    assert_eq!(host.danger_of(NIC), None);

    put(&host, "proc/net/route", "eth1\t00000000\t0100000A");
    assert!(host.danger_of(NIC).unwrap().contains("eth1 is up and has a route"));
    assert!(remedies(&host).concat().ends_with("xdp:eth1"));
}

#[test]
fn the_groups_that_vfio_makes_up_are_no_iommu() {
    let (_root, host) = machine();
    let says = |fact: &str| host.examine().iter().any(|finding| finding.fact == fact);
    put(&host, "sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y");
    put(&host, "sys/kernel/iommu_groups/0/name", "vfio-noiommu");
    assert!(says("IOMMU: off, and vfio may do without"));
    put(&host, "sys/kernel/iommu_groups/1/type", "DMA");
    assert!(says("IOMMU: on"));
}

#[test]
fn a_bound_nic_needs_only_its_own_driver_of_its_vendors_many() {
    let (_root, host) = machine();
    swap_nic(&host, "0x8086", VFIO);
    let alias = "pci:v00008086d00001593sv00008086sd00000005bc02sc00i00";
    put(&host, &format!("{}/modalias", Host::device_folder(NIC)), alias);
    put(&host, "proc/sys/kernel/osrelease", "6.1.0");
    let table = "alias pci:v00008086d00001572sv*sd*bc*sc*i* i40e\n\
        alias pci:v00008086d00001593sv*sd*bc*sc*i* ice";
    put(&host, "lib/modules/6.1.0/modules.alias", table);
    assert!(host.remedy_for(NIC).starts_with("DPDK has no driver net_ice in"));
    install(&host, "net_ice");
    assert!(!remedies(&host).concat().contains("install"));
}

/// The names are held against dpkg, since DPDK's own development package brings every driver.
#[test]
fn a_missing_driver_is_named_by_its_package() {
    let nics = [
        ("0x8086", "ice"),
        ("0x8086", "iavf"),
        ("0x8086", "igb"),
        ("0x8086", "igc"),
        ("0x8086", VFIO),
        ("0x1d0f", "ena"),
        ("0x1ae0", "gve"),
        ("0x14e4", "bnxt_en"),
        ("0x15b3", "mlx5_core"),
        ("0x15ad", "vmxnet3"),
    ];
    for (vendor, driver) in nics {
        let (_root, host) = machine();
        swap_nic(&host, vendor, driver);
        let all = remedies(&host).join("\n");
        let packages = all.split(" install ").nth(1).unwrap().lines().next().unwrap().split(' ');
        let query = std::process::Command::new("dpkg-query").arg("-W").args(packages).output();
        assert!(query.unwrap().status.success(), "{all}");
    }
}

/// A package may be upgraded between `maar setup` and its `--undo`.
#[test]
fn the_journal_of_each_release_is_read_whole() {
    assert_read_whole(include_str!("../../apps/tests/released/0.1.0/setup.json"));
    assert_read_whole(include_str!("../../apps/tests/released/0.2.0/setup.json"));
}

fn assert_read_whole(journal: &str) {
    const SPARE: &str = "0000:3b:00.1";
    let (_root, host) = machine();
    put(&host, &format!("{}/class", Host::device_folder(SPARE)), "0x020000");
    put(&host, "run/maar/setup.json", journal);
    assert_eq!(
        host.plan_undo(false).unwrap(),
        [
            Step::SetPages { node: None, page_size: 1 << 30, pages: 0 },
            Step::Bind { address: SPARE.into(), driver: None, pinned: true },
            Step::Bind { address: NIC.into(), driver: Some("ice".into()), pinned: false },
            Step::BringUp { address: NIC.into() },
            Step::Unmount { folder: "/dev/hugepages-2MiB".into() },
            Step::SetPages { node: Some(1), page_size: 2 << 20, pages: 4 },
        ]
    );
    assert_eq!(host.journal().unwrap().names, [("eth7".into(), NIC.into())].into());
}
