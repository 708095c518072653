//! What the connections through one next hop share: their Ethernet and IP headers, but for the last
//! four bytes of each address. So a million IPv4 clients behind one router have one path, and its
//! prebuilt headers stay in cache.

use std::net::IpAddr;
use std::ops::Index;

use hashbrown::HashTable;

use super::addresses::Alike;
use super::flow::{Flow, FlowHasher};
use crate::cpu::{all_usually, rarely};
use crate::wire::build::{Station, Template};
use crate::wire::envelope::{Addresses, Ends};
use crate::wire::{Mac, Ports};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PathId(pub u32);

/// Why a path's frames go where they do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    /// The route leads through this neighbour, whose word keeps the Ethernet address up to date.
    Through(IpAddr),
    /// The segments of peers on the link come from there.
    BackToNear,
    /// Those of peers beyond it do.
    BackToFar,
}

/// Where a path's frames go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    pub mac: Mac,
    pub way: Way,
}

#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Path {
    pub template: Template,
    /// As in a [`Flow`].
    pub prefixes: u64,
    /// `hop.mac`, as [`word`] has it.
    mac_word: u64,
    /// Its connections and its pins, and its pins alone.
    users: u32,
    pins: u32,
    pub hop: Hop,
    /// Our address without its last four bytes.
    pub local_prefix: u128,
    /// Those of its first connection.
    addresses: Addresses,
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
    #[inline]
    pub fn addresses(&self, ends: Ends) -> Addresses {
        self.addresses.with_ends(ends)
    }

    /// Whether replies go back to where segments come from, and `frame` came from elsewhere.
    #[inline(always)]
    pub fn is_left_by(&self, frame: &[u8]) -> bool {
        !matches!(self.hop.way, Way::Through(_))
            && frame.first_chunk().is_some_and(|macs| rarely(!self.leads_to_source_of(macs)))
    }

    /// `macs` are the start of a frame.
    #[inline(always)]
    fn leads_to_source_of(&self, macs: &[u8; 12]) -> bool {
        macs.last_chunk().is_some_and(|&source| word(source) == self.mac_word)
    }

    fn point_at(&mut self, mac: Mac) {
        (self.hop.mac, self.mac_word) = (mac, mac_word(mac));
        self.template.set_destination(mac);
    }
}

/// Frames with these Ethernet addresses, and IP addresses that differ only within `alike`.
#[derive(Debug, Default)]
struct Senders {
    macs: [u8; 12],
    prefixes: u64,
    alike: Alike,
    path: PathId,
}

#[derive(Debug)]
pub(crate) struct Paths {
    paths: Vec<Path>,
    free: Vec<PathId>,
    filed: HashTable<PathId>,
    /// The one that was last asked for. It is pinned, so it outlasts short connections.
    latest: Option<PathId>,
    /// The frames that it is the way back for, if it is known to be one.
    latest_back: Senders,
    hasher: FlowHasher,
    own: Station,
}

impl Paths {
    pub fn new(own: Station, hasher: FlowHasher) -> Self {
        Self {
            paths: Vec::new(),
            free: Vec::new(),
            filed: HashTable::new(),
            latest: None,
            latest_back: Senders::default(),
            hasher,
            own,
        }
    }

    /// How many have a connection. It takes as long as there are paths.
    pub fn in_use(&self) -> usize {
        self.paths.iter().filter(|path| path.users > path.pins).count()
    }

    /// Gives one more connection a path that is in use or pinned.
    #[inline(always)]
    pub fn share(&mut self, id: PathId) -> &Path {
        let path = &mut self.paths[id.0 as usize];
        path.users += 1;
        path
    }

    /// Keeps such a path while it has no connection.
    pub fn pin(&mut self, id: PathId) {
        self.paths[id.0 as usize].pins += 1;
        self.share(id);
    }

    pub fn unpin(&mut self, id: PathId) {
        self.paths[id.0 as usize].pins -= 1;
        self.release(id);
    }

    /// The latest path is the way back for `frame`, which has `flow`, and for any that is `alike`.
    pub fn note_latest_back(&mut self, frame: &[u8], flow: Flow, alike: Alike) {
        if let (Some(&macs), Some(path)) = (frame.first_chunk(), self.latest) {
            self.latest_back = Senders { macs, prefixes: flow.prefixes, alike, path };
        }
    }

    /// Whether `frame` is such a one.
    #[inline(always)]
    pub fn is_latest_back(&self, frame: &[u8], flow: &Flow) -> bool {
        let Senders { macs, prefixes, alike, .. } = &self.latest_back;
        all_usually!(
            frame.first_chunk() == Some(macs),
            flow.prefixes == *prefixes,
            alike.contains(flow.ends)
        )
    }

    /// That path, for one more connection, if it is.
    #[inline(always)]
    pub fn acquire_latest_back(&mut self, frame: &[u8], flow: &Flow) -> Option<PathId> {
        let path = self.is_latest_back(frame, flow).then_some(self.latest_back.path)?;
        self.share(path);
        Some(path)
    }

    /// Finds or makes the path for one more connection.
    #[inline(always)]
    pub fn acquire(&mut self, prefixes: u64, addresses: Addresses, hop: Hop) -> PathId {
        let latest = self.latest.filter(|&id| self[id].prefixes == prefixes && self[id].hop == hop);
        let id = latest.unwrap_or_else(|| self.make_latest(prefixes, addresses, hop));
        self.share(id);
        id
    }

    #[inline(never)]
    fn make_latest(&mut self, prefixes: u64, addresses: Addresses, hop: Hop) -> PathId {
        let Self { paths, free, filed, hasher, own, .. } = self;
        let mac_word = mac_word(hop.mac);
        // Many neighbours may have one Ethernet address, and all that are still silent do.
        let ports = match hop.way {
            Way::Through(IpAddr::V4(neighbour)) => Ports(neighbour.to_bits()),
            Way::Through(IpAddr::V6(neighbour)) => Ports(neighbour.to_bits() as u32),
            Way::BackToNear | Way::BackToFar => Ports(0),
        };
        let hash = hasher.wide(Flow { prefixes, ends: Ends(mac_word), ports });
        let is_it = |path: &Path| path.prefixes == prefixes && path.hop == hop;
        let id =
            filed.find(hash, |id| is_it(&paths[id.0 as usize])).copied().unwrap_or_else(|| {
                let template = Template::tcp(*own, hop.mac, addresses);
                let path = Path {
                    local_prefix: super::addresses::bits(addresses.local) >> 32 << 32,
                    template,
                    prefixes,
                    mac_word,
                    users: 0,
                    pins: 0,
                    hop,
                    addresses,
                    hash,
                };
                let id = free.pop().unwrap_or(PathId(paths.len() as u32));
                match paths.get_mut(id.0 as usize) {
                    Some(slot) => *slot = path,
                    None => paths.push(path),
                }
                filed.insert_unique(hash, id, |id| paths[id.0 as usize].hash);
                id
            });
        self.pin(id);
        self.latest_back = Senders::default();
        self.latest.replace(id).into_iter().for_each(|earlier| self.unpin(earlier));
        id
    }

    #[inline(always)]
    pub fn release(&mut self, id: PathId) {
        let path = &mut self.paths[id.0 as usize];
        path.users -= 1;
        if path.users == 0 {
            self.remove(id);
        }
    }

    #[inline(never)]
    fn remove(&mut self, id: PathId) {
        if let Ok(entry) = self.filed.find_entry(self[id].hash, |&other| other == id) {
            entry.remove();
        }
        self.free.push(id);
    }

    /// Points the paths whose hops have `moved` at `mac`.
    pub fn redirect(&mut self, moved: impl Fn(Hop) -> bool, mac: Mac) {
        self.latest_back = Senders::default();
        self.paths.iter_mut().filter(|path| moved(path.hop)).for_each(|path| path.point_at(mac));
    }
}

impl Index<PathId> for Paths {
    type Output = Path;

    #[inline(always)]
    fn index(&self, id: PathId) -> &Path {
        &self.paths[id.0 as usize]
    }
}
