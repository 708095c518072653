//! One run on the dumbbell of the paper's §4. Every flow is the real engine's.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::time::Duration;

use maar_engine::sim::Impairer;
use maar_engine::sim::packet::End;
use maar_engine::sim::transfer::Transfer;
use maar_engine::sim::{MemoryLink, host};
use maar_engine::{Instant, Shard};
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp, Normal, Pareto};
use rand_pcg::Pcg64Mcg;

use super::record::Record;
use crate::sim::download::MSS;

const FRAME_BITS: f64 = 1514.0 * 8.0;
const BOTTLENECK: f64 = 10e6;
/// Its queue holds 100 ms of full frames.
const QUEUE: &str = "rate=10mbit,queue=83";
const ACCESS_NANOS_A_BYTE: u64 = 80;
const REVERSE_LOAD: f64 = 0.1;
const PARETO_SHAPE: f64 = 1.3;
const MEAN_PACKETS: f64 = 50.0;
const REFERENCE_PACKETS: u64 = 400;
const REFERENCE_RTT: Duration = Duration::from_millis(100);
const REORDERED: f64 = 0.035;
const WARM_UP: Duration = Duration::from_secs(20);
/// A reference flow that has not ended by then is judged as far as it has come.
const END: Duration = Duration::from_secs(320);

/// TCP as it was in the paper's day. Timestamps are on so that every detector can watch the same run.
const NEWRENO: &str = "cc=newreno,iw=3,delack=0ms,rtor=off,early-retransmit=off,cwv=off,eifel=off,dsack=off,frto=off,\
     prr=off,hystart=off,rto-margin=1ms";

/// Hosts 0 and 1 have the background traffic. Each host talks to its neighbour, and the even ones are on the left.
const SENDER: usize = 2;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub seed: u64,
    pub load: f64,
    pub reorders: bool,
    pub sack: bool,
    /// For the reference flow.
    pub eifel: bool,
}

/// Of the bottleneck's forward direction, while the reference flow ran.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub offered: u64,
    pub dropped: u64,
    pub bits: f64,
    pub capacity: f64,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Hop {
    /// From this host, and if it is the reference flow's data, with this place in the record.
    ToQueue(usize, Option<usize>),
    ToHost(usize),
}

/// A frame, ordered by time of arrival and then by order of sending.
type Travelling = (Instant, u64, Hop, Vec<u8>);

struct Dumbbell {
    now: Instant,
    hosts: [Shard<MemoryLink, Transfer>; 4],
    due: [Option<Instant>; 4],
    /// Rightwards and leftwards.
    queues: [Impairer; 2],
    under_way: BinaryHeap<Reverse<Travelling>>,
    scheduled: u64,
    /// Each flow has access links of its own: its RTT, and when each end's link is free.
    paths: HashMap<[u8; 4], (Duration, [Instant; 2])>,
    rtts: Pcg64Mcg,
    reordering: Option<Pcg64Mcg>,
    record: Record,
    traffic: Traffic,
}

/// Equation (1): flows arrive at the rate that makes up `load`, counting whole frames.
fn background(load: f64, peer: usize, mut random: Pcg64Mcg) -> Transfer {
    let gaps =
        Exp::new(load * BOTTLENECK / (MEAN_PACKETS * FRAME_BITS)).expect("the load is above zero");
    let sizes = Pareto::new(MEAN_PACKETS * (PARETO_SHAPE - 1.0) / PARETO_SHAPE, PARETO_SHAPE)
        .expect("it is valid");
    let (mut app, mut at) = (Transfer::serving(0), Instant::ZERO);
    while at < Instant::ZERO + END {
        at += Duration::from_secs_f64(gaps.sample(&mut random));
        let packets = sizes.sample(&mut random).round().min(1e9) as u64;
        app.to_open.push_back((at, End::of_host(peer as u8 + 1, 80).address.into(), packets * MSS));
    }
    app
}

pub fn run(setup: Setup) -> (Record, Traffic) {
    let random = |stream: u64| {
        Pcg64Mcg::seed_from_u64(
            setup.seed ^ stream << 56 ^ ((setup.load * 100.0).round() as u64) << 48,
        )
    };
    let mut reference = Transfer::sending(End::of_host(4, 80).address, REFERENCE_PACKETS * MSS);
    reference.to_open[0].0 += WARM_UP;
    let apps = [
        background(setup.load, 1, random(0)),
        background(REVERSE_LOAD, 0, random(1)),
        reference,
        Transfer::serving(0),
    ];
    let mut number = 0;
    let hosts = apps.map(|app| {
        let eifel = if setup.eifel && number == SENDER { "eifel=on,undo-fast=on" } else { "" };
        let tcp = format!("{NEWRENO},sack={},{eifel}", if setup.sack { "on" } else { "off" });
        number += 1;
        host(number as u8, setup.seed, app, |config| {
            (config.listen, config.max_connections) = (vec![80], 8192);
            config.tcp = tcp.parse().expect("the experiment's settings are valid");
        })
    });
    let mut net = Dumbbell {
        now: Instant::ZERO,
        hosts,
        due: [Some(Instant::ZERO); 4],
        queues: [0, 1].map(|stream| Impairer::new(&QUEUE.parse().expect("it is valid"), stream)),
        under_way: BinaryHeap::new(),
        scheduled: 0,
        paths: HashMap::new(),
        rtts: random(2),
        reordering: setup.reorders.then(|| random(3)),
        record: Record::default(),
        traffic: Traffic::default(),
    };
    while net.hosts[SENDER].parts_mut().0.ended.is_empty() && net.now < Instant::ZERO + END {
        net.step();
    }
    net.record.ended = net.now;
    (
        net.record,
        Traffic {
            capacity: BOTTLENECK * (net.now - (Instant::ZERO + WARM_UP)).as_secs_f64(),
            ..net.traffic
        },
    )
}

impl Dumbbell {
    fn step(&mut self) {
        let frames = [
            self.under_way.peek().map(|next| next.0.0),
            self.queues[0].next_arrival(),
            self.queues[1].next_arrival(),
        ];
        self.now =
            frames.into_iter().chain(self.due).flatten().min().unwrap_or(Instant::ZERO + END);
        for side in 0..2 {
            while let Some(frame) = self.queues[side].receive(self.now) {
                self.leave_bottleneck(frame);
            }
        }
        if frames[0] == Some(self.now)
            && let Some(Reverse((_, _, hop, frame))) = self.under_way.pop()
        {
            match hop {
                Hop::ToQueue(from, place) => self.enter_bottleneck(from, place, frame),
                Hop::ToHost(to) => {
                    if to == SENDER {
                        self.record.on_ack(self.now, &frame);
                    }
                    self.hosts[to].link_mut().inbox.push_back(frame);
                    self.poll(to);
                }
            }
        }
        for host in 0..4 {
            if self.due[host].is_some_and(|due| due <= self.now) {
                self.poll(host);
            }
        }
    }

    fn poll(&mut self, host: usize) {
        while self.hosts[host].poll(self.now) {}
        if host == SENDER {
            self.record.on_counters(self.hosts[host].parts_mut().1.counters());
        }
        while let Some(frame) = self.hosts[host].link_mut().outbox.pop_front() {
            if frame[12..14] != [8, 0] {
                // ARP is no part of the experiment.
                self.schedule(self.now, Hop::ToHost(host ^ 1), frame);
                continue;
            }
            let place = (host == SENDER).then(|| self.record.on_sent(self.now, &frame)).flatten();
            let now = self.now;
            let (rtt, free) = self.path(host, &frame);
            free[host % 2] = free[host % 2].max(now)
                + Duration::from_nanos(frame.len() as u64 * ACCESS_NANOS_A_BYTE);
            let arrival = free[host % 2] + *rtt / 4;
            self.schedule(arrival, Hop::ToQueue(host, place), frame);
        }
        self.due[host] =
            self.hosts[host].next_poll().map(|due| due.max(self.now + Duration::from_micros(1)));
    }

    fn path(&mut self, from: usize, frame: &[u8]) -> &mut (Duration, [Instant; 2]) {
        let mut ports: [u8; 4] = frame[34..38].try_into().expect("there are four");
        ports.rotate_left(from % 2 * 2);
        let rtt = |rtts: &mut Pcg64Mcg| {
            if from >= SENDER {
                REFERENCE_RTT
            } else {
                Duration::from_micros(rtts.random_range(59_000..=250_000))
            }
        };
        // Port 0 is no flow's, so the reference flow can have it as its name.
        self.paths
            .entry(if from >= SENDER { [0; 4] } else { ports })
            .or_insert_with(|| (rtt(&mut self.rtts), [Instant::ZERO; 2]))
    }

    fn enter_bottleneck(&mut self, from: usize, place: Option<usize>, frame: Vec<u8>) {
        let bits = 8.0 * frame.len() as f64;
        let is_taken = self.queues[from % 2].send(self.now, frame);
        if from.is_multiple_of(2) && self.now >= Instant::ZERO + WARM_UP {
            self.traffic.offered += 1;
            self.traffic.dropped += u64::from(!is_taken);
            self.traffic.bits += if is_taken { bits } else { 0.0 };
        }
        if let Some(place) = place {
            self.record.sent[place].is_dropped = !is_taken;
        }
    }

    fn leave_bottleneck(&mut self, frame: Vec<u8>) {
        // The last byte of the source's Ethernet address is its host's number, from 1.
        let from = usize::from(frame[11]) - 1;
        let mut delay = self.path(from, &frame).0 / 4
            + Duration::from_nanos(frame.len() as u64 * ACCESS_NANOS_A_BYTE);
        if let Some(random) =
            self.reordering.as_mut().filter(|_| from == SENDER && frame.len() > MSS as usize)
            && random.random_bool(REORDERED)
        {
            let millis: f64 = Normal::new(50.0, 16.0).expect("it is valid").sample(random);
            delay += Duration::from_secs_f64(millis.max(0.0) / 1000.0);
        }
        self.schedule(self.now + delay, Hop::ToHost(from ^ 1), frame);
    }

    fn schedule(&mut self, at: Instant, hop: Hop, frame: Vec<u8>) {
        self.scheduled += 1;
        self.under_way.push(Reverse((at, self.scheduled, hop, frame)));
    }
}
