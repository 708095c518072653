//! Two endpoints joined by a wire in each direction.

use std::time::Duration;

use super::MemoryLink;
use crate::impair::{Impairer, Impairment};
use crate::{App, Config, Instant, Shard};

/// Something that exchanges frames in virtual time.
pub trait Node {
    /// A frame has arrived.
    fn deliver(&mut self, frame: Vec<u8>);
    /// Does some of what is due at `now`, and returns whether there was anything.
    fn step(&mut self, now: Instant) -> bool;
    /// The next frame that it has sent.
    fn take_sent(&mut self) -> Option<Vec<u8>>;
    /// When it next has work without a frame.
    fn next_event(&mut self, now: Instant) -> Option<Instant>;
}

impl<A: App> Node for Shard<MemoryLink, A> {
    fn deliver(&mut self, frame: Vec<u8>) {
        self.link_mut().inbox.push_back(frame);
    }

    fn step(&mut self, now: Instant) -> bool {
        self.poll(now)
    }

    fn take_sent(&mut self) -> Option<Vec<u8>> {
        self.link_mut().outbox.pop_front()
    }

    fn next_event(&mut self, _: Instant) -> Option<Instant> {
        self.next_poll()
    }
}

/// A simulated shard at 198.18.0.`number`, with the settings that `configure` leaves.
pub fn host<A: App>(
    number: u8,
    seed: u64,
    app: A,
    configure: impl FnOnce(&mut Config),
) -> Shard<MemoryLink, A> {
    let mut config = Config::new(format!("198.18.0.{number}/16").parse());
    config.max_connections = 1 << 16;
    configure(&mut config);
    let link = MemoryLink::new([2, 0, 0, 0, 0, number]);
    Shard::new(&config, u128::from(seed) << 8 | u128::from(number), link, app)
        .expect("valid settings")
}

/// Which way a frame travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client to the server.
    Up,
    /// From the server to the client.
    Down,
}

/// Sees each frame as it is sent, may change it, and returns false to drop it.
pub type Wire<'a> = dyn FnMut(Instant, Direction, &mut Vec<u8>) -> bool + 'a;

/// A client and a server in virtual time.
pub struct Pair<C, S> {
    /// The virtual clock.
    pub now: Instant,
    /// One end.
    pub client: C,
    /// The other.
    pub server: S,
    /// The path from the client.
    pub up: Impairer,
    /// The path from the server.
    pub down: Impairer,
}

impl<C: Node, S: Node> Pair<C, S> {
    /// Joins the two, with `impairment` in each direction.
    pub fn new(client: C, server: S, impairment: &Impairment) -> Self {
        let (up, down) = (Impairer::new(impairment, 1), Impairer::new(impairment, 2));
        Self { now: Instant::ZERO, client, server, up, down }
    }

    /// Runs for `span`, or until nothing is left to happen. Returns whether that is so.
    pub fn run(&mut self, span: Duration) -> bool {
        self.run_until(span, &mut |_, _, _| true, |_| false);
        self.next_event().is_none()
    }

    /// Runs until `done`, for at most `span`, showing `wire` every frame. Returns whether it is done.
    pub fn run_until(
        &mut self,
        span: Duration,
        wire: &mut Wire<'_>,
        mut done: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let end = self.now + span;
        loop {
            let now = self.now;
            let client_worked =
                exchange(&mut self.client, now, &mut self.down, &mut self.up, Direction::Up, wire);
            let server_worked = exchange(
                &mut self.server,
                now,
                &mut self.up,
                &mut self.down,
                Direction::Down,
                wire,
            );
            if done(self) {
                return true;
            }
            if client_worked || server_worked {
                continue;
            }
            match self.next_event() {
                // A node that has nothing to do at the time it asked for must not stop the clock.
                Some(next) if next <= end => self.now = next.max(now + Duration::from_micros(1)),
                Some(_) => {
                    self.now = end.max(now);
                    return false;
                }
                None => return false,
            }
        }
    }

    fn next_event(&mut self) -> Option<Instant> {
        let nodes = [self.client.next_event(self.now), self.server.next_event(self.now)];
        nodes.into_iter().chain([self.up.next_arrival(), self.down.next_arrival()]).flatten().min()
    }
}

fn exchange(
    node: &mut impl Node,
    now: Instant,
    inbound: &mut Impairer,
    outbound: &mut Impairer,
    direction: Direction,
    wire: &mut Wire<'_>,
) -> bool {
    while let Some(frame) = inbound.receive(now) {
        node.deliver(frame);
    }
    let mut worked = node.step(now);
    while let Some(mut frame) = node.take_sent() {
        worked = true;
        if wire(now, direction, &mut frame) {
            outbound.send(now, frame);
        }
    }
    worked
}
