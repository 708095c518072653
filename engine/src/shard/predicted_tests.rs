//! The straight handlers and the records of TIME-WAIT are shortcuts: a shard with them and one without
//! have to send the same frames, make the same callbacks and count the same, whatever the peer does.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;

use super::Shard;
use crate::sim::MemoryLink;
use crate::sim::packet::{End, Seg, arp};
use crate::tcp::prediction_tests::{mostly, settings};
use crate::{App, CloseReason, Config, Conn, DropReason, Instant, Payload, State, TcpEvent};

const OWN: End = End::of_host(1, 80);
const PEER: End = End::of_host(2, 80);

/// What the application does in a callback.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Act {
    Nothing,
    Send(u64),
    SendAndClose,
    Close,
    Abort,
    AskForRoom,
    LeaveUnread,
}

/// It acts when it is connected, when it gets bytes and when the peer closes.
struct Player {
    acts: [Act; 3],
    payload: Payload,
    log: Vec<String>,
}

impl Player {
    fn act(&mut self, conn: &mut Conn<'_>, event: &str, act: Act) {
        self.log.push(format!("{} {event} in {:?}", conn.peer_addr(), conn.state()));
        match act {
            Act::Nothing | Act::LeaveUnread => {}
            Act::Send(len) => _ = conn.send_shared(&self.payload, 0..len),
            Act::SendAndClose => {
                conn.send_shared(&self.payload, 0..50);
                conn.close();
            }
            Act::Close => conn.close(),
            Act::Abort => conn.abort(),
            Act::AskForRoom => conn.notify_writable(),
        }
    }
}

impl App for Player {
    type State = ();

    fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        self.act(conn, "connected", self.acts[0]);
    }

    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        self.act(conn, &format!("{} bytes", bytes.len()), self.acts[1]);
        if self.acts[1] == Act::LeaveUnread { 0 } else { bytes.len() }
    }

    fn writable(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        self.act(conn, "writable", Act::Nothing);
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        self.act(conn, "peer closed", self.acts[2]);
    }

    fn closed(&mut self, conn: &mut Conn<'_>, (): (), reason: CloseReason) {
        self.act(conn, &reason.to_string(), Act::Nothing);
    }
}

/// How a segment differs from the one that is expected next.
#[derive(Clone, Debug)]
struct Twist {
    seq: i32,
    ack: i32,
    timestamp: Option<i32>,
    window: u16,
    is_from_elsewhere: bool,
}

#[derive(Clone, Debug)]
enum Event {
    /// The peer's part of a handshake, or else its next segment with this much payload and these flags.
    Go(usize, &'static str, Twist),
    /// A SYN whatever the state, from an address with this last byte to this one.
    Syn([u8; 2], Twist),
    Connect,
    Wait(u64),
    Block(bool),
}

fn event() -> impl Strategy<Value = Event> {
    let twist = || {
        let ways = (
            mostly(0, vec![0, -1, 1, -100, 5000]),
            mostly(0, vec![0, -1, 1, -36, -50]),
            mostly(Some(1), vec![None, Some(0), Some(-1)]),
            mostly(10_000, vec![0, 1, u16::MAX]),
            prop::bool::weighted(0.03),
        );
        ways.prop_map(|(seq, ack, timestamp, window, is_from_elsewhere)| Twist {
            seq,
            ack,
            timestamp,
            window,
            is_from_elsewhere,
        })
    };
    let flags = mostly("", vec!["P", "R", "E"]).prop_union(mostly("F", vec!["FP"]));
    let hosts = mostly([2, 1], vec![[0, 1], [255, 1], [2, 3], [7, 1]]);
    prop_oneof![
        60 => (select(vec![0, 0, 40]), flags, twist())
            .prop_map(|(len, flags, twist)| Event::Go(len, flags, twist)),
        4 => (hosts, twist()).prop_map(|(hosts, twist)| Event::Syn(hosts, twist)),
        5 => Just(Event::Connect),
        8 => select(vec![1, 1, 1, 50, 300, 1100, 59_000]).prop_map(Event::Wait),
        2 => prop::bool::weighted(0.4).prop_map(Event::Block),
    ]
}

/// The other end of the latest connection. It knows only what the frames tell it.
#[derive(Clone, Copy)]
struct Peer {
    ends: (End, End),
    seq: u32,
    ack: u32,
    timestamp: u32,
    /// The flags of its part in the handshake, until it has played that.
    handshake: Option<&'static str>,
    is_closed: bool,
}

impl Peer {
    const CLIENT: Self = Self {
        ends: (End::of_host(2, 5000), OWN),
        seq: u32::MAX - 50,
        ack: 0,
        timestamp: 100,
        handshake: Some("S"),
        is_closed: false,
    };

    fn segment(&mut self, len: usize, flags: &str, twist: &Twist) -> Seg {
        let (mut from, to) = self.ends;
        from.mac[4] = twist.is_from_elsewhere.into();
        self.timestamp += 1;
        let seg = Seg {
            ack: (flags != "S").then_some(self.ack.wrapping_add_signed(twist.ack)),
            flags: flags.replace('A', ""),
            window: twist.window,
            timestamps: twist
                .timestamp
                .map(|step| (self.timestamp.wrapping_add_signed(2 * step - 2), 0)),
            payload: vec![7; len],
            ..Seg::new(from, to, self.seq.wrapping_add_signed(twist.seq))
        };
        if !seg.has('S') {
            return seg;
        }
        Seg { mss: Some(1000), window_shift: Some(2), sack_permitted: true, ..seg }
    }

    fn go(&mut self, len: usize, flags: &str, twist: &Twist) -> Seg {
        let seg = match self.handshake.take() {
            Some(flags) => self.segment(0, flags, twist),
            None if self.is_closed => self.segment(0, "", twist),
            None => self.segment(len, flags, twist),
        };
        if twist.seq == 0 {
            self.seq = self.seq.wrapping_add(len_of(&seg));
            self.is_closed |= seg.has('F');
        }
        seg
    }

    fn hear(&mut self, seg: &Seg) {
        let end = seg.seq.wrapping_add(len_of(seg));
        if seg.has('S') {
            let handshake = seg.ack.is_none().then_some("SA");
            let seq = seg.ack.unwrap_or(self.seq);
            *self = Self {
                ends: (seg.to, seg.from),
                seq,
                ack: end,
                handshake,
                is_closed: false,
                ..*self
            };
        } else if seg.seq == self.ack && seg.from == self.ends.1 {
            self.ack = end;
        }
    }
}

fn len_of(seg: &Seg) -> u32 {
    seg.payload.len() as u32 + u32::from(seg.has('S') || seg.has('F'))
}

struct Side(Shard<MemoryLink, Player>);

impl Side {
    fn new(
        tcp: &str,
        acts: [Act; 3],
        (has_offloads, most): (bool, usize),
        takes_shortcuts: bool,
    ) -> Self {
        let mut config = Config::new("198.18.0.1-198.18.0.1/24".parse());
        config.tcp = tcp.parse().unwrap();
        config.listen = vec![80];
        config.max_time_wait = most;
        let mut link = MemoryLink::new(OWN.mac);
        link.has_offloads = has_offloads;
        link.inbox.push_back(arp(1, PEER, OWN));
        let player = Player { acts, payload: Payload::new([1; 100]), log: Vec::new() };
        let mut shard = Shard::new(&config, 1, link, player).unwrap();
        shard.core.stack.takes_shortcuts = takes_shortcuts;
        Self(shard)
    }

    /// Returns what it sent, and all else that can be seen of it. Connections may take turns in any order.
    fn run(&mut self, now: Instant) -> (Vec<Seg>, String) {
        let was_in_time_wait = self.0.parts_mut().1.usage().time_wait > 0;
        (0..4).for_each(|_| _ = self.0.poll(now));
        let frames = self.0.link_mut().outbox.drain(..).filter(|frame| frame[12..14] == [8, 0]);
        let mut sent: Vec<Seg> = frames.map(|frame| Seg::parse(&frame).unwrap()).collect();
        sent.sort_by_key(|seg| (seg.from.address, seg.to.address));
        // A record of TIME-WAIT has no Ethernet address, so its answers go back the way that a frame came.
        // Nor has it the last window, which the peer can no longer use.
        for seg in sent.iter_mut().filter(|seg| was_in_time_wait && !seg.has('S')) {
            (seg.to.mac, seg.window) = (PEER.mac, 0);
        }
        let (player, cx) = self.0.parts_mut();
        let mut log = BTreeMap::<_, Vec<_>>::new();
        for line in player.log.drain(..) {
            log.entry(line.split(' ').next().map(str::to_owned)).or_default().push(line);
        }
        let usage = cx.usage();
        (sent, format!("{log:?} {:?} {:?}", [usage.connections, usage.time_wait], cx.counters()))
    }
}

#[test]
fn a_record_of_time_wait_answers_only_a_host_that_has_sent_to_us() {
    let twist =
        Twist { seq: 0, ack: 0, timestamp: Some(1), window: 1000, is_from_elsewhere: false };
    for (from, to, reason) in [
        (PEER.mac, OWN.mac, DropReason::OutOfWindow),
        ([0xff; 6], OWN.mac, DropReason::Malformed),
        (PEER.mac, [2; 6], DropReason::NotForUs),
    ] {
        let (mut side, mut peer) =
            (Side::new("", [Act::Close; 3], (false, 100), true), Peer::CLIENT);
        for flags in ["", "", "F"] {
            side.0.link_mut().inbox.push_back(peer.go(0, flags, &twist).to_frame());
            side.run(Instant::ZERO).0.iter().for_each(|seg| peer.hear(seg));
        }
        let mut stray = peer.go(0, "", &Twist { seq: 1 << 30, ..twist });
        (stray.from.mac, stray.to.mac) = (from, to);
        side.0.link_mut().inbox.push_back(stray.to_frame());
        let answers = side.run(Instant::ZERO).0.len();
        let cx = side.0.parts_mut().1;
        assert_eq!((cx.counters().drops(reason), cx.usage().time_wait), (1, 1), "{reason:?}");
        assert_eq!(answers, usize::from(reason == DropReason::OutOfWindow));
    }
}

#[test]
fn a_shard_does_the_same_with_its_shortcuts_and_without() {
    use Act::*;
    let others = vec![Nothing, Send(3000), Close, Abort, AskForRoom, LeaveUnread];
    let act = |usual: [Act; 2]| {
        mostly(usual[0], others.clone()).prop_union(mostly(usual[1], others.clone()))
    };
    let cases = (
        prop_oneof![3 => Just(String::new()), 1 => settings()],
        [act([Nothing, Send(50)]), act([Send(50), SendAndClose]), act([Close, Close])],
        (any::<bool>(), mostly(100, vec![0])),
        prop::collection::vec(event(), 1..40),
    );
    let config =
        ProptestConfig { cases: 6000, failure_persistence: None, ..ProptestConfig::default() };
    let (taken, reuses) = (Cell::new(BTreeMap::new()), Cell::new(0));
    proptest!(config, |((tcp, acts, link, events) in cases)| {
        let mut sides = [true, false].map(|shortcuts| Side::new(&tcp, acts, link, shortcuts));
        let (mut peer, mut now) = (Peer::CLIENT, Instant::ZERO);
        sides.iter_mut().for_each(|side| _ = side.run(now));
        for event in &events {
            let is_in_time_wait = sides[0].0.parts_mut().1.usage().time_wait > 0;
            let seg = match event {
                // A record of TIME-WAIT has no largest window, and so takes older ACKs (RFC 5961 §5.2).
                Event::Go(_, _, twist) if is_in_time_wait && twist.ack < 0 => None,
                Event::Go(len, flags, twist) => Some(peer.go(*len, flags, twist)),
                Event::Syn(hosts, twist) => {
                    let [from, to] = [(hosts[0], 5000), (hosts[1], 80)].map(|(host, port)| End::of_host(host, port).address);
                    let ends = (End { address: from, ..PEER }, End { address: to, ..OWN });
                    Some(Peer { ends, ..peer }.segment(0, "S", twist))
                }
                Event::Wait(millis) => {
                    now += Duration::from_millis(*millis);
                    None
                }
                _ => None,
            };
            for Side(shard) in &mut sides {
                shard.link_mut().inbox.extend(seg.iter().map(Seg::to_frame));
                match event {
                    Event::Connect => _ = shard.parts_mut().1.connect(PEER.address.into(), ()),
                    Event::Block(true) => shard.link_mut().capacity = 0,
                    Event::Block(false) => shard.link_mut().capacity = usize::MAX,
                    _ => {}
                }
            }
            let [quick, general] = sides.each_mut().map(|side| side.run(now));
            prop_assert_eq!(&quick, &general);
            general.0.iter().for_each(|seg| peer.hear(seg));
        }
        let stack = &sides[0].0.core.stack;
        let mut sums = taken.take();
        stack.shortcuts_taken.iter().for_each(|&shortcut| *sums.entry(format!("{shortcut:?}")).or_insert(0) += 1);
        taken.set(sums);
        reuses.update(|sum| sum + stack.env.counters.events(TcpEvent::TimeWaitReuse));
    });
    let taken = taken.take();
    for (state, has_fin) in [
        (State::Closed, false),
        (State::SynSent, false),
        (State::SynReceived, false),
        (State::Established, false),
        (State::Established, true),
        (State::FinWait1, true),
        (State::FinWait2, true),
        (State::LastAck, false),
    ] {
        assert!(taken[&format!("{:?}", (state, has_fin))] > 100, "{taken:?}");
    }
    assert!(reuses.get() > 50, "{reuses:?}");
}
