//! Plays the peers of a case's connections, and times only the ACKs that the case is about.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::rc::Rc;
use std::time::Duration;

use maar_engine::Instant;
use maar_engine::sim::packet::{End, Seg};
use rand::SeedableRng;
use rand::seq::SliceRandom;

use crate::subject::OWN;
use crate::{Case, Flight, Subject};

/// Segments are small, because their size changes nothing about an ACK and slows the untimed part.
const MSS: u32 = 100;
/// Frames are built this many at a time, so that they are in cache, as a NIC would leave them.
const BATCH: usize = 512;

/// The other end of one connection.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    end: End,
    /// Where the current flight begins.
    flight: u32,
    /// The timestamp of the subject's SYN-ACK, which is no later than that of any original.
    echo: u32,
}

impl Peer {
    /// The sequence number after this many segments of the flight.
    pub fn after(&self, segments: u32) -> u32 {
        self.flight.wrapping_add(segments * MSS)
    }

    /// An ACK for this many segments of the flight.
    pub fn ack(&self, segments: u32) -> Seg {
        Seg {
            ack: Some(self.after(segments)),
            timestamps: Some((1, self.echo)),
            ..Seg::new(self.end, OWN, 1)
        }
    }
}

/// A case, set up on a subject.
pub struct Rig<S> {
    /// What is being timed.
    pub subject: S,
    case: Case,
    peers: Vec<Peer>,
    now: Instant,
    random: rand_pcg::Pcg64Mcg,
    /// The connection and number of each ACK that is left in this round, last first.
    plan: Vec<(u32, u32)>,
}

/// What the benchmark measures. Callgrind finds it by name.
#[inline(never)]
fn timed_section(subject: &mut impl Subject, now: Instant, frames: &Rc<[Vec<u8>]>) {
    subject.receive(now, frames);
}

impl<S: Subject> Rig<S> {
    /// Sets the case up. Its connections are opened by the first round.
    pub fn new(case: Case, subject: S) -> Self {
        let random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        Self { subject, case, peers: Vec::new(), now: Instant::ZERO, random, plan: Vec::new() }
    }

    fn feed(&mut self, segments: impl IntoIterator<Item = Seg>) {
        self.subject
            .receive(self.now, &segments.into_iter().map(|segment| segment.to_frame()).collect());
    }

    fn open(&mut self, number: u32) {
        let address = Ipv4Addr::from_bits(OWN.address.ip().to_bits() + 1 + number / 50_000);
        let end = End {
            mac: [2, 0, 0, 0, 0, 2],
            address: SocketAddrV4::new(address, 10_000 + (number % 50_000) as u16),
        };
        let options = Seg {
            mss: Some(MSS as u16 + 12),
            window_shift: Some(7),
            sack_permitted: true,
            ..Seg::new(end, OWN, 0)
        };
        self.subject.keep_sent(true);
        self.feed([Seg { flags: "S".into(), timestamps: Some((1, 0)), ..options }]);
        let answer = self
            .subject
            .keep_sent(false)
            .iter()
            .find_map(|frame| Seg::parse(frame))
            .expect("a SYN-ACK");
        let peer = Peer {
            end,
            flight: answer.seq.wrapping_add(1),
            echo: answer.timestamps.expect("timestamps").0,
        };
        self.feed([peer.ack(0)]);
        self.peers.push(peer);
    }

    fn start_round(&mut self) {
        let (segments, is_clean) = (self.case.segments, self.case.flight == Flight::Clean);
        let mut peers = std::mem::take(&mut self.peers);
        for batch in peers.chunks_mut(BATCH) {
            let flags = if is_clean { "" } else { "R" };
            self.feed(batch.iter().map(|peer| Seg { flags: flags.into(), ..peer.ack(segments) }));
            batch.iter_mut().for_each(|peer| peer.flight = peer.after(segments));
        }
        if is_clean {
            self.peers = peers;
        }
        (self.peers.len()..self.case.connections).for_each(|number| self.open(number as u32));
        assert_eq!(self.subject.unacknowledged(0), 0, "the subject takes the ACKs");
        (0..self.peers.len())
            .for_each(|connection| self.subject.send(self.now, connection, segments * MSS));
        self.now +=
            Duration::from_micros(if self.case.flight == Flight::TimedOut { 250_000 } else { 20 });
        self.feed([]);
        for number in (1..=self.case.acks).rev() {
            let start = self.plan.len();
            self.plan.extend((0..self.peers.len() as u32).map(|connection| (connection, number)));
            self.plan[start..].shuffle(&mut self.random);
        }
    }

    /// Plays a whole round without timing it, so that pools are full.
    pub fn warm_up(mut self) -> Self {
        self.start_round();
        while let Some((peer, number)) = self.plan.pop() {
            self.feed([(self.case.ack)(&self.peers[peer as usize], number)]);
        }
        self
    }

    /// Times at least `acks` ACKs. Returns how many there were, and how long they took.
    pub fn time(&mut self, acks: u64) -> (u64, Duration) {
        let (mut done, mut total) = (0, Duration::ZERO);
        while done < acks {
            if self.plan.is_empty() {
                self.start_round();
            }
            let batch = self.plan.drain(self.plan.len().saturating_sub(BATCH)..).rev();
            let frames: Rc<[_]> = batch
                .map(|(peer, number)| {
                    (self.case.ack)(&self.peers[peer as usize], number).to_frame()
                })
                .collect();
            let start = std::time::Instant::now();
            timed_section(&mut self.subject, self.now, &frames);
            total += start.elapsed();
            // The subject lets go of the frames here, so that freeing them is not timed.
            self.feed([]);
            done += frames.len() as u64;
        }
        (done, total)
    }
}
