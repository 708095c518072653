//! Timed dialogues with one shard.
//!
//! ```ignore
//! let mut s = Script::accepted("timestamps=off");
//! s.at(0).write(2000).expect(data(1..1001)).expect(data(1001..2001));
//! s.at(100).recv(ack(1001));
//! s.at(400).expect(data(1001..2001));
//! ```
//!
//! Times are milliseconds. Sequence numbers are relative, with each side's SYN at 0; the peer's
//! wrap 2,000 bytes in. A segment names only the fields that matter. Every segment that the shard
//! sends must be expected, at the time it was sent, or the script fails.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

pub use maar_engine::sim::packet::arp;
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::pattern;
use maar_engine::sim::{MemoryLink, host};
use maar_engine::*;

pub use crate::spec::*;

pub const MSS: u32 = 1000;
pub const PEER: End = End::of_host(2, 5000);
const PEER_ISS: u32 = u32::MAX - 2000;
/// Scripts start here, so that a handshake can come before time 0.
const ORIGIN_MS: u64 = 10_240;
pub const HANDSHAKE_RTT: u64 = 100;

/// The application under the script: it records what it is told.
#[derive(Default)]
pub struct Recorder {
    pub id: Option<ConnId>,
    pub events: Vec<String>,
    pub received: u64,
    /// It takes no bytes beyond this many.
    pub read_limit: Option<u64>,
    /// It asks for an ACK whenever it has read.
    pub acknowledges: bool,
}

impl App for Recorder {
    type State = ();

    fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        (self.id, self.received) = (Some(conn.id()), 0);
        self.events.push("connected".into());
    }

    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        if self.acknowledges {
            conn.acknowledge();
        }
        let taken = self
            .read_limit
            .map_or(bytes.len(), |limit| bytes.len().min((limit - self.received) as usize));
        for &byte in &bytes[..taken] {
            assert_eq!(byte, pattern(self.received), "byte {} of the stream", self.received);
            self.received += 1;
        }
        taken
    }

    fn writable(&mut self, _: &mut Conn<'_>, (): &mut ()) {
        self.events.push("writable".into());
    }

    fn peer_closed(&mut self, _: &mut Conn<'_>, (): &mut ()) {
        self.events.push("peer closed".into());
    }

    fn timer(&mut self, _: &mut Conn<'_>, (): &mut ()) {
        self.events.push("timer".into());
    }

    fn closed(&mut self, conn: &mut Conn<'_>, (): (), reason: CloseReason) {
        self.events.push(reason.to_string());
        self.events.extend(conn.rejection().map(|rejection| rejection.to_string()));
    }
}

pub struct Script {
    pub shard: Shard<MemoryLink, Recorder>,
    pub own: End,
    pub peer: End,
    now: Instant,
    iss: u32,
    written: u64,
    uses_timestamps: bool,
    /// What the peer last said, which later segments repeat unless they name something else.
    peer_next: u32,
    peer_ack: u32,
    peer_window: u16,
    unexpected: VecDeque<(Instant, Seg)>,
    /// Every segment that the shard has sent, with relative numbers.
    pub history: Vec<Seg>,
    pub other_frames: Vec<Vec<u8>>,
}

fn instant(ms: u64) -> Instant {
    Instant::ZERO + Duration::from_millis(ms)
}

impl Script {
    /// A shard that listens on port 80, one handshake's time before 0.
    pub fn with(tcp: &str, configure: impl FnOnce(&mut Config)) -> Self {
        let shard = host(1, 7, Recorder::default(), |config| {
            config.tcp = tcp.parse().unwrap();
            config.listen = vec![80];
            config.source_ports = 4000..=4000;
            configure(config);
        });
        Self {
            shard,
            own: End::of_host(1, 80),
            peer: PEER,
            now: instant(ORIGIN_MS - HANDSHAKE_RTT),
            iss: 0,
            written: 0,
            uses_timestamps: !tcp.contains("timestamps=off"),
            peer_next: 0,
            peer_ack: 1,
            peer_window: u16::MAX,
            unexpected: VecDeque::new(),
            history: Vec::new(),
            other_frames: Vec::new(),
        }
    }

    pub fn listening(tcp: &str) -> Self {
        let mut s = Self::with(tcp, |_| {});
        s.at(0);
        s
    }

    /// An established connection at time 0, with segments of 1,000 bytes and one RTT sample of
    /// 100 ms: SRTT is 100 ms, RTTVAR 50 ms and the RTO 300 ms.
    pub fn accepted(tcp: &str) -> Self {
        Self::with(tcp, |_| {}).accept(syn(), syn_ack())
    }

    pub fn accept(mut self, syn: Spec, syn_ack: Spec) -> Self {
        self.recv(syn).expect(syn_ack).at(0).recv(ack(1)).told(&["connected"]);
        self
    }

    /// A shard that has been asked at time 0 to connect, and has had its ARP request answered.
    pub fn connecting(tcp: &str) -> Self {
        let mut s = Self::listening(tcp);
        s.connect().frame(arp(2, PEER, End::of_host(1, 0)));
        s
    }

    pub fn connect(&mut self) -> &mut Self {
        self.own = End::of_host(1, 4000);
        let (app, mut cx) = self.shard.parts_mut();
        app.id = Some(cx.connect(self.peer.address.into(), ()).unwrap().id());
        self.settle()
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    fn settle(&mut self) -> &mut Self {
        while self.shard.poll(self.now) {}
        for frame in std::mem::take(&mut self.shard.link_mut().outbox) {
            let Some(mut seg) = Seg::parse(&frame) else {
                self.other_frames.push(frame);
                continue;
            };
            if seg.has('S') {
                (self.iss, self.written) =
                    (seg.seq, if seg.seq == self.iss { self.written } else { 0 });
            }
            assert_eq!((seg.from, seg.to), (self.own, self.peer));
            seg.seq = seg.seq.wrapping_sub(self.iss);
            seg.ack = seg.ack.map(|ack| ack.wrapping_sub(PEER_ISS));
            seg.sack
                .iter_mut()
                .for_each(|b| *b = b.start.wrapping_sub(PEER_ISS)..b.end.wrapping_sub(PEER_ISS));
            let expected: Vec<u8> = (0..seg.payload.len() as u64)
                .map(|i| pattern(u64::from(seg.seq) - 1 + i))
                .collect();
            assert!(seg.payload == expected, "wrong bytes at {}", seg.seq);
            self.history.push(seg.clone());
            self.unexpected.push_back((self.now, seg));
        }
        self
    }

    fn describe((at, seg): &(Instant, Seg)) -> String {
        let ms = (at.as_nanos() as f64 / 1e6) - ORIGIN_MS as f64;
        let Seg { seq, ack, flags, window, sack, timestamps, ecn, .. } = seg;
        let end = seq.wrapping_add(seg.payload.len() as u32);
        format!(
            "at {ms} ms: {seq}..{end} [{flags}] ack {ack:?} window {window} sack {sack:?} ts {timestamps:?} ecn {ecn}"
        )
    }

    #[track_caller]
    pub fn silent(&mut self) -> &mut Self {
        if let Some(sent) = self.unexpected.front() {
            panic!("unexpected segment {}", Self::describe(sent));
        }
        self
    }

    /// Runs the shard's timers up to `ms`.
    #[track_caller]
    pub fn at(&mut self, ms: u64) -> &mut Self {
        self.at_micros(ms * 1000)
    }

    #[track_caller]
    pub fn at_micros(&mut self, micros: u64) -> &mut Self {
        let end = instant(ORIGIN_MS) + Duration::from_micros(micros);
        assert!(end >= self.now, "time goes back");
        while self.now < end {
            self.silent();
            self.now = self
                .shard
                .next_poll()
                .filter(|&next| next > self.now)
                .map_or(end, |next| next.min(end));
            self.settle();
        }
        self
    }

    /// Runs for `ms`, taking no notice of what is sent.
    pub fn skip(&mut self, ms: u64) -> &mut Self {
        let end = self.now + Duration::from_millis(ms);
        while self.now < end {
            self.now = self.shard.next_poll().map_or(end, |next| next.min(end));
            self.settle();
        }
        self.unexpected.clear();
        self
    }

    pub fn build(&mut self, spec: Spec) -> Vec<u8> {
        let seq = spec.seq.unwrap_or(self.peer_next);
        let is_syn = spec.flags.contains('S');
        if seq == self.peer_next {
            self.peer_next += spec.len + u32::from(is_syn || spec.flags.contains('F'));
        }
        let number = spec.ack.unwrap_or(self.peer_ack);
        if number <= self.written as u32 + 2 {
            self.peer_ack = self.peer_ack.max(number);
        }
        self.peer_window = spec.window.unwrap_or(self.peer_window);
        let latest =
            self.history.iter().rev().find_map(|seg| seg.timestamps).map_or(0, |(value, _)| value);
        let clock = (self.now.as_nanos() / 1_000_000) as u32;
        let has_timestamps = self.uses_timestamps && !spec.no_timestamps;
        let usual = (Some(MSS as u16 + if has_timestamps { 12 } else { 0 }), Some(4), true);
        let (mss, window_shift, sack_permitted) =
            spec.syn_options.or(is_syn.then_some(usual)).unwrap_or_default();
        let ours = |number: u32| number.wrapping_add(self.iss);
        let seg = Seg {
            ack: (!spec.no_ack).then(|| ours(number)),
            flags: spec.flags,
            window: self.peer_window,
            ecn: spec.ecn.unwrap_or(0),
            timestamps: has_timestamps
                .then(|| (spec.value.unwrap_or(clock), spec.echo.unwrap_or(latest))),
            sack: spec
                .sack
                .unwrap_or_default()
                .iter()
                .map(|block| ours(block.start)..ours(block.end))
                .collect(),
            mss,
            window_shift,
            sack_permitted,
            payload: (0..spec.len).map(|i| pattern(u64::from((seq + i).wrapping_sub(1)))).collect(),
            ..Seg::new(self.peer, self.own, seq.wrapping_add(PEER_ISS))
        };
        seg.to_frame()
    }

    /// The peer's segment arrives.
    #[track_caller]
    pub fn recv(&mut self, spec: Spec) -> &mut Self {
        self.recv_burst([spec])
    }

    #[track_caller]
    pub fn recv_burst(&mut self, specs: impl IntoIterator<Item = Spec>) -> &mut Self {
        self.silent();
        for spec in specs {
            let frame = self.build(spec);
            self.shard.link_mut().inbox.push_back(frame);
        }
        self.settle()
    }

    /// The peer's segment arrives, and what answers it is only kept in the history.
    pub fn recv_and_skip(&mut self, spec: Spec) -> &mut Self {
        self.recv(spec).skip(0)
    }

    pub fn frame(&mut self, frame: Vec<u8>) -> &mut Self {
        self.shard.link_mut().inbox.push_back(frame);
        self.settle()
    }

    /// The shard's next segment matches `spec`, and was sent just now.
    #[track_caller]
    pub fn expect(&mut self, spec: Spec) -> &mut Self {
        let Some(sent) = self.unexpected.pop_front() else {
            panic!("nothing was sent; expected {spec:?}")
        };
        assert!(spec.matches(&sent.1), "sent {}; expected {spec:?}", Self::describe(&sent));
        self
    }

    /// Full segments that cover `range`, and nothing else, were sent just now.
    #[track_caller]
    pub fn expect_all(&mut self, range: Range<u32>) -> &mut Self {
        for start in range.clone().step_by(MSS as usize) {
            self.expect(data(start..range.end.min(start + MSS)));
        }
        self.silent()
    }

    pub fn act(&mut self, action: impl FnOnce(&mut Conn<'_>)) -> &mut Self {
        let (app, mut cx) = self.shard.parts_mut();
        action(&mut cx.conn(app.id.unwrap()).expect("the connection is open").0);
        self.settle()
    }

    pub fn write(&mut self, len: u64) -> &mut Self {
        self.write_then(len, |_| {})
    }

    pub fn write_then(&mut self, len: u64, then: impl FnOnce(&mut Conn<'_>)) -> &mut Self {
        let range = self.written..self.written + len;
        self.written += len;
        let payload = Payload::new((0..251).map(pattern).collect::<Vec<_>>());
        self.act(|conn| {
            assert_eq!(conn.send_shared(&payload, range), len);
            then(conn);
        })
    }

    pub fn close(&mut self) -> &mut Self {
        self.act(|conn| conn.close())
    }

    /// The timestamps of each sending of the segment that begins at `seq`.
    pub fn timestamps(&self, seq: u32) -> Vec<u32> {
        let copies = self.history.iter().filter(|seg| seg.seq == seq && !seg.payload.is_empty());
        copies.map(|seg| seg.timestamps.unwrap().0).collect()
    }

    /// The peer's segment arrives, echoing the first sending of the segment at `seq`.
    #[track_caller]
    pub fn recv_for(&mut self, seq: u32, spec: Spec) -> &mut Self {
        let original = self.timestamps(seq)[0];
        self.recv(spec.echo(original))
    }

    /// One SACK for each further segment from `start` to `end`, with the ACK standing still.
    #[track_caller]
    pub fn sack_each(&mut self, start: u32, end: u32) -> &mut Self {
        for edge in (start + MSS..=end).step_by(MSS as usize) {
            self.recv(Spec::default().sack(&[(start, edge)]));
        }
        self
    }

    pub fn app(&mut self) -> &mut Recorder {
        self.shard.parts_mut().0
    }

    pub fn info(&mut self) -> TcpInfo {
        let (app, mut cx) = self.shard.parts_mut();
        cx.conn(app.id.unwrap()).expect("the connection is open").0.info()
    }

    pub fn usage(&mut self) -> Usage {
        self.shard.parts_mut().1.usage()
    }

    /// The application has been told exactly this since the last check.
    #[track_caller]
    pub fn told(&mut self, events: &[&str]) -> &mut Self {
        assert_eq!(std::mem::take(&mut self.app().events), events);
        self
    }

    #[track_caller]
    pub fn state(&mut self, state: State) -> &mut Self {
        assert_eq!(self.info().state, state);
        self
    }

    #[track_caller]
    pub fn received(&mut self, bytes: u64) -> &mut Self {
        assert_eq!(self.app().received, bytes);
        self
    }

    #[track_caller]
    pub fn cwnd(&mut self, cwnd: u32) -> &mut Self {
        assert_eq!(self.info().cwnd, cwnd, "cwnd");
        self
    }

    #[track_caller]
    pub fn ssthresh(&mut self, ssthresh: u32) -> &mut Self {
        assert_eq!(self.info().ssthresh, ssthresh, "ssthresh");
        self
    }

    #[track_caller]
    pub fn rto(&mut self, ms: f64) -> &mut Self {
        let rto = self.info().rto.as_secs_f64() * 1e3;
        assert!((rto - ms).abs() < 0.003, "the RTO is {rto} ms, not {ms}");
        self
    }

    #[track_caller]
    pub fn counted(&mut self, event: TcpEvent, count: u64) -> &mut Self {
        assert_eq!(self.shard.parts_mut().1.counters().events(event), count, "{event:?}");
        self
    }

    #[track_caller]
    pub fn dropped(&mut self, reason: DropReason, count: u64) -> &mut Self {
        assert_eq!(self.shard.parts_mut().1.counters().drops(reason), count, "{reason:?}");
        self
    }

    #[track_caller]
    pub fn nothing_left(&mut self) -> &mut Self {
        assert_eq!(self.usage(), Usage::default());
        self.silent()
    }
}

/// A script ends by checking that it missed no segment, and that the connection leaves nothing behind.
impl Drop for Script {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.silent();
            self.shard.link_mut().capacity = usize::MAX;
            self.shard.parts_mut().1.for_each(|conn, ()| conn.abort());
            self.settle().skip(300_000).nothing_left();
        }
    }
}
