//! The generator on one shard: it opens connections, hands them requests, and times the answers.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use maar_engine::{App, CloseReason, Conn, ConnId, Context, Instant, Payload, State};

use super::pacer::Pacer;
use super::plan::{Plan, share};
use super::session::{Phase, Reader, Session};
use crate::http::{Body, ResponseHead};
use crate::pool::Pool;
use crate::stats::{Cause, Latencies, Measured, Tally};

/// How long each stage of an orderly end may take: the last answers, then the closing handshakes.
const GRACE: Duration = Duration::from_secs(1);
/// Keeps a target that is down from being flooded with SYNs.
const PAUSE_WHILE_DOWN: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Waiting,
    Running,
    /// No request starts, and those under way have until then.
    Draining(Instant),
    Closing(Instant),
    Done,
}

pub struct Client {
    targets: Vec<SocketAddr>,
    next_target: usize,
    /// The request, and its form for the last one on a connection.
    request: [Payload; 2],
    requests_per_connection: u32,
    timeout: Duration,
    think_time: Duration,
    connection_limit: u64,
    pacer: Pacer,
    stage: Stage,
    began: Instant,
    /// The end of the time that the rates are over.
    ended: Instant,
    /// Connections that have been asked for and have not closed.
    connections: u64,
    /// How many are still to be opened ahead of their requests.
    to_preopen: u64,
    connect_after: Instant,
    /// The next connection to close at the end.
    to_close: Option<ConnId>,
    /// When the shard was last able to start work.
    unblocked: Instant,
    /// Longest idle first, so that all connections are used.
    idle: VecDeque<ConnId>,
    /// When the requests that have to be sent again were due.
    retries: VecDeque<Instant>,
    readers: Pool<Reader>,
    tally: Tally,
    latencies: Latencies,
}

#[inline(always)]
fn nanos(from: Instant, to: Instant) -> u64 {
    to.as_nanos() - from.as_nanos()
}

impl Client {
    /// The generator for part `shard` of `shards` of the plan.
    pub fn new(plan: &Plan, shard: usize, shards: usize) -> Self {
        // A shard with no connection can take no request.
        let shards = plan.connections.min(shards as u64) as usize;
        let (pacer, connection_limit) =
            (Pacer::new(plan, shard, shards), share(plan.connections, shard, shards));
        let preopens = pacer.is_scheduled() && plan.requests_per_connection != Some(1);
        let to_preopen = if preopens { connection_limit.min(pacer.left()) } else { 0 };
        Self {
            targets: plan.targets.clone(),
            next_target: plan.first_target(shard, shards),
            request: [false, true].map(|is_last| Payload::new(plan.request(is_last))),
            requests_per_connection: plan.requests_per_connection.unwrap_or(0),
            timeout: plan.timeout,
            think_time: plan.think_time,
            connection_limit,
            pacer,
            stage: Stage::Waiting,
            began: Instant::ZERO,
            ended: Instant::ZERO,
            connections: 0,
            to_preopen,
            connect_after: Instant::ZERO,
            to_close: None,
            unblocked: Instant::ZERO,
            idle: VecDeque::with_capacity(to_preopen as usize),
            retries: VecDeque::new(),
            readers: Pool::default(),
            tally: Tally::default(),
            latencies: Latencies::default(),
        }
    }

    pub fn completed(&self) -> u64 {
        self.tally.completed
    }

    #[inline]
    fn has_work(&self, now: Instant) -> bool {
        self.stage == Stage::Running && self.pacer.is_due(now)
    }

    /// Gives the session the request that is due.
    #[inline(always)]
    fn assign(&mut self, session: &mut Session, now: Instant) {
        self.tally.started += 1;
        (session.has_request, session.due) = (true, self.pacer.take(now));
    }

    #[inline(always)]
    fn send(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        session.requests = session.requests.saturating_add(1);
        let request = &self.request[usize::from(session.requests == self.requests_per_connection)];
        conn.send_shared(request, 0..request.bytes().len() as u64);
    }

    #[inline(always)]
    fn start_request(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.assign(session, conn.now());
        self.send(conn, session);
        conn.set_timer(conn.now() + self.timeout);
    }

    /// The connection has no request under way.
    #[inline(always)]
    fn carry_on(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        // It goes straight on unless that would jump a queue: of idle connections, of those that
        // are still to be opened, or of those that wait for the link.
        let is_next =
            self.idle.is_empty() && !conn.is_backlogged() && !self.opens_first(conn.now());
        if is_next && self.has_work(conn.now()) {
            self.start_request(conn, session);
        } else {
            self.rest(conn);
        }
    }

    fn rest(&mut self, conn: &mut Conn<'_>) {
        conn.cancel_timer();
        // Once all requests are started, the queue would only take memory.
        if self.pacer.left() > 0 {
            self.idle.push_back(conn.id());
        }
    }

    /// Without a schedule, the number of connections is the load, so it is made up first.
    #[inline(always)]
    fn opens_first(&self, now: Instant) -> bool {
        self.connections < self.connection_limit
            && !self.pacer.is_scheduled()
            && now >= self.connect_after
    }

    fn start_work(&mut self, cx: &mut Context<'_, Session>) {
        let now = cx.now();
        for _ in 0..cx.headroom() {
            let has_work = self.has_work(now);
            let wants_new = !self.retries.is_empty()
                || if has_work {
                    self.idle.is_empty() || self.opens_first(now)
                } else {
                    self.to_preopen > 0
                };
            if wants_new && self.open(cx) {
                continue;
            }
            let Some(id) = has_work.then(|| self.idle.pop_front()).flatten() else { return };
            if let Some((mut conn, session)) =
                cx.conn(id).filter(|(_, session)| session.phase == Phase::Open)
            {
                self.start_request(&mut conn, session);
            }
        }
    }

    /// Opens a connection, if one may be.
    fn open(&mut self, cx: &mut Context<'_, Session>) -> bool {
        let now = cx.now();
        if self.connections >= self.connection_limit || now < self.connect_after {
            return false;
        }
        let target = self.targets[self.next_target];
        self.next_target =
            if self.next_target + 1 < self.targets.len() { self.next_target + 1 } else { 0 };
        let Ok(id) = cx.connect(target, Session::default()).map(|conn| conn.id()) else {
            // Every port that was tried is in use; some will be free soon.
            self.connect_after = now + Duration::from_micros(50);
            return false;
        };
        let (mut conn, session) = cx.conn(id).expect("it was just opened");
        session.start_connecting(now);
        self.connections += 1;
        self.to_preopen = self.to_preopen.saturating_sub(1);
        conn.set_timer(now + self.timeout);
        // Only a new connection is sure not to be closed as idle, so a request is retried only once.
        if let Some(due) = self.retries.pop_front() {
            (session.has_request, session.due) = (true, due);
        } else if self.has_work(now) {
            self.assign(session, now);
        }
        true
    }

    #[inline(always)]
    fn complete(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        (status, persists): (u16, bool),
        first_byte: Instant,
    ) {
        let now = conn.now();
        session.has_request = false;
        self.tally.complete(status);
        self.latencies.request.record(nanos(session.due, now));
        self.latencies.first_byte.record(nanos(session.due, first_byte));
        self.ended = now;
        let is_reusable = persists && conn.state() == State::Established;
        if is_reusable && session.requests != self.requests_per_connection {
            if self.think_time.is_zero() {
                self.carry_on(conn, session);
            } else {
                session.phase = Phase::Thinking;
                conn.set_timer(now + self.think_time);
            }
        } else {
            // Whoever closes first is left with TIME-WAIT, and our ports are the scarce ones.
            session.phase = Phase::Lingering;
            conn.set_timer(now + GRACE);
        }
    }

    #[inline(never)]
    fn read_part(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) {
        let reader = session.reader.get_or_insert_with(|| {
            let mut reader = self.readers.take();
            reader.first_byte = conn.now();
            reader
        });
        let (mut rest, first_byte) = (bytes, reader.first_byte);
        match reader.feed(&mut rest, |content| self.tally.body_rx += content.len() as u64) {
            Ok(Some(head)) => {
                self.put_back(session.reader.take());
                self.complete(
                    conn,
                    session,
                    (head.status, head.persists && rest.is_empty()),
                    first_byte,
                );
            }
            Ok(None) => {
                self.ended = conn.now();
                // A server that uses Nagle's algorithm holds the rest back until this is acknowledged.
                if bytes.len() < 1000 {
                    conn.acknowledge();
                }
            }
            Err(error) => self.give_up(conn, session, error.into()),
        }
    }

    /// Fails the session's request, if it has one.
    fn fail(&mut self, session: &mut Session, cause: Cause, now: Instant) {
        if std::mem::take(&mut session.has_request) {
            self.tally.fail(cause);
            self.ended = now;
        }
    }

    /// RFC 9112 §9.3.1: the server may have closed an idle connection while the request was on
    /// its way. Linux then sends a FIN, or a reset if the request had arrived unread.
    fn retry_if_idle(&mut self, session: &mut Session) {
        if session.has_request && session.reader.is_none() && session.requests > 1 {
            session.has_request = false;
            self.tally.retried += 1;
            self.retries.push_back(session.due);
        }
    }

    fn give_up(&mut self, conn: &mut Conn<'_>, session: &mut Session, cause: Cause) {
        self.fail(session, cause, conn.now());
        conn.abort();
    }

    fn close(conn: &mut Conn<'_>, session: &mut Session) {
        session.phase = Phase::Closing;
        conn.close();
    }

    fn put_back(&mut self, reader: Option<Box<Reader>>) {
        if let Some(mut reader) = reader {
            reader.clear();
            self.readers.put(reader);
        }
    }

    /// Moves towards the end of the run, if it is time.
    #[cold]
    fn wind_down(&mut self, cx: &mut Context<'_, Session>) {
        let now = cx.now();
        match self.stage {
            Stage::Draining(until) if self.tally.unfinished() == 0 || now >= until => {
                self.retries.clear();
                self.stage = Stage::Closing(now + GRACE);
                self.to_close = cx.next_conn(None);
            }
            Stage::Closing(until) if now >= until => {
                cx.for_each(|conn, _| conn.abort());
                self.tally.closed = self.tally.opened;
                self.stage = Stage::Done;
            }
            Stage::Closing(_) => self.close_some(cx),
            Stage::Draining(_) | Stage::Waiting | Stage::Running | Stage::Done => {}
        }
        if matches!(self.stage, Stage::Closing(_)) && self.connections == 0 {
            self.stage = Stage::Done;
        }
    }

    /// Millions of FINs at once would be an overload of our own making.
    fn close_some(&mut self, cx: &mut Context<'_, Session>) {
        for _ in 0..cx.headroom() {
            let Some(id) = self.to_close else { return };
            if let Some((mut conn, session)) = cx.conn(id) {
                // What is still under way is unfinished, not failed.
                if std::mem::take(&mut session.has_request) || session.phase == Phase::Connecting {
                    conn.abort();
                } else {
                    Self::close(&mut conn, session);
                }
            }
            self.to_close = cx.next_conn(Some(id));
            self.stage = Stage::Closing(cx.now() + GRACE);
        }
    }

    fn end_starts(&mut self, now: Instant) {
        self.pacer.end = self.pacer.end.min(now);
        self.tally.missed = self.pacer.missed(self.pacer.end);
        self.ended = self.ended.max(self.pacer.end);
        self.to_preopen = 0;
        self.stage = Stage::Draining(now + GRACE);
    }
}

impl App for Client {
    type State = Session;

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_, Session>) {
        let now = cx.now();
        if matches!(self.stage, Stage::Running | Stage::Draining(_)) {
            self.start_work(cx);
        }
        if self.stage != Stage::Running {
            return self.wind_down(cx);
        }
        let has_run_out = self.pacer.left() == 0 && self.tally.unfinished() == 0;
        // With only a count to reach, a target that is down would keep the run going for hours, and
        // a link that takes no frames for ever.
        if cx.headroom() > 0 {
            self.unblocked = now;
        }
        let is_down =
            self.tally.opened == 0 && self.tally.failed() > 0 && now >= self.began + self.timeout;
        let is_stuck = now >= self.unblocked.max(self.ended) + self.timeout;
        let is_hopeless = (is_down || is_stuck) && !self.pacer.has_end();
        if now >= self.pacer.end || has_run_out || is_hopeless {
            self.end_starts(now);
        }
    }

    fn next_poll(&self) -> Option<Instant> {
        match self.stage {
            Stage::Running => {
                let can_start = self.connections < self.connection_limit || !self.idle.is_empty();
                let start =
                    self.pacer.next().filter(|_| can_start).map(|due| due.max(self.connect_after));
                let end = if self.pacer.left() == 0 && self.tally.unfinished() == 0 {
                    self.ended
                } else {
                    self.pacer.end
                };
                Some(start.map_or(end, |start| start.min(end)))
            }
            Stage::Draining(_) if self.tally.unfinished() == 0 => Some(self.ended),
            Stage::Closing(_) if self.connections == 0 || self.to_close.is_some() => {
                Some(self.ended)
            }
            Stage::Draining(until) | Stage::Closing(until) => Some(until),
            Stage::Waiting | Stage::Done => None,
        }
    }

    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.tally.open_connection();
        self.latencies.connect.record(session.connected(conn.now()));
        if session.has_request {
            self.send(conn, session);
        } else {
            self.carry_on(conn, session);
        }
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        if !session.has_request {
            // Nothing was asked, so the stream is out of step.
            conn.abort();
            return bytes.len();
        }
        // Most responses arrive whole, and need no reader.
        if session.reader.is_none()
            && let Some((head, len)) = ResponseHead::parse_plain(bytes, false)
            && head.body == Body::Length((bytes.len() - len) as u64)
            && !head.is_interim()
        {
            self.tally.body_rx += (bytes.len() - len) as u64;
            self.complete(conn, session, (head.status, head.persists), conn.now());
        } else {
            self.read_part(conn, session, bytes);
        }
        bytes.len()
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if session.has_request {
            match session.reader.as_deref() {
                Some(&Reader { head: Some(head), first_byte, .. })
                    if head.body == Body::UntilClose =>
                {
                    self.complete(conn, session, (head.status, false), first_byte);
                }
                _ => {
                    self.retry_if_idle(session);
                    self.fail(session, Cause::Truncated, conn.now());
                }
            }
        }
        if matches!(session.phase, Phase::Open | Phase::Thinking) {
            conn.set_timer(conn.now() + self.timeout);
        }
        Self::close(conn, session);
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if session.phase == Phase::Thinking {
            session.phase = Phase::Open;
            self.rest(conn);
        } else if session.phase == Phase::Lingering {
            Self::close(conn, session);
            conn.set_timer(conn.now() + GRACE);
        } else {
            self.tally.failed_connections += u64::from(session.phase == Phase::Connecting);
            self.give_up(conn, session, Cause::Timeout);
        }
    }

    fn closed(&mut self, conn: &mut Conn<'_>, mut session: Session, reason: CloseReason) {
        if self.stage == Stage::Done {
            return;
        }
        self.connections -= 1;
        if reason == CloseReason::Reset {
            self.retry_if_idle(&mut session);
        }
        self.fail(&mut session, reason.into(), conn.now());
        self.put_back(session.reader.take());
        if session.phase != Phase::Connecting {
            self.tally.closed += 1;
        } else if reason != CloseReason::Aborted {
            self.tally.failed_connections += 1;
            self.tally.unreachable += u64::from(reason == CloseReason::Unreachable);
            if self.tally.open() == 0 {
                self.connect_after = conn.now() + PAUSE_WHILE_DOWN;
            }
        }
    }
}

impl Measured for Client {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        (
            self.tally.clone(),
            if self.stage == Stage::Running { now } else { self.ended } - self.began,
        )
    }

    fn swap_latencies(&mut self, empty: &mut Latencies) {
        std::mem::swap(&mut self.latencies, empty);
    }

    fn start(&mut self, now: Instant) {
        (self.stage, self.began, self.ended) = (Stage::Running, now, now);
        self.unblocked = now;
        self.pacer.start(now);
    }

    fn stop(&mut self, cx: &mut Context<'_, Session>) {
        if self.stage == Stage::Running {
            self.end_starts(cx.now());
        }
    }

    fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }
}
