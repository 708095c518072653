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

/// Clients are asked for only when they time out, and only within these bounds.
const MAX_CLIENTS: usize = 4096;
const MAX_CLIENT_QUERIES: usize = 16;

#[derive(Debug)]
struct Query {
    asker: IpAddr,
    sent: usize,
    next: Instant,
    waiting: Vec<ConnId>,
}

/// What a query needs done now.
#[derive(Debug)]
pub(crate) enum Due {
    Ask {
        asker: IpAddr,
        target: IpAddr,
    },
    /// The neighbour stayed silent, and these connections were waiting for it.
    GiveUp(Vec<ConnId>),
}

/// Only neighbours that this endpoint asked for are kept, so peers cannot fill the table.
#[derive(Debug, Default)]
pub(crate) struct Neighbours {
    known: BTreeMap<IpAddr, (Mac, Instant)>,
    queries: BTreeMap<IpAddr, Query>,
    next_due: Option<Instant>,
}

impl Neighbours {
    pub fn lookup(&self, address: IpAddr) -> Option<Mac> {
        self.known.get(&address).map(|&(mac, _)| mac)
    }

    /// Holds `connection` until `target` has answered or been given up.
    pub fn wait_for(&mut self, asker: IpAddr, target: IpAddr, connection: ConnId, now: Instant) {
        self.query(asker, target, now).waiting.push(connection);
    }

    /// TCP timed out through `target`, whose address may have changed. The old one stays in use
    /// while it is asked again.
    pub fn doubt(&mut self, asker: IpAddr, target: IpAddr, now: Instant) {
        if self.known.get(&target).is_some_and(|&(_, heard)| now - heard >= TRUSTED) {
            self.query(asker, target, now);
        }
    }

    /// The same for a client, whose address was taken from its SYN.
    pub fn doubt_client(&mut self, asker: IpAddr, target: IpAddr, now: Instant) {
        if !self.known.contains_key(&target)
            && self.known.len() < MAX_CLIENTS
            && self.queries.len() < MAX_CLIENT_QUERIES
        {
            self.query(asker, target, now);
        }
    }

    fn query(&mut self, asker: IpAddr, target: IpAddr, now: Instant) -> &mut Query {
        self.queries.entry(target).or_insert_with(|| {
            self.next_due = Some(now);
            Query { asker, sent: 0, next: now, waiting: Vec::new() }
        })
    }

    /// Takes note of a neighbour's address. If that is news, returns the connections that waited.
    pub fn learn(&mut self, address: IpAddr, mac: Mac, now: Instant) -> Option<Vec<ConnId>> {
        let query = self.queries.remove(&address);
        if self.queries.is_empty() {
            self.next_due = None;
        }
        if query.is_none() && !self.known.contains_key(&address) {
            return None;
        }
        let earlier = self.known.insert(address, (mac, now));
        let is_news = earlier.is_none_or(|(old, _)| old != mac);
        is_news.then(|| query.map(|query| query.waiting).unwrap_or_default())
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        self.next_due
    }

    /// The next thing to do at `now`, if any.
    pub fn poll(&mut self, now: Instant) -> Option<Due> {
        let Some((&target, query)) = self.queries.iter_mut().find(|(_, query)| query.next <= now)
        else {
            self.next_due = self.queries.values().map(|query| query.next).min();
            return None;
        };
        let Some(&pause) = PAUSES.get(query.sent) else {
            return self.queries.remove(&target).map(|query| Due::GiveUp(query.waiting));
        };
        query.sent += 1;
        query.next = now + Duration::from_millis(pause);
        Some(Due::Ask { asker: query.asker, target })
    }
}
