//! What differs between drivers, in one table. Each entry was read in the source of DPDK 22.11 to 25.11.

use dpdk_sys as sys;

/// When a driver takes the RSS key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    AtConfigure,
    /// It ignores that one, and takes one from `rte_eth_dev_rss_hash_update` before the start.
    ByUpdate,
    /// It hashes in a way that cannot be set or read.
    Never,
}

/// One of DPDK's drivers.
#[derive(Debug)]
pub struct Driver {
    /// As in `librte_net_ice.so`.
    pub plugin: &'static str,
    /// What its ports call their driver, if not that.
    names: &'static [&'static str],
    /// The PCI vendor of its NICs.
    vendor: u16,
    /// The kernel's drivers for them.
    kernel: &'static [&'static str],
    /// The kernel's driver keeps the NIC, and DPDK works through these modules.
    pub works_through: Option<&'static str>,
    /// What costs much speed, and how to avoid it.
    pub hint: Option<&'static str>,
    /// For a checksum, its `tx_prepare` only checks the request and writes the pseudo-header's sum,
    /// which is there already. That would parse every frame again.
    pub(crate) needs_no_prepare: bool,
    /// The offloads that it offers are for IPv4 alone.
    pub(crate) rejects_ipv6_offloads: bool,
    /// Whether the TSO that it offers works.
    pub(crate) has_tso: fn(&sys::rte_eth_dev_info) -> bool,
    /// The most buffers in a TSO packet, from the number that it states.
    pub(crate) max_chain: fn(u16) -> u16,
    /// The longest transmit ring with TSO.
    pub(crate) max_tso_slots: u16,
    pub(crate) key: Key,
    pub(crate) needs_power_of_two_queues: bool,
    /// It may receive a frame above 2,048 bytes in several buffers, unasked.
    pub(crate) chains_frames: bool,
    /// It calls it an error when a packet stays with us, to be sent later.
    pub(crate) counts_unsent: bool,
    /// It refuses a larger MTU than 1,500 or changes the interface's, yet carries what its buffers hold.
    pub(crate) ignores_mtu: bool,
    /// After a failed start, closing frees its memory twice, and takes another process's XDP
    /// program off the interface.
    pub(crate) closes_only_if_started: bool,
    /// The most room in a receive buffer that its descriptors can state.
    pub(crate) max_room: u16,
    /// Its buffers are also a UMEM of AF_XDP.
    pub(crate) needs_paged_pool: bool,
    /// Its start clears the promiscuous flag of the kernel's interface, unless the port has it set.
    pub(crate) clears_promiscuous: bool,
}

const USUAL: Driver = Driver {
    plugin: "",
    names: &[],
    vendor: 0,
    kernel: &[],
    works_through: None,
    hint: None,
    needs_no_prepare: false,
    rejects_ipv6_offloads: false,
    has_tso: |_| true,
    // gve, and the ice and iavf of 22.11, state none. Their hardware takes eight.
    max_chain: |stated| if stated == 0 { 8 } else { stated },
    max_tso_slots: u16::MAX,
    key: Key::AtConfigure,
    needs_power_of_two_queues: false,
    chains_frames: false,
    counts_unsent: false,
    ignores_mtu: false,
    closes_only_if_started: false,
    max_room: u16::MAX,
    needs_paged_pool: false,
    clears_promiscuous: false,
};

const INTEL: Driver = Driver { vendor: 0x8086, needs_no_prepare: true, ..USUAL };

static DRIVERS: [Driver; 21] = [
    Driver {
        plugin: "net_e1000",
        names: &["net_e1000_em", "net_e1000_igb"],
        kernel: &["e1000", "e1000e", "igb", "igbvf"],
        ..INTEL
    },
    // From 25.03 on, it is part of the plug-in above.
    Driver {
        plugin: if sys::RTE_VER_YEAR < 25 { "net_igc" } else { "net_e1000" },
        names: &["net_igc"],
        kernel: &["igc"],
        ..INTEL
    },
    Driver {
        plugin: "net_ixgbe",
        names: &["net_ixgbe", "net_ixgbe_vf"],
        kernel: &["ixgbe", "ixgbevf"],
        ..INTEL
    },
    Driver { plugin: "net_i40e", kernel: &["i40e"], ..INTEL },
    Driver { plugin: "net_iavf", kernel: &["iavf"], ..INTEL },
    Driver { plugin: "net_ice", kernel: &["ice"], ..INTEL },
    // It states no limit, but a packet has at most 32 descriptors, and its head takes two.
    Driver { plugin: "net_bnxt", vendor: 0x14e4, kernel: &["bnxt_en"], max_chain: |_| 31, ..USUAL },
    Driver {
        plugin: "net_mlx5",
        names: &["mlx5_pci", "mlx5_auxiliary"],
        vendor: 0x15b3,
        kernel: &["mlx5_core"],
        works_through: Some("ib_uverbs mlx5_ib"),
        ..USUAL
    },
    Driver {
        plugin: "net_mlx4",
        vendor: 0x15b3,
        kernel: &["mlx4_core"],
        works_through: Some("ib_uverbs mlx4_ib"),
        max_chain: |_| 8,
        key: Key::Never,
        ..USUAL
    },
    Driver {
        plugin: "net_mana",
        vendor: 0x1414,
        kernel: &["mana"],
        works_through: Some("ib_uverbs mana_ib"),
        key: Key::ByUpdate,
        needs_power_of_two_queues: true,
        ..USUAL
    },
    // It passes its settings on to a virtual function, which may be MANA.
    Driver {
        plugin: "net_netvsc",
        max_chain: |_| 8,
        key: Key::ByUpdate,
        needs_power_of_two_queues: true,
        counts_unsent: true,
        ..USUAL
    },
    Driver {
        plugin: "net_ena",
        vendor: 0x1d0f,
        kernel: &["ena"],
        hint: Some(
            "ENA sends slowly without write-combining, which the kernel's own vfio-pci lacks; use Amazon's patched vfio-pci, or igb_uio with wc_activate=1",
        ),
        rejects_ipv6_offloads: true,
        max_chain: |stated| stated.saturating_sub(1),
        ..USUAL
    },
    Driver {
        plugin: "net_gve",
        vendor: 0x1ae0,
        kernel: &["gve", "gvnic"],
        // The DQO queue format, which is known by its small buffers, sent such packets uncut.
        has_tso: |info| {
            (sys::RTE_VER_YEAR, sys::RTE_VER_MONTH) >= (24, 11) || info.min_rx_bufsize != 1024
        },
        key: Key::ByUpdate,
        chains_frames: true,
        counts_unsent: true,
        ..USUAL
    },
    Driver {
        plugin: "net_virtio",
        vendor: 0x1af4,
        kernel: &["virtio-pci"],
        needs_no_prepare: true,
        // It keeps up to seven buffers in a slot until the ring is full, which must come before
        // the pool is empty.
        max_tso_slots: 256,
        ..USUAL
    },
    Driver {
        plugin: "net_vmxnet3",
        vendor: 0x15ad,
        kernel: &["vmxnet3"],
        needs_no_prepare: true,
        max_chain: |_| 24,
        // The length in a descriptor has 14 bits.
        max_room: 15 * 1024,
        needs_power_of_two_queues: true,
        ..USUAL
    },
    // It counts the Ethernet header against the MTU, and so refuses to cut segments of full size.
    Driver { plugin: "net_tap", has_tso: |_| false, key: Key::Never, counts_unsent: true, ..USUAL },
    // Its other half is a tap.
    Driver {
        plugin: "net_failsafe",
        has_tso: |_| false,
        key: Key::Never,
        counts_unsent: true,
        ..USUAL
    },
    Driver {
        plugin: "net_af_xdp",
        counts_unsent: true,
        ignores_mtu: true,
        closes_only_if_started: true,
        needs_paged_pool: true,
        clears_promiscuous: true,
        ..USUAL
    },
    Driver { plugin: "net_af_packet", ignores_mtu: true, clears_promiscuous: true, ..USUAL },
    Driver { plugin: "net_memif", ignores_mtu: true, ..USUAL },
    Driver { plugin: "net_ring", ignores_mtu: true, ..USUAL },
];

impl Driver {
    /// The one whose ports give this name. One that is not in the table is taken at its word.
    pub(crate) fn named(name: &str) -> &'static Self {
        let is_named = |driver: &&Self| match driver.names {
            [] => driver.plugin == name,
            names => names.contains(&name),
        };
        DRIVERS.iter().find(is_named).unwrap_or(&USUAL)
    }

    /// Those that may be for a NIC. Where a vendor has several, only the kernel's driver tells which.
    pub fn for_nic(vendor: u16, kernel: Option<&str>) -> Vec<&'static Self> {
        let all = || DRIVERS.iter().filter(|driver| driver.vendor == vendor && vendor != 0);
        match kernel {
            Some(kernel) => all().filter(|driver| driver.kernel.contains(&kernel)).collect(),
            None => all().collect(),
        }
    }
}
