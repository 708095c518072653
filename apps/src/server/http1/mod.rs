//! The HTTP/1.1 service.

mod read;
mod respond;

use std::time::Duration;

use maar_engine::Payload;

use super::routes::Routes;
use super::service::{self, Connection, Service};
use crate::plan::Closing;
use crate::plan::Site;
use crate::protocol::http1::{
    Framing, LastHead, Outgoing, PartialHead, Persistence, RequestHead, write_head,
};
use crate::protocol::route::Route;
use crate::stats::{Cause, Tally};
use crate::support::cold_path;
use crate::support::spares::Spares;

/// A body up to this size is stored with its head, so that the whole response is one payload.
const MAX_INLINE: u64 = 16 * 1024;

/// How long a head may take, however steadily its bytes trickle in.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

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
    /// It has asked for a route other than the root.
    is_routed: bool,
}

pub struct Http1 {
    routes: Routes,
    /// The answer to `/` for each [`Persistence`], with its body if that is small, and the head's length.
    root: [(Payload, u64); 3],
    idle_timeout: Duration,
    head: Vec<u8>,
    /// How a head is answered, and whether it is HEAD's, if the prebuilt answer is all that it takes.
    last_head: LastHead<Option<(Persistence, bool)>>,
    works: Spares<Work>,
    held: usize,
    held_limit: usize,
    closing: Closing,
    tally: Tally,
}

fn is_prebuilt(route: Route, root_size: u64) -> bool {
    route == Route::Root && root_size <= MAX_INLINE
}

impl Http1 {
    pub fn new(routes: Routes, site: &Site) -> Self {
        let size = routes.root_size;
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
            routes,
            idle_timeout: site.idle_timeout,
            head: Vec::new(),
            last_head: LastHead::default(),
            works: Spares::default(),
            held: 0,
            held_limit: site.held_limit,
            tally: Tally::default(),
            closing: site.closing,
        }
    }

    fn work<'a>(&mut self, session: &'a mut Session) -> &'a mut Work {
        session.work.get_or_insert_with(|| self.works.take())
    }

    #[inline(always)]
    fn put_back(&mut self, session: &mut Session) {
        if let Some(work) = session.work.take() {
            self.recycle(work);
        }
    }

    #[cold]
    fn recycle(&mut self, mut work: Box<Work>) {
        self.held -= std::mem::take(&mut work.held);
        work.stage = Stage::Head;
        work.partial.clear();
        work.echo.clear();
        work.echo.shrink_to(MAX_INLINE as usize);
        self.works.put(work);
    }

    #[inline(always)]
    fn begin(&mut self, conn: &mut impl Connection) {
        self.tally.started += 1;
        conn.set_timer_in(self.idle_timeout);
    }

    #[inline]
    fn close(&mut self, conn: &mut impl Connection, session: &mut Session) {
        self.put_back(session);
        session.closed = true;
        service::close(conn, if session.needs_fin { Closing::Fin } else { self.closing });
    }

    /// Fails the request that is in flight, if one is.
    fn abandon(&mut self, session: &mut Session, cause: Cause) {
        if session.work.as_ref().is_some_and(|work| !matches!(work.stage, Stage::Head)) {
            self.tally.fail(cause);
        }
        self.put_back(session);
    }
}

impl Service for Http1 {
    type Session = Session;

    fn connected(&mut self, conn: &mut impl Connection, _: &mut Session) {
        conn.set_timer_in(self.idle_timeout);
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut impl Connection, session: &mut Session, bytes: &[u8]) -> usize {
        // Most requests arrive whole and alone, have no body, and get the one prebuilt answer.
        if session.work.is_none()
            && !session.closed
            && let Some((&Some((persistence, is_head)), len)) =
                self.last_head.parse(bytes, |bytes| {
                    let (request, len) =
                        Request::parse_plain(bytes, |target| self.routes.find(target))?;
                    let is_prebuilt = request.body.is_done()
                        && is_prebuilt(request.target, self.routes.root_size);
                    Some((
                        is_prebuilt.then(|| (Persistence::after(&request), request.is_head)),
                        len,
                    ))
                })
            && len == bytes.len()
            && conn.is_writable()
        {
            self.begin(conn);
            self.respond_with_root(conn, session, persistence, is_head);
            return len;
        }
        cold_path();
        self.read_parts(conn, session, bytes)
    }

    fn writable(&mut self, conn: &mut impl Connection, session: &mut Session) {
        if let Some(Work { stage: Stage::Sending { body, status, persists }, .. }) =
            session.work.as_deref_mut()
        {
            conn.set_timer_in(self.idle_timeout);
            let (status, persists) = (*status, *persists);
            if !self.send_body(conn, body) {
                return;
            }
            self.finish(conn, session, status, persists);
        }
        conn.resume_reading();
    }

    fn peer_closed(&mut self, conn: &mut impl Connection, session: &mut Session) {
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

    fn timer(&mut self, conn: &mut impl Connection, session: &mut Session) {
        conn.set_timer_in(self.idle_timeout);
        if let Some(&Work { stage: Stage::Delay(request), .. }) = session.work.as_deref() {
            self.respond(conn, session, request);
            return conn.resume_reading();
        }
        let backlog = conn.backlog();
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

    fn closed(&mut self, _: &mut impl Connection, mut session: Session, cause: Option<Cause>) {
        match cause {
            Some(cause) => {
                self.tally.routed_resets += u64::from(session.is_routed && cause == Cause::Reset);
                self.abandon(&mut session, cause);
            }
            None => self.put_back(&mut session),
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
