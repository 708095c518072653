//! Reading a request that does not come whole, plain and alone.

use super::state::{HEAD_TIMEOUT, Http1, Request, Session, Stage, Work};
use crate::protocol::http1::{self as http, Body};
use crate::protocol::route::Route;
use crate::server::routes::MAX_ECHO;
use crate::server::service::Connection;

impl Http1 {
    #[inline(never)]
    pub fn read_parts(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        bytes: &[u8],
    ) -> usize {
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
        conn: &mut impl Connection,
        session: &mut Session,
        bytes: &[u8],
    ) -> Result<usize, u16> {
        let parse = |bytes: &[u8]| Request::parse(bytes, |target| self.routes.find(target));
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
        let Some((request, len)) = parsed.map_err(|error| self.bad_head(error, bytes))? else {
            if session.work.is_none() {
                self.work(session)
                    .partial
                    .feed(bytes, |_| Ok(None::<((), _)>))
                    .map_err(|error| self.bad_head(error, bytes))?;
                conn.set_timer_in(HEAD_TIMEOUT.min(self.idle_timeout.span()));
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
    fn bad_head(&mut self, error: http::Error, bytes: &[u8]) -> u16 {
        self.tally.stray_proxy_headers += u64::from(crate::protocol::proxy::is_header(bytes));
        self.tally.started += 1;
        if error == http::Error::TooLarge { 431 } else { 400 }
    }

    fn expect_body(
        &mut self,
        conn: &mut impl Connection,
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
        conn: &mut impl Connection,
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
        conn.set_timer_in(self.idle_timeout);
        let request = *request;
        if request.body.is_done() {
            self.respond(conn, session, request);
        }
        Ok(len)
    }
}
