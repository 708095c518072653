//! The client of raw TCP: a request is so many bytes, and so is its answer.

use maar_engine::Payload;

use super::content::{Checked, PERIOD, Payloads};
use super::extract::keep;
use super::raw::{NAME, Request};
use super::template::{Template, Turn};
use super::{Answer, Breach, Codec, Event, Exchange, Kind, Position, Setup, Shape, Stream};

struct Form {
    request: Request,
    shape: Shape,
    payload: Payload,
    /// It is queued at once, and its answer's bytes are only counted.
    is_plain: bool,
}

#[derive(Debug, Default)]
pub struct State {
    answer: Checked,
    /// Where in the pattern that answer starts: a download is one stretch of a longer stream.
    start: u64,
}

pub struct Client {
    forms: Vec<Form>,
    pipeline: usize,
    /// The server sends a stream unasked. Either all requests are downloads, or none is.
    downloads: bool,
    scratch: Box<[u8]>,
}

impl Form {
    #[inline(always)]
    fn write(&self, stream: &mut impl Stream, turn: Turn<'_>) {
        match &self.request.varied {
            Some(body) => stream.send_made(body.room(), |room| body.write(room, turn)),
            None => _ = stream.send_shared(&self.payload, 0..self.shape.inline_size),
        }
    }
}

impl Codec for Client {
    type State = State;

    fn speaks(protocol: &str) -> bool {
        protocol == NAME
    }

    fn new(setup: &Setup<'_>) -> Self {
        let mut payloads = Payloads::default();
        let form = |(request, _): (&Request, _)| {
            let shape = request.shape();
            let payload = match shape.upload {
                Some(_) => payloads.of(&request.body),
                None => Payload::new(request.body.to_vec()),
            };
            let is_plain =
                shape.upload.is_none() && !request.is_download() && request.check.is_none();
            Form { request: request.clone(), shape, payload, is_plain }
        };
        let forms: Vec<_> = setup.own_requests(super::Request::as_raw).map(form).collect();
        let room = forms.iter().flat_map(|form| &form.request.varied).map(Template::room).max();
        Self {
            downloads: forms.iter().all(|form| form.request.is_download()),
            forms,
            pipeline: setup.depth,
            scratch: vec![0; room.unwrap_or(0)].into(),
        }
    }

    #[inline(always)]
    fn send(
        &mut self,
        stream: &mut impl Stream,
        _: &mut State,
        exchange: Exchange<'_>,
        _: Position,
    ) -> bool {
        let form = &self.forms[usize::from(exchange.kind)];
        if self.downloads {
            stream.resume_reading();
        } else if form.shape.upload.is_none() {
            form.write(stream, exchange.turn);
        }
        form.shape.upload.is_none()
    }

    #[inline]
    fn read(
        &mut self,
        state: &mut State,
        oldest: Option<Exchange<'_>>,
        mut kept: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Event {
        if bytes.is_empty() {
            return Event::Exhausted;
        }
        let Some(Exchange { id, kind, .. }) = oldest else {
            return if self.downloads { Event::Ahead } else { Event::Broken(Breach::Unasked) };
        };
        let Request { answer_size, ref check, .. } = self.forms[usize::from(kind)].request;
        if answer_size == 0 {
            return Event::Part { id, body: std::mem::take(bytes).len() as u64, end: None };
        }
        let body = (answer_size - state.answer.size).min(bytes.len() as u64);
        let (part, rest) = bytes.split_at(body as usize);
        *bytes = rest;
        state.answer.feed(check.as_ref(), state.start, part);
        keep(&mut kept, part);
        if state.answer.size < answer_size {
            return Event::Part { id, body, end: None };
        }
        if self.downloads {
            state.start = (state.start + answer_size % PERIOD as u64) % PERIOD as u64;
        }
        let is_right = std::mem::take(&mut state.answer).passes(check.as_ref());
        Event::Part { id, body, end: Some(Answer::checked(0, true, is_right)) }
    }

    #[inline(always)]
    fn shape(&self, kind: Kind) -> Shape {
        self.forms[usize::from(kind)].shape
    }

    #[inline]
    fn body_size(&mut self, kind: Kind, turn: Turn<'_>) -> u64 {
        let Form { request, shape, .. } = &self.forms[usize::from(kind)];
        let varied = request.varied.as_ref();
        varied.map_or(shape.body_size(), |body| body.write(&mut self.scratch, turn) as u64)
    }

    #[inline(always)]
    fn capacity(&self, _: Option<&State>) -> usize {
        self.pipeline
    }

    fn send_body(
        &mut self,
        stream: &mut impl Stream,
        _: &mut State,
        exchange: Exchange<'_>,
        offset: &mut u64,
    ) -> bool {
        let Form { request, payload, .. } = &self.forms[usize::from(exchange.kind)];
        *offset += stream.send_shared(payload, *offset..request.body.size());
        *offset == request.body.size()
    }

    fn is_surplus(&self, _: &[u8]) -> bool {
        !self.downloads
    }

    #[inline(always)]
    fn is_at_rest(&self, state: &State) -> bool {
        state.answer.size == 0 && state.start == 0
    }

    #[inline(always)]
    fn send_alone(
        &mut self,
        stream: &mut impl Stream,
        kind: Kind,
        turn: Turn<'_>,
        _: bool,
    ) -> bool {
        let form = &self.forms[usize::from(kind)];
        let is_alone = form.is_plain && self.pipeline == 1;
        if is_alone {
            form.write(stream, turn);
        }
        is_alone
    }

    #[inline(always)]
    fn read_alone(&mut self, kind: Kind, bytes: &[u8]) -> Option<(Answer, u64)> {
        let size = self.forms[usize::from(kind)].request.answer_size;
        (bytes.len() as u64 == size).then_some((Answer::PLAIN, size))
    }

    #[inline(always)]
    fn read_inside(&mut self, state: &mut State, kind: Kind, bytes: &[u8]) -> bool {
        let Request { answer_size, ref check, .. } = self.forms[usize::from(kind)].request;
        let is_inside = state.answer.size + (bytes.len() as u64) < answer_size;
        if is_inside {
            state.answer.feed(check.as_ref(), state.start, bytes);
        }
        is_inside
    }
}
