//! The TCP that is being timed.

use std::rc::Rc;

use maar_engine::internals::RxChecksums;
use maar_engine::sim::MAX_FRAME;
use maar_engine::sim::packet::End;
use maar_engine::{App, BURST, Burst, Config, Conn, ConnId, Instant, Link, Payload, Shard};

/// Where the subject listens.
pub(crate) const OWN: End = End::of_host(1, 80);

/// A TCP endpoint that is fed frames.
pub trait Subject {
    /// Handles all of `frames`, in bursts.
    fn receive(&mut self, now: Instant, frames: &Rc<[Vec<u8>]>);
    /// Sends `len` bytes on the connection that was accepted as number `connection`.
    fn send(&mut self, now: Instant, connection: usize, len: u32);
    /// Whether frames that it sends are kept, and those kept so far.
    fn keep_sent(&mut self, keep: bool) -> Vec<Vec<u8>>;
    /// The bytes that it has sent on a connection and that are not acknowledged.
    fn unacknowledged(&mut self, connection: usize) -> u32;
}

/// Hands over frames where they lie, as a NIC's ring does.
pub struct Replay {
    pub frames: Rc<[Vec<u8>]>,
    pub next: usize,
    pub buffer: Vec<u8>,
    pub kept: Option<Vec<Vec<u8>>>,
    /// The device checks the checksums of what it receives.
    pub has_offloads: bool,
}

impl Default for Replay {
    fn default() -> Self {
        Self {
            frames: Rc::default(),
            next: 0,
            buffer: vec![0; MAX_FRAME],
            kept: None,
            has_offloads: false,
        }
    }
}

impl Replay {
    pub fn keep_sent(&mut self, keep: bool) -> Vec<Vec<u8>> {
        std::mem::replace(&mut self.kept, keep.then(Vec::new)).unwrap_or_default()
    }
}

#[derive(Default)]
pub struct Window(Rc<[Vec<u8>]>, std::ops::Range<usize>, bool);

impl Burst for Window {
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.0[self.1.clone()].iter().map(Vec::as_slice)
    }

    fn is_checked(&self) -> bool {
        self.2
    }

    fn checked_frames(&self) -> impl Iterator<Item = (&[u8], RxChecksums)> {
        self.frames().map(|frame| (frame, RxChecksums::BOTH))
    }
}

impl Link for Replay {
    type Burst = Window;

    fn mac(&self) -> [u8; 6] {
        OWN.mac
    }

    fn receive(&mut self, _: Instant, burst: &mut Window) {
        let start = self.next;
        self.next = self.frames.len().min(start + BURST);
        *burst = Window(self.frames.clone(), start..self.next, self.has_offloads);
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        Some(&mut self.buffer)
    }

    fn commit(&mut self, len: usize) {
        if let Some(kept) = &mut self.kept {
            kept.push(self.buffer[..len].to_vec());
        }
    }

    fn flush(&mut self, _: Instant) {}
}

#[derive(Default)]
struct Accepted(Vec<ConnId>);

impl App for Accepted {
    type State = ();

    fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        self.0.push(conn.id());
    }

    fn data(&mut self, _: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }

    /// Connections end only all together.
    fn closed(&mut self, _: &mut Conn<'_>, (): (), _: maar_engine::CloseReason) {
        self.0.clear();
    }
}

/// A shard.
pub struct Maar {
    shard: Shard<Replay, Accepted>,
    payload: Payload,
}

impl Maar {
    /// A shard with the default settings but for `tcp`.
    pub fn new(tcp: &str) -> Self {
        let mut config = Config::new(format!("{}/15", OWN.address.ip()).parse());
        (config.listen, config.tcp) =
            (vec![OWN.address.port()], tcp.parse().expect("the case's settings are valid"));

        let shard = Shard::new(&config, 1, Replay::default(), Accepted::default())
            .expect("the settings are valid");
        Self { shard, payload: Payload::new(vec![0; 4096]) }
    }

    /// Has its device check the checksums of what it receives, or not.
    pub fn with_offloads(mut self, has_offloads: bool) -> Self {
        self.shard.link_mut().has_offloads = has_offloads;
        self
    }

    /// The shard's counters.
    pub fn counters(&mut self) -> maar_engine::Counters {
        self.shard.parts_mut().1.counters().clone()
    }
}

impl Subject for Maar {
    fn receive(&mut self, now: Instant, frames: &Rc<[Vec<u8>]>) {
        (self.shard.link_mut().frames, self.shard.link_mut().next) = (frames.clone(), 0);
        while self.shard.poll(now) {}
    }

    fn send(&mut self, now: Instant, connection: usize, len: u32) {
        let (app, mut cx) = self.shard.parts_mut();
        cx.conn(app.0[connection]).expect("it is open").0.send_shared(&self.payload, 0..len.into());
        while self.shard.poll(now) {}
    }

    fn keep_sent(&mut self, keep: bool) -> Vec<Vec<u8>> {
        self.shard.link_mut().keep_sent(keep)
    }

    fn unacknowledged(&mut self, connection: usize) -> u32 {
        let (app, mut cx) = self.shard.parts_mut();
        let info = cx.conn(app.0[connection]).expect("it is open").0.info();
        info.flight_size + info.unsent
    }
}
