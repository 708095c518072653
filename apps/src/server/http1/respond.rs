//! Answering a request.

use std::time::Duration;

use maar_engine::Payload;

use super::{Http1, MAX_INLINE, Request, Session, Stage, is_prebuilt};
use crate::protocol::http1::Outgoing;
use crate::protocol::http1::{Framing, Persistence, write_head};
use crate::server::routes::{Route, Routes};
use crate::server::service::Connection;
use crate::stats::Cause;

impl<R: Routes> Http1<R> {
    /// Answers a request that has been read to its end. The connection is writable.
    pub(super) fn respond(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        request: Request,
    ) {
        if is_prebuilt(request.target, self.root_size) {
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
        let body_len = if is_head { 0 } else { self.root_size };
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
        let (mut status, mut payload, mut framing, mut echo) =
            (200, self.pattern.clone(), None, &[][..]);
        session.is_routed |= request.target != Route::Root;
        let len = match request.target {
            Route::Delay(millis) => {
                self.work(session).stage = Stage::Delay(Request { target: Route::Root, ..request });
                return conn.set_timer_in(Duration::from_millis(millis.into()));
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
            Persistence::after(&request),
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
