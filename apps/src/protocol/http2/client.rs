//! The client: a stream for each exchange, answered in any order.

use std::collections::VecDeque;

use maar_engine::Payload;

use super::decode::Decoder;
use super::encode;
use super::fields::Head;
use super::frame::{Code, DATA, HEADER, Header, MAX_31, MAX_PAYLOAD};
use super::link::{Control, Flow, Frame, Link};
use super::request::{Block, Inserted};
use super::writer::{Body, Writer};
use crate::protocol::content::{Checked, Payloads};
use crate::protocol::expected::Expected;
use crate::protocol::extract::keep;
use crate::protocol::http::{HTTP2, Request};
use crate::protocol::template::{Template, Turn};
use crate::protocol::{
    self, Answer, Breach, Codec, Event, Exchange, ExchangeId, Kind, Position, Setup, Shape, Stream,
    grpc,
};
use crate::stats::{Cause, Tally};

/// With its header, such a DATA frame fills one TLS record.
const MAX_DATA: usize = MAX_PAYLOAD - HEADER;

struct Form {
    /// As HTTP/1.1 would have it.
    shape: Shape,
    block: Block,
    body: Payload,
    /// In its place, if it varies.
    varied_body: Option<Template>,
    is_chunked: bool,
    closes: bool,
    expected: Expected,
    is_grpc: bool,
}

impl Form {
    #[inline(always)]
    fn body<'a>(&'a self, scratch: &'a mut [u8], turn: Turn<'_>) -> (Body<'a>, u64) {
        match &self.varied_body {
            Some(body) => {
                let len = body.write(scratch, turn);
                (Body::Bytes(&scratch[..len]), len as u64)
            }
            None => (Body::Shared(&self.body), self.shape.body_size()),
        }
    }
}

/// RFC 9113 §5.1.1: a client's streams have the odd numbers.
#[inline(always)]
fn stream_of(id: ExchangeId) -> u32 {
    2 * id + 1
}

/// Whether the next frame is DATA of this `stream`, and enough of it has come to be read.
#[inline(always)]
fn begins_with_data(bytes: &[u8], stream: u32) -> bool {
    let is_data = |header: Header| header.kind == DATA && header.stream == stream;
    bytes.len() > HEADER && Header::read(bytes).is_some_and(is_data)
}

#[derive(Debug)]
struct OpenStream {
    id: ExchangeId,
    kind: Kind,
    serial: u64,
    flow: Flow,
    /// Some of the request's body has not been sent.
    is_sending: bool,
    /// Zero until the final head has come.
    status: u16,
    content_length: Option<u64>,
    body: Checked,
    /// The connection's count of reads when it began.
    reads: u32,
}

#[derive(Debug, Default)]
pub struct State {
    link: Link<()>,
    inserted: Inserted,
    /// In the order of their identifiers.
    streams: VecDeque<OpenStream>,
    next_id: ExchangeId,
    is_spent: bool,
    /// We have sent GOAWAY, and whatever else arrives is ignored.
    is_closed: bool,
    reads: u32,
}

impl State {
    #[inline(always)]
    fn index_of(&self, id: ExchangeId) -> Option<usize> {
        if self.streams.front().is_some_and(|first| first.id == id) {
            return Some(0);
        }
        self.streams.binary_search_by_key(&id, |open| open.id).ok()
    }

    /// Where a stream is, unless it has ended. One that has not been opened is an error (RFC 9113 §5.1).
    #[inline(always)]
    fn find(&self, stream: u32) -> Result<Option<usize>, Code> {
        if stream.is_multiple_of(2) || stream / 2 >= self.next_id {
            return Err(Code::Protocol);
        }
        Ok(self.index_of(stream / 2))
    }

    #[inline(always)]
    fn remove(&mut self, index: usize) -> OpenStream {
        if index == 0 { self.streams.pop_front() } else { self.streams.remove(index) }
            .expect("it was found")
    }
}

pub struct Client {
    forms: Vec<Form>,
    streams: usize,
    decoder: Decoder<()>,
    writer: Writer,
    /// The lowest limit that a server has set on concurrent streams.
    stream_limit: Option<u32>,
    scratch: Box<[u8]>,
}

impl Client {
    /// Ends a stream from our side.
    #[cold]
    fn reset_stream(&mut self, state: &mut State, index: usize, code: Code) -> Event {
        let OpenStream { id, status, .. } = state.remove(index);
        self.writer.reset(stream_of(id), code);
        Event::Failed { id, cause: Cause::Malformed, status }
    }

    /// RFC 9113 §8.1.
    #[inline(always)]
    fn on_head(
        &mut self,
        state: &mut State,
        index: usize,
        head: &Head<()>,
        ends: bool,
        turn: Turn<'_>,
    ) -> Result<Event, Code> {
        let open = &mut state.streams[index];
        match (open.status, head.status(), ends) {
            (0, Some(status @ 200..), _) => {
                open.status = status;
                open.content_length = head.length;
            }
            (0, Some(status), false) => {
                state.link.note_idle()?;
                if status == 100 {
                    return Ok(Event::Continue { id: open.id });
                }
            }
            (1.., _, true) if head.is_trailers() => {}
            _ => return Ok(self.reset_stream(state, index, Code::Protocol)),
        }
        if ends {
            return Ok(self.on_end(state, index, 0, head.grpc_status, turn));
        }
        Ok(Event::Part { id: open.id, body: 0, end: None })
    }

    #[inline(always)]
    fn on_data(
        &mut self,
        state: &mut State,
        index: usize,
        bytes: &[u8],
        ends: bool,
        turn: Turn<'_>,
    ) -> Event {
        let open = &mut state.streams[index];
        let expected = &self.forms[usize::from(open.kind)].expected;
        // RFC 9110 §6.4.1: the response to HEAD, and one with status 204 or 304, has no content.
        if open.status == 0 || !(bytes.is_empty() || expected.has_body(open.status)) {
            return self.reset_stream(state, index, Code::Protocol);
        }
        let turn = Turn { serial: open.serial, ..turn };
        expected.feed(&mut open.body, bytes, &mut self.scratch, turn);
        if !bytes.is_empty() {
            state.link.note_progress();
        }
        if ends {
            return self.on_end(state, index, bytes.len() as u64, None, turn);
        }
        Event::Part { id: open.id, body: bytes.len() as u64, end: None }
    }

    /// The server has ended a stream, with a frame that had `body` bytes.
    #[inline(always)]
    fn on_end(
        &mut self,
        state: &mut State,
        index: usize,
        body: u64,
        grpc_status: Option<u8>,
        turn: Turn<'_>,
    ) -> Event {
        let OpenStream {
            id, kind, serial, is_sending, status, content_length, body: whole, ..
        } = state.streams[index];
        let form = &self.forms[usize::from(kind)];
        // RFC 9113 §8.1.1.
        if form.expected.has_body(status) && content_length.is_some_and(|own| own != whole.size) {
            return self.reset_stream(state, index, Code::Protocol);
        }
        if is_sending {
            self.writer.reset(stream_of(id), Code::Cancel);
        }
        state.remove(index);
        state.link.note_progress();
        let is_right =
            form.expected.is_met(status, whole, &mut self.scratch, Turn { serial, ..turn });
        let mut answer = Answer::checked(status, true, is_right);
        if form.is_grpc {
            answer = answer.with_grpc_status(grpc_status.unwrap_or_else(|| grpc::of_http(status)));
        }
        Event::Part { id, body, end: Some(answer) }
    }

    #[inline(never)]
    fn on_control(&mut self, state: &mut State, control: Control) -> Result<Option<Event>, Code> {
        Ok(match control {
            Control::Reset { stream, is_refused } => state.find(stream)?.map(|index| {
                let OpenStream { id, status, .. } = state.remove(index);
                state.link.note_progress();
                if is_refused && status == 0 {
                    Event::Refused { id }
                } else {
                    Event::Failed { id, cause: Cause::StreamReset, status }
                }
            }),
            Control::Window { stream, increment } => state
                .find(stream)?
                .filter(|&index| !state.link.widen(&mut state.streams[index].flow, increment))
                .map(|index| self.reset_stream(state, index, Code::FlowControl)),
            Control::Fault { stream, code } => {
                state.find(stream)?.map(|index| self.reset_stream(state, index, code))
            }
            Control::Settings => {
                let limit = state.link.max_streams;
                self.stream_limit = Some(self.stream_limit.map_or(limit, |least| least.min(limit)));
                if !state.streams.iter_mut().all(|open| state.link.widen(&mut open.flow, 0)) {
                    return Err(Code::FlowControl);
                }
                None
            }
            // RFC 9113 §5.4.1: the server closes next, and answers nothing more.
            Control::GoAway { is_error: true, .. } => {
                state.is_closed = true;
                Some(Event::Broken(Breach::Error(Cause::StreamReset)))
            }
            // RFC 9113 §6.8.
            Control::GoAway { last_stream, .. } => {
                let first_unread = last_stream.div_ceil(2);
                let covered = state.streams.partition_point(|open| open.id < first_unread);
                if state.streams.range(covered..).any(|open| open.status != 0) {
                    return Err(Code::Protocol);
                }
                state.streams.truncate(covered);
                state.is_spent = true;
                Some(Event::Closing { first_unread })
            }
        })
    }

    /// An error is one of the connection.
    #[inline(always)]
    fn next_event(
        &mut self,
        state: &mut State,
        turn: Turn<'_>,
        mut kept: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Result<Event, Code> {
        loop {
            match state.link.next((&mut self.decoder, &|_| ()), &mut self.writer, bytes)? {
                None => return Ok(Event::Exhausted),
                Some(Frame::Head { stream, head, ends }) => match state.find(stream)? {
                    Some(index) => match self.on_head(state, index, &head, ends, turn)? {
                        // The event for that DATA will say all that this one does.
                        Event::Part { end: None, .. } if begins_with_data(bytes, stream) => {}
                        event => return Ok(event),
                    },
                    None => state.link.note_idle()?,
                },
                Some(Frame::Data { stream, bytes, ends, uses }) => {
                    if let Some(index) = state.find(stream)? {
                        if !ends {
                            state.streams[index].flow.receive(&mut self.writer, stream, uses);
                        }
                        keep(&mut kept, bytes);
                        return Ok(self.on_data(state, index, bytes, ends, turn));
                    }
                }
                Some(Frame::Control(control)) => {
                    if let Some(event) = self.on_control(state, control)? {
                        return Ok(event);
                    }
                }
            }
        }
    }
}

impl Codec for Client {
    type State = State;

    fn speaks(protocol: &str) -> bool {
        protocol == HTTP2
    }

    fn new(setup: &Setup<'_>) -> Self {
        let mut known = Vec::new();
        let mut payloads = Payloads::default();
        let form = |(request, scheme): (&Request, &str)| Form {
            shape: request.shape(),
            block: Block::new(request, scheme, &mut known),
            body: payloads.of(&request.body),
            varied_body: request.varied.as_ref().and_then(|texts| texts.body.clone()),
            is_chunked: request.is_chunked(),
            closes: request.closes(),
            expected: Expected::of(request),
            is_grpc: request.is_grpc(),
        };
        let forms: Vec<_> = setup.own_requests(protocol::Request::as_http).map(form).collect();
        let rooms = forms.iter().flat_map(|form| {
            let body = form.varied_body.as_ref().map_or(0, Template::room);
            [form.block.room(), body, form.expected.room()]
        });
        Self {
            scratch: vec![0; rooms.max().unwrap_or(0)].into(),
            forms,
            streams: setup.depth,
            decoder: Decoder::new(&|_| ()),
            writer: Writer::new(setup.stream_window),
            stream_limit: None,
        }
    }

    #[inline]
    fn send(
        &mut self,
        stream: &mut impl Stream,
        state: &mut State,
        Exchange { id, kind, turn }: Exchange<'_>,
        _: Position,
    ) -> bool {
        let size = self.body_size(kind, turn);
        let form = &self.forms[usize::from(kind)];
        let State { link, inserted, .. } = state;
        if link.owes_table_size {
            *inserted = Inserted::default();
        }
        let capacity = link.table_size;
        link.send_head(
            &mut self.writer,
            stream_of(id),
            size == 0,
            #[inline(always)]
            |out| {
                form.block.write(out, (inserted, capacity), &mut self.scratch, turn);
                if form.varied_body.is_some() && !form.is_chunked {
                    encode::content_length(out, size);
                }
            },
        );
        let mut flow = Flow::default();
        let mut rest = 0..size;
        // A body that fits one frame goes with its head.
        if size > 0 && form.shape.upload.is_none() && size <= link.sendable(&flow, MAX_DATA) {
            let (body, _) = form.body(&mut self.scratch, turn);
            let out = (&mut self.writer, &mut *stream);
            link.send_data(out, (stream_of(id), &mut flow), body, &mut rest, MAX_DATA);
        }
        self.writer.flush_if_long(stream);
        state.streams.push_back(OpenStream {
            id,
            kind,
            serial: turn.serial,
            flow,
            is_sending: !rest.is_empty(),
            status: 0,
            content_length: None,
            body: Checked::default(),
            reads: state.reads,
        });
        state.next_id = id + 1;
        state.is_spent |= form.closes || stream_of(id) == MAX_31;
        rest.is_empty()
    }

    #[inline(always)]
    fn read(
        &mut self,
        state: &mut State,
        oldest: Option<Exchange<'_>>,
        kept: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Event {
        if state.is_closed || bytes.is_empty() {
            *bytes = &[];
            return Event::Exhausted;
        }
        state.reads = state.reads.wrapping_add(1);
        // The turns of a connection's exchanges differ only in their serial numbers.
        let turn = oldest.map(|oldest| oldest.turn).unwrap_or_default();
        self.next_event(state, turn, kept, bytes).unwrap_or_else(|code| {
            self.writer.go_away(0, code);
            state.is_closed = true;
            if state.link.has_settings {
                Event::Broken(Breach::Error(Cause::Malformed))
            } else {
                Event::Broken(Breach::OtherProtocol)
            }
        })
    }

    #[inline(always)]
    fn shape(&self, kind: Kind) -> Shape {
        self.forms[usize::from(kind)].shape
    }

    #[inline(always)]
    fn body_size(&mut self, kind: Kind, turn: Turn<'_>) -> u64 {
        self.forms[usize::from(kind)].body(&mut self.scratch, turn).1
    }

    #[inline(always)]
    fn capacity(&self, state: Option<&State>) -> usize {
        state.map_or(1, |state| self.streams.min(state.link.max_streams as usize))
    }

    #[inline(always)]
    fn is_spent(&self, state: &State) -> bool {
        state.is_spent
    }

    fn open(&mut self, _: &mut impl Stream, state: &mut State) {
        state.link.open(&mut self.writer, None);
    }

    /// One frame, so that the bodies of a connection take turns.
    fn send_body(
        &mut self,
        stream: &mut impl Stream,
        state: &mut State,
        Exchange { id, kind, turn }: Exchange<'_>,
        offset: &mut u64,
    ) -> bool {
        let form = &self.forms[usize::from(kind)];
        let Some(index) = state.index_of(id) else { return false };
        // nginx may refuse a long body that comes before its settings are acknowledged.
        if !state.link.has_settings && form.shape.upload.is_some() {
            return false;
        }
        let open = &mut state.streams[index];
        let (body, size) = form.body(&mut self.scratch, turn);
        let mut rest = *offset..size;
        let out = (&mut self.writer, &mut *stream);
        state.link.send_data(out, (stream_of(id), &mut open.flow), body, &mut rest, MAX_DATA);
        self.writer.flush(stream);
        *offset = rest.start;
        open.is_sending = !rest.is_empty();
        rest.is_empty()
    }

    #[inline(always)]
    fn flush(&mut self, stream: &mut impl Stream) -> bool {
        self.writer.flush(stream)
    }

    fn status(&self, state: &State, id: ExchangeId) -> u16 {
        state.index_of(id).map_or(0, |index| state.streams[index].status)
    }

    fn cancel(&mut self, state: &mut State, id: ExchangeId) -> bool {
        if let Some(index) = state.index_of(id) {
            // A connection that has been silent for the whole of an exchange is not given more.
            state.is_spent |= state.streams[index].reads == state.reads;
            self.reset_stream(state, index, Code::Cancel);
        }
        true
    }

    fn close(&mut self, stream: &mut impl Stream, state: Option<&mut State>) {
        if state.is_some_and(|state| !std::mem::replace(&mut state.is_closed, true)) {
            self.writer.go_away(0, Code::NoError);
        }
        self.writer.flush(stream);
        stream.close();
    }

    fn count(&self, total: &mut Tally) {
        total.stream_limit = self.stream_limit;
    }
}
