//! What the connections between one pair of addresses share. Keeping it out of the connection
//! makes connections small, and keeps the prebuilt headers in cache.

use std::net::IpAddr;
use std::ops::Index;

use hashbrown::HashTable;

use crate::shard::table::FlowHasher;
use crate::wire::build::{Station, Template};
use crate::wire::envelope::Addresses;
use crate::wire::headers::Tcp;
use crate::wire::{Mac, Ports};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PathId(pub u32);

#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Path {
    pub key: u64,
    pub template: Template,
    pub addresses: Addresses,
    /// The MSS that the path's MTU allows, once ICMP has told of one.
    pub mss_limit: Option<u16>,
    /// The neighbour whose word keeps the template's destination up to date.
    pub next_hop: IpAddr,
    users: u32,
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
    pub fn acquire(&mut self, addresses: Addresses, next_hop: IpAddr) -> PathId {
        let Self { paths, free, by_addresses, hasher, own } = self;
        let key = addresses.as_received(|bytes| hasher.key(bytes));
        let hash = |key: u64| hasher.wide(key, Ports(0));
        if let Some(&id) =
            by_addresses.find(hash(key), |id| paths[id.0 as usize].addresses == addresses)
        {
            paths[id.0 as usize].users += 1;
            return id;
        }
        let template = Template::tcp(*own, Mac::default(), addresses);
        let path = Path { key, addresses, template, mss_limit: None, next_hop, users: 1 };
        let id = free.pop().unwrap_or(PathId(paths.len() as u32));
        match paths.get_mut(id.0 as usize) {
            Some(slot) => *slot = path,
            None => paths.push(path),
        }
        by_addresses.insert_unique(hash(key), id, |id| hash(paths[id.0 as usize].key));
        id
    }

    pub fn release(&mut self, id: PathId) {
        let path = &mut self.paths[id.0 as usize];
        path.users -= 1;
        if path.users == 0 {
            let hash = self.hasher.wide(path.key, Ports(0));
            if let Ok(entry) = self.by_addresses.find_entry(hash, |&other| other == id) {
                entry.remove();
            }
            self.free.push(id);
        }
    }

    pub fn set_destination(&mut self, id: PathId, mac: Mac) {
        self.paths[id.0 as usize].template.set_destination(mac);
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

    /// Points every path through `next_hop` at `mac`.
    pub fn redirect(&mut self, next_hop: IpAddr, mac: Mac) {
        for path in self.paths.iter_mut().filter(|path| path.next_hop == next_hop) {
            path.template.set_destination(mac);
        }
    }
}

impl Index<PathId> for Paths {
    type Output = Path;

    #[inline]
    fn index(&self, id: PathId) -> &Path {
        &self.paths[id.0 as usize]
    }
}
