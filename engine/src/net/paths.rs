//! What the connections between one pair of addresses, through one next hop, share. Keeping it out
//! of the connection makes connections small, and keeps the prebuilt headers in cache.

use std::net::IpAddr;
use std::ops::Index;

use hashbrown::HashTable;

use super::flow_hash::FlowHasher;
use crate::wire::build::{Station, Template};
use crate::wire::envelope::Addresses;
use crate::wire::headers::Tcp;
use crate::wire::{Mac, Ports};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PathId(pub u32);

/// Where a path's frames go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    pub mac: Mac,
    /// The neighbour whose word keeps `mac` up to date. Without one, `mac` is where the peer's
    /// segments come from.
    pub neighbour: Option<IpAddr>,
}

impl Hop {
    pub fn back_to(mac: Mac) -> Self {
        Self { mac, neighbour: None }
    }
}

#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Path {
    pub key: u64,
    /// `hop.mac`, as [`word`] has it.
    mac_word: u64,
    pub template: Template,
    pub addresses: Addresses,
    /// The MSS that the path's MTU allows, once ICMP has told of one.
    pub mss_limit: Option<u16>,
    pub hop: Hop,
    users: u32,
    /// Where it was filed, which its hop may have moved on from.
    hash: u64,
}

/// The Ethernet address that is the last six of these bytes.
#[inline(always)]
fn word(bytes: [u8; 8]) -> u64 {
    u64::from_le_bytes(bytes) >> 16
}

fn mac_word([a, b, c, d, e, f]: Mac) -> u64 {
    word([0, 0, a, b, c, d, e, f])
}

impl Path {
    /// Whether replies go back to where segments come from, and `frame` came from elsewhere.
    #[inline(always)]
    pub fn is_left_by(&self, frame: &[u8]) -> bool {
        let source = frame.first_chunk::<12>().and_then(|head| head.last_chunk());
        source.is_some_and(|&source| word(source) != self.mac_word) && self.hop.neighbour.is_none()
    }

    fn point_at(&mut self, mac: Mac) {
        (self.hop.mac, self.mac_word) = (mac, mac_word(mac));
        self.template.set_destination(mac);
    }
}

#[derive(Debug)]
pub(crate) struct Paths {
    paths: Vec<Path>,
    free: Vec<PathId>,
    by_addresses: HashTable<PathId>,
    hasher: FlowHasher,
    own: Station,
}

impl Paths {
    pub fn new(own: Station, hasher: FlowHasher) -> Self {
        Self { paths: Vec::new(), free: Vec::new(), by_addresses: HashTable::new(), hasher, own }
    }

    pub fn in_use(&self) -> usize {
        self.by_addresses.len()
    }

    /// Finds or makes the path for one more connection.
    pub fn acquire(&mut self, addresses: Addresses, hop: Hop) -> PathId {
        let Self { paths, free, by_addresses, hasher, own } = self;
        let (key, mac_word) = (addresses.as_received(|bytes| hasher.key(bytes)), mac_word(hop.mac));
        let hash = hasher.wide(key ^ mac_word, Ports((mac_word >> 16) as u32));
        let is_it = |path: &Path| path.addresses == addresses && path.hop == hop;
        if let Some(&id) = by_addresses.find(hash, |id| is_it(&paths[id.0 as usize])) {
            paths[id.0 as usize].users += 1;
            return id;
        }
        let template = Template::tcp(*own, hop.mac, addresses);
        let path =
            Path { key, mac_word, addresses, template, mss_limit: None, hop, users: 1, hash };
        let id = free.pop().unwrap_or(PathId(paths.len() as u32));
        match paths.get_mut(id.0 as usize) {
            Some(slot) => *slot = path,
            None => paths.push(path),
        }
        by_addresses.insert_unique(hash, id, |id| paths[id.0 as usize].hash);
        id
    }

    pub fn release(&mut self, id: PathId) {
        let path = &mut self.paths[id.0 as usize];
        path.users -= 1;
        if path.users == 0 {
            if let Ok(entry) = self.by_addresses.find_entry(path.hash, |&other| other == id) {
                entry.remove();
            }
            self.free.push(id);
        }
    }

    /// Takes note of a smaller MTU, and returns the MSS that the path now allows.
    pub fn lower_mtu(&mut self, id: PathId, mtu: u32) -> u16 {
        let path = &mut self.paths[id.0 as usize];
        // An old router gives no MTU (RFC 1191 §5). The floor is the lowest real link of its §7;
        // less would only multiply our work.
        let mtu = if mtu == 0 { 576 } else { mtu.clamp(296, u16::MAX.into()) };
        let mss = (mtu as usize - path.addresses.header_len() - Tcp::LEN) as u16;
        *path.mss_limit.insert(path.mss_limit.map_or(mss, |limit| limit.min(mss)))
    }

    /// Points the paths that have `moved` at `mac`.
    pub fn redirect(&mut self, moved: impl Fn(&Path) -> bool, mac: Mac) {
        self.paths.iter_mut().filter(|path| moved(path)).for_each(|path| path.point_at(mac));
    }
}

impl Index<PathId> for Paths {
    type Output = Path;

    #[inline]
    fn index(&self, id: PathId) -> &Path {
        &self.paths[id.0 as usize]
    }
}
