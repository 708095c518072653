//! What the HTTP/2 service keeps, for the core and for each connection.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use maar_engine::Instant;

use crate::plan::{Closing, Site};
use crate::protocol::http2::{Code, Decoder, Flow, Link, Writer};
use crate::protocol::route::{Route, Source};
use crate::server::routes::Routes;
use crate::server::service::{self, Connection};
use crate::stats::{Cause, Tally};

pub(super) const MAX_STREAMS: usize = 1024;
/// How long a connection that has been told to go away may take to close.
pub(super) const LINGER: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) enum Stage {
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
pub(super) struct Exchange {
    pub(super) stream: u32,
    pub(super) route: Route,
    pub(super) is_head: bool,
    pub(super) stage: Stage,
    pub(super) flow: Flow,
    pub(super) echo: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Session {
    pub(super) link: Link<Route>,
    /// In the order of their identifiers.
    pub(super) exchanges: VecDeque<Exchange>,
    /// Which of them sends next.
    pub(super) turn: usize,
    pub(super) last_stream: u32,
    /// The latest identifiers that the client has left out, and the highest that we have reset.
    pub(super) skipped: Range<u32>,
    pub(super) last_reset: u32,
    /// When a request or an answer last moved on.
    pub(super) active: Instant,
    /// What was waiting to be acknowledged when it was last found idle.
    pub(super) backlog: u32,
    /// The bytes in its bodies for `/echo`, and its part of what the shard holds.
    pub(super) echoed: usize,
    pub(super) held: usize,
    /// It has asked for a route other than the root.
    pub(super) is_routed: bool,
    pub(super) peer_closed: bool,
    pub(super) closed: bool,
}

pub struct Http2 {
    pub(super) routes: Routes,
    pub(super) decoder: Decoder<Route>,
    pub(super) writer: Writer,
    pub(super) idle_timeout: Duration,
    pub(super) held: usize,
    pub(super) held_limit: usize,
    pub(super) closing: Closing,
    pub(super) tally: Tally,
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

    pub(super) fn remove(session: &mut Session, place: usize) -> Exchange {
        let exchange = session.exchanges.remove(place).expect("it was found");
        session.echoed -= exchange.echo.len();
        exchange
    }

    /// Fails the requests that are in flight, or only those that `is_lost` chooses.
    pub(super) fn abandon(
        &mut self,
        session: &mut Session,
        cause: Cause,
        is_lost: fn(&Stage) -> bool,
    ) {
        for place in (0..session.exchanges.len()).rev() {
            if is_lost(&session.exchanges[place].stage) {
                Self::remove(session, place);
                self.tally.fail(cause);
            }
        }
    }

    #[cold]
    pub(super) fn go_away(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        code: Code,
    ) {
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
}
