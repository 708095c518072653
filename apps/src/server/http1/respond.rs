//! Answering a request.

use maar_engine::Payload;

use super::state::{Http1, MAX_INLINE, Request, Session, Stage, is_prebuilt};
use crate::protocol::http1::{Framing, Outgoing, Persistence, write_head};
use crate::protocol::route::{Delimiter, Response, Route, Source};
use crate::server::service::Connection;
use crate::stats::Cause;

impl Http1 {
    /// Answers a request that has been read to its end. The connection is writable.
    pub(super) fn respond(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        request: Request,
    ) {
        if is_prebuilt(request.target, self.routes.root_size) {
            self.respond_with_root(conn, session, Persistence::after(&request), request.is_head);
        } else {
            self.respond_in_parts(conn, session, request);
        }
    }

    #[inline(always)]
    pub(super) fn respond_with_root(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        persistence: Persistence,
        is_head: bool,
    ) {
        let (response, head_len) = &self.root[persistence as usize];
        let body_len = if is_head { 0 } else { self.routes.root_size };
        conn.send_shared(response, 0..head_len + body_len);
        self.tally.body_tx += body_len;
        self.finish(conn, session, 200, persistence != Persistence::Close);
    }

    #[inline(never)]
    fn respond_in_parts(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        mut request: Request,
    ) {
        session.is_routed |= request.target != Route::Root;
        let mut kept = session.work.as_deref_mut().map(|work| &mut work.echo);
        let Response { status, source, length: len, delimiter, delay } =
            self.routes.response(request.target, kept.as_deref().map_or(&[], |body| body));
        if let Some(delay) = delay {
            self.work(session).stage = Stage::Delay(Request { target: Route::Root, ..request });
            return conn.set_timer_in(delay);
        }
        let payload = match (source, &mut kept) {
            (Source::Root, _) => self.routes.root.clone(),
            (Source::Echo, Some(body)) if len > MAX_INLINE => Payload::new(std::mem::take(*body)),
            (Source::Echo | Source::Pattern, _) => self.routes.pattern.clone(),
        };
        // A short body for `/echo` is still there, and is copied.
        let echo = kept.map_or(&[][..], |body| body);
        let framing = match delimiter {
            // HTTP/1.0 has no chunks.
            Delimiter::Chunks if !request.is_http_10 => Framing::Chunked,
            Delimiter::Chunks | Delimiter::ContentLength => Framing::Length(len),
            Delimiter::Close => {
                request.persists = false;
                session.needs_fin = true;
                Framing::UntilClose
            }
        };
        self.head.clear();
        write_head(&mut self.head, status, framing, Persistence::after(&request));
        conn.send(&self.head);
        if !request.is_head {
            let copied = conn.send(echo) as u64;
            self.tally.body_tx += copied;
            let copy = source == Source::Echo && copied < len;
            let chunked = framing == Framing::Chunked;
            let mut body = Outgoing { payload, range: copied..len, chunked, copy };
            if !self.send_body(conn, &mut body) {
                self.work(session).stage =
                    Stage::Sending { body, status, persists: request.persists };
                return;
            }
        }
        self.finish(conn, session, status, request.persists);
    }

    pub(super) fn send_body(&mut self, conn: &mut impl Connection, body: &mut Outgoing) -> bool {
        let before = body.range.start;
        let done = body.send(conn);
        self.tally.body_tx += body.range.start - before;
        done
    }

    /// The whole response is queued.
    #[inline(always)]
    pub(super) fn finish(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        status: u16,
        persists: bool,
    ) {
        self.tally.complete(status);
        self.put_back(session);
        if !persists || session.peer_closed {
            self.close(conn, session);
        }
    }

    /// Answers a request that cannot be read, and closes.
    #[cold]
    pub(super) fn reject(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        status: u16,
    ) {
        self.tally.fail(Cause::Malformed);
        self.head.clear();
        write_head(&mut self.head, status, Framing::Length(0), Persistence::Close);
        conn.send(&self.head);
        self.close(conn, session);
    }
}
