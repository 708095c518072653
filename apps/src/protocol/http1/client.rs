//! The client: requests that are built once unless they vary, and answers that may be split at any byte.

use std::marker::PhantomData;
use std::ops::Range;

use http::Method;
use maar_engine::Payload;

use super::request::Opening;
use super::{Body, Error, LastHead, Outgoing, PartialHead, ResponseHead};
use crate::protocol::content::{Check, Checked, Payloads};
use crate::protocol::http::{Length, Request};
use crate::protocol::template::Turn;
use crate::protocol::{self, Answer, Event, Kind, Pick, Serial, Shape, Stream};

/// A request, ready to send.
struct Form {
    shape: Shape,
    /// What is queued first: usually, and for a connection's last request.
    openings: [Payload; 2],
    /// In their place, if they vary.
    varied: Option<Box<[Opening; 2]>>,
    /// The answer has to be the body that was sent, which varies.
    is_echoed: bool,
    upload: Option<Payload>,
    is_chunked: bool,
    is_head: bool,
    closes: bool,
    check: Option<Check>,
    length: Option<Length>,
    /// Its answer is framed as its head says, and no byte of its body is checked.
    is_plain: bool,
    /// The lengths of body that need no further look.
    usual_lengths: Range<u64>,
}

#[derive(Debug, Default)]
pub struct Reader {
    has_begun: bool,
    partial: PartialHead,
    head: Option<ResponseHead>,
    /// The server has said 100 Continue.
    may_continue: bool,
    body: Checked,
    /// The length of such a body.
    echo_len: Option<u64>,
}

impl Reader {
    /// Returns how much of the body there was in `bytes`.
    #[inline]
    fn feed(&mut self, form: &Form, echo: Option<&[u8]>, bytes: &mut &[u8]) -> Result<u64, Error> {
        (self.has_begun, self.echo_len) = (true, echo.map(|echo| echo.len() as u64));
        let head = loop {
            if let Some(head) = &mut self.head {
                break head;
            }
            let parse = |bytes: &[u8]| ResponseHead::parse(bytes, form.is_head);
            let Some((head, len)) = self.partial.feed(bytes, parse)? else {
                *bytes = &[];
                return Ok(0);
            };
            *bytes = &bytes[len..];
            self.may_continue |= head.status == 100;
            self.head = Some(head).filter(|head| !head.is_interim());
        };
        let before = self.body.size;
        let len = head.body.feed(bytes, |content| match echo {
            Some(echo) => self.body.feed_against(echo, content),
            None => self.body.feed(form.check.as_ref(), 0, content),
        })?;
        *bytes = &bytes[len..];
        Ok(self.body.size - before)
    }

    /// The answer to the request of this `turn`, if what is left of its body is `rest`.
    #[inline]
    fn finish(&mut self, form: &Form, rest: Body, room: &mut [u8], turn: Turn) -> Option<Answer> {
        let ResponseHead { status, persists, .. } = self.head.filter(|head| head.body == rest)?;
        let has_body = !form.is_head && status != 204 && status != 304;
        let is_short = self.echo_len.is_some_and(|len| self.body.size < len);
        let has_length = |length: &Length| length.admits(status, self.body.size, room, turn);
        let is_right = !has_body
            || (self.body.answers(form.check.as_ref(), status)
                && !is_short
                && form.length.as_ref().is_none_or(has_length));
        self.clear();
        // RFC 9112 §9.6: no request follows our own "close", whatever the answer says.
        Some(Answer::checked(status, persists && !form.closes, is_right))
    }

    fn clear(&mut self) {
        self.partial.clear();
        (self.has_begun, self.head, self.may_continue, self.body) = Default::default();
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

/// With `u64` for `S`, its requests may vary.
pub struct Client<S = ()> {
    forms: Vec<Form>,
    pipeline: usize,
    last_head: LastHead<HeadSummary>,
    /// Where a body that varies is written again, and the shard's place among all.
    room: Box<[u8]>,
    seat: Turn<'static>,
    serial: PhantomData<S>,
}

impl<S> Client<S> {
    /// The last request on a connection asks the server to close if `asks_to_close`.
    pub fn new<'a>(
        requests: impl Iterator<Item = &'a Request>,
        pipeline: usize,
        asks_to_close: bool,
        seat: Turn<'static>,
    ) -> Self {
        let mut payloads = Payloads::default();
        let form = |request: &Request| {
            let (shape, is_head) = (request.shape(), request.method == Method::HEAD);
            let openings = [false, asks_to_close].map(|closes| Opening::new(request, closes));
            let is_echoed = request.varied.as_ref().is_some_and(|texts| texts.is_echoed);
            Form {
                shape,
                openings: openings
                    .each_ref()
                    .map(|opening| Payload::new(opening.fixed().unwrap_or_default())),
                varied: openings[0].fixed().is_none().then(|| openings.into()),
                is_echoed,
                upload: shape.upload.map(|_| payloads.of(&request.body)),
                is_chunked: request.is_chunked(),
                is_head,
                closes: request.closes(),
                check: request.check.clone(),
                length: request.length.clone(),
                is_plain: !is_head && request.check.is_none() && !is_echoed,
                usual_lengths: match request.length {
                    None => 0..u64::MAX,
                    Some(Length::Fixed(length)) => length..length.saturating_add(1),
                    Some(Length::Named(..)) => 0..0,
                },
            }
        };
        let forms: Vec<_> = requests.map(form).collect();
        let room = forms
            .iter()
            .flat_map(|form| &form.varied)
            .flat_map(|both| both.iter().map(Opening::room))
            .chain(forms.iter().flat_map(|form| &form.length).map(Length::room))
            .max();
        let room = vec![0; room.unwrap_or(0)].into();
        Self { forms, pipeline, last_head: LastHead::default(), room, seat, serial: PhantomData }
    }
}

impl<S: Serial> protocol::Client for Client<S> {
    type Connection = ();
    type Reader = Reader;
    type Serial = S;

    #[inline(always)]
    fn inline_size(&mut self, Pick { kind, serial }: Pick) -> u64 {
        let form = &self.forms[usize::from(kind)];
        let varied = form.varied.as_ref().filter(|_| S::IS_KEPT && form.shape.inline_size > 0);
        let body =
            varied.and_then(|both| both[0].body(&mut self.room, Turn { serial, ..self.seat }));
        body.map_or(form.shape.inline_size, |body| body.len() as u64)
    }

    #[inline(always)]
    fn shape(&self, kind: Kind) -> Shape {
        self.forms[usize::from(kind)].shape
    }

    #[inline(always)]
    fn depth(&self, (): &()) -> usize {
        self.pipeline
    }

    #[inline(always)]
    fn send(
        &mut self,
        stream: &mut impl Stream,
        (): &mut (),
        Pick { kind, serial }: Pick,
        is_last: bool,
    ) {
        let form = &self.forms[usize::from(kind)];
        if S::IS_KEPT
            && let Some(both) = &form.varied
        {
            let (opening, turn) = (&both[usize::from(is_last)], Turn { serial, ..self.seat });
            return stream.send_made(
                opening.room(),
                #[inline(always)]
                move |room| opening.write(room, turn),
            );
        }
        let opening = &form.openings[usize::from(is_last)];
        stream.send_shared(opening, 0..opening.bytes().len() as u64);
    }

    fn send_body(
        &mut self,
        stream: &mut impl Stream,
        (): &mut (),
        kind: Kind,
        offset: &mut u64,
    ) -> bool {
        let form = &self.forms[usize::from(kind)];
        let Some((payload, size)) = form.upload.clone().zip(form.shape.upload) else { return true };
        let mut body =
            Outgoing { payload, range: *offset..size, chunked: form.is_chunked, copy: false };
        let is_queued = body.send(stream);
        *offset = body.range.start;
        is_queued
    }

    #[inline]
    fn read(
        &mut self,
        _: &mut impl Stream,
        (): &mut (),
        awaited: Option<(Pick, &mut Reader)>,
        bytes: &mut &[u8],
    ) -> Event {
        // RFC 9112 §9.2: line ends between answers are no part of either.
        if awaited.as_ref().is_none_or(|(_, reader)| !reader.has_begun)
            && let [b'\r' | b'\n', rest @ ..] = *bytes
        {
            *bytes = rest;
            return Event::Skipped;
        }
        let Some((Pick { kind, serial }, reader)) = awaited else {
            // RFC 9110 §15.5.9.
            let is_timeout = bytes.starts_with(b"HTTP/1.") && bytes.get(8..12) == Some(b" 408");
            return if is_timeout { Event::Farewell } else { Event::Unasked };
        };
        let form = &self.forms[usize::from(kind)];
        let echoed = form.varied.as_ref().filter(|_| S::IS_KEPT && form.is_echoed);
        let echo =
            echoed.and_then(|both| both[0].body(&mut self.room, Turn { serial, ..self.seat }));
        match reader.feed(form, echo, bytes) {
            Ok(body) => {
                let turn = Turn { serial, ..self.seat };
                Event::Part {
                    body,
                    end: reader.finish(form, Body::Length(0), &mut self.room, turn),
                }
            }
            Err(_) => Event::Malformed,
        }
    }

    #[inline(always)]
    fn read_whole(&mut self, kind: Kind, bytes: &[u8]) -> Option<(Answer, u64)> {
        let form = Some(&self.forms[usize::from(kind)]).filter(|form| form.is_plain)?;
        let (&HeadSummary { body, status, persists }, len) =
            self.last_head.parse(bytes, HeadSummary::parse)?;
        let answer = Answer::checked(status, persists && !form.closes, true);
        (body == (bytes.len() - len) as u64 && form.usual_lengths.contains(&body))
            .then_some((answer, body))
    }

    #[inline(always)]
    fn read_inside(&mut self, kind: Kind, reader: &mut Reader, bytes: &[u8]) -> bool {
        let len = bytes.len() as u64;
        match &mut reader.head {
            Some(ResponseHead { body: Body::Length(left), .. })
                if *left > len && self.forms[usize::from(kind)].is_plain =>
            {
                (*left, reader.body.size) = (*left - len, reader.body.size + len);
                true
            }
            _ => false,
        }
    }

    fn read_end(&mut self, Pick { kind, serial }: Pick, reader: &mut Reader) -> Option<Answer> {
        let turn = Turn { serial, ..self.seat };
        reader.finish(&self.forms[usize::from(kind)], Body::UntilClose, &mut self.room, turn)
    }

    fn is_surplus(&self, rest: &[u8]) -> bool {
        rest.iter().any(|byte| !matches!(byte, b'\r' | b'\n'))
    }

    fn status_at((): &(), reader: &Reader, place: usize) -> u16 {
        if place == 0 { reader.head.map_or(0, |head| head.status) } else { 0 }
    }

    /// RFC 9110 §10.1.1: a final response in place of 100 Continue refuses the body.
    fn consent(reader: &Reader) -> Option<bool> {
        (reader.may_continue || reader.head.is_some()).then_some(reader.may_continue)
    }

    #[inline]
    fn reset(reader: &mut Reader) {
        reader.clear();
    }
}
