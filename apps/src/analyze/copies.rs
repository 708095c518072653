//! Telling a packet from its copy, in a capture of several places that it passed.
//!
//! Where the capture says which place, an offload may cut the two differently and a queue may hold one
//! back, so they are not compared: a direction is followed at one vantage, and moves when another shows
//! something newer. Where it does not say, as on a mirror port, a copy repeats a recent packet's headers.

use std::collections::VecDeque;

use maar_engine::internals::Seq;

use super::packet::{ACK, Packet, Vantage};

const MILLISECOND: u64 = 1_000_000;
/// After this long without a packet, a direction is followed wherever it turns up.
const MOVED: u64 = 1000 * MILLISECOND;
/// Below any stack's shortest timeout. A few send a segment again with the identification that it had.
pub const BEFORE_TIMEOUT: u64 = 190 * MILLISECOND;
/// Where nothing in the headers has to change, a repeat must come this soon.
const ECHOED: u64 = 10 * MILLISECOND;
const MAX_RECENT: usize = 256;

#[derive(Debug)]
struct Recent {
    stamp: u64,
    headers: u32,
    ttl: u8,
    has_copy: bool,
}

/// The latest packets of one direction, and how far it has come.
#[derive(Debug, Default)]
pub struct Seen {
    vantage: Vantage,
    recent: VecDeque<Recent>,
    furthest: [Option<Seq>; 3],
    id: u16,
    has_changing_ids: bool,
    /// The headers of its first SYN or data. If that came twice, the others are expected to.
    first: Option<u32>,
    is_doubled: bool,
    packets: u64,
}

/// A hash of what the path leaves alone.
fn headers(packet: &Packet) -> u32 {
    let sack = packet.sack.first().map_or(0, |block| block.start ^ block.end.rotate_left(16));
    let small = u32::from(packet.id) << 16 | u32::from(packet.flags);
    let words = [small, packet.seq, packet.ack, packet.len, packet.timestamp.unwrap_or(0), sack];
    let mix = |hash: u64, word: u32| {
        (hash.rotate_left(29) ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    (words.into_iter().fold(0, mix) >> 32) as u32
}

/// The numbers that only grow: the end of the data, the acknowledgement and the timestamp.
fn progress(packet: &Packet) -> [Option<Seq>; 3] {
    [Some(packet.end()), packet.has(ACK).then_some(packet.ack), packet.timestamp]
        .map(|number| number.map(Seq))
}

impl Seen {
    /// The sequence number after the highest.
    pub fn next(&self) -> Option<u32> {
        self.furthest[0].map(|seq| seq.0)
    }

    pub fn acked(&self) -> Option<u32> {
        self.furthest[1].map(|seq| seq.0)
    }

    pub fn is_news(&self, packet: &Packet) -> bool {
        let is_newer = |(own, old): (Option<Seq>, Option<Seq>)| {
            own.is_some_and(|own| old.is_none_or(|old| own.after(old)))
        };
        progress(packet).into_iter().zip(self.furthest).any(is_newer)
    }

    /// Takes note of the packet, unless it is a copy. Returns whether it has. It `is_unanswered` if
    /// nothing has come the other way since the last one.
    pub fn admit(&mut self, stamp: u64, packet: &Packet, is_unanswered: bool) -> bool {
        let headers = headers(packet);
        if !self.is_news(packet) && self.has_had(stamp, packet, headers, is_unanswered) {
            return false;
        }
        for (old, own) in self.furthest.iter_mut().zip(progress(packet)) {
            *old = old.iter().copied().chain(own).reduce(Seq::later);
        }
        self.first = self.first.or((packet.end() != packet.seq).then_some(headers));
        self.has_changing_ids |= self.id != 0 && packet.id != self.id;
        (self.vantage, self.id, self.packets) = (packet.vantage, packet.id, self.packets + 1);
        let is_stale = |oldest: &Recent| oldest.stamp.abs_diff(stamp) > MOVED;
        if self.recent.len() == MAX_RECENT || self.recent.front().is_some_and(is_stale) {
            self.recent.pop_front();
        }
        self.recent.push_back(Recent { stamp, headers, ttl: packet.ttl, has_copy: false });
        true
    }

    fn has_had(&mut self, stamp: u64, packet: &Packet, own: u32, is_unanswered: bool) -> bool {
        let is_fresh = |latest: &Recent| latest.stamp.abs_diff(stamp) < MOVED;
        if self.vantage != packet.vantage && self.recent.back().is_some_and(is_fresh) {
            return true;
        }
        let is_latest = self.recent.back().is_some_and(|latest| latest.headers == own);
        // Without an answer only a timer would send it again, and none is as short as a millisecond.
        let is_suspect = (packet.vantage.is_vague || is_unanswered) && packet.end() != packet.seq;
        let Some(earlier) = self.recent.iter_mut().rev().find(|earlier| earlier.headers == own)
        else {
            return false;
        };
        let age = earlier.stamp.abs_diff(stamp);
        self.is_doubled |=
            self.first == Some(own) && age < if self.packets == 1 { ECHOED } else { MILLISECOND };
        let patience = if packet.ttl != earlier.ttl
            || (packet.id != 0 && (self.has_changing_ids || self.packets == 1))
        {
            BEFORE_TIMEOUT
        } else if self.is_doubled && !earlier.has_copy {
            ECHOED
        } else if is_latest && (packet.id != 0 || is_suspect) {
            MILLISECOND
        } else {
            0
        };
        earlier.has_copy |= age < patience;
        age < patience
    }
}
