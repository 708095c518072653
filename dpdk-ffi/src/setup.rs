//! Configuring a port: asking only for what its device offers, and finding out what it gave.

use dpdk_sys as sys;

use crate::drivers::{Driver, Key};
use crate::error::check;
use crate::linux::{Sender, is_promiscuous};
use crate::queue::{Queue, Way};
use crate::{Eal, Error, Mempool, Port, PortId, RssState, RxQueue, TxQueue, rss};

const USUAL_MTU: u16 = 1500;
/// With its Ethernet header and tags, a packet of this size still fits in 2,048 bytes.
const UNCHAINED_MTU: u16 = 2000;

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
    /// The MTU. The usual one is lowered if the device takes less.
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
    /// The VLAN whose frames the device has to let in.
    pub vlan: Option<u16>,
    /// The RSS key to ask for, repeated to the length that the device takes.
    pub rss_key: &'a [u8],
    /// Send through a socket on the port's interface, and not through its driver. The kernel never
    /// gets past a frame in AF_PACKET's ring that the interface drops.
    pub sends_by_socket: bool,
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
    /// The MTU in use.
    pub mtu: u16,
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

/// What is asked of a port, given what it offers.
struct Choice {
    queues: u16,
    mtu: u16,
    room: u16,
    /// The VLAN to register, if the device has a filter.
    vlan: Option<u16>,
    offloads: Offloads,
    sums_ipv4: bool,
    settings: sys::rte_eth_conf,
    /// The RSS key, if RSS is asked for.
    key: Option<Vec<u8>>,
}

impl Choice {
    fn new(info: &sys::rte_eth_dev_info, driver: &Driver, config: &PortConfig<'_>) -> Self {
        let mut queues = config.pools.min(info.max_rx_queues).min(info.max_tx_queues).max(1);
        if driver.needs_power_of_two_queues {
            queues = 1 << queues.ilog2();
        }
        let mtu = match config.mtu {
            USUAL_MTU if !driver.ignores_mtu => USUAL_MTU.min(info.max_mtu),
            asked => asked,
        };
        let sends = |wanted: u64| info.tx_offload_capa & wanted == wanted;
        let tx_checksum = config.offloads.tx_checksum
            && !(config.ipv6 && driver.rejects_ipv6_offloads)
            && sends(sys::MAAR_TX_TCP_CKSUM);
        let offloads = Offloads {
            rx_checksum: config.offloads.rx_checksum
                && info.rx_offload_capa & sys::MAAR_RX_TCP_CKSUM != 0,
            tx_checksum,
            tso: config.offloads.tso
                && tx_checksum
                && sends(sys::MAAR_TX_TSO)
                && (driver.has_tso)(info),
        };
        let sums_ipv4 = offloads.tso && sends(sys::MAAR_TX_IPV4_CKSUM);
        let flag = |is_on: bool, flag: u64| if is_on { flag } else { 0 };

        let mut settings = sys::rte_eth_conf::default();
        settings.rxmode.mtu = if driver.ignores_mtu { USUAL_MTU } else { mtu }.into();
        // virtio and virtual functions drop the frames of any VLAN that has not been registered.
        let vlan = config.vlan.filter(|_| info.rx_offload_capa & sys::MAAR_RX_VLAN_FILTER != 0);
        settings.rxmode.offloads = flag(offloads.rx_checksum, sys::MAAR_RX_TCP_CKSUM)
            | flag(vlan.is_some(), sys::MAAR_RX_VLAN_FILTER);
        settings.txmode.offloads = flag(tx_checksum, sys::MAAR_TX_TCP_CKSUM)
            | flag(offloads.tso, sys::MAAR_TX_TSO)
            | flag(sums_ipv4, sys::MAAR_TX_IPV4_CKSUM);
        let (request, key) = rss::request(info, config.rss_key).filter(|_| queues > 1).unzip();
        if let Some(request) = request {
            settings.rxmode.mq_mode = sys::MAAR_MQ_RX_RSS as _;
            settings.rx_adv_conf.rss_conf = request;
        }
        let key = key.filter(|_| driver.key != Key::Never);
        let room = config.room.min(driver.max_room);
        Self { queues, mtu, room, vlan, offloads, sums_ipv4, settings, key }
    }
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
        // SAFETY: the name is a terminated string that lives as long as the driver.
        let name: String =
            unsafe { std::ffi::CStr::from_ptr(info.driver_name) }.to_string_lossy().into();
        let driver = Driver::named(&name);
        let port = Self::claim(eal, id, driver)?;
        let Choice { queues, mtu, room, vlan, offloads, sums_ipv4, mut settings, mut key } =
            Choice::new(&info, driver, &config);
        if settings.rxmode.mtu > info.max_mtu.into() {
            let log = format!("it cannot carry an MTU above {}", info.max_mtu);
            return Err(Error { log, ..Error::new(Error::SETTING_MTU, libc::EINVAL) });
        }
        let mut rx_slots = config.descriptors;
        let mut tx_slots = rx_slots.min(if offloads.tso { driver.max_tso_slots } else { u16::MAX });
        // SAFETY: the pointers are valid for each call.
        let node = eal.control(|| unsafe {
            check(
                "configuring the port",
                sys::rte_eth_dev_configure(id, queues, queues, &settings),
            )?;
            if driver.key == Key::ByUpdate {
                let request = &mut settings.rx_adv_conf.rss_conf;
                key = key.take().filter(|_| sys::rte_eth_dev_rss_hash_update(id, request) == 0);
            }
            check(
                "sizing the rings",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx_slots, &mut tx_slots),
            )?;
            Ok(sys::rte_eth_dev_socket_id(id))
        })?;

        let buffers = u32::from(rx_slots) + u32::from(tx_slots) + config.spare_buffers;
        let node = u32::try_from(node).ok();
        // A node that has no hugepages left is slower to use than the device's own, but works.
        let pool_on = |node| match driver.needs_paged_pool {
            true => Mempool::paged(eal, buffers, node),
            false => Mempool::new(eal, buffers, room, node),
        };
        let pool = |_| pool_on(node).or_else(|_| pool_on(None));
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
            if settings.rxmode.mtu > USUAL_MTU.into() {
                let status = sys::rte_eth_dev_set_mtu(id, mtu);
                check(Error::SETTING_MTU, if status == -libc::ENOTSUP { 0 } else { status })?;
            }
            if driver.clears_promiscuous && is_promiscuous(info.if_index).unwrap_or(false) {
                check("keeping promiscuous mode", sys::rte_eth_promiscuous_enable(id))?;
            }
            check("starting the port", sys::rte_eth_dev_start(id))?;
            if let Some(vlan) = vlan {
                check("registering the VLAN", sys::rte_eth_dev_vlan_filter(id, vlan, 1))?;
            }
            // Neighbour discovery is by multicast. A driver that cannot do this filters nothing.
            sys::rte_eth_allmulticast_enable(id);
            Ok(key.map(|key| rss::settle(id, key, queues)))
        })?;
        port.note_started();
        let pair = |index| {
            let way = if config.sends_by_socket {
                let failure = |error: std::io::Error| {
                    Error::new("opening a socket", error.raw_os_error().unwrap_or(libc::EIO))
                };
                Way::Socket(Sender::open(info.if_index).map_err(failure)?)
            } else if offloads.tx_checksum && !driver.needs_no_prepare {
                Way::Prepared
            } else {
                Way::Plain
            };
            let queue = || Queue { id, index, port: port.clone() };
            let joins_chains = driver.chains_frames && mtu > UNCHAINED_MTU;
            Ok((RxQueue { queue: queue(), joins_chains }, TxQueue { queue: queue(), way }))
        };
        Ok(Started {
            queues: (0..queues).map(pair).collect::<Result<_, Error>>()?,
            port,
            pools,
            mtu,
            offloads,
            max_chain: (driver.max_chain)(info.tx_desc_lim.nb_seg_max),
            sums_ipv4,
            rss,
            node,
            driver: name,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: PortConfig<'_> = PortConfig {
        mtu: USUAL_MTU,
        room: 2048,
        descriptors: 1024,
        spare_buffers: 0,
        pools: 7,
        offloads: Offloads { rx_checksum: false, tx_checksum: false, tso: false },
        ipv6: false,
        vlan: None,
        rss_key: &[1],
        sends_by_socket: false,
    };

    #[test]
    fn a_jumbo_buffer_fits_in_the_14_bits_of_vmxnet3() {
        let config = PortConfig { mtu: 9000, room: 16_384, ..CONFIG };
        let room = |name| Choice::new(&Default::default(), Driver::named(name), &config).room;
        assert!((9018..1 << 14).contains(&room("net_vmxnet3")) && room("net_e1000_em") == 16_384);
    }

    /// The mocks refuse any other number too, but a run on two cores never asks for one.
    #[test]
    fn queues_are_a_power_of_two_for_the_drivers_that_need_it() {
        let info =
            sys::rte_eth_dev_info { max_rx_queues: 16, max_tx_queues: 16, ..Default::default() };
        let queues = |name| Choice::new(&info, Driver::named(name), &CONFIG).queues;
        assert_eq!(["net_mana", "net_netvsc", "net_vmxnet3", "net_ice"].map(queues), [4, 4, 4, 7]);
    }
}
