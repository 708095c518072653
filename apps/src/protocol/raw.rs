//! No protocol above TCP: a request is so many bytes, and so is its answer.

use maar_engine::Payload;

use super::content::{Check, Checked, Content, PERIOD, Payloads};
use super::template::Template;
use super::{Answer, Event, Kind, MAX_INLINE, Pick, Shape, Stream};

pub const NAME: &str = "tcp";

#[derive(Clone, Debug)]
pub struct Request {
    pub body: Content,
    /// If it varies, this takes the place of `body`, which shows the variables' names.
    pub varied: Option<Template>,
    /// With zero, the request ends when the peer has acknowledged it.
    pub answer_size: u64,
    pub check: Option<Check>,
}

impl Request {
    /// Whether it sends nothing, and takes its answer from a stream that the peer sends unasked.
    pub fn is_download(&self) -> bool {
        self.body.size() == 0
    }

    pub fn shape(&self) -> Shape {
        let (size, ends_on_delivery) = (self.body.size(), self.answer_size == 0);
        Shape { ends_on_delivery, ..Shape::with_body(size, size > MAX_INLINE || ends_on_delivery) }
    }
}

struct Form {
    request: Request,
    shape: Shape,
    payload: Payload,
}

pub struct Client {
    forms: Vec<Form>,
    pipeline: usize,
}

impl Client {
    /// Either all of `requests` are downloads, or none is.
    pub fn new<'a>(requests: impl Iterator<Item = &'a Request>, pipeline: usize) -> Self {
        let mut payloads = Payloads::default();
        let form = |request: &Request| {
            let (shape, body) = (request.shape(), &request.body);
            let payload = if shape.upload.is_some() {
                payloads.of(body)
            } else {
                Payload::new(body.to_vec())
            };
            Form { request: request.clone(), shape, payload }
        };
        Self { forms: requests.map(form).collect(), pipeline }
    }
}

impl super::Client for Client {
    /// Where in the pattern the next answer starts: a download is one stretch of a longer stream.
    type Connection = u8;
    type Reader = Checked;
    type Serial = ();

    #[inline(always)]
    fn shape(&self, kind: Kind) -> Shape {
        self.forms[usize::from(kind)].shape
    }

    #[inline(always)]
    fn depth(&self, _: &u8) -> usize {
        self.pipeline
    }

    #[inline(always)]
    fn send(&mut self, stream: &mut impl Stream, _: &mut u8, Pick { kind, .. }: Pick, _: bool) {
        let Form { request, shape, payload } = &self.forms[usize::from(kind)];
        if request.is_download() {
            stream.resume_reading();
        } else {
            stream.send_shared(payload, 0..shape.inline_size);
        }
    }

    fn send_body(
        &mut self,
        stream: &mut impl Stream,
        _: &mut u8,
        kind: Kind,
        offset: &mut u64,
    ) -> bool {
        let Form { request, payload, .. } = &self.forms[usize::from(kind)];
        *offset += stream.send_shared(payload, *offset..request.body.size());
        *offset == request.body.size()
    }

    #[inline]
    fn read(
        &mut self,
        _: &mut impl Stream,
        start: &mut u8,
        awaited: Option<(Pick, &mut Checked)>,
        bytes: &mut &[u8],
    ) -> Event {
        let Some((Pick { kind, .. }, read)) = awaited else {
            return if self.forms[0].request.is_download() { Event::Ahead } else { Event::Unasked };
        };
        let request = &self.forms[usize::from(kind)].request;
        if request.answer_size == 0 {
            return Event::Part { body: std::mem::take(bytes).len() as u64, end: None };
        }
        let (body, check) =
            ((request.answer_size - read.size).min(bytes.len() as u64), request.check.as_ref());
        read.feed(check, (*start).into(), &bytes[..body as usize]);
        *bytes = &bytes[body as usize..];
        if read.size < request.answer_size {
            return Event::Part { body, end: None };
        }
        if request.is_download() {
            *start = ((u64::from(*start) + read.size) % PERIOD as u64) as u8;
        }
        let is_right = std::mem::take(read).passes(check);
        Event::Part { body, end: Some(Answer::checked(0, true, is_right)) }
    }

    fn is_surplus(&self, _: &[u8]) -> bool {
        !self.forms[0].request.is_download()
    }
}
