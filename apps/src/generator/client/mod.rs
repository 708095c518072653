//! The generator on one shard: it opens connections, hands them requests, and times the answers.

mod answer;
mod course;
mod start;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use course::Stage;
use maar_engine::{App, CloseReason, Conn, ConnId, Context, Instant};

use super::ledger::{Completion, Ledger};
use super::requests::Mix;
use super::schedule::Pacer;
use super::session::{LONGEST_HANDSHAKE, Phase, Session, Ticket, Transfer};
use crate::cli::Closing;
use crate::plan::Answer;
use crate::plan::Plan;
use crate::plan::Profile;
use crate::plan::Slice;
use crate::protocol::http1::{Body, LastHead, ResponseHead};
use crate::protocol::proxy;
use crate::stats::Cause;
use crate::support::spares::Spares;

/// How long closing may take, and the least that the last answers are waited for.
const GRACE: Duration = Duration::from_secs(1);
/// Keeps a target that is down from being flooded with SYNs.
const PAUSE_WHILE_DOWN: Duration = Duration::from_millis(10);

pub struct Client {
    targets: Vec<SocketAddr>,
    next_target: usize,
    mix: Mix,
    /// Every request is queued whole, and any response to it can be read without a [`Transfer`].
    is_plain: bool,
    is_http: bool,
    is_download: bool,
    closing: Closing,
    proxy: Option<proxy::Version>,
    requests_per_connection: u32,
    pipeline: usize,
    timeout: Duration,
    drain: Option<Duration>,
    think_time: Duration,
    /// The connections of the whole run over time, and the machine's and the core's part of them.
    staged_connections: Option<(Profile, [Slice; 2])>,
    connection_limit: u64,
    pacer: Pacer,
    stage: Stage,
    /// When the run was last looked at.
    reviewed: Instant,
    /// After the core has been away, nothing times out before this.
    excused_until: Instant,
    /// Connections that have been asked for and have not closed.
    connections: u64,
    /// Those of them that have closed during a think time keep their place until it is over.
    thinkers: BinaryHeap<Reverse<Instant>>,
    /// Those of them in [`Phase::Retired`].
    retired: u64,
    /// How many are still to be opened ahead of their requests.
    to_preopen: u64,
    connect_after: Instant,
    /// The next connection to close at the end.
    to_close: Option<ConnId>,
    /// When the shard was last able to start work.
    unblocked: Instant,
    /// Those that can take a request. Longest idle first, so that all connections are used.
    idle: VecDeque<ConnId>,
    /// Requests that have to be sent again.
    retries: VecDeque<Ticket>,
    transfers: Spares<Transfer>,
    last_head: LastHead<ResponseHead>,
    ledger: Ledger,
}

impl Client {
    /// The generator for part `shard` of `shards` of the plan.
    pub fn new(plan: &Plan, shard: usize, shards: usize) -> Self {
        // A core with no connection can take no request.
        let core = Slice { index: shard as u64, count: plan.most_connections().min(shards as u64) };
        let (slice, first) = (plan.slice.nested(core), &plan.mix[0]);
        let requests = core.of(plan.slice.of(plan.requests.unwrap_or(u64::MAX)));
        let is_plain = plan.mix.iter().all(|request| {
            request.answer == Answer::Http { is_head: false } && request.check.is_none()
        });
        let mut client = Self {
            targets: plan.targets.clone(),
            next_target: plan.first_target(core),
            mix: Mix::new(&plan.mix, plan.closing == Closing::Fin, slice.index),
            is_plain,
            is_http: matches!(first.answer, Answer::Http { .. }),
            is_download: first.is_download(),
            // An endless stream cannot be read to its end.
            closing: if first.is_download() { Closing::Rst } else { plan.closing },
            proxy: plan.proxy,
            requests_per_connection: plan.requests_per_connection.unwrap_or(0),
            pipeline: plan.pipeline,
            timeout: plan.timeout,
            drain: plan.drain,
            think_time: plan.think_time,
            staged_connections: (!plan.connections.is_constant())
                .then(|| (plan.connections.clone(), [plan.slice, core])),
            connection_limit: 0,
            pacer: Pacer::new(plan, slice, requests),
            stage: Stage::Waiting,
            reviewed: Instant::ZERO,
            excused_until: Instant::ZERO,
            connections: 0,
            thinkers: BinaryHeap::new(),
            retired: 0,
            to_preopen: 0,
            connect_after: Instant::ZERO,
            to_close: None,
            unblocked: Instant::ZERO,
            idle: VecDeque::new(),
            retries: VecDeque::new(),
            transfers: Spares::default(),
            last_head: LastHead::default(),
            ledger: Ledger::new(plan.mix.len(), plan.usual_status(), &plan.targets),
        };
        client.set_limit(plan.connections.level_at(Duration::ZERO), [plan.slice, core]);
        client.idle.reserve_exact(client.to_preopen as usize);
        client
    }

    /// Makes a generator that is done, and has no connection left, ready for a run at another rate.
    pub fn restart(&mut self, rate: Profile) {
        self.pacer.reschedule(rate);
        self.idle.clear();
        self.retries.clear();
        (self.stage, self.ledger) = (Stage::Waiting, self.ledger.renewed(&self.targets));
        (self.connections, self.retired) = (0, 0);
        self.to_preopen = if self.requests_per_connection == 1 { 0 } else { self.connection_limit };
    }

    pub fn completed(&self) -> u64 {
        self.ledger.tally.completed
    }

    /// Ends a connection that has no request under way.
    fn close(&self, conn: &mut Conn<'_>, session: &mut Session) {
        if session.phase != Phase::Retired {
            session.phase = Phase::Closing;
        }
        match self.closing {
            Closing::Fin => conn.close(),
            Closing::Rst => conn.abort(),
        }
    }

    #[inline]
    fn put_back(&mut self, session: &mut Session) {
        if let Some(mut transfer) = session.transfer.take() {
            transfer.reader.clear();
            transfer.upload = None;
            transfer.behind.clear();
            self.transfers.put(transfer);
        }
    }
}

impl App for Client {
    type State = Session;

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_, Session>) {
        if matches!(self.stage, Stage::Running | Stage::Draining { .. }) {
            self.start_work(cx);
        }
        self.steer(cx);
    }

    fn next_poll(&self) -> Option<Instant> {
        self.next_event()
    }

    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        let (now, took) = (conn.now(), session.connected(conn.now()));
        self.ledger.connect(took, conn);
        if let Some(version) = self.proxy {
            conn.send(&proxy::header(version, conn.local_addr(), conn.peer_addr()));
        }
        if let Some(ticket) = session.first() {
            let opened = Instant::from_nanos(now.as_nanos().saturating_sub(took));
            if self.timeout > LONGEST_HANDSHAKE {
                conn.set_timer(opened + self.timeout);
            }
            self.send(conn, session, ticket, opened);
        }
        // RFC 9112 §9.3.2: a request that is sent again, which has a transfer by now, goes alone.
        if self.pipeline > 1 && session.transfer.is_none() {
            self.fill_pipeline(conn, session);
        } else if session.first().is_none() {
            self.carry_on(conn, session);
        }
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        // Most responses arrive whole and alone, and need no reader.
        if self.is_plain
            && session.transfer.is_none()
            && let Some(ticket) = session.first()
            && let Some((head, len)) =
                self.last_head.parse(bytes, |bytes| ResponseHead::parse_plain(bytes, false))
            && head.body == Body::Length((bytes.len() - len) as u64)
            && !head.is_interim()
        {
            let (now, form) = (conn.now(), self.mix.form(ticket.kind));
            let (sent, persists) = (form.inline_size, head.persists && !form.request.closes);
            session.take_first();
            let received = (bytes.len() - len) as u64;
            self.ledger.complete(
                ticket,
                Completion { status: head.status, first_byte: Some(now), received, sent },
                conn,
            );
            self.go_on(conn, session, persists);
            return bytes.len();
        }
        self.read(conn, session, bytes)
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.advance_upload(conn, session);
    }

    fn delivered(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.upload_delivered(conn, session);
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if let Some(ticket) = session.first() {
            // A sink that has nothing to say may close its direction at once.
            if self.mix.form(ticket.kind).request.answer == Answer::Delivery {
                return;
            }
            self.read_end(conn, session);
        }
        if matches!(session.phase, Phase::Open | Phase::Listed | Phase::Thinking) {
            conn.set_timer(conn.now() + self.timeout);
        } else if session.phase == Phase::Lingering {
            // Its timer is shorter than most round trips.
            conn.set_timer(conn.now() + GRACE);
        }
        self.close(conn, session);
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if session.phase == Phase::Thinking {
            session.phase = Phase::Open;
            self.rest(conn, session);
        } else if session.phase == Phase::Lingering {
            session.phase = Phase::Lingered;
            conn.acknowledge();
            conn.set_timer(conn.now() + GRACE);
        } else if session.phase == Phase::Lingered {
            self.close(conn, session);
            conn.set_timer(conn.now() + GRACE);
        } else if session.upload().is_some_and(|upload| !upload.has_timed_out(conn.now())) {
            self.advance_upload(conn, session);
        } else if let Some(until) = self.excuse(conn.now()) {
            conn.set_timer(until);
        } else {
            if session.phase == Phase::Connecting {
                self.ledger.fail_handshake(conn);
            }
            self.give_up(conn, session, Cause::Timeout);
        }
    }

    fn closed(&mut self, conn: &mut Conn<'_>, mut session: Session, reason: CloseReason) {
        if matches!(self.stage, Stage::Waiting | Stage::Done) {
            return;
        }
        match session
            .thinks_until(conn.now())
            .filter(|_| self.stage == Stage::Running && session.phase != Phase::Retired)
        {
            Some(until) => self.thinkers.push(Reverse(until)),
            None => self.connections -= 1,
        }
        self.retired -= u64::from(session.phase == Phase::Retired);
        if session.first().is_some() {
            self.abandon(conn, &mut session, reason.into(), reason == CloseReason::Reset);
        }
        self.put_back(&mut session);
        let tally = &mut self.ledger.tally;
        if reason == CloseReason::Rejected
            && let Some(rejection) = conn.rejection()
        {
            tally.reject(rejection, 1);
        }
        if session.phase != Phase::Connecting {
            tally.closed += 1;
        } else if reason != CloseReason::Aborted {
            tally.unreachable += u64::from(reason == CloseReason::Unreachable);
            if tally.open() == 0 {
                self.connect_after = conn.now() + PAUSE_WHILE_DOWN;
            }
            self.ledger.fail_handshake(conn);
        }
    }
}
