//! The Ethernet addresses of next hops: who is known, who is being asked, and when to ask again.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::wire::Mac;
use crate::{ConnId, Instant};

/// The pause after each request, in milliseconds. The first are short, because a link that has just
/// come up often loses a frame; together they name a silent neighbour within three seconds.
const PAUSES: [u64; 5] = [100, 200, 700, 1000, 1000];
/// How long an answer is trusted even though TCP through that neighbour is timing out.
const TRUSTED: Duration = Duration::from_secs(1);

/// Peers can fill the table only this far by asking for us, and this far by having us ask for them.
const MAX_ASKERS: usize = 4096;
const MAX_CLIENTS: usize = 1 << 17;
/// The most queries at once that peers can cause: by timing out, and by connecting.
const MAX_DOUBTS: usize = 16;
const MAX_CLIENT_QUERIES: usize = 1024;
/// The most accepted connections that wait for one neighbour.
const MAX_WAITING: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
struct Known {
    mac: Mac,
    /// The one that it had before.
    former: Option<Mac>,
    /// Without a time, the address was configured, and never changes.
    heard: Option<Instant>,
}

#[derive(Debug)]
struct Query {
    sent: usize,
    next: Instant,
    waiting: Vec<ConnId>,
}

/// What a query needs done now.
#[derive(Debug)]
pub(crate) enum Due {
    Ask(IpAddr),
    /// The neighbour stayed silent, and these connections were waiting for it.
    GiveUp(Vec<ConnId>),
}

/// What a neighbour's word has changed.
#[derive(Debug, Default)]
pub(crate) struct News {
    /// The other Ethernet address that it had before.
    pub moved_from: Option<Mac>,
    pub waiting: Vec<ConnId>,
}

#[derive(Debug, Default)]
pub(crate) struct Neighbours {
    known: BTreeMap<IpAddr, Known>,
    /// For an Ethernet address, one of the neighbours that has it and is not known to be silent.
    owners: BTreeMap<Mac, IpAddr>,
    queries: BTreeMap<IpAddr, Query>,
    next_due: Option<Instant>,
}

impl Neighbours {
    /// A table with these configured entries.
    pub fn new(fixed: impl Iterator<Item = (IpAddr, Mac)>) -> Self {
        let known = fixed
            .map(|(address, mac)| (address, Known { mac, former: None, heard: None }))
            .collect();
        Self { known, ..Self::default() }
    }

    pub fn lookup(&self, address: IpAddr) -> Option<Mac> {
        self.known.get(&address).map(|known| known.mac)
    }

    /// Where the neighbour is now, if it has moved there from `old`.
    pub fn moved(&self, address: IpAddr, old: Mac) -> Option<Mac> {
        self.known.get(&address).filter(|known| known.former == Some(old)).map(|known| known.mac)
    }

    pub fn owner_of(&self, mac: Mac) -> Option<IpAddr> {
        self.owners.get(&mac).copied()
    }

    /// Holds `connection` until `target` has answered or been given up.
    pub fn wait_for(&mut self, target: IpAddr, connection: ConnId, now: Instant) {
        self.query(target, now).waiting.push(connection);
    }

    /// Asks for `target` on a peer's behalf. Returns whether there is room for that peer to wait.
    pub fn ask_for_peer(&mut self, target: IpAddr, now: Instant) -> bool {
        let has_room = self.known.len() < MAX_CLIENTS && self.queries.len() < MAX_CLIENT_QUERIES;
        (has_room || self.queries.contains_key(&target))
            && self.query(target, now).waiting.len() < MAX_WAITING
    }

    /// TCP timed out through `target`, whose address may have changed. The old one stays in use
    /// while it is asked again.
    pub fn doubt(&mut self, target: IpAddr, now: Instant) {
        match self.known.get(&target) {
            Some(known) if known.heard.is_some_and(|heard| now - heard >= TRUSTED) => {
                _ = self.query(target, now)
            }
            None if self.queries.len() < MAX_DOUBTS => _ = self.ask_for_peer(target, now),
            _ => {}
        }
    }

    fn query(&mut self, target: IpAddr, now: Instant) -> &mut Query {
        self.queries.entry(target).or_insert_with(|| {
            self.next_due = Some(now);
            Query { sent: 0, next: now, waiting: Vec::new() }
        })
    }

    /// Takes note of a neighbour's address, if it was asked for, is known, or `asks_for_us` (RFC 826).
    pub fn learn(&mut self, address: IpAddr, mac: Mac, asks_for_us: bool, now: Instant) -> News {
        let query = self.queries.remove(&address);
        if self.queries.is_empty() {
            self.next_due = None;
        }
        let earlier = self.known.get(&address).copied();
        let is_wanted = match earlier {
            Some(known) => known.heard.is_some(),
            None => query.is_some() || (asks_for_us && self.known.len() < MAX_ASKERS),
        };
        if !is_wanted {
            return News::default();
        }
        self.disown(address);
        let moved_from = earlier.map(|known| known.mac).filter(|&old| old != mac);
        let former = moved_from.or(earlier.and_then(|known| known.former));
        self.known.insert(address, Known { mac, former, heard: Some(now) });
        self.owners.insert(mac, address);
        News { moved_from, waiting: query.map(|query| query.waiting).unwrap_or_default() }
    }

    fn disown(&mut self, address: IpAddr) {
        if let Some(mac) = self.lookup(address).filter(|&mac| self.owner_of(mac) == Some(address)) {
            self.owners.remove(&mac);
        }
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        self.next_due
    }

    /// What there is to do at `now`.
    pub fn poll(&mut self, now: Instant) -> Vec<Due> {
        let (mut due, mut silent) = (Vec::new(), Vec::new());
        self.queries.retain(|&target, query| {
            match PAUSES.get(query.sent) {
                _ if query.next > now => {}
                Some(&pause) => {
                    (query.sent, query.next) = (query.sent + 1, now + Duration::from_millis(pause));
                    due.push(Due::Ask(target));
                }
                None => {
                    due.push(Due::GiveUp(std::mem::take(&mut query.waiting)));
                    silent.push(target);
                    return false;
                }
            }
            true
        });
        silent.into_iter().for_each(|target| self.disown(target));
        self.next_due = self.queries.values().map(|query| query.next).min();
        due
    }
}
