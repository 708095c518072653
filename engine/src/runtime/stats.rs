//! What an endpoint reports about its cores and its device.

use std::time::Duration;

use crate::Counters;

/// What one core has done since the launch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CoreStats {
    /// The core's number.
    pub core: usize,
    /// Another shard, perhaps of another process, had the core first.
    pub shared: bool,
    /// Its NUMA node, if the machine says.
    pub node: Option<u32>,
    /// The time spent in poll steps that had something to do.
    pub busy: Duration,
    /// The time, by sampling, for which there was more to send than the device would take.
    pub link_full: Duration,
    /// The shard's counters.
    pub counters: Counters,
    /// Packet buffers that hold no frame and are not in the device's rings.
    pub free_buffers: usize,
    /// Frames that the impairment dropped.
    pub impaired: u64,
    /// Frames left out of the capture because the disk was too slow.
    pub not_captured: u64,
}

/// How a device was set up.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// DPDK's driver.
    pub driver: String,
    /// Its queue pairs. Shards beyond that many send and receive through the others.
    pub queues: usize,
    /// It spreads flows over them by RSS.
    pub rss: bool,
    /// It checks the TCP checksums of what it receives.
    pub rx_checksum: bool,
    /// It fills in those of what it sends.
    pub tx_checksum: bool,
    /// It cuts segments.
    pub tso: bool,
    /// Its NUMA node, if the machine says.
    pub node: Option<u32>,
    /// The largest IP packet that the shards send.
    pub mtu: u16,
    /// The link's speed in bits a second: a NIC's own, or the impairment's rate.
    pub speed: Option<u64>,
    /// What was arranged for the launch, in a sentence each. Not part of the stable API.
    #[doc(hidden)]
    pub notes: Vec<String>,
    /// Why the kernel will break connections, with the remedy. Not part of the stable API.
    #[doc(hidden)]
    pub clash: Option<String>,
}

/// What an endpoint has done since the launch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EndpointStats {
    /// In the order of the shards.
    pub cores: Vec<CoreStats>,
    /// How the device was set up.
    pub device: DeviceInfo,
    /// Whether the device has a link.
    pub link_up: bool,
    /// How often the link of a kernel's interface has gone down.
    pub link_losses: u64,
    /// Frames that the device dropped because a receive ring was full.
    pub device_missed: u64,
    /// Frames that the device received with errors, or could not send.
    pub device_errors: u64,
    /// Frames that were dropped because the device would not take them.
    pub device_refused: u64,
    /// How often the device found no buffer for a frame.
    pub device_no_buffer: u64,
    /// Frames that AF_XDP dropped because their descriptor was invalid.
    pub device_invalid: u64,
    /// Frames that a kernel's interface dropped on arrival for any other reason, whoever they were for.
    pub interface_dropped: u64,
}
