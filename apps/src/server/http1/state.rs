//! What the HTTP/1.1 service keeps, for the core and for each connection.

use std::time::Duration;

use maar_engine::{Payload, Wait};

use crate::plan::Closing;
use crate::plan::Site;
use crate::protocol::http1::{
    Framing, LastHead, Outgoing, PartialHead, Persistence, RequestHead, write_head,
};
use crate::protocol::route::Route;
use crate::server::routes::Routes;
use crate::server::service::{self, Connection};
use crate::stats::{Cause, Tally};
use crate::support::spares::Spares;

/// A body up to this size is stored with its head, so that the whole response is one payload.
pub(super) const MAX_INLINE: u64 = 16 * 1024;

/// How long a head may take, however steadily its bytes trickle in.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) type Request = RequestHead<Route>;

#[derive(Debug, Default)]
pub(super) enum Stage {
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
pub(super) struct Work {
    pub(super) stage: Stage,
    pub(super) partial: PartialHead,
    pub(super) echo: Vec<u8>,
    /// This request's part of what the shard holds.
    pub(super) held: usize,
}

#[derive(Debug, Default)]
pub struct Session {
    pub(super) work: Option<Box<Work>>,
    /// What was waiting to be acknowledged when the idle timer last fired.
    pub(super) backlog: u32,
    pub(super) peer_closed: bool,
    /// We have closed, and whatever else arrives is ignored.
    pub(super) closed: bool,
    /// The answer ends with the stream, so a reset would spoil it.
    pub(super) needs_fin: bool,
    /// It has asked for a route other than the root.
    pub(super) is_routed: bool,
}

impl Session {
    /// Whether no request is in flight, even in part.
    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.work.is_none()
    }
}

pub struct Http1 {
    pub(super) routes: Routes,
    /// The answer to `/` for each [`Persistence`], with its body if that is small, and the head's length.
    pub(super) root: [(Payload, u64); 3],
    pub(super) idle_timeout: Wait,
    pub(super) head: Vec<u8>,
    /// How a head is answered, and whether it is HEAD's, if the prebuilt answer is all that it takes.
    pub(super) last_head: LastHead<Option<(Persistence, bool)>>,
    pub(super) works: Spares<Work>,
    pub(super) held: usize,
    pub(super) held_limit: usize,
    pub(super) closing: Closing,
    pub(super) tally: Tally,
}

pub(super) fn is_prebuilt(route: Route, root_size: u64) -> bool {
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
            idle_timeout: site.idle_timeout.into(),
            head: Vec::new(),
            last_head: LastHead::default(),
            works: Spares::default(),
            held: 0,
            held_limit: site.held_limit,
            tally: Tally::default(),
            closing: site.closing,
        }
    }

    pub(super) fn work<'a>(&mut self, session: &'a mut Session) -> &'a mut Work {
        session.work.get_or_insert_with(|| self.works.take())
    }

    #[inline(always)]
    pub(super) fn put_back(&mut self, session: &mut Session) {
        if let Some(work) = session.work.take() {
            self.recycle(work);
        }
    }

    #[cold]
    pub(super) fn recycle(&mut self, mut work: Box<Work>) {
        self.held -= std::mem::take(&mut work.held);
        work.stage = Stage::Head;
        work.partial.clear();
        work.echo.clear();
        work.echo.shrink_to(MAX_INLINE as usize);
        self.works.put(work);
    }

    #[inline(always)]
    pub(super) fn begin(&mut self, conn: &mut impl Connection) {
        self.tally.started += 1;
        conn.set_timer_in(self.idle_timeout);
    }

    #[inline]
    pub(super) fn close(&mut self, conn: &mut impl Connection, session: &mut Session) {
        self.put_back(session);
        session.closed = true;
        service::close(conn, if session.needs_fin { Closing::Fin } else { self.closing });
    }

    /// Fails the request that is in flight, if one is.
    pub(super) fn abandon(&mut self, session: &mut Session, cause: Cause) {
        if session.work.as_ref().is_some_and(|work| !matches!(work.stage, Stage::Head)) {
            self.tally.fail(cause);
        }
        self.put_back(session);
    }
}
