//! The counts of one core.

use std::collections::BTreeMap;
use std::time::Duration;

use maar_engine::{CloseReason, Rejection};

use super::TlsTally;

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Refused,
    Reset,
    Timeout,
    /// The peer closed in the middle of the message.
    Truncated,
    Malformed,
    Unreachable,
    /// The answer was whole, and its body was not the one expected.
    WrongBody,
    /// By ICMP.
    Rejected,
    /// The peer closed before the first byte of its answer.
    Closed,
    /// Its connection's TLS failed.
    Tls,
    /// Its stream of HTTP/2 was reset, or the server ended the connection with an error.
    StreamReset,
    /// More bytes came with its answer than belong to one.
    Surplus,
    /// It is a gRPC call whose status is not OK.
    Grpc,
    /// The server refused its stream of HTTP/2 at every try.
    RefusedStream,
}

/// Why a request is sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetryCause {
    /// The server answered others, and closed in good order without reading this request.
    Unread,
    /// By REFUSED_STREAM, or by GOAWAY on a connection that answered nothing.
    Refused,
    /// The server closed a connection that had been used, with no byte of the answer.
    IdleClose,
}

impl RetryCause {
    pub const NAMES: [&str; 3] = ["unread", "refused", "idle_close"];
}

impl Cause {
    pub const NAMES: [&str; 14] = [
        "refused",
        "reset",
        "timeout",
        "truncated",
        "malformed",
        "unreachable",
        "wrong_body",
        "rejected",
        "closed",
        "tls",
        "stream_reset",
        "surplus",
        "grpc",
        "refused_stream",
    ];
}

impl From<CloseReason> for Cause {
    fn from(reason: CloseReason) -> Self {
        match reason {
            CloseReason::Refused => Self::Refused,
            CloseReason::TimedOut => Self::Timeout,
            CloseReason::Unreachable => Self::Unreachable,
            CloseReason::Rejected => Self::Rejected,
            CloseReason::Finished => Self::Truncated,
            _ => Self::Reset,
        }
    }
}

/// What a generator has been waiting for, sampled over the measured part of its run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pressure {
    pub watched: Duration,
    /// The core was running something else.
    pub paused: Duration,
    /// The schedule's next request was late.
    pub late: Duration,
    /// And no connection was free for it.
    pub starved: Duration,
    /// No source port was free.
    pub portless: Duration,
    /// The seconds that all requests together were in flight.
    pub waiting: f64,
    /// The quickest answer of the warm-up.
    pub quickest: Option<Duration>,
    /// The slowest of any.
    pub slowest: Duration,
    /// When, in the measured time, a request last made progress, and when one was last waiting in vain.
    pub last_progress: Option<Duration>,
    pub last_wait: Option<Duration>,
}

impl Pressure {
    pub fn note_answer(&mut self, latency: Duration) {
        self.quickest = Some(self.quickest.map_or(latency, |quickest| quickest.min(latency)));
    }

    fn add(&mut self, other: &Self) {
        self.watched += other.watched;
        self.paused += other.paused;
        self.late += other.late;
        self.starved += other.starved;
        self.portless += other.portless;
        self.waiting += other.waiting;
        self.slowest = self.slowest.max(other.slowest);
        self.last_progress = self.last_progress.max(other.last_progress);
        self.last_wait = self.last_wait.max(other.last_wait);
        other.quickest.into_iter().for_each(|latency| self.note_answer(latency));
    }
}

const MAX_REJECTIONS: usize = 16;

/// Counts since the start of the run.
#[derive(Clone, Debug)]
pub struct Tally {
    pub started: u64,
    pub completed: u64,
    /// How often a request was sent again, for each [`RetryCause`].
    pub retries: [u64; RetryCause::NAMES.len()],
    /// Requests that were due and never started.
    pub missed: u64,
    /// The later requests of visits that never began, or that ended early.
    pub abandoned: u64,
    /// Requests that were not yet due when the run ended.
    pub cancelled: u64,
    /// Completed requests after whose answer more bytes came.
    pub late_surplus: u64,
    /// Requests of the warm-up, which are in no other count.
    pub warmup: u64,
    /// Those of them that have been answered.
    pub warmup_answered: u64,
    pub errors: [u64; Cause::NAMES.len()],
    pub opened: u64,
    /// Those of them that were opened in the warm-up.
    pub opened_early: u64,
    pub closed: u64,
    /// Those of them that the generator did not see end with a FIN each way.
    pub broken: u64,
    /// Connections that were reset because they brought bytes that no request had asked for.
    pub surplus: u64,
    /// Those whose server did not speak the protocol, or its version.
    pub other_protocol: u64,
    pub failed_connections: u64,
    /// Those of them whose neighbour was silent.
    pub unreachable: u64,
    /// Connections that were asked for and had not opened by the end.
    pub unopened: u64,
    /// Those of them for which no SYN was sent.
    pub unattempted: u64,
    /// Connections that were opened ahead of any request, and did not get through their handshakes.
    pub unusable: u64,
    /// Visits that ended before their last request.
    pub cut_short: u64,
    /// The lowest limit that an HTTP/2 server has set on concurrent streams.
    pub stream_limit: Option<u32>,
    /// The connections that ICMP has ended, for the first few senders and reasons.
    pub rejections: BTreeMap<Rejection, u64>,
    /// Connections that lacked the PROXY header that a server expects, or had one that it does not.
    pub missing_proxy_headers: u64,
    pub stray_proxy_headers: u64,
    /// A server's connections that the peer reset after it had asked for a route other than the
    /// root, such as `/bytes/N`. A health check never does.
    pub routed_resets: u64,
    pub peak: u64,
    pub body_rx: u64,
    pub body_tx: u64,
    /// The completed requests, indexed by status code.
    pub status: [u64; 1000],
    /// Those that got a status, and then failed or were left unfinished.
    pub failed_status: BTreeMap<u16, u64>,
    /// The gRPC calls that were answered, indexed by their status.
    pub grpc_status: [u64; 17],
    /// The completed and the failed, for each request of the mix.
    pub kinds: Vec<[u64; 2]>,
    pub pressure: Pressure,
    pub tls: TlsTally,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            started: 0,
            completed: 0,
            retries: [0; _],
            missed: 0,
            abandoned: 0,
            cancelled: 0,
            late_surplus: 0,
            warmup: 0,
            warmup_answered: 0,
            errors: [0; _],
            opened: 0,
            opened_early: 0,
            closed: 0,
            broken: 0,
            surplus: 0,
            other_protocol: 0,
            failed_connections: 0,
            unreachable: 0,
            unopened: 0,
            unattempted: 0,
            unusable: 0,
            cut_short: 0,
            stream_limit: None,
            rejections: BTreeMap::new(),
            missing_proxy_headers: 0,
            stray_proxy_headers: 0,
            routed_resets: 0,
            peak: 0,
            body_rx: 0,
            body_tx: 0,
            status: [0; _],
            failed_status: BTreeMap::new(),
            grpc_status: [0; _],
            kinds: Vec::new(),
            pressure: Pressure::default(),
            tls: TlsTally::default(),
        }
    }
}

impl Tally {
    #[inline]
    pub fn complete(&mut self, status: u16) {
        self.completed += 1;
        self.status[usize::from(status)] += 1;
    }

    pub fn fail(&mut self, cause: Cause) {
        self.errors[cause as usize] += 1;
    }

    pub fn reject(&mut self, rejection: Rejection, connections: u64) {
        if self.rejections.len() < MAX_REJECTIONS || self.rejections.contains_key(&rejection) {
            *self.rejections.entry(rejection).or_default() += connections;
        }
    }

    pub fn open_connection(&mut self) {
        self.opened += 1;
        self.peak = self.peak.max(self.open());
    }

    pub fn open(&self) -> u64 {
        self.opened - self.closed
    }

    pub fn failed(&self) -> u64 {
        self.errors.iter().sum()
    }

    pub fn retried(&self) -> u64 {
        self.retries.iter().sum()
    }

    pub fn unfinished(&self) -> u64 {
        self.started - self.completed - self.failed()
    }

    pub fn add(&mut self, other: &Self) {
        self.started += other.started;
        self.completed += other.completed;
        self.missed += other.missed;
        self.abandoned += other.abandoned;
        self.cancelled += other.cancelled;
        self.late_surplus += other.late_surplus;
        self.warmup += other.warmup;
        self.warmup_answered += other.warmup_answered;
        self.opened += other.opened;
        self.opened_early += other.opened_early;
        self.surplus += other.surplus;
        self.other_protocol += other.other_protocol;
        self.closed += other.closed;
        self.broken += other.broken;
        self.failed_connections += other.failed_connections;
        self.unreachable += other.unreachable;
        self.unopened += other.unopened;
        self.unattempted += other.unattempted;
        self.unusable += other.unusable;
        self.cut_short += other.cut_short;
        self.stream_limit = self.stream_limit.into_iter().chain(other.stream_limit).min();
        for (&status, count) in &other.failed_status {
            *self.failed_status.entry(status).or_default() += count;
        }
        other.rejections.iter().for_each(|(&rejection, &count)| self.reject(rejection, count));
        self.missing_proxy_headers += other.missing_proxy_headers;
        self.stray_proxy_headers += other.stray_proxy_headers;
        self.routed_resets += other.routed_resets;
        self.peak += other.peak;
        self.body_rx += other.body_rx;
        self.body_tx += other.body_tx;
        self.pressure.add(&other.pressure);
        self.tls.add(&other.tls);
        self.kinds.resize(self.kinds.len().max(other.kinds.len()), [0; 2]);
        let lists = self
            .errors
            .iter_mut()
            .zip(&other.errors)
            .chain(self.retries.iter_mut().zip(&other.retries))
            .chain(self.status.iter_mut().zip(&other.status))
            .chain(self.grpc_status.iter_mut().zip(&other.grpc_status))
            .chain(self.kinds.iter_mut().flatten().zip(other.kinds.iter().flatten()));
        lists.for_each(|(total, part)| *total += part);
    }
}
