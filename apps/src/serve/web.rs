//! The HTTP server on one shard.

use std::time::Duration;

use maar_engine::{App, CloseReason, Conn, Payload};

use super::Site;
use super::response::{Framing, Persistence, write_head};
use super::route::Route;
use crate::cli::Closing;
use crate::http::{self, Body, Outgoing, PartialHead, RequestHead};
use crate::pool::Pool;
use crate::stats::{Cause, Tally};

/// A body up to this size is stored with its head, so that the whole response is one payload.
const MAX_INLINE: u64 = 16 * 1024;
/// The most that `/echo` holds for one request.
const MAX_ECHO: usize = 256 << 20;
/// How long a head may take, however steadily its bytes trickle in.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

type Request = RequestHead<Route>;

#[derive(Debug, Default)]
enum Stage {
    /// Between requests, or partway through a head.
    #[default]
    Head,
    Body(Request),
    Delay(Request),
    Sending {
        body: Outgoing,
        status: u16,
        persists: bool,
    },
}

/// Attached to a connection while a request takes more than one callback.
#[derive(Debug, Default)]
struct Work {
    stage: Stage,
    partial: PartialHead,
    echo: Vec<u8>,
    /// This request's part of what the shard holds.
    held: usize,
}

#[derive(Debug, Default)]
pub struct Session {
    work: Option<Box<Work>>,
    /// What was waiting to be acknowledged when the idle timer last fired.
    backlog: u32,
    peer_closed: bool,
    /// We have closed, and whatever else arrives is ignored.
    closed: bool,
    /// The answer ends with the stream, so a reset would spoil it.
    needs_fin: bool,
}

pub struct Web {
    /// The answer to `/` for each [`Persistence`], with its body if that is small, and the head's length.
    root: [(Payload, u64); 3],
    root_body: Payload,
    root_size: u64,
    pattern: Payload,
    idle_timeout: Duration,
    head: Vec<u8>,
    works: Pool<Work>,
    held: usize,
    held_limit: usize,
    closing: Closing,
    pub tally: Tally,
}

#[inline(always)]
fn persistence(request: &Request) -> Persistence {
    match (request.persists, request.is_http_10) {
        (false, _) => Persistence::Close,
        (true, true) => Persistence::KeepAlive,
        (true, false) => Persistence::Implied,
    }
}

impl Web {
    pub fn new(site: &Site) -> Self {
        let (root_body, size) = (site.root.payload(), site.root.size());
        let root =
            [Persistence::Implied, Persistence::KeepAlive, Persistence::Close].map(|persistence| {
                let mut bytes = Vec::new();
                write_head(&mut bytes, 200, Framing::Length(size), persistence);
                let head_len = bytes.len() as u64;
                if size <= MAX_INLINE {
                    bytes.extend(site.root.to_vec());
                }
                (Payload::new(bytes), head_len)
            });
        Self {
            root,
            root_body,
            root_size: size,
            pattern: http::pattern(),
            idle_timeout: site.idle_timeout,
            head: Vec::new(),
            works: Pool::default(),
            held: 0,
            held_limit: site.held_limit,
            tally: Tally::default(),
            closing: site.closing,
        }
    }

    fn work<'a>(&mut self, session: &'a mut Session) -> &'a mut Work {
        session.work.get_or_insert_with(|| self.works.take())
    }

    #[inline]
    fn put_back(&mut self, session: &mut Session) {
        if let Some(mut work) = session.work.take() {
            self.held -= std::mem::take(&mut work.held);
            work.stage = Stage::Head;
            work.partial.clear();
            work.echo.clear();
            work.echo.shrink_to(MAX_INLINE as usize);
            self.works.put(work);
        }
    }

    #[inline(always)]
    fn begin(&mut self, conn: &mut Conn<'_>) {
        self.tally.started += 1;
        conn.set_timer(conn.now() + self.idle_timeout);
    }

    #[inline(never)]
    fn read_parts(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while taken < bytes.len() && !session.closed {
            match self.step(conn, session, &bytes[taken..]) {
                Ok(0) => return taken,
                Ok(len) => taken += len,
                Err(status) => self.reject(conn, session, status),
            }
        }
        bytes.len()
    }

    /// Reads some of `bytes`, and returns how many. Zero means that it has to wait.
    fn step(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        bytes: &[u8],
    ) -> Result<usize, u16> {
        let parse = |bytes: &[u8]| Request::parse(bytes, Route::of);
        let parsed = match session.work.as_deref_mut() {
            Some(Work { stage: Stage::Delay(_) | Stage::Sending { .. }, .. }) => return Ok(0),
            _ if !conn.is_writable() => {
                conn.notify_writable();
                return Ok(0);
            }
            // RFC 9112 §2.2: some clients put a line end after a body.
            None if matches!(bytes, [b'\r' | b'\n', ..]) => return Ok(1),
            None => parse(bytes),
            Some(Work { stage: Stage::Head, partial, .. }) => partial.feed(bytes, parse),
            Some(_) => return self.read_body(conn, session, bytes),
        };
        let Some((request, len)) = parsed.map_err(|error| self.bad_head(error))? else {
            if session.work.is_none() {
                self.work(session)
                    .partial
                    .feed(bytes, |_| Ok(None::<((), _)>))
                    .map_err(|error| self.bad_head(error))?;
                conn.set_timer(conn.now() + HEAD_TIMEOUT.min(self.idle_timeout));
            }
            self.work(session).held += bytes.len();
            self.held += bytes.len();
            if self.held > self.held_limit {
                self.tally.started += 1;
                return Err(503);
            }
            conn.acknowledge();
            return Ok(bytes.len());
        };
        self.begin(conn);
        if request.body.is_done() {
            self.respond(conn, session, request);
        } else {
            self.expect_body(conn, session, request)?;
        }
        Ok(len)
    }

    #[cold]
    fn bad_head(&mut self, error: http::Error) -> u16 {
        self.tally.started += 1;
        if error == http::Error::TooLarge { 431 } else { 400 }
    }

    fn expect_body(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        request: Request,
    ) -> Result<(), u16> {
        if request.target == Route::Echo
            && matches!(request.body, Body::Length(len) if len > MAX_ECHO as u64)
        {
            return Err(413);
        }
        if request.expects_continue {
            conn.send(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        conn.acknowledge();
        self.work(session).stage = Stage::Body(request);
        Ok(())
    }

    fn read_body(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        bytes: &[u8],
    ) -> Result<usize, u16> {
        let Some(Work { stage: Stage::Body(request), echo, held, .. }) =
            session.work.as_deref_mut()
        else {
            unreachable!("called only while a body is being read");
        };
        let is_echo = request.target == Route::Echo;
        let len = request.body.feed(bytes, |content| {
            self.tally.body_rx += content.len() as u64;
            if is_echo {
                echo.extend_from_slice(content);
            }
        });
        let len = len.map_err(|_| 400u16)?;
        self.held = self.held + echo.len() - std::mem::replace(held, echo.len());
        if echo.len() > MAX_ECHO {
            return Err(413);
        } else if is_echo && self.held > self.held_limit {
            return Err(503);
        }
        conn.set_timer(conn.now() + self.idle_timeout);
        let request = *request;
        if request.body.is_done() {
            self.respond(conn, session, request);
        }
        Ok(len)
    }

    /// Answers a request that has been read to its end. The connection is writable.
    fn respond(&mut self, conn: &mut Conn<'_>, session: &mut Session, request: Request) {
        if self.is_prebuilt(request.target) {
            self.respond_with_root(conn, session, persistence(&request), request.is_head);
        } else {
            self.respond_in_parts(conn, session, request);
        }
    }

    #[inline(always)]
    fn is_prebuilt(&self, route: Route) -> bool {
        matches!(route, Route::Root) && self.root_size <= MAX_INLINE
    }

    #[inline(always)]
    fn respond_with_root(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        persistence: Persistence,
        is_head: bool,
    ) {
        let (response, head_len) = &self.root[persistence as usize];
        let body_len = if is_head { 0 } else { self.root_size };
        conn.send_shared(response, 0..head_len + body_len);
        self.tally.body_tx += body_len;
        self.finish(conn, session, 200, persistence != Persistence::Close);
    }

    #[inline(never)]
    fn respond_in_parts(
        &mut self,
        conn: &mut Conn<'_>,
        session: &mut Session,
        mut request: Request,
    ) {
        let (mut status, mut payload, mut framing, mut echo) =
            (200, self.pattern.clone(), None, &[][..]);
        let len = match request.target {
            Route::Delay(millis) => {
                self.work(session).stage = Stage::Delay(Request { target: Route::Root, ..request });
                return conn.set_timer(conn.now() + Duration::from_millis(millis.into()));
            }
            Route::Root => {
                payload = self.root_body.clone();
                self.root_size
            }
            Route::Bytes(len) => len,
            Route::Chunked(len) => {
                // HTTP/1.0 has no chunks.
                framing = (!request.is_http_10).then_some(Framing::Chunked);
                len
            }
            Route::UntilClose(len) => {
                (framing, request.persists, session.needs_fin) =
                    (Some(Framing::UntilClose), false, true);
                len
            }
            Route::Status(code) => {
                status = code;
                0
            }
            Route::Echo => match session.work.as_deref_mut() {
                Some(work) if work.echo.len() > MAX_INLINE as usize => {
                    payload = Payload::new(std::mem::take(&mut work.echo));
                    payload.bytes().len() as u64
                }
                Some(work) => {
                    echo = &work.echo;
                    echo.len() as u64
                }
                None => 0,
            },
        };
        self.head.clear();
        write_head(
            &mut self.head,
            status,
            framing.unwrap_or(Framing::Length(len)),
            persistence(&request),
        );
        conn.send(&self.head);
        if !request.is_head {
            let copied = conn.send(echo) as u64;
            self.tally.body_tx += copied;
            let copy = request.target == Route::Echo && copied < len;
            let chunked = framing == Some(Framing::Chunked);
            let mut body = Outgoing { payload, range: copied..len, chunked, copy };
            if !self.send_body(conn, &mut body) {
                self.work(session).stage =
                    Stage::Sending { body, status, persists: request.persists };
                return;
            }
        }
        self.finish(conn, session, status, request.persists);
    }

    fn send_body(&mut self, conn: &mut Conn<'_>, body: &mut Outgoing) -> bool {
        let before = body.range.start;
        let done = body.send(conn);
        self.tally.body_tx += body.range.start - before;
        done
    }

    /// The whole response is queued.
    #[inline(always)]
    fn finish(&mut self, conn: &mut Conn<'_>, session: &mut Session, status: u16, persists: bool) {
        self.tally.complete(status);
        if session.work.is_some() {
            self.put_back(session);
        }
        if !persists || session.peer_closed {
            self.close(conn, session);
        }
    }

    /// Answers a request that cannot be read, and closes.
    #[cold]
    fn reject(&mut self, conn: &mut Conn<'_>, session: &mut Session, status: u16) {
        self.tally.fail(Cause::Malformed);
        self.head.clear();
        write_head(&mut self.head, status, Framing::Length(0), Persistence::Close);
        conn.send(&self.head);
        self.close(conn, session);
    }

    #[inline]
    fn close(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.put_back(session);
        session.closed = true;
        super::close(conn, if session.needs_fin { Closing::Fin } else { self.closing });
    }

    /// Fails the request that is under way, if one is.
    fn abandon(&mut self, session: &mut Session, cause: Cause) {
        if session.work.as_ref().is_some_and(|work| !matches!(work.stage, Stage::Head)) {
            self.tally.fail(cause);
        }
        self.put_back(session);
    }
}

impl App for Web {
    type State = Session;

    fn connected(&mut self, conn: &mut Conn<'_>, _: &mut Session) {
        conn.set_timer(conn.now() + self.idle_timeout);
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        // Most requests arrive whole and alone, have no body, and get the one prebuilt answer.
        if session.work.is_none()
            && !session.closed
            && let Some((request, len)) = Request::parse_plain(bytes, Route::of)
            && len == bytes.len()
            && request.body.is_done()
            && self.is_prebuilt(request.target)
            && conn.is_writable()
        {
            self.begin(conn);
            self.respond_with_root(conn, session, persistence(&request), request.is_head);
            return len;
        }
        self.read_parts(conn, session, bytes)
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if let Some(Work { stage: Stage::Sending { body, status, persists }, .. }) =
            session.work.as_deref_mut()
        {
            conn.set_timer(conn.now() + self.idle_timeout);
            let (status, persists) = (*status, *persists);
            if !self.send_body(conn, body) {
                return;
            }
            self.finish(conn, session, status, persists);
        }
        conn.resume_reading();
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        session.peer_closed = true;
        // A client may close its direction and still wait for the answer.
        if !matches!(
            session.work.as_deref(),
            Some(Work { stage: Stage::Delay(_) | Stage::Sending { .. }, .. })
        ) {
            self.abandon(session, Cause::Truncated);
            self.close(conn, session);
        }
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        conn.set_timer(conn.now() + self.idle_timeout);
        if let Some(&Work { stage: Stage::Delay(request), .. }) = session.work.as_deref() {
            self.respond(conn, session, request);
            return conn.resume_reading();
        }
        let info = conn.info();
        let backlog = info.flight_size + info.unsent;
        // A slow reader is not an idle one.
        if backlog > 0 && std::mem::replace(&mut session.backlog, backlog) != backlog {
            return;
        }
        if backlog > 0 || session.closed || session.work.is_some() {
            self.abandon(session, Cause::Timeout);
            conn.abort();
        } else {
            self.close(conn, session);
        }
    }

    fn closed(&mut self, _: &mut Conn<'_>, mut session: Session, reason: CloseReason) {
        // The server aborts a request only after it has counted why, or when it stops.
        if reason == CloseReason::Aborted {
            self.put_back(&mut session);
        } else {
            self.abandon(&mut session, reason.into());
        }
    }
}
