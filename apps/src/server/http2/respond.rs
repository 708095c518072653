//! Answering, as far as the windows and the connection allow.

use maar_engine::Instant;

use super::state::{Exchange, Http2, Session, Stage};
use crate::protocol::http2::{Body, Link, MAX_PAYLOAD, response_head};
use crate::protocol::route::{Delimiter, Response, Route, Source};
use crate::server::service::Connection;

/// A body up to this size goes with its head. A longer one takes turns with the others.
const MAX_PROMPT: u64 = 1024;

impl Http2 {
    /// Begins the answer to a request that has been read to its end. Returns whether that was all of it.
    #[inline(always)]
    pub(super) fn respond(
        &mut self,
        conn: &mut impl Connection,
        link: &mut Link<Route>,
        exchange: &mut Exchange,
    ) -> bool {
        let Response { status, source, length: len, delimiter, delay } =
            self.routes.response(exchange.route, &exchange.echo);
        if let Some(delay) = delay {
            exchange.route = Route::Root;
            exchange.stage = Stage::Delayed(conn.now() + delay);
            return false;
        }
        let content_length = (delimiter == Delimiter::ContentLength).then_some(len);
        let rest = 0..if exchange.is_head { 0 } else { len };
        link.send_head(
            &mut self.writer,
            exchange.stream,
            rest.is_empty(),
            #[inline(always)]
            |out| response_head(out, status, content_length),
        );
        let is_prompt = rest.end <= MAX_PROMPT;
        exchange.stage = Stage::Sending { status, source, rest };
        is_prompt && self.send_frame(conn, link, exchange).1
    }

    /// Returns whether there was room in the windows for one, and whether the answer is complete.
    #[inline(always)]
    fn send_frame(
        &mut self,
        conn: &mut impl Connection,
        link: &mut Link<Route>,
        exchange: &mut Exchange,
    ) -> (bool, bool) {
        let Stage::Sending { status, source, rest } = &mut exchange.stage else {
            return (false, false);
        };
        let body = match source {
            Source::Root => Body::Shared(&self.routes.root),
            Source::Echo => Body::Bytes(&exchange.echo),
            Source::Pattern => Body::Shared(&self.routes.pattern),
        };
        let len = link.send_data(
            (&mut self.writer, conn),
            (exchange.stream, &mut exchange.flow),
            body,
            rest,
            MAX_PAYLOAD,
        );
        self.tally.body_tx += len;
        if rest.is_empty() {
            self.tally.complete(*status);
            link.note_progress();
        }
        (len > 0, rest.is_empty())
    }

    /// Answers the delayed requests that are due, and gives each body a frame in turn. Returns when the next is due.
    #[inline(never)]
    pub(super) fn send_bodies(
        &mut self,
        conn: &mut impl Connection,
        session: &mut Session,
    ) -> Option<Instant> {
        let (now, mut has_room, mut wake, mut passed) =
            (conn.now(), conn.is_writable(), None::<Instant>, 0);
        let mut next_turn = None;
        while passed < session.exchanges.len() {
            let place = session.turn % session.exchanges.len();
            let exchange = &mut session.exchanges[place];
            let (has_moved, is_done) = match exchange.stage {
                Stage::Delayed(until) if until <= now => {
                    (true, self.respond(conn, &mut session.link, exchange))
                }
                Stage::Delayed(until) => {
                    wake = Some(wake.map_or(until, |wake| wake.min(until)));
                    (false, false)
                }
                Stage::Sending { .. } if has_room => {
                    self.send_frame(conn, &mut session.link, exchange)
                }
                Stage::Sending { .. } => {
                    next_turn.get_or_insert(place);
                    (false, false)
                }
                Stage::Receiving { .. } => (false, false),
            };
            if is_done {
                Self::remove(session, place);
            }
            (session.turn, passed) =
                (place + usize::from(!is_done), if has_moved { 0 } else { passed + 1 });
            if has_moved {
                (session.active, has_room) = (now, has_room && self.writer.room(conn) > 0);
            }
        }
        if let Some(place) = next_turn {
            session.turn = place;
            conn.notify_writable();
        }
        wake
    }
}
