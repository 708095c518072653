//! Configuring a port: asking only for what its device offers, and finding out what it gave.

use dpdk_sys as sys;

use crate::error::check;
use crate::queue::Queue;
use crate::{Eal, Error, Mempool, Port, PortId, RxQueue, TxQueue};

/// For a checksum, these drivers' `tx_prepare` only checks the request and writes the pseudo-header's
/// sum, which is there already. That would parse every frame again.
const NEED_ONLY_PSEUDO_HEADER: [&str; 10] = [
    "net_e1000_em",
    "net_e1000_igb",
    "net_i40e",
    "net_iavf",
    "net_ice",
    "net_igc",
    "net_ixgbe",
    "net_ixgbe_vf",
    "net_virtio",
    "net_vmxnet3",
];

/// Which of a device's offloads are wanted, or in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    /// It checks the TCP checksums of what it receives.
    pub rx_checksum: bool,
    /// It fills in those of what it sends.
    pub tx_checksum: bool,
    /// It cuts a chain of buffers into TCP segments.
    pub tso: bool,
}

/// How to set a port up.
#[derive(Clone, Copy, Debug)]
pub struct PortConfig<'a> {
    /// The MTU that the driver is told.
    pub mtu: u16,
    /// The room for a frame in each buffer.
    pub room: u16,
    /// The length of each ring, which the driver may adjust.
    pub descriptors: u16,
    /// How many buffers each pool has beyond those that a queue pair's rings can hold.
    pub spare_buffers: u32,
    /// How many pools to make. As many of them as the device allows get a queue pair.
    pub pools: u16,
    /// The offloads to use if the device has them.
    pub offloads: Offloads,
    /// Whether IPv6 will be sent.
    pub ipv6: bool,
    /// The RSS key to ask for, repeated to the length that the device takes.
    pub rss_key: &'a [u8],
}

/// How a device spreads flows over its queues, by its driver's account.
#[derive(Clone, Debug)]
pub struct RssState {
    /// The Toeplitz key.
    pub key: Vec<u8>,
    /// The queue for each value of the hash's low bits.
    pub table: Vec<u16>,
}

/// A port that has started, and its parts.
#[derive(Debug)]
pub struct Started {
    /// The port.
    pub port: Port,
    /// The first of them fill the queue pairs of the same positions.
    pub pools: Vec<Mempool>,
    /// At least one.
    pub queues: Vec<(RxQueue, TxQueue)>,
    /// The offloads in use.
    pub offloads: Offloads,
    /// The most buffers that one TSO packet may have.
    pub max_chain: u16,
    /// Whether TSO needs the device to be asked for IPv4 checksums too.
    pub sums_ipv4: bool,
    /// RSS, if it is in use.
    pub rss: Option<RssState>,
    /// The device's NUMA node, if that is known.
    pub node: Option<u32>,
    /// The driver's name.
    pub driver: String,
}

impl Port {
    /// Sets the port up and starts it.
    pub fn start(eal: Eal, id: PortId, config: PortConfig<'_>) -> Result<Started, Error> {
        let (id, mut info) = (id.0, sys::rte_eth_dev_info::default());
        eal.control(|| {
            // SAFETY: the pointer is valid for the call, and DPDK checks the port id.
            let status = unsafe { sys::rte_eth_dev_info_get(id, &mut info) };
            check("reading the device's features", status)
        })?;
        let queues = config.pools.min(info.max_rx_queues).min(info.max_tx_queues).max(1);
        let offers = |capabilities: u64, wanted: u64| capabilities & wanted == wanted;
        // SAFETY: the name is a terminated string that lives as long as the driver.
        let driver: String =
            unsafe { std::ffi::CStr::from_ptr(info.driver_name) }.to_string_lossy().into();
        let port = Self::claim(eal, id, &driver)?;
        // ENA offers what it can do for IPv4, and rejects IPv6 packets that ask for the same.
        let misleads = config.ipv6 && driver == "net_ena";
        let tx_checksum = config.offloads.tx_checksum
            && !misleads
            && offers(info.tx_offload_capa, sys::MAAR_TX_TCP_CKSUM);
        let offloads = Offloads {
            rx_checksum: config.offloads.rx_checksum
                && offers(info.rx_offload_capa, sys::MAAR_RX_TCP_CKSUM),
            tx_checksum,
            tso: config.offloads.tso
                && tx_checksum
                && offers(info.tx_offload_capa, sys::MAAR_TX_TSO),
        };
        let sums_ipv4 = offloads.tso && offers(info.tx_offload_capa, sys::MAAR_TX_IPV4_CKSUM);
        let flag = |is_on: bool, flag: u64| if is_on { flag } else { 0 };

        let mut settings = sys::rte_eth_conf::default();
        settings.rxmode.mtu = config.mtu.into();
        settings.rxmode.offloads = flag(offloads.rx_checksum, sys::MAAR_RX_TCP_CKSUM);
        settings.txmode.offloads = flag(tx_checksum, sys::MAAR_TX_TCP_CKSUM)
            | flag(offloads.tso, sys::MAAR_TX_TSO)
            | flag(sums_ipv4, sys::MAAR_TX_IPV4_CKSUM);
        let hashed = info.flow_type_rss_offloads & sys::MAAR_RSS_TCP;
        let key_len = if info.hash_key_size == 0 { 40 } else { info.hash_key_size };
        // The driver may keep the pointer.
        let key =
            config.rss_key.iter().copied().cycle().take(key_len.into()).collect::<Vec<_>>().leak();
        let uses_rss = queues > 1 && hashed != 0;
        if uses_rss {
            settings.rxmode.mq_mode = sys::MAAR_MQ_RX_RSS as _;
            let rss = &mut settings.rx_adv_conf.rss_conf;
            (rss.rss_key, rss.rss_key_len, rss.rss_hf) = (key.as_mut_ptr(), key_len, hashed);
        }
        let (mut rx_slots, mut tx_slots) = (config.descriptors, config.descriptors);
        if offloads.tso && driver == "net_virtio" {
            // It keeps up to seven buffers in a slot until the ring is full, which must come
            // before the pool is empty.
            tx_slots = tx_slots.min(256);
        }
        // SAFETY: the pointers are valid for each call.
        let node = eal.control(|| unsafe {
            check(
                "configuring the port",
                sys::rte_eth_dev_configure(id, queues, queues, &settings),
            )?;
            check(
                "sizing the rings",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx_slots, &mut tx_slots),
            )?;
            Ok(sys::rte_eth_dev_socket_id(id))
        })?;

        let buffers = u32::from(rx_slots) + u32::from(tx_slots) + config.spare_buffers;
        let node = u32::try_from(node).ok();
        // A node that has no hugepages left is slower to use than the device's own, but works.
        let pool = |_| {
            Mempool::new(eal, buffers, config.room, node)
                .or_else(|_| Mempool::new(eal, buffers, config.room, None))
        };
        let pools = (0..config.pools).map(pool).collect::<Result<Vec<_>, _>>()?;
        let (socket, null) = (node.unwrap_or(u32::MAX), std::ptr::null());
        // SAFETY: the pools are valid for good, and null asks for the driver's own queue settings.
        let rss = eal.control(|| unsafe {
            for (index, pool) in (0..queues).zip(&pools) {
                check(
                    "setting up a queue",
                    sys::rte_eth_rx_queue_setup(id, index, rx_slots, socket, null, pool.0.as_ptr()),
                )?;
                check(
                    "setting up a queue",
                    sys::rte_eth_tx_queue_setup(id, index, tx_slots, socket, null.cast()),
                )?;
            }
            // Some drivers, mlx5 among them, take the MTU only from this call.
            if config.mtu > 1500 {
                let status = sys::rte_eth_dev_set_mtu(id, config.mtu);
                check(
                    "setting the MTU",
                    if status == -rustix::io::Errno::NOTSUP.raw_os_error() { 0 } else { status },
                )?;
            }
            check("starting the port", sys::rte_eth_dev_start(id))?;
            // Neighbour discovery is by multicast. A driver that cannot do this filters nothing.
            sys::rte_eth_allmulticast_enable(id);
            Ok(uses_rss.then(|| read_rss(id, key, info.reta_size, queues)))
        })?;
        port.note_started();
        let queue = |index| Queue { id, index, _port: port.clone() };
        let prepares_checksums = tx_checksum && !NEED_ONLY_PSEUDO_HEADER.contains(&&*driver);
        let queues = (0..queues)
            .map(|index| {
                (RxQueue(queue(index)), TxQueue { queue: queue(index), prepares_checksums })
            })
            .collect();
        Ok(Started {
            port,
            pools,
            queues,
            offloads,
            // ice and iavf leave it unstated. Their hardware takes eight.
            max_chain: Some(info.tx_desc_lim.nb_seg_max).filter(|&most| most > 0).unwrap_or(8),
            sums_ipv4,
            rss,
            node,
            driver,
        })
    }
}

/// Asks for an even table, then reads table and key back. What a driver will not tell is taken to be
/// what was asked for.
fn read_rss(id: u16, asked_key: &[u8], table_len: u16, queues: u16) -> RssState {
    const GROUP: usize = 64;
    let mut state = RssState {
        key: asked_key.into(),
        table: (0..table_len.max(128)).map(|at| at % queues).collect(),
    };
    let mut key = state.key.clone();
    let mut rss = sys::rte_eth_rss_conf {
        rss_key: key.as_mut_ptr(),
        rss_key_len: key.len() as u8,
        ..Default::default()
    };
    let group = |entries: &[u16]| sys::rte_eth_rss_reta_entry64 {
        mask: u64::MAX,
        reta: std::array::from_fn(|at| entries[at % entries.len()]),
    };
    let mut groups: Vec<_> = state.table.chunks(GROUP).map(group).collect();
    // SAFETY: the key has the device's length, and the groups cover `table_len` entries.
    unsafe {
        if sys::rte_eth_dev_rss_hash_conf_get(id, &mut rss) == 0 {
            state.key = key;
        }
        sys::rte_eth_dev_rss_reta_update(id, groups.as_mut_ptr(), table_len);
        if table_len > 0 && sys::rte_eth_dev_rss_reta_query(id, groups.as_mut_ptr(), table_len) == 0
        {
            state.table =
                groups.iter().flat_map(|group| group.reta).take(table_len.into()).collect();
        }
    }
    state
}
