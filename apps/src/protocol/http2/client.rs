//! The client: a stream for each request, answered in any order.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use maar_engine::{Instant, Payload};

use super::decode::Decoder;
use super::encode;
use super::fields::Head;
use super::frame::{Code, MAX_31};
use super::link::{Flow, Frame, Link};
use super::request::{Block, Inserted};
use super::writer::{Body, Writer};
use crate::protocol::content::{Check, Checked, Payloads};
use crate::protocol::http::{Length, Request};
use crate::protocol::template::{Template, Turn};
use crate::protocol::{self, Answer, Event, Kind, Loss, Pick, Shape, Stream, grpc};
use crate::stats::Tally;

/// RFC 9110 §10.1.1: a client does not wait for 100 Continue for ever.
const CONTINUE_PATIENCE: Duration = Duration::from_secs(1);

struct Form {
    /// As HTTP/1.1 would have it.
    shape: Shape,
    block: Block,
    body: Payload,
    /// In its place, if it varies, and whether the answer has to be the same.
    varied_body: Option<Template>,
    is_echoed: bool,
    is_head: bool,
    is_chunked: bool,
    closes: bool,
    check: Option<Check>,
    length: Option<Length>,
    is_grpc: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    /// The body waits for the server's word, from the next flush on.
    Starting,
    Until(Instant),
    Released,
}

#[derive(Debug)]
struct Exchange {
    stream: u32,
    pick: Pick,
    flow: Flow,
    unsent: Range<u64>,
    hold: Hold,
    /// Zero until the final head has come.
    status: u16,
    length: Option<u64>,
    body: Checked,
    /// The connection's count of reads when it began.
    reads: u32,
}

#[derive(Debug, Default)]
pub struct Connection {
    link: Link<()>,
    inserted: Inserted,
    /// In the order of their requests, and so of their identifiers.
    exchanges: VecDeque<Exchange>,
    started: u32,
    /// Some may have a body to send.
    is_sending: bool,
    is_spent: bool,
    /// The last stream that the server may have processed, once it has said, and what becomes of later ones.
    last_stream: Option<(u32, Loss)>,
    /// The stream whose body was sent from last. Those after it are next.
    latest_sender: u32,
    reads: u32,
}

impl Connection {
    /// Where an open stream is. One that has not been opened is an error (RFC 9113 §5.1).
    #[inline(always)]
    fn find(&self, stream: u32) -> Result<Option<usize>, Code> {
        if self.exchanges.front().is_some_and(|first| first.stream == stream) {
            return Ok(Some(0));
        }
        if stream.is_multiple_of(2) || stream / 2 >= self.started {
            return Err(Code::Protocol);
        }
        Ok(self.exchanges.binary_search_by_key(&stream, |exchange| exchange.stream).ok())
    }

    #[inline(always)]
    fn remove(&mut self, place: usize) -> Exchange {
        if place == 0 { self.exchanges.pop_front() } else { self.exchanges.remove(place) }
            .expect("it was found")
    }
}

pub struct Client {
    forms: Vec<Form>,
    streams: usize,
    decoder: Decoder<()>,
    writer: Writer,
    /// The lowest limit that a server has set on them.
    stream_limit: Option<u32>,
    scratch: Box<[u8]>,
    seat: Turn<'static>,
}

impl Client {
    /// With up to `streams` at once on a connection, each of which is offered `window`.
    pub fn new<'a>(
        requests: impl Iterator<Item = &'a Request>,
        scheme: &str,
        (streams, window): (usize, u32),
        seat: Turn<'static>,
    ) -> Self {
        let (mut known, mut payloads) = (Vec::new(), Payloads::default());
        let form = |request: &Request| Form {
            shape: request.shape(),
            block: Block::new(request, scheme, &mut known),
            body: payloads.of(&request.body),
            varied_body: request.varied.as_ref().and_then(|texts| texts.body.clone()),
            is_echoed: request.varied.as_ref().is_some_and(|texts| texts.is_echoed),
            is_head: request.method == http::Method::HEAD,
            is_chunked: request.is_chunked(),
            closes: request.closes(),
            check: request.check.clone(),
            length: request.length.clone(),
            is_grpc: request.is_grpc(),
        };
        let forms: Vec<_> = requests.map(form).collect();
        let room = forms
            .iter()
            .map(|form| form.block.room().max(form.varied_body.as_ref().map_or(0, Template::room)))
            .chain(forms.iter().flat_map(|form| &form.length).map(Length::room))
            .max();
        let scratch = vec![0; room.unwrap_or(0)].into();
        Self {
            forms,
            streams,
            decoder: Decoder::new(&|_| ()),
            writer: Writer::new(window),
            stream_limit: None,
            scratch,
            seat,
        }
    }

    /// Ends a stream from our side.
    #[cold]
    fn reset(&mut self, connection: &mut Connection, place: usize, code: Code) -> Event {
        let Exchange { stream, status, .. } = connection.remove(place);
        self.writer.reset(stream, code);
        Event::Lost { place, loss: Loss::Malformed, status }
    }

    /// RFC 9113 §8.1.
    #[inline(always)]
    fn on_head(
        &mut self,
        connection: &mut Connection,
        place: usize,
        head: &Head<()>,
        ends: bool,
    ) -> Result<Event, Code> {
        let exchange = &mut connection.exchanges[place];
        match (exchange.status, head.status(), ends) {
            (0, Some(status @ 200..), _) => {
                (exchange.status, exchange.length) = (status, head.length)
            }
            (0, Some(status), false) => {
                connection.link.note_idle()?;
                exchange.hold = if status == 100 { Hold::Released } else { exchange.hold };
            }
            (1.., _, true) if head.is_trailers() => {}
            _ => return Ok(self.reset(connection, place, Code::Protocol)),
        }
        Ok(self.after_part(connection, place, 0, ends, head.grpc_status))
    }

    #[inline(always)]
    fn on_data(
        &mut self,
        connection: &mut Connection,
        place: usize,
        bytes: &[u8],
        ends: bool,
        uses: u32,
    ) -> Event {
        let exchange = &mut connection.exchanges[place];
        if exchange.status == 0 {
            return self.reset(connection, place, Code::Protocol);
        }
        exchange.flow.receive(&mut self.writer, exchange.stream, if ends { 0 } else { uses });
        let form = &self.forms[usize::from(exchange.pick.kind)];
        match form.varied_body.as_ref().filter(|_| form.is_echoed) {
            Some(body) => {
                let len = body
                    .write(&mut self.scratch, Turn { serial: exchange.pick.serial, ..self.seat });
                exchange.body.feed_against(&self.scratch[..len], bytes);
            }
            None => exchange.body.feed(form.check.as_ref(), 0, bytes),
        }
        if !bytes.is_empty() {
            connection.link.note_progress();
        }
        self.after_part(connection, place, bytes.len() as u64, ends, None)
    }

    #[inline(always)]
    fn after_part(
        &mut self,
        connection: &mut Connection,
        place: usize,
        body: u64,
        ends: bool,
        grpc_status: Option<u8>,
    ) -> Event {
        if !ends {
            return Event::Stream { place, body, end: None };
        }
        let Exchange { stream, pick, ref unsent, status, length, body: whole, .. } =
            connection.exchanges[place];
        let is_short = self.forms[usize::from(pick.kind)].is_echoed
            && whole.size < protocol::Client::inline_size(self, pick);
        let form = &self.forms[usize::from(pick.kind)];
        let has_body = !form.is_head && status != 204 && status != 304;
        // RFC 9113 §8.1.1.
        if has_body && length.is_some_and(|length| length != whole.size) {
            return self.reset(connection, place, Code::Protocol);
        }
        if !unsent.is_empty() {
            self.writer.reset(stream, Code::Cancel);
        }
        connection.remove(place);
        connection.link.note_progress();
        let turn = Turn { serial: pick.serial, ..self.seat };
        let has_length =
            |length: &Length| length.admits(status, whole.size, &mut self.scratch, turn);
        let is_right = !has_body
            || (whole.answers(form.check.as_ref(), status)
                && !is_short
                && form.length.as_ref().is_none_or(has_length));
        let mut answer = Answer::checked(status, true, is_right);
        if form.is_grpc {
            answer = answer.with_grpc_status(grpc_status.unwrap_or_else(|| grpc::of_http(status)));
        }
        Event::Stream { place, body, end: Some(answer) }
    }

    #[inline(never)]
    fn on_control(
        &mut self,
        connection: &mut Connection,
        frame: &Frame<'_, ()>,
    ) -> Result<Option<Event>, Code> {
        if matches!(frame, Frame::Settings) {
            let limit = connection.link.max_streams;
            self.stream_limit = Some(self.stream_limit.map_or(limit, |least| least.min(limit)));
        }
        Ok(match *frame {
            Frame::Reset { stream, is_refused } => connection.find(stream)?.map(|place| {
                let status = connection.remove(place).status;
                connection.link.note_progress();
                let loss = if is_refused && status == 0 { Loss::Refused } else { Loss::Reset };
                Event::Lost { place, loss, status }
            }),
            Frame::Window { stream, increment } => connection
                .find(stream)?
                .filter(|&place| {
                    !connection.link.widen(&mut connection.exchanges[place].flow, increment)
                })
                .map(|place| self.reset(connection, place, Code::FlowControl)),
            Frame::Fault { stream, code } => {
                connection.find(stream)?.map(|place| self.reset(connection, place, code))
            }
            Frame::Settings
                if !connection
                    .exchanges
                    .iter_mut()
                    .all(|exchange| connection.link.widen(&mut exchange.flow, 0)) =>
            {
                return Err(Code::FlowControl);
            }
            Frame::GoAway { last_stream, is_error } => {
                // A server that finds fault with a connection's first request would with the next one's too.
                let loss = if is_error && last_stream == 0 { Loss::Reset } else { Loss::Refused };
                (connection.is_spent, connection.last_stream) = (true, Some((last_stream, loss)));
                None
            }
            Frame::Settings | Frame::Head { .. } | Frame::Data { .. } => None,
        })
    }

    #[inline(always)]
    fn next(&mut self, connection: &mut Connection, bytes: &mut &[u8]) -> Result<Event, Code> {
        loop {
            // RFC 9113 §6.8: the server has left these alone.
            if let Some((last, loss)) = connection.last_stream
                && let Some(place) =
                    connection.exchanges.iter().position(|exchange| exchange.stream > last)
            {
                let status = connection.remove(place).status;
                return Ok(Event::Lost { place, loss, status });
            }
            let event = match connection.link.next(
                (&mut self.decoder, &|_| ()),
                &mut self.writer,
                bytes,
            )? {
                None => return Ok(Event::Skipped),
                Some(Frame::Head { stream, head, ends }) => match connection.find(stream)? {
                    Some(place) => Some(self.on_head(connection, place, &head, ends)?),
                    None => connection.link.note_idle().map(|()| None)?,
                },
                Some(Frame::Data { stream, bytes, ends, uses }) => connection
                    .find(stream)?
                    .map(|place| self.on_data(connection, place, bytes, ends, uses)),
                Some(frame) => self.on_control(connection, &frame)?,
            };
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    /// Gives each body a frame in turn, for as long as there is room. Returns when a held one is due.
    #[inline(never)]
    fn send_bodies(
        &mut self,
        stream: &mut impl Stream,
        connection: &mut Connection,
        now: Instant,
        mut on_upload: impl FnMut(usize, u64),
    ) -> Option<Instant> {
        let (mut has_room, mut has_sent, mut wake) = (stream.is_writable(), true, None);
        while std::mem::take(&mut has_sent) {
            (connection.is_sending, wake) = (false, None::<Instant>);
            let first = connection
                .exchanges
                .partition_point(|exchange| exchange.stream <= connection.latest_sender);
            for place in (first..connection.exchanges.len()).chain(0..first) {
                let exchange = &mut connection.exchanges[place];
                if exchange.unsent.is_empty() {
                    continue;
                }
                exchange.hold = match exchange.hold {
                    Hold::Starting => Hold::Until(now + CONTINUE_PATIENCE),
                    Hold::Until(until) if until <= now => Hold::Released,
                    hold => hold,
                };
                let form = &self.forms[usize::from(exchange.pick.kind)];
                if let Hold::Until(until) = exchange.hold {
                    wake = Some(wake.map_or(until, |wake| wake.min(until)));
                    // nginx may refuse a body that comes before its settings are acknowledged.
                } else if has_room && (connection.link.has_settings || form.shape.upload.is_none())
                {
                    let varied = form.varied_body.as_ref().map(|body| {
                        body.write(
                            &mut self.scratch,
                            Turn { serial: exchange.pick.serial, ..self.seat },
                        )
                    });
                    let body = varied
                        .map_or(Body::Shared(&form.body), |len| Body::Bytes(&self.scratch[..len]));
                    let len = connection.link.send_data(
                        (&mut self.writer, stream),
                        (exchange.stream, &mut exchange.flow),
                        body,
                        &mut exchange.unsent,
                    );
                    if len > 0 {
                        connection.latest_sender = exchange.stream;
                    }
                    if len > 0 && form.shape.upload.is_some() {
                        on_upload(place, len);
                    }
                    (has_sent, has_room) = (has_sent || len > 0, self.writer.room(stream) > 0);
                }
                connection.is_sending |= !exchange.unsent.is_empty();
            }
        }
        if connection.is_sending && !has_room {
            stream.notify_writable();
        }
        wake
    }
}

impl protocol::Client for Client {
    type Connection = Connection;
    type Reader = ();
    type Serial = u64;
    const MULTIPLEXES: bool = true;

    #[inline(always)]
    fn shape(&self, kind: Kind) -> Shape {
        Shape { upload: None, ..self.forms[usize::from(kind)].shape }
    }

    #[inline(always)]
    fn inline_size(&mut self, Pick { kind, serial }: Pick) -> u64 {
        let form = &self.forms[usize::from(kind)];
        form.varied_body.as_ref().map_or(form.shape.inline_size, |body| {
            body.write(&mut self.scratch, Turn { serial, ..self.seat }) as u64
        })
    }

    #[inline(always)]
    fn depth(&self, connection: &Connection) -> usize {
        if connection.is_spent { 0 } else { self.streams.min(connection.link.max_streams as usize) }
    }

    fn is_spent(connection: &Connection) -> bool {
        connection.is_spent
    }

    fn status_at(connection: &Connection, (): &(), place: usize) -> u16 {
        connection.exchanges.get(place).map_or(0, |exchange| exchange.status)
    }

    fn count(&self, total: &mut Tally) {
        total.stream_limit = self.stream_limit;
    }

    fn open(&mut self, _: &mut impl Stream, connection: &mut Connection) {
        connection.link.open(&mut self.writer, None);
    }

    #[inline]
    fn send(&mut self, _: &mut impl Stream, connection: &mut Connection, pick: Pick, _: bool) {
        let (inline_size, stream) = (self.inline_size(pick), 2 * connection.started + 1);
        let (form, turn) =
            (&self.forms[usize::from(pick.kind)], Turn { serial: pick.serial, ..self.seat });
        let (size, Connection { link, inserted, .. }) =
            (form.shape.upload.unwrap_or(inline_size), &mut *connection);
        if link.owes_table_size {
            *inserted = Inserted::default();
        }
        let capacity = link.table_size;
        link.send_head(
            &mut self.writer,
            stream,
            size == 0,
            #[inline(always)]
            |out| {
                form.block.write(out, (inserted, capacity), &mut self.scratch, turn);
                if form.varied_body.is_some() && !form.is_chunked {
                    encode::content_length(out, size);
                }
            },
        );
        let hold = if form.shape.awaits_consent { Hold::Starting } else { Hold::Released };
        let (flow, status, length, body) = Default::default();
        connection.exchanges.push_back(Exchange {
            stream,
            pick,
            flow,
            unsent: 0..size,
            hold,
            status,
            length,
            body,
            reads: connection.reads,
        });
        connection.started += 1;
        connection.is_sending |= size > 0;
        connection.is_spent |= form.closes || stream == MAX_31;
    }

    #[inline(always)]
    fn read(
        &mut self,
        _: &mut impl Stream,
        connection: &mut Connection,
        _: Option<(Pick, &mut ())>,
        bytes: &mut &[u8],
    ) -> Event {
        connection.reads = connection.reads.wrapping_add(1);
        self.next(connection, bytes).unwrap_or_else(|code| {
            self.writer.go_away(0, code);
            if connection.link.has_settings { Event::Malformed } else { Event::OtherProtocol }
        })
    }

    #[inline(always)]
    fn flush(
        &mut self,
        stream: &mut impl Stream,
        connection: &mut Connection,
        now: Instant,
        on_upload: impl FnMut(usize, u64),
    ) -> Option<Instant> {
        let wake = if connection.is_sending {
            self.send_bodies(stream, connection, now, on_upload)
        } else {
            None
        };
        self.writer.flush(stream);
        wake
    }

    fn cancel_oldest(&mut self, connection: &mut Connection) {
        // A connection that has been silent for a whole timeout is not given more.
        connection.is_spent |= connection.exchanges[0].reads == connection.reads;
        self.reset(connection, 0, Code::Cancel);
    }

    fn close(&mut self, stream: &mut impl Stream, connection: &mut Connection) {
        connection.is_sending = false;
        self.writer.go_away(0, Code::NoError);
        self.writer.flush(stream);
        stream.close();
    }
}
