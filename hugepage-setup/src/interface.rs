//! What a kernel interface's settings mean for `xdp:` and `packet:`. A run and `maar doctor` both ask here.

use dpdk_ffi::ethtool::{Channels, Ethtool, Feature};

use crate::Host;

/// These state a speed that no link limits.
const MADE_UP_SPEEDS: [&str; 5] = ["veth", "tun", "netkit", "bridge", "macvlan"];

/// The settings of an interface, as they were when it was read.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    name: String,
    driver: String,
    /// The kernel or the NIC merges TCP segments, by GRO or LRO.
    pub merges_segments: bool,
    /// The NIC drops the frames of VLANs that the kernel does not have.
    pub filters_vlans: bool,
    strips_tags: Feature,
    /// Not every driver tells these. The queues in sysfs then stand in for them.
    channels: Option<Channels>,
    queues: usize,
}

impl Host {
    /// What cannot be read of it counts as off.
    pub fn interface(&self, name: &str) -> Interface {
        let ethtool = Ethtool::new(name).ok();
        let features = ethtool.as_ref().and_then(|own| own.features().ok()).unwrap_or_default();
        let feature = |name: &str| features.get(name).copied().unwrap_or_default();
        let channels = ethtool.as_ref().and_then(|own| own.channels().ok());
        // mlx5 before Linux 6.1 shows each channel twice in sysfs.
        let queues = channels.map(|own| (own.rx + own.combined) as usize);
        Interface {
            name: name.into(),
            driver: ethtool.and_then(|own| own.driver().ok()).unwrap_or_default(),
            merges_segments: ["rx-gro", "rx-gro-hw", "rx-lro"].iter().any(|own| feature(own).is_on),
            filters_vlans: feature("rx-vlan-filter").is_on,
            strips_tags: feature("rx-vlan-hw-parse"),
            channels,
            queues: queues.unwrap_or_else(|| self.receive_queues(name)).max(1),
        }
    }

    /// For each interface that is up, a line about it and one for each thing that a run would meet.
    pub fn examine_interfaces(&self) -> Vec<(String, Vec<String>)> {
        let is_usable = |name: &String| name != "lo" && self.is_up(name) == Some(true);
        let examine = |name: String| {
            let interface = self.interface(&name);
            let link = match (self.has_carrier(&name), interface.speed()) {
                (Some(false), _) => "no carrier".into(),
                (_, Some(speed)) => format!("{} Mbit/s", speed / 1_000_000),
                (_, None) => "speed unknown".into(),
            };
            let merging = if interface.merges_segments { "on" } else { "off" };
            let fact = format!("interface {name} ({}): {link}, GRO {merging}", interface.driver);
            let notes = [
                interface.queue_obstacle(1).map(|text| format!("for xdp: on one core, {text}")),
                interface.tag_obstacle().map(|text| format!("for xdp: with --vlan, {text}")),
                interface.filter_note().map(|text| format!("with --vlan, {text}")),
            ];
            (fact, notes.into_iter().flatten().collect())
        };
        self.own_interfaces().into_iter().filter(is_usable).map(examine).collect()
    }
}

impl Interface {
    /// Its link's speed now, in bits a second.
    pub fn speed(&self) -> Option<u64> {
        if MADE_UP_SPEEDS.contains(&&*self.driver) {
            return None;
        }
        Ethtool::new(&self.name).ok()?.speed()
    }

    /// How many queues it receives on.
    pub fn queues(&self) -> usize {
        self.queues
    }

    /// Why AF_XDP on so many `cores` would miss frames, with the remedy. Each receive queue needs
    /// a core, and DPDK's driver opens more than one only if they are combined channels.
    pub fn queue_obstacle(&self, cores: usize) -> Option<String> {
        let Self { name, queues, .. } = self;
        let combined = self.channels.map_or(0, |own| own.combined as usize);
        if *queues <= cores.min(combined.max(1)) {
            return None;
        }
        let remedy = match self.channels {
            None => format!("its driver cannot lower that, so use packet:{name}"),
            // Linux attaches XDP to a veth only if its peer sends on no more queues than it has.
            Some(_) if self.driver == "veth" => {
                format!("run: ethtool -L {name} rx 1 tx 1, and the same for its peer")
            }
            Some(Channels { max_combined: 0, .. }) => format!("run: ethtool -L {name} rx 1 tx 1"),
            Some(Channels { rx: 1.., .. }) => {
                format!("run: ethtool -L {name} rx 0 tx 0 combined {cores}")
            }
            Some(_) => format!("give it as many cores, or run: ethtool -L {name} combined {cores}"),
        };
        Some(format!("{name} has {queues} receive queues; {remedy}"))
    }

    /// Why XDP would not see VLAN tags, with the remedy. A veth offers to strip them, and does not.
    pub fn tag_obstacle(&self) -> Option<String> {
        let name = &self.name;
        let remedy = match self.strips_tags {
            Feature { is_on: false, .. } => return None,
            _ if self.driver == "veth" => return None,
            Feature { is_fixed: true, .. } => {
                format!("that cannot be changed, so use packet:{name}")
            }
            _ => format!("run: ethtool -K {name} rxvlan off"),
        };
        Some(format!("{name} strips VLAN tags before XDP sees them; {remedy}"))
    }

    /// What a run on a VLAN does about the NIC's filter.
    pub fn filter_note(&self) -> Option<String> {
        let name = &self.name;
        self.filters_vlans.then(|| {
            format!(
                "{name} filters VLANs, so it is promiscuous while maar runs; a virtual function also needs: ip link add link {name} type vlan id ID"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advice(driver: &str, [rx, combined, max_combined]: [u32; 3], cores: usize) -> String {
        let interface = Interface {
            name: "eth1".into(),
            driver: driver.into(),
            channels: Some(Channels { rx, combined, max_combined }),
            queues: (rx + combined) as usize,
            ..Interface::default()
        };
        interface.queue_obstacle(cores).unwrap_or_default()
    }

    #[test]
    fn the_advice_on_queues_names_the_kind_of_channel_that_the_driver_has() {
        assert_eq!([advice("mlx5_core", [0, 4, 63], 4), advice("gve", [1, 0, 0], 2)], ["", ""]);
        assert!(advice("mlx5_core", [0, 4, 63], 2).ends_with("ethtool -L eth1 combined 2"));
        assert!(advice("gve", [2, 0, 0], 2).ends_with("; run: ethtool -L eth1 rx 1 tx 1"));
        assert!(advice("bnxt_en", [4, 0, 8], 2).ends_with("ethtool -L eth1 rx 0 tx 0 combined 2"));
    }
}
