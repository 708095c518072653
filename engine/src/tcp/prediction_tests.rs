//! Header prediction is a shortcut: with it and without, any sequence of events has to give the same
//! connection, the same bytes to the application and the same segments. The last segment of a connection
//! leaves out what is of no more use, so that is compared in a whole shard.

use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;

use super::{Env, Flags, Origin, Payload, State, Tcb, Verdict};
use crate::Config;
use crate::net::flow::Flow;
use crate::net::paths::PathId;
use crate::time::Clock;
use crate::wire::options::{self, Encoded, SynOptions};
use crate::wire::parse::Segment;
use crate::wire::usual::Plain;
use crate::wire::{Control, Ports, RawWindow, Seq, SeqRange, Timestamps};

static TEXT: [u8; 3000] = [7; _];

/// A segment from the peer, by its distance from the one that is expected.
#[derive(Clone, Debug)]
struct Arrival {
    seq: i32,
    /// In quarters of the flight.
    ack: i32,
    len: usize,
    control: Control,
    window: u16,
    timestamp: Option<i32>,
    /// The quarter of the flight that a SACK block covers.
    sack: Option<i32>,
    congested: bool,
}

#[derive(Clone, Debug)]
enum Event {
    Arrive(Arrival),
    /// Everything that may be sent is.
    Transmit,
    Write(u64),
    /// A few segments are written and sent, and this ACK takes half of them.
    Respond(Arrival),
    Wait(Duration),
    /// The application leaves the next bytes unread, or reads on.
    Pause(bool),
    Close,
}

/// `usual` nine times in ten, so that most segments are nearly predictable.
pub fn mostly<T: Clone + std::fmt::Debug + 'static>(
    usual: T,
    others: Vec<T>,
) -> impl Strategy<Value = T> {
    prop_oneof![9 => Just(usual), 1 => select(others)]
}

fn event() -> impl Strategy<Value = Event> {
    let flags = [
        Control::PSH,
        Control::FIN,
        Control::FIN,
        Control::ECE,
        Control::CWR,
        Control::URG,
        Control::SYN,
    ];
    let arrival = (
        mostly(0, vec![-1000, -100, -1, 1, 100, 1000, 1 << 30]),
        select(vec![-1, 0, 0, 1, 2, 4, 4, 4, 5]),
        select(vec![0, 0, 1, 100, 1000, 3000]),
        mostly(Control::ACK, flags.map(|flag| flag | Control::ACK).to_vec()),
        mostly(10_000, vec![0, 1, 500, u16::MAX]),
        mostly(Some(1), vec![None, Some(0), Some(-1), Some(i32::MIN)]),
        mostly(None, vec![Some(-1), Some(1), Some(3)]),
        prop::bool::weighted(0.02),
    );
    let arrival =
        arrival.prop_map(|(seq, ack, len, control, window, timestamp, sack, congested)| Arrival {
            seq,
            ack,
            len,
            control,
            window,
            timestamp,
            sack,
            congested,
        });
    prop_oneof![
        43 => (arrival, prop::bool::weighted(0.07))
            .prop_map(|(arrival, responds)| if responds { Event::Respond(arrival) } else { Event::Arrive(arrival) }),
        40 => Just(Event::Transmit),
        15 => select(vec![1, 100, 100, 988, 1000, 2500, 40_000]).prop_map(Event::Write),
        10 => select(vec![10, 1000, 45_000, 150_000, 400_000]).prop_map(|micros| Event::Wait(Duration::from_micros(micros))),
        2 => prop::bool::weighted(0.3).prop_map(Event::Pause),
        3 => Just(Event::Close),
    ]
}

pub fn settings() -> impl Strategy<Value = String> {
    let all = [
        "timestamps=off",
        "sack=off",
        "loss=rack",
        "eifel=safe",
        "nagle=on",
        "delack=0ms",
        "iw=1",
        "cc=newreno",
        "ecn=off",
        "keepalive=100ms",
        "rtor=off",
    ];
    prop::sample::subsequence(all.to_vec(), 0..4).prop_map(|chosen| chosen.join(","))
}

struct Side {
    tcb: Tcb,
    env: Env,
    predicts: bool,
    /// How many segments took the shortcut: in, steady, opening and closing; and out, without a FIN, with one, and a bare ACK.
    predicted: [u32; 7],
    pauses: bool,
}

impl Side {
    fn new(tcp: &str, (has_ecn, is_open): (bool, bool), predicts: bool) -> Self {
        let mut config = Config::new([]);
        (config.tcp, config.receive_window) = (tcp.parse().unwrap(), 8000);
        let (mut tcb, mut env) = (Tcb::default(), Env::new(&config));
        let flow = Flow { ports: Ports(1), ..Flow::default() };
        tcb.open(PathId(0), flow, Origin { iss: Seq(u32::MAX - 5000), ts_offset: 1 });
        let syn = Segment {
            ports: Ports(1),
            seq: Seq(u32::MAX - 3000),
            ack: tcb.snd_nxt,
            control: Control::SYN
                | if has_ecn { Control::ECE | Control::CWR } else { Control::empty() },
            window: RawWindow(10_000),
            timestamps: Some(Timestamps { value: 100, echo: 0 }),
            options: &[],
            offer: SynOptions { mss: Some(1000), window_shift: Some(0), sack_permitted: true },
            payload: &[],
            congested: false,
        };
        tcb.accept(&syn, &mut env);
        tcb.syn(tcb.offer(&env), &mut Encoded::new(), &mut env);
        if is_open {
            tcb.input(&Segment { seq: syn.seq + 1, control: Control::ACK, ..syn }, &mut env);
            assert_eq!(tcb.state, State::Established);
        }
        Self { tcb, env, predicts, predicted: [0; _], pauses: false }
    }

    /// Returns what was sent or delivered.
    fn apply(&mut self, event: &Event) -> String {
        let Self { tcb, env, .. } = self;
        match event {
            Event::Arrive(arrival) => return self.receive(arrival),
            Event::Transmit => return self.transmit(),
            Event::Respond(arrival) => {
                let ack = Event::Arrive(Arrival { ack: 2, len: 0, ..arrival.clone() });
                return [Event::Write(5000), Event::Transmit, ack]
                    .map(|part| self.apply(&part))
                    .concat();
            }
            Event::Write(len) => _ = tcb.queue_shared(&Payload::new([1]), 0..*len, env),
            Event::Wait(span) => {
                env.clock = Clock::at(env.clock.now + *span);
                tcb.on_timer(env);
            }
            Event::Pause(true) => self.pauses = true,
            Event::Pause(false) => {
                self.pauses = false;
                tcb.flags -= Flags::PAUSED;
                tcb.read_held(env, |_, _, bytes| bytes.len());
            }
            Event::Close => tcb.close(),
        }
        String::new()
    }

    fn receive(&mut self, arrival: &Arrival) -> String {
        let Self { tcb, env, .. } = self;
        let quarter = |count: i32| match tcb.flight_size() as i32 {
            0 => tcb.snd_una + if (0..=4).contains(&count) { 0 } else { count as u32 },
            flight => tcb.snd_una + (flight * count / 4) as u32,
        };
        let mut ack = quarter(arrival.ack);
        // Half of the flight is rounded down to whole segments.
        if arrival.ack == 2 && tcb.flight_size() / 2 > tcb.mss() {
            ack = ack - (ack - tcb.snd_una) % tcb.mss();
        }
        let mut options = Encoded::new();
        let block = arrival.sack.map(|at| SeqRange::new(quarter(at), quarter(at + 1)));
        options::encode_sack(block.as_slice(), 28, &mut options);
        let stamps = |step| Timestamps {
            value: tcb.ts_recent.wrapping_add_signed(step),
            echo: tcb.timestamp(env),
        };
        let segment = Segment {
            ports: tcb.ports,
            seq: tcb.rcv_nxt + arrival.seq as u32,
            ack,
            control: arrival.control,
            window: RawWindow(arrival.window),
            timestamps: arrival.timestamp.map(stamps),
            options: &options,
            offer: SynOptions::default(),
            payload: &TEXT[..arrival.len],
            congested: arrival.congested,
        };
        let plain = Plain::of(&segment).filter(|_| self.predicts);
        let connected = plain.and_then(|plain| {
            let state = tcb.state;
            let (kind, is_taken) = match state {
                State::SynReceived => (1, !plain.has_fin && tcb.predict_opening(&plain, env)),
                State::Established if plain.has_fin => (2, tcb.predict_first_fin(&plain, env)),
                State::Established if tcb.predict_partial_ack(&plain, env) => (6, true),
                State::Established => (0, tcb.predict(&plain, env)),
                _ => (2, tcb.predict_closing(&plain, env)),
            };
            if is_taken && kind < 2 && plain.len > 0 {
                tcb.owe_ack(env);
            }
            self.predicted[kind] += u32::from(is_taken);
            is_taken.then_some(kind == 1)
        });
        let verdict = if let Some(connected) = connected {
            Verdict::Accept { connected, text: segment.payload }
        } else {
            tcb.input(&segment, env)
        };
        match verdict {
            Verdict::Accept { text, connected } => {
                if self.pauses && !text.is_empty() {
                    tcb.hold_unread(text, env);
                }
                format!("{connected} {}", text.len())
            }
            other => format!("{other:?}"),
        }
    }

    fn transmit(&mut self) -> String {
        let Self { tcb, env, .. } = self;
        tcb.flags -= Flags::NOTIFY;
        let is_usual = tcb.has(Flags::USUAL);
        // As in a shard, a predicted segment is the whole turn.
        if self.predicts && tcb.predicts_segment(is_usual, env) {
            let segment = tcb.predicted_segment(is_usual, env);
            self.predicted[3 + usize::from(segment.header.control.contains(Control::FIN))] += 1;
            return format!("{:?}", [(segment, Encoded::new())]);
        }
        if self.predicts && tcb.predicts_ack() {
            self.predicted[5] += 1;
            return format!("{:?}", [(tcb.predicted_ack(is_usual, env), Encoded::new())]);
        }
        let (mut options, mut sent) = (Encoded::new(), Vec::new());
        if tcb.has(Flags::SEND_SYN) {
            sent.push((
                tcb.syn(tcb.offer(env), &mut options, env),
                std::mem::replace(&mut options, Encoded::new()),
            ));
        }
        while tcb.may_send()
            && let Some(segment) = tcb.next_segment(&mut options, env)
        {
            sent.push((segment, std::mem::replace(&mut options, Encoded::new())));
        }
        format!("{sent:?}")
    }

    fn state(&self) -> String {
        format!("{:?} {:?}", self.tcb, self.env.counters)
    }
}

#[test]
fn the_predicted_and_the_general_path_give_the_same_state_and_output() {
    let predicted = std::cell::Cell::new([0; 7]);
    let config =
        ProptestConfig { cases: 6000, failure_persistence: None, ..ProptestConfig::default() };
    let cases = (
        settings(),
        (prop::bool::weighted(0.2), prop::bool::weighted(0.8)),
        prop::collection::vec(event(), 1..60),
    );
    proptest!(config, |((tcp, start, events) in cases)| {
        let [mut quick, mut general] = [true, false].map(|predicts| Side::new(&tcp, start, predicts));
        for event in &events {
            prop_assert_eq!(quick.apply(event), general.apply(event));
            prop_assert_eq!(quick.state(), general.state());
        }
        predicted.update(|sums| std::array::from_fn(|at| sums[at] + quick.predicted[at]));
    });
    assert!(
        predicted
            .get()
            .into_iter()
            .zip([1000, 300, 1000, 800, 300, 1000, 100])
            .all(|(count, least)| count > least),
        "{predicted:?}"
    );
}
