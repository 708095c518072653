//! Telling a packet from its copy, in a capture of several interfaces or VLANs that it passed.
//!
//! An offload may cut the two differently, and a queue may hold one back, so they are not compared.
//! A direction is followed at one vantage, and moves when another shows something newer.

use std::time::Duration;

use maar_engine::Instant;
use maar_engine::internals::Seq;

use super::packet::{ACK, Packet, Vantage};

/// After this long without a packet, a direction is followed wherever it turns up.
const MOVED: Duration = Duration::from_secs(1);
/// Where vantages cannot be told apart, the same packet this soon after is a copy.
const ECHOED: Duration = Duration::from_millis(1);

/// The latest packet of one direction, and how far the direction has come.
#[derive(Debug)]
pub struct Seen {
    vantage: Vantage,
    at: Instant,
    identity: [u32; 4],
    furthest: [Option<Seq>; 3],
}

fn identity(packet: &Packet) -> [u32; 4] {
    [packet.id.into(), packet.seq, packet.len, packet.timestamp.unwrap_or(0)]
}

/// The numbers that only grow: the end of the data, the acknowledgement and the timestamp.
fn progress(packet: &Packet) -> [Option<Seq>; 3] {
    let end = packet.seq.wrapping_add(packet.len);
    [Some(end), packet.has(ACK).then_some(packet.ack), packet.timestamp]
        .map(|number| number.map(Seq))
}

impl Seen {
    pub fn after(before: Option<&Self>, now: Instant, packet: &Packet) -> Self {
        let mut furthest = progress(packet);
        for (own, old) in furthest.iter_mut().zip(before.map_or([None; 3], |seen| seen.furthest)) {
            *own = own.iter().copied().chain(old).reduce(Seq::later);
        }
        Self { vantage: packet.vantage, at: now, identity: identity(packet), furthest }
    }

    pub fn has_had(&self, now: Instant, packet: &Packet) -> bool {
        let can_be_told = packet.id != 0 || (packet.vantage.is_vague() && packet.len > 0);
        if can_be_told && self.identity == identity(packet) && now - self.at < ECHOED {
            return true;
        }
        let is_newer = |(own, old): (Option<Seq>, Option<Seq>)| {
            own.is_some_and(|own| old.is_none_or(|old| own.after(old)))
        };
        self.vantage != packet.vantage
            && now - self.at < MOVED
            && !progress(packet).into_iter().zip(self.furthest).any(is_newer)
    }
}
