//! The situations that are timed.

use maar_engine::TcpEvent;
use maar_engine::sim::packet::Seg;

use crate::Peer;

/// What has happened to the flight when its timed ACKs come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flight {
    /// Nothing, so the same connections serve round after round.
    Clean,
    /// The ACKs themselves make it look damaged. Each round has new connections.
    Damaged,
    /// The retransmission timer has expired. Each round has new connections.
    TimedOut,
}

/// One kind of ACK. In each round, every connection sends a flight and gets its timed ACKs.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// Its name in the results.
    pub name: &'static str,
    /// The settings, as `--tcp` takes them.
    pub tcp: &'static str,
    /// How many connections take turns, in random order.
    pub connections: usize,
    /// How many segments are in a flight.
    pub segments: u32,
    /// What happens to it.
    pub flight: Flight,
    /// How many ACKs of a flight are timed.
    pub acks: u32,
    /// The timed ACK with this number, counted from 1.
    pub ack: fn(&Peer, u32) -> Seg,
    /// An event and how often each flight causes it. A test checks this, so that a case cannot
    /// drift into timing something else.
    pub shows: (TcpEvent, u64),
}

const ALL_OFF: &str = "rtor=off,eifel=off,dsack=off,frto=off";

/// An ACK for the next segment of a flight that stays long enough for the timer to restart in full.
pub const IN_ORDER: Case = Case {
    name: "in-order/1k",
    tcp: "",
    connections: 1000,
    segments: 10,
    flight: Flight::Clean,
    acks: 6,
    ack: Peer::ack,
    shows: (TcpEvent::RtoRestart, 0),
};

/// The same on one connection, whose flight is long enough to fill a burst.
pub const ONE_CONNECTION: Case =
    Case { name: "in-order/1", tcp: "iw=100", connections: 1, segments: 68, acks: 64, ..IN_ORDER };

const RTO_RESTART: Case = Case {
    name: "rto-restart/on",
    segments: 3,
    acks: 2,
    shows: (TcpEvent::RtoRestart, 2),
    ..IN_ORDER
};

/// The first segment is missing. The third of these ACKs brings the fast retransmit.
const DUPLICATE: Case = Case {
    name: "duplicate/sack-on",
    flight: Flight::Damaged,
    ack: |peer, number| Seg {
        sack: std::iter::once(peer.after(1)..peer.after(1 + number)).collect(),
        ..peer.ack(0)
    },
    shows: (TcpEvent::FastRetransmit, 1),
    ..IN_ORDER
};

/// With Eifel off, this ACK brings two more retransmissions.
const DETECTING: Case = Case {
    name: "eifel/on",
    flight: Flight::TimedOut,
    acks: 1,
    shows: (TcpEvent::SpuriousTimeout, 1),
    ..IN_ORDER
};

/// Every case.
pub const CASES: &[Case] = &[
    ONE_CONNECTION,
    IN_ORDER,
    Case { name: "in-order/1k-off", tcp: ALL_OFF, ..IN_ORDER },
    Case { name: "in-order/100k", connections: 100_000, ..IN_ORDER },
    Case { name: "in-order/1m", connections: 1_000_000, ..IN_ORDER },
    RTO_RESTART,
    Case { name: "rto-restart/off", tcp: ALL_OFF, shows: (TcpEvent::RtoRestart, 0), ..RTO_RESTART },
    DUPLICATE,
    Case { name: "duplicate/sack-off", tcp: "sack=off", ack: |peer, _| peer.ack(0), ..DUPLICATE },
    DETECTING,
    Case { name: "eifel/off", tcp: ALL_OFF, shows: (TcpEvent::Retransmit, 3), ..DETECTING },
];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Maar, Rig, Smoltcp, Subject};

    #[test]
    fn every_case_causes_what_it_claims_and_no_ack_is_dropped() {
        for case in CASES {
            let case = Case { connections: case.connections.min(100), ..*case };
            let flights = case.connections as u64;
            let mut rig = Rig::new(case, Maar::new(case.tcp));
            for round in 1..=3 {
                rig.time(flights * u64::from(case.acks));
                let counters = rig.subject.counters();
                assert_eq!(
                    counters.events(case.shows.0),
                    case.shows.1 * flights * round,
                    "{}",
                    case.name
                );
                assert!(
                    maar_engine::DropReason::ALL.iter().all(|&reason| counters.drops(reason) == 0)
                );
            }
        }
    }

    #[test]
    fn smoltcp_takes_the_same_acks() {
        let mut rig = Rig::new(ONE_CONNECTION, Smoltcp::default());
        rig.time(3 * 64);
        assert_eq!(rig.subject.unacknowledged(0), 400);
    }
}
