//! What the connections between one pair of addresses share. Keeping it out of the connection
//! makes connections small, and keeps the prebuilt headers in cache.

use std::net::Ipv4Addr;
use std::ops::Index;

use hashbrown::HashTable;

use crate::shard::table::FlowHasher;
use crate::wire::build::Template;
use crate::wire::parse::Addresses;
use crate::wire::{Mac, Ports};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PathId(u32);

#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct Path {
    pub key: u64,
    pub addresses: Addresses,
    pub template: Template,
    /// The neighbour whose ARP packets keep the template's destination up to date.
    pub next_hop: Ipv4Addr,
    users: u32,
}

#[derive(Debug)]
pub(crate) struct Paths {
    paths: Vec<Path>,
    free: Vec<PathId>,
    by_addresses: HashTable<PathId>,
    hasher: FlowHasher,
    own_mac: Mac,
}

impl Paths {
    pub fn new(own_mac: Mac, hasher: FlowHasher) -> Self {
        Self {
            paths: Vec::new(),
            free: Vec::new(),
            by_addresses: HashTable::new(),
            hasher,
            own_mac,
        }
    }

    pub fn in_use(&self) -> usize {
        self.by_addresses.len()
    }

    /// Finds or makes the path for one more connection.
    pub fn acquire(&mut self, addresses: Addresses, next_hop: Ipv4Addr) -> PathId {
        let Self { paths, free, by_addresses, hasher, own_mac } = self;
        let key = addresses.key();
        let hash = |key: u64| hasher.wide(key, Ports(0));
        if let Some(&id) = by_addresses.find(hash(key), |id| paths[id.0 as usize].key == key) {
            paths[id.0 as usize].users += 1;
            return id;
        }
        let template = Template::tcp(*own_mac, Mac::default(), addresses);
        let path = Path { key, addresses, template, next_hop, users: 1 };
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

    /// Points every path through `next_hop` at `mac`.
    pub fn redirect(&mut self, next_hop: Ipv4Addr, mac: Mac) {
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
