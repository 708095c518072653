//! The HTTP/2 service.

mod read;
mod respond;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use maar_engine::Instant;

use super::routes::Routes;
use super::service::{self, Connection, Service};
use crate::plan::{Closing, Site};
use crate::protocol::http2::{Code, Decoder, Flow, Link, Writer};
use crate::protocol::route::{Route, Source};
use crate::stats::{Cause, Tally};

const MAX_STREAMS: usize = 1024;
/// How long a connection that has been told to go away may take to close.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Debug)]
enum Stage {
    /// With what Content-Length has promised, and what has come.
    Receiving {
        length: Option<u64>,
        received: u64,
    },
    Delayed(Instant),
    Sending {
        status: u16,
        source: Source,
        rest: Range<u64>,
    },
}

/// A stream that takes more than one callback.
#[derive(Debug)]
struct Exchange {
    stream: u32,
    route: Route,
    is_head: bool,
    stage: Stage,
    flow: Flow,
    echo: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Session {
    link: Link<Route>,
    /// In the order of their identifiers.
    exchanges: VecDeque<Exchange>,
    /// Which of them sends next.
    turn: usize,
    last_stream: u32,
    /// The latest identifiers that the client has left out, and the highest that we have reset.
    skipped: Range<u32>,
    last_reset: u32,
    /// When a request or an answer last moved on.
    active: Instant,
    /// What was waiting to be acknowledged when it was last found idle.
    backlog: u32,
    /// The bytes in its bodies for `/echo`, and its part of what the shard holds.
    echoed: usize,
    held: usize,
    /// It has asked for a route other than the root.
    is_routed: bool,
    peer_closed: bool,
    closed: bool,
}

pub struct Http2 {
    routes: Routes,
    decoder: Decoder<Route>,
    writer: Writer,
    idle_timeout: Duration,
    held: usize,
    held_limit: usize,
    closing: Closing,
    tally: Tally,
}

impl Http2 {
    pub fn new(routes: Routes, site: &Site) -> Self {
        Self {
            decoder: Decoder::new(&|path| routes.find(path)),
            routes,
            writer: Writer::new(site.stream_window),
            idle_timeout: site.idle_timeout,
            held: 0,
            held_limit: site.held_limit,
            closing: site.closing,
            tally: Tally::default(),
        }
    }

    fn remove(session: &mut Session, place: usize) -> Exchange {
        let exchange = session.exchanges.remove(place).expect("it was found");
        session.echoed -= exchange.echo.len();
        exchange
    }

    /// Fails the requests that are in flight, or only those that `is_lost` chooses.
    fn abandon(&mut self, session: &mut Session, cause: Cause, is_lost: fn(&Stage) -> bool) {
        for place in (0..session.exchanges.len()).rev() {
            if is_lost(&session.exchanges[place].stage) {
                Self::remove(session, place);
                self.tally.fail(cause);
            }
        }
    }

    #[cold]
    fn go_away(&mut self, conn: &mut impl Connection, session: &mut Session, code: Code) {
        self.abandon(session, Cause::Malformed, |_| true);
        self.writer.go_away(session.last_stream, code);
        self.writer.flush(conn);
        self.held -= session.held;
        *session = Session { closed: true, is_routed: session.is_routed, ..Session::default() };
        service::close(conn, self.closing);
        conn.set_timer_in(LINGER.max(if code == Code::NoError {
            self.idle_timeout
        } else {
            Duration::ZERO
        }));
    }

    /// Ends each callback: sends what can be, counts the memory and sets the timer.
    #[inline(always)]
    fn settle(&mut self, conn: &mut impl Connection, session: &mut Session) {
        let wake =
            if session.exchanges.is_empty() { None } else { self.send_bodies(conn, session) };
        self.writer.flush(conn);
        let held = session.link.memory()
            + session.exchanges.capacity() * size_of::<Exchange>()
            + session.echoed;
        let before = std::mem::replace(&mut session.held, held);
        self.held = self.held + held - before;
        // A body for `/echo` is refused earlier, and by itself.
        if held > before && self.held > 2 * self.held_limit {
            self.go_away(conn, session, Code::EnhanceYourCalm);
        } else if session.peer_closed && session.exchanges.is_empty() {
            self.go_away(conn, session, Code::NoError);
        } else {
            conn.set_timer(wake.unwrap_or(session.active + self.idle_timeout));
        }
    }
}

impl Service for Http2 {
    type Session = Session;

    /// [`data`](Self::data) follows at once.
    fn connected(&mut self, conn: &mut impl Connection, session: &mut Session) {
        session.link.open(&mut self.writer, Some(MAX_STREAMS as u32));
        session.active = conn.now();
    }

    #[inline(never)]
    fn data(&mut self, conn: &mut impl Connection, session: &mut Session, bytes: &[u8]) -> usize {
        if session.closed {
            return bytes.len();
        }
        let mut rest = bytes;
        match self.read(conn, session, &mut rest) {
            Ok(()) => self.settle(conn, session),
            Err(code) => self.go_away(conn, session, code),
        }
        if session.closed { bytes.len() } else { bytes.len() - rest.len() }
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Session) {
        if !session.closed {
            self.settle(conn, session);
        }
        conn.resume_reading();
    }

    /// A client may close its direction and still wait for its answers.
    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Session) {
        if !session.closed {
            session.peer_closed = true;
            self.abandon(session, Cause::Truncated, |stage| {
                matches!(stage, Stage::Receiving { .. })
            });
            self.settle(conn, session);
        }
    }

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Session) {
        let (now, backlog) = (conn.now(), conn.backlog());
        let is_delayed =
            session.exchanges.iter().any(|exchange| matches!(exchange.stage, Stage::Delayed(_)));
        // A slow reader is not an idle one.
        if is_delayed
            || (backlog > 0 && std::mem::replace(&mut session.backlog, backlog) != backlog)
        {
            session.active = now;
        }
        if session.closed {
            if session.active == now { conn.set_timer_in(self.idle_timeout) } else { conn.abort() }
        } else if now < session.active + self.idle_timeout {
            self.settle(conn, session);
        } else if backlog > 0 || !session.exchanges.is_empty() {
            self.abandon(session, Cause::Timeout, |_| true);
            conn.abort();
        } else {
            self.go_away(conn, session, Code::NoError);
        }
    }

    fn closed(&mut self, _: &mut impl Connection, mut session: Session, cause: Option<Cause>) {
        self.held -= session.held;
        if let Some(cause) = cause {
            self.tally.routed_resets += u64::from(session.is_routed && cause == Cause::Reset);
            self.abandon(&mut session, cause, |_| true);
        }
    }

    #[inline]
    fn completed(&self) -> u64 {
        self.tally.completed
    }

    fn count(&self, total: &mut Tally) {
        total.add(&self.tally);
    }
}
