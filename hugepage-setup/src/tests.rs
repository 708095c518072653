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

#[test]
fn the_doctor_gives_a_command_for_each_problem() {
    let (_root, host) = machine();
    let remedies: Vec<String> =
        host.examine().into_iter().filter_map(|finding| finding.remedy).collect();
    assert_eq!(
        remedies[..3],
        [
            "sudo maar setup --hugepages 520MiB --node 1",
            doctor::IOMMU_REMEDY,
            "sudo maar setup --bind 0000:3b:00.0"
        ]
    );
}

/// A package may be upgraded between `maar setup` and its `--undo`.
#[test]
fn the_journal_of_release_0_1_0_is_read_whole() {
    const SPARE: &str = "0000:3b:00.1";
    let (_root, host) = machine();
    put(&host, &format!("{}/class", Host::device_folder(SPARE)), "0x020000");
    let journal = include_str!("../../apps/tests/released/0.1.0/setup.json");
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
