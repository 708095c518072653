//! An application for simulations: it sends a known pattern, and checks the one it receives.

use std::collections::VecDeque;
use std::net::SocketAddr;

use crate::{App, CloseReason, Conn, Context, Instant, Payload, TcpInfo};

/// Byte `offset` of every stream.
pub fn pattern(offset: u64) -> u8 {
    (offset % 251) as u8
}

/// How many of `bytes` are not the pattern from `offset` on.
fn count_wrong(offset: u64, bytes: &[u8]) -> u64 {
    // If all after the first period repeat it, that alone has to be looked at.
    let (first, rest) = bytes.split_at(bytes.len().min(251));
    let count =
        |bytes: &[u8]| (offset..).zip(bytes).filter(|&(at, &byte)| byte != pattern(at)).count();
    if bytes.starts_with(rest) && count(first) == 0 { 0 } else { count(bytes) as u64 }
}

/// How one connection is going, or how it went.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// How many bytes this side sends.
    pub to_send: u64,
    /// How many of them are queued.
    pub queued: u64,
    /// How many bytes have been received.
    pub received: u64,
    /// How many of those were not the pattern's.
    pub corrupt: u64,
    /// When the last of them arrived.
    pub last_byte_at: Instant,
    opened_here: bool,
}

/// A connection that has ended.
#[derive(Clone, Debug)]
pub struct Ended {
    /// What it had done.
    pub progress: Progress,
    /// Why it ended.
    pub reason: CloseReason,
    /// Its final state.
    pub info: TcpInfo,
}

/// Each side of a connection sends its bytes and then closes.
#[derive(Debug)]
pub struct Transfer {
    /// Connections to open, in order of time: when, to whom, and how many bytes to send.
    pub to_open: VecDeque<(Instant, SocketAddr, u64)>,
    /// How many bytes to send on each accepted connection.
    pub reply: u64,
    /// Send copies, as an application that computes its bytes does.
    pub copy: bool,
    /// Stop reading for this long after each this many bytes.
    pub read_pause: Option<(std::time::Duration, u64)>,
    /// Bytes received on all connections.
    pub received: u64,
    /// The connections that have ended.
    pub ended: Vec<Ended>,
    pattern: Payload,
}

impl Transfer {
    /// An application that sends `reply` bytes to whoever connects.
    pub fn serving(reply: u64) -> Self {
        let pattern = Payload::new((0..251 * 16).map(pattern).collect::<Vec<_>>());
        Self {
            to_open: VecDeque::new(),
            reply,
            copy: false,
            read_pause: None,
            received: 0,
            ended: Vec::new(),
            pattern,
        }
    }

    /// An application that connects to `peer` at once and sends `bytes`.
    pub fn sending(peer: impl Into<SocketAddr>, bytes: u64) -> Self {
        Self { to_open: [(Instant::ZERO, peer.into(), bytes)].into(), ..Self::serving(0) }
    }
}

impl App for Transfer {
    type State = Progress;

    fn poll(&mut self, cx: &mut Context<'_, Progress>) {
        while let Some(&(_, peer, to_send)) =
            self.to_open.front().filter(|(at, ..)| *at <= cx.now())
        {
            self.to_open.pop_front();
            let progress = Progress { to_send, opened_here: true, ..Progress::default() };
            cx.connect(peer, progress).expect("the simulated host has a route and free ports");
        }
    }

    fn next_poll(&self) -> Option<Instant> {
        self.to_open.front().map(|&(at, ..)| at)
    }

    fn connected(&mut self, conn: &mut Conn<'_>, progress: &mut Progress) {
        if !progress.opened_here {
            progress.to_send = self.reply;
        }
        self.writable(conn, progress);
    }

    fn writable(&mut self, conn: &mut Conn<'_>, progress: &mut Progress) {
        while progress.queued < progress.to_send {
            let left = progress.to_send - progress.queued;
            let (wanted, queued) = if self.copy {
                let bytes = &self.pattern.bytes()[usize::from(pattern(progress.queued))..];
                let wanted = left.min(bytes.len() as u64);
                (wanted, conn.send(&bytes[..wanted as usize]) as u64)
            } else {
                (left, conn.send_shared(&self.pattern, progress.queued..progress.to_send))
            };
            progress.queued += queued;
            if queued < wanted {
                return;
            }
        }
        conn.close();
    }

    fn data(&mut self, conn: &mut Conn<'_>, progress: &mut Progress, mut bytes: &[u8]) -> usize {
        if let Some((pause, every)) = self.read_pause {
            let until_pause = (every - progress.received % every) as usize;
            if until_pause < bytes.len() {
                bytes = &bytes[..until_pause];
                conn.set_timer(conn.now() + pause);
            }
        }
        progress.corrupt += count_wrong(progress.received, bytes);
        progress.received += bytes.len() as u64;
        progress.last_byte_at = conn.now();
        self.received += bytes.len() as u64;
        bytes.len()
    }

    fn timer(&mut self, conn: &mut Conn<'_>, _: &mut Progress) {
        conn.resume_reading();
    }

    fn peer_closed(&mut self, _: &mut Conn<'_>, _: &mut Progress) {}

    fn closed(&mut self, conn: &mut Conn<'_>, progress: Progress, reason: CloseReason) {
        self.ended.push(Ended { progress, reason, info: conn.info() });
    }
}
