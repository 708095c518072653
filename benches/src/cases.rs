//! The situations that are timed.

use maar_engine::sim::packet::Seg;

use crate::Peer;

/// One kind of ACK. In each round, every connection sends a flight and gets its timed ACKs; then,
/// untimed, the rest of the flight is acknowledged.
#[derive(Clone, Debug)]
pub struct Case {
    /// Its name in the results.
    pub name: String,
    /// The settings, as `--tcp` takes them.
    pub tcp: &'static str,
    /// How many connections take turns, in random order.
    pub connections: usize,
    /// How many segments are in a flight.
    pub segments: u32,
    /// How many ACKs of a flight are timed.
    pub acks: u32,
    /// The timed ACK with this number, counted from 1.
    pub ack: fn(&Peer, u32) -> Seg,
}

/// Every case.
pub fn cases() -> Vec<Case> {
    let in_order = |name: &str, connections| Case {
        name: format!("in-order/{name}"),
        tcp: "",
        connections,
        segments: 10,
        acks: 4,
        ack: |peer, number| peer.ack(number),
    };
    vec![in_order("1k", 1000)]
}
