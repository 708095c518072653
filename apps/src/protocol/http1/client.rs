//! The client: requests that are built once unless they vary, and answers that may be split at any byte.

use std::ops::Range;

use maar_engine::Payload;

use super::request::Opening;
use super::{Body, Error, LastHead, Outgoing, PartialHead, ResponseHead};
use crate::protocol::content::{Checked, Payloads};
use crate::protocol::expected::Expected;
use crate::protocol::extract::keep;
use crate::protocol::http::{HTTP1, Request};
use crate::protocol::template::Turn;
use crate::protocol::{
    self, Answer, Breach, Codec, Event, Exchange, ExchangeId, Kind, Position, Setup, Shape, Stream,
};
use crate::stats::Cause;

/// What is queued first of a request: usually, and as the last on its connection.
enum Openings {
    /// For a request that is alone on its connection and has no upload. It may need no state.
    Alone([Payload; 2]),
    VariedAlone(Box<[Opening; 2]>),
    Fixed([Payload; 2]),
    Varied(Box<[Opening; 2]>),
}

/// A request, ready to send.
struct Form {
    shape: Shape,
    openings: Openings,
    upload: Option<Payload>,
    is_chunked: bool,
    /// It does not ask the server to close.
    persists: bool,
    expected: Expected,
    /// No byte of a response's body is checked.
    is_plain: bool,
    /// The lengths of body that need no further look. None, unless it is plain.
    usual_lengths: Range<u64>,
}

#[inline(always)]
fn send_fixed(stream: &mut impl Stream, both: &[Payload; 2], is_last: bool) {
    let opening = &both[usize::from(is_last)];
    stream.send_shared(opening, 0..opening.bytes().len() as u64);
}

#[inline(always)]
fn send_varied(stream: &mut impl Stream, both: &[Opening; 2], turn: Turn<'_>, is_last: bool) {
    let opening = &both[usize::from(is_last)];
    stream.send_made(
        opening.room(),
        #[inline(always)]
        move |room| opening.write(room, turn),
    );
}

impl Form {
    fn varied(&self) -> Option<&[Opening; 2]> {
        match &self.openings {
            Openings::VariedAlone(both) | Openings::Varied(both) => Some(both),
            Openings::Alone(_) | Openings::Fixed(_) => None,
        }
    }
}

#[derive(Debug, Default)]
pub struct State {
    /// The exchange whose answer has come in part.
    answering: Option<ExchangeId>,
    partial: PartialHead,
    head: Option<ResponseHead>,
    body: Checked,
    /// RFC 9112 §9.3.2: a retry goes alone on its new connection, until it is answered.
    awaits_retry: bool,
}

impl State {
    #[inline]
    fn clear(&mut self) {
        self.partial.clear();
        self.answering = None;
        self.head = None;
        self.body = Checked::default();
        self.awaits_retry = false;
    }
}

/// What a head says of an answer that may have come whole.
#[derive(Clone, Copy, Debug, Default)]
struct HeadSummary {
    /// The body's length. If the head gives none, or is not the last, more than any segment has.
    body: u64,
    status: u16,
    persists: bool,
}

impl HeadSummary {
    fn parse(bytes: &[u8]) -> Option<(Self, usize)> {
        let (head, len) = ResponseHead::parse_plain(bytes, false)?;
        let body = match head.body {
            Body::Length(body) if !head.is_interim() => body,
            _ => u64::MAX,
        };
        Some((Self { body, status: head.status, persists: head.persists }, len))
    }
}

pub struct Client {
    forms: Vec<Form>,
    pipeline: usize,
    last_head: LastHead<HeadSummary>,
    /// Where a text that varies is written again.
    scratch: Box<[u8]>,
}

impl Client {
    #[inline]
    fn read_answer(
        &mut self,
        state: &mut State,
        exchange: Exchange<'_>,
        mut kept: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Result<Event, Error> {
        let Exchange { id, kind, turn } = exchange;
        let expected = &self.forms[usize::from(kind)].expected;
        if state.answering.replace(id).is_none()
            && !expected.is_head
            && let Some((&HeadSummary { body, status, persists }, len)) =
                self.last_head.parse(bytes, HeadSummary::parse)
            && body != u64::MAX
        {
            state.head = Some(ResponseHead { status, body: Body::Length(body), persists });
            *bytes = &bytes[len..];
        }
        let head = loop {
            if let Some(head) = &mut state.head {
                break head;
            }
            let parse = |bytes: &[u8]| ResponseHead::parse(bytes, expected.is_head);
            let Some((head, len)) = state.partial.feed(bytes, parse)? else {
                *bytes = &[];
                return Ok(Event::Part { id, body: 0, end: None });
            };
            *bytes = &bytes[len..];
            if head.status == 100 {
                return Ok(Event::Continue { id });
            }
            state.head = Some(head).filter(|head| !head.is_interim());
        };
        let before = state.body.size;
        let len = head.body.feed(bytes, |content| {
            expected.feed(&mut state.body, content, &mut self.scratch, turn);
            keep(&mut kept, content);
        })?;
        *bytes = &bytes[len..];
        let body = state.body.size - before;
        Ok(Event::Part { id, body, end: self.finish(state, exchange, Body::Length(0)) })
    }

    /// The answer, if what is left of its body is `rest`.
    #[inline]
    fn finish(&mut self, state: &mut State, exchange: Exchange<'_>, rest: Body) -> Option<Answer> {
        let ResponseHead { status, persists, .. } = state.head.filter(|head| head.body == rest)?;
        let form = &self.forms[usize::from(exchange.kind)];
        let is_right = form.expected.is_met(status, state.body, &mut self.scratch, exchange.turn);
        state.clear();
        // RFC 9112 §9.6: no request follows our own "close", whatever the answer says.
        Some(Answer::checked(status, persists && form.persists, is_right))
    }
}

impl Codec for Client {
    type State = State;

    fn speaks(protocol: &str) -> bool {
        protocol == HTTP1
    }

    fn new(setup: &Setup<'_>) -> Self {
        let mut payloads = Payloads::default();
        let form = |(request, _): (&Request, _)| {
            let shape = request.shape();
            let expected = Expected::of(request);
            let both = [false, setup.asks_to_close].map(|closes| Opening::new(request, closes));
            let fixed = || both.each_ref().map(|own| Payload::new(own.fixed().unwrap_or_default()));
            let is_alone = setup.depth == 1 && shape.upload.is_none();
            Form {
                shape,
                openings: match (both[0].fixed().is_some(), is_alone) {
                    (true, true) => Openings::Alone(fixed()),
                    (true, false) => Openings::Fixed(fixed()),
                    (false, true) => Openings::VariedAlone(both.into()),
                    (false, false) => Openings::Varied(both.into()),
                },
                upload: shape.upload.map(|_| payloads.of(&request.body)),
                is_chunked: request.is_chunked(),
                persists: !request.closes(),
                is_plain: expected.is_plain(),
                usual_lengths: if expected.is_plain() { expected.usual_lengths() } else { 0..0 },
                expected,
            }
        };
        let forms: Vec<_> = setup.own_requests(protocol::Request::as_http).map(form).collect();
        let openings = forms.iter().flat_map(Form::varied).flatten();
        let room = openings.map(Opening::room).chain(forms.iter().map(|form| form.expected.room()));
        let scratch = vec![0; room.max().unwrap_or(0)].into();
        Self { forms, pipeline: setup.depth, last_head: LastHead::default(), scratch }
    }

    #[inline]
    fn send(
        &mut self,
        stream: &mut impl Stream,
        state: &mut State,
        exchange: Exchange<'_>,
        Position { is_last, is_retry }: Position,
    ) -> bool {
        let form = &self.forms[usize::from(exchange.kind)];
        match &form.openings {
            Openings::Alone(both) | Openings::Fixed(both) => send_fixed(stream, both, is_last),
            Openings::VariedAlone(both) | Openings::Varied(both) => {
                send_varied(stream, both, exchange.turn, is_last);
            }
        }
        state.awaits_retry |= is_retry && exchange.id == 0;
        form.upload.is_none()
    }

    #[inline]
    fn read(
        &mut self,
        state: &mut State,
        oldest: Option<Exchange<'_>>,
        kept: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Event {
        // RFC 9112 §9.2: line ends between answers are no part of either.
        while state.answering.is_none()
            && let [b'\r' | b'\n', rest @ ..] = *bytes
        {
            *bytes = rest;
        }
        match oldest {
            _ if bytes.is_empty() => Event::Exhausted,
            Some(exchange) => self
                .read_answer(state, exchange, kept, bytes)
                .unwrap_or(Event::Broken(Breach::Error(Cause::Malformed))),
            // RFC 9110 §15.5.9.
            None if bytes.starts_with(b"HTTP/1.") && bytes.get(8..12) == Some(b" 408") => {
                Event::Broken(Breach::Farewell)
            }
            None => Event::Broken(Breach::Unasked),
        }
    }

    #[inline(always)]
    fn shape(&self, kind: Kind) -> Shape {
        self.forms[usize::from(kind)].shape
    }

    #[inline]
    fn body_size(&mut self, kind: Kind, turn: Turn<'_>) -> u64 {
        let form = &self.forms[usize::from(kind)];
        let body = form.varied().and_then(|both| both[0].body(&mut self.scratch, turn));
        body.map_or(form.shape.body_size(), |body| body.len() as u64)
    }

    #[inline(always)]
    fn capacity(&self, state: Option<&State>) -> usize {
        if state.is_some_and(|state| state.awaits_retry) { 1 } else { self.pipeline }
    }

    fn send_body(
        &mut self,
        stream: &mut impl Stream,
        _: &mut State,
        exchange: Exchange<'_>,
        offset: &mut u64,
    ) -> bool {
        let form = &self.forms[usize::from(exchange.kind)];
        let Some((payload, size)) = form.upload.clone().zip(form.shape.upload) else { return true };
        let mut body =
            Outgoing { payload, range: *offset..size, chunked: form.is_chunked, copy: false };
        let is_queued = body.send(stream);
        *offset = body.range.start;
        is_queued
    }

    fn read_end(&mut self, state: &mut State, oldest: Exchange<'_>) -> Option<Answer> {
        self.finish(state, oldest, Body::UntilClose)
    }

    fn is_surplus(&self, rest: &[u8]) -> bool {
        rest.iter().any(|byte| !matches!(byte, b'\r' | b'\n'))
    }

    fn status(&self, state: &State, id: ExchangeId) -> u16 {
        if state.answering == Some(id) { state.head.map_or(0, |head| head.status) } else { 0 }
    }

    #[inline(always)]
    fn is_at_rest(&self, state: &State) -> bool {
        state.answering.is_none() && !state.awaits_retry
    }

    #[inline]
    fn reset(state: &mut State) {
        state.clear();
    }

    #[inline(always)]
    fn send_alone(
        &mut self,
        stream: &mut impl Stream,
        kind: Kind,
        turn: Turn<'_>,
        is_last: bool,
    ) -> bool {
        let openings = &self.forms[usize::from(kind)].openings;
        if let Openings::Alone(both) = openings {
            send_fixed(stream, both, is_last);
        } else if let Openings::VariedAlone(both) = openings {
            send_varied(stream, both, turn, is_last);
        } else {
            return false;
        }
        true
    }

    #[inline(always)]
    fn read_alone(&mut self, kind: Kind, bytes: &[u8]) -> Option<(Answer, u64)> {
        let form = &self.forms[usize::from(kind)];
        let (&HeadSummary { body, status, persists }, len) =
            self.last_head.parse(bytes, HeadSummary::parse)?;
        let answer = Answer::checked(status, persists & form.persists, true);
        (body == (bytes.len() - len) as u64 && form.usual_lengths.contains(&body))
            .then_some((answer, body))
    }

    #[inline(always)]
    fn read_inside(&mut self, state: &mut State, kind: Kind, bytes: &[u8]) -> bool {
        let len = bytes.len() as u64;
        match &mut state.head {
            Some(ResponseHead { body: Body::Length(left), .. })
                if *left > len && self.forms[usize::from(kind)].is_plain =>
            {
                *left -= len;
                state.body.size += len;
                true
            }
            _ => false,
        }
    }
}
