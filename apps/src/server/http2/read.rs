//! What each frame does to its stream (RFC 9113 §5.1).

use super::state::{Exchange, Http2, MAX_STREAMS, Session, Stage};
use crate::protocol::http2::{Code, Control, Flow, Frame, Head, Method, response_head};
use crate::protocol::route::Route;
use crate::server::routes::MAX_ECHO;
use crate::server::service::Connection;
use crate::stats::Cause;

/// Reading waits once replies are this far beyond the connection's room. Bodies never take it there.
const MAX_OVERFILL: i64 = 256 * 1024;

impl Session {
    /// Where an open stream is. One that has not been opened is an error.
    fn find(&self, stream: u32) -> Result<Option<usize>, Code> {
        if stream.is_multiple_of(2) || stream > self.last_stream {
            return Err(Code::Protocol);
        }
        Ok(self.exchanges.binary_search_by_key(&stream, |exchange| exchange.stream).ok())
    }
}

impl Http2 {
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        bytes: &mut &[u8],
    ) -> Result<(), Code> {
        if self.writer.room(conn) < -MAX_OVERFILL {
            conn.notify_writable();
            return Ok(());
        }
        while let Some(frame) = session.link.next(
            (&mut self.decoder, &|path| self.routes.find(path)),
            &mut self.writer,
            bytes,
        )? {
            match frame {
                Frame::Head { stream, head, ends }
                    if stream > session.last_stream && stream % 2 == 1 =>
                {
                    self.begin(conn, session, stream, &head, ends)?
                }
                frame => self.on_frame(conn, session, &frame)?,
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn begin(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        stream: u32,
        head: &Head<Route>,
        ends: bool,
    ) -> Result<(), Code> {
        if stream > session.last_stream + 2 {
            session.skipped = session.last_stream + 1..stream;
        }
        session.last_stream = stream;
        if session.exchanges.len() >= MAX_STREAMS {
            return self.reset(session, stream, Code::RefusedStream);
        }
        (self.tally.started, session.active) = (self.tally.started + 1, conn.now());
        if head.is_too_large() {
            return self.reject(session, stream, 431, ends);
        }
        if !head.is_request() || (ends && head.length.is_some_and(|length| length > 0)) {
            self.tally.fail(Cause::Malformed);
            return self.reset(session, stream, Code::Protocol);
        }
        let (route, stage) = (
            head.path.unwrap_or(Route::Status(501)),
            Stage::Receiving { length: head.length, received: 0 },
        );
        if route == Route::Echo && head.length > Some(MAX_ECHO as u64) {
            return self.reject(session, stream, 413, ends);
        }
        session.is_routed |= !matches!(route, Route::Root);
        let is_head = head.method == Method::Head;
        let mut exchange =
            Exchange { stream, route, is_head, stage, flow: Flow::default(), echo: Vec::new() };
        if !ends {
            if head.expects_continue {
                session.link.send_head(&mut self.writer, stream, false, |out| {
                    response_head(out, 100, None)
                });
            }
            conn.acknowledge();
        } else if self.respond(conn, &mut session.link, &mut exchange) {
            return Ok(());
        }
        session.exchanges.push_back(exchange);
        Ok(())
    }

    #[inline(never)]
    fn on_frame(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        frame: &Frame<'_, Route>,
    ) -> Result<(), Code> {
        match *frame {
            Frame::Head { stream, .. } if session.skipped.contains(&stream) => Err(Code::Protocol),
            Frame::Head { stream, ref head, ends } => match session.find(stream)? {
                Some(place) if ends && head.is_trailers() => {
                    self.on_body(conn, session, place, &[], true)
                }
                Some(place)
                    if matches!(session.exchanges[place].stage, Stage::Receiving { .. }) =>
                {
                    self.fail(session, place, Code::Protocol)
                }
                Some(place) => self.fail(session, place, Code::StreamClosed),
                // The client may not yet have heard that we have reset it.
                None if stream <= session.last_reset => session.link.note_idle(),
                None => Err(Code::StreamClosed),
            },
            Frame::Data { stream, bytes, ends, uses } => match session.find(stream)? {
                Some(place) => {
                    session.exchanges[place].flow.receive(
                        &mut self.writer,
                        stream,
                        if ends { 0 } else { uses },
                    );
                    self.on_body(conn, session, place, bytes, ends)
                }
                None if stream <= session.last_reset => Ok(()),
                None => self.reset(session, stream, Code::StreamClosed),
            },
            Frame::Control(control) => self.on_control(session, control),
        }
    }

    fn on_control(&mut self, session: &mut Session, control: Control) -> Result<(), Code> {
        match control {
            Control::Reset { stream, .. } => {
                if let Some(place) = session.find(stream)? {
                    Self::remove(session, place);
                    self.tally.fail(Cause::StreamReset);
                }
                Ok(())
            }
            Control::Window { stream, increment } => match session.find(stream)? {
                Some(place)
                    if !session.link.widen(&mut session.exchanges[place].flow, increment) =>
                {
                    self.fail(session, place, Code::FlowControl)
                }
                _ => Ok(()),
            },
            // An idle stream cannot be reset, so there it is the connection's error.
            Control::Fault { stream, code } => match session.find(stream).map_err(|_| code)? {
                Some(place) => self.fail(session, place, code),
                None => self.reset(session, stream, code),
            },
            Control::Settings => {
                let fits = session
                    .exchanges
                    .iter_mut()
                    .all(|exchange| session.link.widen(&mut exchange.flow, 0));
                fits.then_some(()).ok_or(Code::FlowControl)
            }
            Control::GoAway { .. } => Ok(()),
        }
    }

    fn on_body(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
        place: usize,
        bytes: &[u8],
        ends: bool,
    ) -> Result<(), Code> {
        let exchange = &mut session.exchanges[place];
        let Stage::Receiving { length, received } = &mut exchange.stage else {
            return self.fail(session, place, Code::StreamClosed);
        };
        *received += bytes.len() as u64;
        // RFC 9113 §8.1.1.
        if length.is_some_and(|length| *received > length || (ends && *received < length)) {
            return self.fail(session, place, Code::Protocol);
        }
        if !bytes.is_empty() {
            (self.tally.body_rx, session.active) =
                (self.tally.body_rx + bytes.len() as u64, conn.now());
            session.link.note_progress();
        }
        if exchange.route == Route::Echo {
            exchange.echo.extend_from_slice(bytes);
            session.echoed += bytes.len();
            let is_too_large = exchange.echo.len() > MAX_ECHO;
            if is_too_large || self.held - session.held + session.echoed > self.held_limit {
                let stream = Self::remove(session, place).stream;
                return self.reject(session, stream, if is_too_large { 413 } else { 503 }, ends);
            }
        }
        if ends && self.respond(conn, &mut session.link, exchange) {
            Self::remove(session, place);
        }
        Ok(())
    }

    #[cold]
    fn reset(&mut self, session: &mut Session, stream: u32, code: Code) -> Result<(), Code> {
        self.writer.reset(stream, code);
        session.last_reset = session.last_reset.max(stream);
        session.link.note_idle()
    }

    #[cold]
    fn fail(&mut self, session: &mut Session, place: usize, code: Code) -> Result<(), Code> {
        let stream = Self::remove(session, place).stream;
        self.tally.fail(Cause::Malformed);
        self.reset(session, stream, code)
    }

    /// Answers a request that will not be served, and stops its body unless that `has_ended` (RFC 9113 §8.1).
    #[cold]
    fn reject(
        &mut self,
        session: &mut Session,
        stream: u32,
        status: u16,
        has_ended: bool,
    ) -> Result<(), Code> {
        self.tally.fail(Cause::Malformed);
        session
            .link
            .send_head(&mut self.writer, stream, true, |out| response_head(out, status, Some(0)));
        if has_ended {
            session.link.note_idle()
        } else {
            self.reset(session, stream, Code::NoError)
        }
    }
}
